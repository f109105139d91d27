"""The experiments of Liu and Yu (2023), and two more: `python -m benchmarks.paper`."""
