"""Sparse codes for PyTorch: differentiable, of fixed shape, and open to `vmap` and the compiler."""

from mmv_gpu._system.extras import require_extra

require_extra("torch", "torch", "mmv_gpu.torch")

from mmv_gpu.torch._coder import SparseCoder, sparse_code  # noqa: E402

__all__ = ["SparseCoder", "sparse_code"]
