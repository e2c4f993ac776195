import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spinjax
from benchmarks import workloads
from spinjax import Status, prox
from tests.helpers import assert_close, central_difference, clarabel, inner, random_like, thorough

N, GROUPS = 9, np.array([7, 7, 7, 2, 2, 2, 5, 5, 5])


class Norm:
    """A user's own penalty, weight·‖x‖₂: no pytree, and no care taken at zero."""

    def __init__(self, weight):
        self.weight = weight

    def value(self, x):
        return self.weight * jnp.linalg.norm(x)

    def prox(self, x, step):
        return x * jnp.maximum(1 - step * self.weight / jnp.linalg.norm(x), 0)


def psd(x):
    X = cp.reshape(x, (3, 3), order="C")
    return [X == X.T, X >> 0]


# name: (the penalty for a parameter t, and CVXPY's cost and constraints for t = 1)
PENALTIES = {
    "l1": (lambda t: prox.L1(t), lambda x: (cp.norm1(x), [])),
    "elastic net": (
        lambda t: prox.ElasticNet(t, 2 * t),
        lambda x: (cp.norm1(x) + cp.sum_squares(x), []),
    ),
    "group lasso": (
        lambda t: prox.GroupLasso(t * jnp.array([1.0, 9, 2]), GROUPS),
        lambda x: (2 * cp.norm(x[:3]) + cp.norm(x[3:6]) + 9 * cp.norm(x[6:]), []),
    ),
    "ball": (lambda t: prox.Ball(t, 0.1), lambda x: (0, [cp.norm(x - 0.1) <= 1])),
    "second-order cone": (
        lambda _: prox.SecondOrderCone(),
        lambda x: (0, [cp.norm(x[1:]) <= x[0]]),
    ),
    "psd cone": (lambda _: prox.PSDCone(), lambda x: (0, psd(x))),
    "user's": (Norm, lambda x: (cp.norm(x), [])),
}


def problem_data(seed):
    M, q, G = random_like([np.zeros((N, N)), np.zeros(N), np.zeros((3, N))], seed)
    return {
        "P": M @ M.T / N + 0.2 * np.eye(N),
        "q": 2 * q,
        "G": G,
        "h": G[:, 0] / 2 + 0.3,
        "b": np.float64(1),
        "t": np.float64(1),
    }


def solve_with(name, data, **options):
    P, q, G, h, b, t = (data[key] for key in "PqGhbt")
    penalty = PENALTIES[name][0](t)
    return spinjax.solve_qp(
        P, q, A=np.ones(N), b=b, G=G, h=h, lb=-0.6, penalty=penalty, tol=1e-10, **options
    )


def expected_solution(name, data):
    x = cp.Variable(N)
    cost, constraints = PENALTIES[name][1](x)
    objective = cp.quad_form(x, data["P"]) / 2 + data["q"] @ x + cost
    best = clarabel(objective, cp.sum(x) == 1, data["G"] @ x <= data["h"], x >= -0.6, *constraints)
    return x.value, best


@pytest.mark.parametrize(
    ("name", "metric"),
    [
        pytest.param(
            name, metric, marks=() if (name, metric) == ("group lasso", "diagonal") else thorough
        )
        for name in PENALTIES
        for metric in ["dense", "diagonal"][: 1 + (name in ("group lasso", "psd cone"))]
    ],
)
def test_solutions_agree_with_clarabel_and_derivatives_with_finite_differences(name, metric):
    def loss(data):
        solution = solve_with(name, data, method=spinjax.SpinAPG(metric=metric))
        return jnp.sum(jnp.sin(solution.x + 1)) + solution.objective + solution.y[0], solution

    run = jax.jit(jax.value_and_grad(loss, has_aux=True))
    for seed in range(4):
        data = problem_data(seed)
        (_, solution), gradient = run(data)
        assert solution.success
        x, best = expected_solution(name, data)
        assert_close(solution.objective, best, 1e-8)
        # On the group lasso Clarabel reports an inaccurate solution, and its x is off by 3e-5.
        assert_close(solution.x, x, 1e-4 if name == "group lasso" else 2e-5)
        direction = random_like(data, seed)
        expected = central_difference(lambda data: run(data)[0][0], data, direction, 1e-4)
        assert_close(inner(gradient, direction), expected, 1e-5)
        if name == "group lasso":
            assert not solution.x[6:].any()


