"""Derivative rules around a forward solve. Knows nothing of how it iterates."""
