"""Checks and times spinjax on JAX's default device: `python -m benchmarks.device`."""
