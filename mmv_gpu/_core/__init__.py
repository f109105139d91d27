"""What the methods share: the problem, the kernel, the projection and least squares."""
