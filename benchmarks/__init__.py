"""The benchmark command: `python -m benchmarks --help`."""
