"""Speed and memory, against peers and across devices: `python -m benchmarks.speed`."""
