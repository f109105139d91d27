"""Adapters for NumPy, CuPy and PyTorch, found through the `mmv_gpu.backends` entry points."""
