"""Benchmarks: `python -m bench --help`, and docs/performance.md for the method."""
