"""Checked, canonical problem data and its measures. Knows nothing of solving."""
