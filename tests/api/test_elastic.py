"""Soft rows with weights of their own, beside hard ones."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import spinjax
from spinjax import NonlinearConstraint, SpinAPG, Status
from tests.helpers import (
    assert_close,
    central_difference,
    clarabel,
    first_by_default,
    inner,
    random_like,
    solve_eagerly,
    stack,
    thorough,
)

pytestmark = pytest.mark.usefixtures("lenient")
METHODS = {
    "active-set": SpinAPG(),
    "newton": SpinAPG(oracle="newton"),
    "ldl": SpinAPG(linear_solver="ldl"),
    "diagonal": SpinAPG(metric="diagonal"),
}


def mixed(seed, n=5):
    """The hard rows hold at v, and the soft ones conflict with them and with each other."""
    rng = np.random.default_rng(seed)
    M, A, G, v = (rng.normal(size=shape) for shape in ((n, n), (2, n), (9, n), n))
    of_A, of_G = (
        np.where(rng.random(m) < 0.4, np.inf, 10 ** rng.uniform(-1, 3, m)) for m in (2, 9)
    )
    h = G @ v + np.where(of_G < np.inf, rng.uniform(-2, 1, 9), rng.uniform(0, 1, 9))
    problem = {"P": M @ M.T / n + 0.3 * np.eye(n), "q": rng.normal(size=n), "A": A, "G": G, "h": h}
    b = A @ v + (of_A < np.inf) * rng.normal(size=2)
    return problem | {"b": b, "h_lower": h - 3, "elastic": {"A": of_A, "G": of_G}}


def by_clarabel(problem):
    x, (P, q, A, G, b, h) = cp.Variable(len(problem["q"])), map(problem.get, "PqAGbh")
    misses = cp.hstack([cp.abs(A @ x - b), cp.pos(G @ x - h) + cp.pos(problem["h_lower"] - G @ x)])
    weights = np.concatenate([problem["elastic"][key] for key in "AG"])
    cost = cp.quad_form(x, P) / 2 + q @ x + np.where(weights < np.inf, weights, 0) @ misses
    return clarabel(cost, cp.multiply(weights == np.inf, misses) <= 0), x.value


@pytest.mark.parametrize("method", first_by_default(*METHODS))
def test_mixed_rows_agree_with_clarabel(method):
    problems = [mixed(seed) for seed in range(12)]
    found = jax.vmap(lambda own: solve_eagerly(own, method=METHODS[method]))(stack(problems))
    assert found.success.all() and found.primal_residual.max() < 1e-6
    values, xs = zip(*map(by_clarabel, problems), strict=True)
    assert_close((found.objective, found.x), (np.array(values), np.array(xs)), 1e-5)


@pytest.mark.parametrize("smoothing", first_by_default(None, 1e-9))
def test_the_derivative_in_the_weights_is_that_of_finite_differences(smoothing):
    problem = mixed(3)
    cotangent, direction = random_like((problem["q"], problem["elastic"]))

    def loss(elastic):
        found = solve_eagerly(problem, elastic=elastic, smoothing=smoothing)
        return found.x @ cotangent + found.objective

    slopes = jax.grad(loss)(problem["elastic"])
    assert not slopes["G"][problem["elastic"]["G"] == np.inf].any() and slopes["G"].any()
    expected = central_difference(loss, problem["elastic"], direction)
    assert_close(inner(slopes, direction), expected, 1e-5)


def test_a_missing_key_none_and_infinity_keep_a_row_hard():
    problem = {"P": 1.0, "q": 0.0, "A": [1.0], "b": 2.0, "G": [[1.0], [-1.0]], "h": [1.0, -3.0]}
    for elastic in {"G": 5}, {"A": None, "G": [5, 5]}, {"A": np.inf, "G": np.full((2, 1), 5)}:
        found = solve_eagerly(problem, elastic=elastic)
        assert found.success and found.primal_residual < 1e-12
        assert_close((found.x[0], found.z, found.objective), (2, np.array([5, 5]), 12), 1e-12)
    for elastic in {}, {"A": 1}, {"G": [5, None]}, {"G": [5, 1e20]}, np.inf:
        assert solve_eagerly(problem, elastic=elastic).status == Status.INFEASIBLE
    found = solve_eagerly(problem, elastic={"G": [5, None]})
    assert {key: rows.tolist() for key, rows in found.conflicts().items()} == {"A": [0], "G": [1]}
    crossed = solve_eagerly(problem, h_lower=[2.0, 0.0], elastic={"G": [5, None]})
    assert "h_lower[1] > h[1]" in repr(crossed)


def test_a_bad_weight_fails_only_its_member():
    problem = {"P": 1.0, "q": 0.0, "G": [[1.0], [1.0]], "h": -1.0}
    weights = np.array([[0.25, 0.25], [1, -1], [np.nan, 1], [np.inf, 0], [1, -np.inf]])
    found = jax.vmap(lambda own: solve_eagerly(problem, elastic={"G": own}))(weights)
    assert found.status.tolist() == [0, 5, 5, 0, 5]
    assert_close(found.x[::3, 0], np.array([-0.5, -1]), 1e-12)
    assert 'elastic["G"][0] is NaN' in repr(solve_eagerly(problem, elastic={"G": weights[2]}))


@pytest.mark.parametrize(
    ("elastic", "message"),
    [
        (np.ones(2), r'scalar or a dictionary.*elastic=\{"G": weights\}'),
        ([1.0, 2.0], r'elastic=\{"G": weights\}'),
        ({"lb": 1}, "the key 'lb'"),
        ({"G": np.ones(3)}, r'elastic\["G"\] has shape \(3,\), but G has shape \(2, 2\)'),
        ({"A": np.ones(2)}, "there is no A"),
        ({"G": [1, -1]}, r'elastic\["G"\] must be non-negative'),
        ({"constraints": [1, 2]}, "list of length 2, but constraints has length 1"),
        ({"constraints": [np.ones(3)]}, r'elastic\["constraints"\]\[0\] has shape \(3,\)'),
    ],
)
def test_a_weight_that_fits_no_rows_is_refused(elastic, message):
    rows = [NonlinearConstraint(jnp.square, ub=1)]
    with pytest.raises(ValueError, match=message):
        spinjax.project(np.ones(2), G=np.eye(2), h=0, constraints=rows, elastic=elastic)


@thorough
def test_weights_broadcast_to_the_rows_of_a_function_and_of_a_sparse_matrix():
    v, weights = np.full(4, 3.0), np.array([1.0, np.inf])
    for G, own in (lambda x: x.reshape(2, 2) + 1, weights), (scipy.sparse.eye(4), [1, None] * 2):
        found = spinjax.project(v, G=G, h=float(callable(G)), elastic={"G": own})
        assert_close(found, np.array([2, 0, 2, 0]), 1e-9)


@thorough
def test_constrain_takes_weights():
    optimiser = spinjax.constrain(G=np.eye(2), h=0.0, elastic={"G": np.array([1.0, np.inf])})
    params = jnp.zeros(2)
    updates, _ = jax.jit(optimiser.update)(jnp.full(2, 3.0), optimiser.init(params), params)
    assert_close(optax.apply_updates(params, updates), np.array([2, 0]), 1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("oracle", ["auto", "newton"])
@thorough
def test_a_hard_function_holds_against_soft_rows_of_any_weight(oracle, dtype):
    """A soft disc at (5, 0) and a soft row pull x out of the hard unit disc."""
    error = 1e-7 if dtype == np.float64 else 1e-3

    @jax.jit
    def solve(weights, radius=1.0):
        hard = NonlinearConstraint(lambda x: x @ x, ub=radius)
        soft = NonlinearConstraint(lambda x: jnp.sum((x - dtype([5, 0])) ** 2), ub=1.0)
        elastic = {"G": weights[0], "constraints": [None, weights[1]]}
        options = {
            "constraints": [hard, soft],
            "elastic": elastic,
            "method": SpinAPG(oracle=oracle),
        }
        return spinjax.solve_qp(jnp.eye(2, dtype=dtype), dtype([0, 0]), G=[0, -1], h=-9, **options)

    for weights in dtype([[0.1, 0.02], [3, 1], [1e3, 1e2], [1e5, 1e5], [1e5, 1e-2], [0, 1e4]]):
        pull = np.array([10 * weights[1], weights[0]], float)
        expected = pull / max(np.linalg.norm(pull), 1 + 2 * weights[1])
        found = solve(weights)
        assert found.success
        assert_close(found.x, expected, error)
        apart = solve(weights, -1.0)
        assert apart.status == Status.LOCALLY_INFEASIBLE
        assert apart.conflicts().keys() == {"constraints"} and not apart.z_constraints[1]
    slopes = jax.jacobian(lambda weights: solve(weights).x)(dtype([3, 0.4]))
    assert_close(slopes, np.outer([-0.6, 0.8], [0.8, -6]) / 5, error)


@pytest.mark.parametrize("weight", [1e4, 1e5])
def test_heavy_weights_in_float32(weight, float32):
    conflict = {"G": [[2, 0], [0, 1], [-3, 0]], "h": [-1, -2, -1], "elastic": weight}
    assert_close(spinjax.project(jnp.zeros(2), **conflict), np.array([1 / 3, -2]), 1e-6)
    found = spinjax.solve_qp(jnp.eye(2), [1, 0], G=[[-1, -1], [1, -1]], h=[-1, -1], elastic=weight)
    assert found.success
    assert_close(found.x, np.array([0, 1]), 1e-6)
