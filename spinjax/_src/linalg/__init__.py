"""Operators and linear solvers. Knows nothing of optimisation."""
