"""A solve that begins a new run keeps the best iterate of the earlier ones."""

import jax
import numpy as np

import spinjax
from benchmarks.workloads import families
from spinjax import SpinAPG, Status
from tests.helpers import assert_close, thorough


def test_max_iter_just_after_a_ray_is_found_returns_a_checked_iterate():
    P, q = np.diag([1.0, 0]), np.array([-3.0, -1])
    whole = spinjax.solve_qp(P, q, lb=0.0)
    assert whole.status == Status.UNBOUNDED and whole.stats.outer_iterations > 2
    for limit in range(1, whole.stats.outer_iterations):
        found = spinjax.solve_qp(P, q, lb=0.0, max_iter=limit)
        assert found.status == Status.MAX_ITER and found.objective < 0
        assert_close(found.dual_residual, np.abs(P @ found.x + q + found.z_box).max(), 1e-9)


@thorough
def test_max_iter_early_in_a_run_with_capped_costs_returns_the_better_iterate_before_it():
    q, rows = np.array([0.1, 1e10, 1e10, 0, 0.3, 0, 0, 0, 0.1]), families.marginals(3, 3)
    options = {"lb": 0.0, "method": SpinAPG(metric="diagonal"), "history": 64}
    solve = jax.jit(
        lambda limit: spinjax.solve_qp(
            np.eye(9), q, A=rows, b=np.ones(6), max_iter=limit, **options
        )
    )
    whole = solve(64).raise_on_failure()
    residuals = np.array(whole.history.kkt[: whole.stats.outer_iterations])
    (setbacks,) = np.nonzero(residuals[1:] > 2 * residuals[:-1])
    assert setbacks.size
    for before in setbacks:
        found = solve(int(before) + 2)
        assert max(found.primal_residual, found.dual_residual) == residuals[before]
