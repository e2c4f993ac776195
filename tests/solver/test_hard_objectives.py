"""Objectives that are flat, have no curvature far away, or have their solution at an edge."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special

import spinjax
from benchmarks.checks import family_checks
from benchmarks.workloads import families
from spinjax import SpinAPG
from tests.helpers import assert_close, thorough
from tests.solver.test_hard_inputs import both_precisions

oracles = pytest.mark.parametrize("oracle", ["active-set", "newton"])


def minimize(fun, precision, oracle, **problem):
    problem = jax.tree.map(lambda leaf: np.asarray(leaf, precision), problem)
    return spinjax.minimize(fun, **problem, method=SpinAPG(oracle=oracle))


def free_energy(p, costs, temperature):
    return jnp.sum(p * (costs + temperature * jnp.log(p)))


SIMPLEX = {"A": np.ones(3), "b": 1.0, "lb": 0.0}


@both_precisions
@oracles
@thorough
def test_nearly_equal_returns_are_told_apart(oracle, precision):
    def loss(w, returns):
        return -jnp.mean(jnp.log(returns @ w))

    for size in 1e-2, 1e-4, 1e-9 if precision == "float64" else 1e-5:
        returns = 1 + size * np.array([[2, 1, -1], [-1, 0, 1], [1, -1, 0], [2, 1, 1]])
        solution = minimize(loss, precision, oracle, x0=np.ones(3) / 3, args=(returns,), **SIMPLEX)
        assert solution.success
        assert_close(solution.x, np.array([1, 0, 0]), 1e-6)


@oracles
@thorough
def test_a_huber_fit_crosses_a_plain_without_curvature(oracle):
    def loss(w, X, y):
        return jnp.sum(optax.huber_loss(X @ w, y))

    t = np.linspace(0, 10, 20)
    X, noise = np.c_[np.ones(20), t], np.sin(np.arange(20))
    for offset in 2e3, -2e6:
        args = X, offset + 50 * t + noise
        solution = minimize(loss, "float64", oracle, x0=np.zeros(2), args=args)
        assert solution.success
        np.testing.assert_allclose(solution.x, [offset + 0.2493, 49.9507], rtol=0, atol=1e-4)


@both_precisions
@oracles
@thorough
def test_a_softmax_is_right_far_into_its_tail(oracle, precision):
    for energy in 3, 20, 30 if precision == "float64" else 25, 1e4:
        energies = np.array([0, 1, energy])
        start = {"x0": np.ones(3), "args": (energies, 1.0)}
        solution = minimize(free_energy, precision, oracle, **start, **SIMPLEX)
        assert solution.success
        tiny = np.finfo(precision).eps ** (2 if oracle == "active-set" else 1)
        np.testing.assert_allclose(solution.x, special.softmax(-energies), rtol=1e-3, atol=tiny)


@both_precisions
@oracles
@thorough
def test_entropic_transport_agrees_with_sinkhorn(oracle, precision):
    bins, targets = np.array([0, 0.5, 1]), np.array([0.4, 0.4, 0.2])
    costs = np.subtract.outer(bins, bins) ** 2
    for sources, temperature in ([0.2, 0.3, 0.5], 0.02), ([0.5, 0, 0.5], 0.1):
        plan = np.exp(-costs / temperature)
        for _ in range(3000):
            plan *= (sources / np.maximum(plan.sum(1), 1e-300))[:, None]
            plan *= targets / plan.sum(0)
        problem = {"A": families.marginals(3, 3), "b": np.r_[sources, targets], "lb": 0.0}
        problem |= {"x0": np.ones(9) / 9, "args": (costs.ravel(), temperature)}
        solution = minimize(free_energy, precision, oracle, **problem)
        assert solution.success
        assert_close(solution.x, plan.ravel(), 1e-8 if precision == "float64" else 2e-5)


@both_precisions
@thorough
def test_a_start_at_the_edge_is_not_mistaken_for_a_solution(precision):
    def fun(p, energies):
        return jnp.sum(p * (energies + jnp.log(p)) + (1 - p) * jnp.log1p(-p))

    rounding, energies = np.finfo(precision).eps, np.array([0.5, -1.0])
    for x0 in [1 - rounding, 0.5], [1 - 20 * rounding, rounding**2]:
        solution = minimize(fun, precision, "auto", x0=np.array(x0), args=(energies,), lb=0, ub=1)
        assert solution.success
        assert_close(solution.x, special.expit(-energies), 1e-5)


@thorough
def test_the_diagonal_metric_reaches_an_edge_too():
    energies, method = np.array([0, 1, 100.0]), SpinAPG(metric="diagonal")
    start = {"x0": np.ones(3), "args": (energies, 1.0)}
    solution = spinjax.minimize(free_energy, **start, **SIMPLEX, method=method)
    assert solution.success
    assert_close(solution.x, special.softmax(-energies), 1e-6)


@thorough
def test_an_edge_is_found_without_a_bound():
    energies = np.array([0, 1, 60.0])
    for edge in {}, {"G": -np.eye(3), "h": np.zeros(3)}:
        problem = {"x0": np.ones(3), "args": (energies, 1.0), "A": np.ones(3), "b": 1.0, **edge}
        solution = minimize(free_energy, "float64", "auto", **problem)
        assert solution.success
        assert_close(solution.x, special.softmax(-energies), 1e-9)


@thorough
def test_a_slope_beyond_the_domain_is_no_ray():
    def barrier(x, costs):
        return costs @ x - jnp.sum(jnp.log(1 - x) + jnp.log(1 + x))

    costs = np.array([30.0, -400])
    solution = minimize(barrier, "float64", "auto", x0=np.zeros(2), args=(costs,))
    assert solution.success
    assert_close(solution.x, (1 - np.sqrt(1 + costs**2)) / costs, 1e-9)


@both_precisions
@thorough
def test_the_curvature_near_a_weak_barrier_excuses_no_residual(precision):
    def solve(A, b, weights, costs):
        def fun(x):
            return costs @ x - weights @ jnp.log(b - A @ x)

        return spinjax.minimize(fun, 0 * costs)

    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(300, 12, 4)), rng.normal(size=(300, 4))
    weights, image = 10 ** rng.uniform(-3, 0, (300, 12)), np.einsum("kij,kj->ki", A, x)
    b = np.maximum(image, 0) + 10 ** rng.uniform(-2, 1, (300, 12))
    costs = -np.einsum("kij,ki->kj", A, weights / (b - image))
    found = jax.jit(jax.vmap(solve))(*(part.astype(precision) for part in (A, b, weights, costs)))
    assert found.success.all()
    best = np.sum(costs * x, axis=1) - np.sum(weights * np.log(b - image), axis=1)
    np.testing.assert_allclose(found.objective, best, rtol=1e-4, atol=1e-4)
    if precision == "float64":  # some of these Hessians are singular to float32
        assert_close(found.x, x, 1e-7)


@thorough
def test_infinite_curvature_on_a_bound_leaves_the_other_derivatives_right():
    def x(costs):
        return spinjax.minimize(lambda x: jnp.sum(x**1.5) + costs @ x, np.ones(2), lb=0.0).x

    # The free variable is (cost / 1.5)².
    assert_close(jax.jit(jax.jacrev(x))(np.array([-3.0, 1])), np.diag([-3 / 1.125, 0]), 1e-7)


KINDS = [
    pytest.param(kind, id=name)
    for family in ("flat", "no-curvature", "entropy")
    for name, kind in families.FAMILIES[family].items()
    if name in ("faint", "quartic", "log-cosh", "sinkhorn")
]


@pytest.mark.parametrize("kind", KINDS)
@thorough
def test_random_problems_have_the_right_x_and_gradients(kind):
    found = family_checks.verdicts(kind, range(40), "float64", "auto")
    assert {verdict for _, verdict in found} == {"right"}


def test_the_judge_sees_a_wrong_x_and_a_wrong_gradient():
    case = families.case(families.FAMILIES["entropy"]["softmax"], 2, "float64")
    right = spinjax.Solution(case.x, case.value, *[None] * 3, 0, *[None] * 3)
    judge = functools.partial(family_checks.verdict, case, precision="float64")
    assert judge(right, (-case.inverse, case.x)) == "right"
    assert judge(right, (-1.01 * case.inverse, case.x)) == "wrong gradient"
    moved = spinjax.Solution(case.x + 1e-5, case.value, *[None] * 3, 0, *[None] * 3)
    assert judge(moved, (-case.inverse, case.x)) == "wrong x"