@thorough
def test_the_nearest_correlation_matrix_has_two_derivatives_at_repeated_eigenvalues():
    def loss(target):
        solution = spinjax.minimize(
            lambda X: jnp.sum((X - target) ** 2),
            jnp.eye(4),
            A=lambda x: x[::5],
            b=1.0,
            penalty=prox.PSDCone(),
            tol=1e-11,
        )
        return jnp.sum(jnp.sin(solution.x)), solution.x

    target, direction = 1.8 * np.eye(4) - 0.8, random_like(np.eye(4))
    run = jax.jit(lambda t: jax.jvp(jax.value_and_grad(loss, has_aux=True), (t,), (direction,)))
    ((_, x), _), ((slope, _), bend) = run(target)
    assert_close(x, (4 * np.eye(4) - 1) / 3, 1e-8)
    (expected_slope, _), expected_bend = central_difference(
        lambda t: run(t)[0], target, direction, 1e-4
    )
    assert_close((slope, bend), (expected_slope, expected_bend), 1e-5)


@thorough
def test_statuses_take_the_penalty_into_account():
    @jax.jit
    def status(q, b):
        return spinjax.solve_qp(
            np.zeros((3, 3)), q, A=[1.0, 0, 1], b=b, penalty=prox.SecondOrderCone()
        ).status

    assert status(np.array([1.0, 0.5, 0]), 1.0) == Status.SOLVED
    assert status(np.array([1.0, 0.5, 0]), -1.0) == Status.INFEASIBLE
    assert status(np.array([-1.0, 0, 0]), 1.0) == Status.UNBOUNDED


@thorough
def test_the_default_metric_is_diagonal_until_that_proves_slow():
    n, rng = 40, np.random.default_rng(0)
    x = np.r_[rng.normal(size=n // 2), np.zeros(n // 2)]
    norms = np.repeat(np.linalg.norm(x.reshape(-1, 5), axis=1), 5)
    penalty, turn = (
        prox.GroupLasso(1e-3, np.arange(n) // 5),
        np.linalg.qr(rng.normal(size=(n, n)))[0],
    )
    run = jax.jit(lambda P, q: spinjax.solve_qp(P, q, penalty=penalty))
    for decades in 1, 6:
        P = turn * np.logspace(0, decades, n) @ turn.T
        found = run(P, -P @ x - 1e-3 * x / np.maximum(norms, 1e-9))
        assert found.success
        assert_close(found.x, x, 1e-4)
        assert found.stats.start_iterations == (4 * n if decades > 1 else 0)
        assert (found.stats.cg_iterations > 0) == (decades == 1)
    assert run(P - 1e5 * np.eye(n), x).status == Status.NONCONVEX


@thorough
def test_a_large_l1_penalty_leaves_the_diagonal_metric_for_a_weight_that_it_cannot_resolve():
    P, q = workloads.least_squares(130, 48)
    run = jax.jit(lambda weight: spinjax.solve_qp(P, q, penalty=prox.L1(weight)))
    for weight in 10.0, 1e-6:
        found = run(weight)
        assert found.success and (found.stats.pivots > 0) == (weight < 1)
        assert np.count_nonzero(found.x) <= 48
        slope, signs = (P @ found.x + q) / weight, np.sign(found.x)
        assert np.abs(slope).max() < 1.001 and np.abs((slope + signs) * signs).max() < 1e-3


@thorough
def test_the_hessians_metric_does_not_cycle_at_rounding():
    P, q = workloads.least_squares(120, 45)
    penalty = prox.GroupLasso(np.abs(q).max() / 10, np.arange(120) // 5)
    found = spinjax.solve_qp(P, q, penalty=penalty, method=spinjax.SpinAPG(metric="dense"))
    assert (
        found.success and found.stats.outer_iterations < 15 and found.stats.newton_iterations < 50
    )


@pytest.mark.parametrize("name", PENALTIES)
def test_prox_minimises_its_definition(name):
    penalty, x = PENALTIES[name][0](1.0), cp.Variable(N)
    (cost, constraints), run = PENALTIES[name][1](x), jax.jit(lambda v: penalty.prox(v, 0.3))
    for v in random_like(np.zeros((5, N))):
        best, found = clarabel(0.3 * cost + cp.sum_squares(x - v) / 2, *constraints), run(v)
        assert_close(0.3 * penalty.value(found) + np.sum((found - v) ** 2) / 2, best, 1e-5)
        assert_close(found, x.value, 1e-4)  # Clarabel reports inaccurate solutions on cones


def test_bad_penalties_are_refused():
    with pytest.raises(ValueError, match="weight must be non-negative"):
        prox.GroupLasso(-1.0, GROUPS)
    refusals = {
        "groups must be integers of shape": prox.GroupLasso(1.0, [0, 1]),
        "k² entries": prox.PSDCone(),
        "l2 must be a scalar or have shape": prox.ElasticNet(1.0, [1.0, 2.0]),
    }
    for message, penalty in refusals.items():
        with pytest.raises(ValueError, match=message):
            spinjax.project(np.ones(3), penalty=penalty)
