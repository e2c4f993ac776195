"""The CVXPY layer and solver. They only compose `solve_qp` with CVXPY's canonical form."""
