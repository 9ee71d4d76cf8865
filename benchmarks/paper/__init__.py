"""Redraws the figures of the paper: `python -m benchmarks.paper --out DIR`."""
