"""Our own CUDA kernels, and what the CuPy adapter needs to trust them."""
