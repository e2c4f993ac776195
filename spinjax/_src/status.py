"""How a solve can end."""

import enum

# The default `max_iter` in each metric.
DENSE_ITERATIONS, DIAGONAL_ITERATIONS = 300, 20_000
# No solve gives up after fewer iterations without progress.
LEAST_PATIENCE = 15


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these.

    >>> sol = spinjax.solve_qp([[1.0]], [1.0], lb=1.0, ub=0.0)
    >>> spinjax.Status(int(sol.status)).name
    'INFEASIBLE'
    """

    SOLVED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NONCONVEX = 4
    INVALID_DATA = 5
    LOCALLY_INFEASIBLE = 6
