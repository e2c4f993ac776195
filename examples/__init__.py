"""Worked examples. Run one from the root of a clone with `python -m examples.<name>`."""
