"""Array helpers, eigenvalues, Krylov iterations and non-negative least squares."""
