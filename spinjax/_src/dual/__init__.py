"""One subproblem of Algorithm 1. Knows nothing of momentum."""
