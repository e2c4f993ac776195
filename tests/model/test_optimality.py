import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spinjax._src.model import optimality
from spinjax._src.model.residuals import Candidate, Trial
from tests.model.problems import M, N, geometry, planted


@jax.jit
def check(problem, x, z):
    candidate, gradient = Candidate(x, (z,), x[:0]), problem.objective.gradient(x)
    trial = Trial(candidate, None, gradient, step=0 * x, shift=0 * z, cost_floor=None)
    accuracy = optimality.Accuracy.of(*jnp.array([1e-6, 1e-11]), True, jnp.array(True))
    return optimality.check(problem, trial, geometry(problem), accuracy)[0]


@pytest.mark.parametrize("decades", [0, 8])
def test_the_solution_passes_and_no_point_beside_it_does(decades):
    for seed in range(20):
        problem, x, z, (unit, row, cost) = planted(seed, decades)
        assert check(problem, x, z).solved, seed
        for step in 1e-5 * np.diag(unit):
            assert not check(problem, x + step, z).solved, seed
        for step in 1e-5 * np.diag(cost / row):
            assert not check(problem, x, z + step).solved, seed


def test_a_stationary_feasible_point_fails_by_complementarity_alone():
    problem, x, z, _ = planted(0)
    P, G = np.array(problem.objective.P.entries), np.array(problem.C.entries)
    inward = np.r_[np.linalg.solve(G[:3] @ np.linalg.solve(P, G[:3].T), np.ones(3)), [0] * (M - 3)]
    report = check(problem, x - 1e-3 * np.linalg.solve(P, inward @ G), z + 1e-3 * inward)
    assert report.primal == 0 and report.dual < 1e-12 and not report.solved


def test_the_report_has_the_users_residuals_and_objective():
    problem, x, z, _ = planted(1, decades=3)
    P, q, G = np.array(problem.objective.P.entries), problem.objective.q, problem.C.entries
    x = x * np.linspace(-3, 3, N)
    report = check(problem, x, z)
    violation, stationarity = G @ x - problem.rows.hard.upper, P @ x + q + z @ G
    expected = violation.max(), np.abs(stationarity).max(), x @ P @ x / 2 + q @ x
    np.testing.assert_allclose((report.primal, report.dual, report.value), expected, rtol=1e-12)
