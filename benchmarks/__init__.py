"""Benchmarks, run from the checkout: `python -m benchmarks.speed` and `benchmarks.paper`."""
