"""Each oracle answers one subproblem of Algorithm 1. Knows nothing of momentum."""
