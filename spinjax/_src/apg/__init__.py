"""Algorithm 1 of the paper and nothing else. Knows no QP."""
