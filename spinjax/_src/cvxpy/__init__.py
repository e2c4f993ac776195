"""The CVXPY layer and solver. They compose the solver with CVXPY's canonical form."""
