"""Benchmarks. Run them from the root of a clone with `python -m benchmarks.<name>`."""
