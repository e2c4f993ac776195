"""Fits in raw calendar years, whose normal equations lose all their digits."""

import math
from dataclasses import replace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from spinjax import Status
from spinjax._src.cvxpy import conditioning
from spinjax._src.cvxpy.basis import separating
from spinjax.cvxpy import CvxpyLayer, Solver
from tests.helpers import assert_close, thorough


def years(count, degree):
    """X in years; and K in years since 2000, which is well conditioned, with X B = K."""
    k = np.arange(float(count))
    powers = range(degree + 1)
    B = [[math.comb(j, i) * (-2000.0) ** (j - i) for j in powers] for i in powers]
    X, K = (np.vander(t, degree + 1, increasing=True) for t in (2000 + k, k))
    return X, K, np.array(B), k, 0.1 * np.sin(k * k)


def fit(X, cost=lambda r, w: cp.sum_squares(r), rules=lambda w: [], given=False):
    w, y = cp.Variable(X.shape[1]), cp.Parameter(len(X))
    matrix = cp.Parameter(X.shape, value=X) if given else X
    problem = cp.Problem(cp.Minimize(cost(matrix @ w - y, w)), rules(w))
    layer = CvxpyLayer(problem, [y, matrix] if given else [y], [w])
    return problem, lambda y, **options: layer.solve(y, *[X] * given, **options)


@pytest.mark.parametrize("count, level, slope", [(10, 1, 0.49384), (20, 1000, 0.49890)])
@thorough
def test_a_line_in_float32_has_its_slope_and_its_derivative(float32, count, level, slope):
    X, K, _, k, noise = years(count, 1)
    _, solve = fit(X, given=count == 20)

    def found(y):
        solution = solve(y)
        return solution.variables[0][1], solution

    gradient, solution = jax.grad(found, has_aux=True)(jnp.asarray(level + k / 2 + noise))
    assert solution.success
    assert_close(solution.variables[0][1], slope, 1e-4)
    assert_close(solution.objective, np.linalg.lstsq(K, noise)[1][0], 1e-3)
    assert_close(gradient, np.linalg.pinv(K)[1], 1e-4)


def test_a_cubic_in_float64_has_its_leading_coefficient_through_the_solver():
    X, K, _, k, noise = years(20, 3)
    problem, _ = fit(X)
    problem.parameters()[0].value = y = k**3 / 100 + noise
    problem.solve(solver=Solver())
    assert problem.status == cp.OPTIMAL
    assert_close(problem.variables()[0].value[3] / np.linalg.lstsq(K, y)[0][3], 1, 1e-6)


@thorough
def test_bounds_and_l1_terms_hold_exactly_on_variables_that_are_mixed():
    X, K, B, k, noise = years(10, 1)
    X, K = (np.c_[own, np.cos(k)] for own in (X, K))
    w, y, weight, floor = (
        cp.Variable(3),
        cp.Parameter(10),
        cp.Parameter(nonneg=True),
        cp.Parameter(),
    )
    matrix = cp.Parameter(X.shape)
    cost = cp.sum_squares(matrix @ w - y) + weight * cp.norm1(w)
    problem = cp.Problem(cp.Minimize(cost), [w >= floor, w[0] + w[2] <= 1e4])
    layer = CvxpyLayer(problem, [matrix, y, weight, floor], [w])
    # Free, on a bound, at the kink, infeasible, and with columns that are far apart.
    given = np.stack([X, X, X, X, K]), 1 + k / 2 + noise
    given += np.array([1e-3, 0, 0.1, 0, 0.1]), np.array([-1e4, -500, -1e4, 1e5, -1e4])

    def twice(y):
        cold = layer.solve(given[0], y, *given[2:])
        return cold, layer.solve(given[0], y, *given[2:], init=cold)

    cold, warm = jax.jit(twice)(given[1])
    (x,), good = cold.variables, np.array([0, 1, 2, 4])
    assert cold.status.tolist() == warm.status.tolist() == [0, 0, 0, 2, 0]
    assert x[1, 0] == -500 and x[2, 0] == 0 and not warm.solution.stats.pivots[good].any()
    assert_close(warm.variables[0][good], x[good], 1e-9)
    for i in good:
        force = 2 * given[0][i].T @ (given[0][i] @ x[i] - given[1]) - cold.duals[0][i]
        lean = np.where(x[i] == 0, np.clip(force, -given[2][i], given[2][i]), 0)
        assert_close(force - lean, -given[2][i] * np.sign(x[i]), 1e-6)
    rest = np.linalg.lstsq(X[:, 1:], given[1] + 500)[0]
    assert_close((x[1, 1:], cold.solution.z_box[1]), (rest, -cold.duals[0][1]), 1e-9)
    centred = np.linalg.solve(
        K.T @ K, K.T @ given[1] - 5e-4 * np.r_[B.T @ [-1, 1], np.sign(x[0, 2])]
    )
    assert_close(x[0, 1:], centred[1:], 1e-8)


@thorough
@pytest.mark.parametrize("loss", [cp.norm, lambda r: cp.sum(cp.huber(r, 5))], ids=["norm", "huber"])
def test_other_losses_keep_their_digits_too(loss):
    X, K, _, k, noise = years(10, 3)
    found = fit(X, lambda r, w: loss(r), given=True)[1](y := k**3 / 100 + noise)
    assert found.success
    assert_close(found.variables[0][3] / np.linalg.lstsq(K, y)[0][3], 1, 1e-6)


def collinear(rng, m, n, least):
    """Columns of any size, some of them near a combination of others."""
    M = rng.normal(size=(m, n))
    for j in rng.choice(n, rng.integers(n - 1), replace=False):
        others = np.delete(M, j, 1) @ (rng.normal(size=n - 1) * (rng.random(n - 1) < 0.6))
        M[:, j] = others + least ** rng.random() * M[:, j]
    return M * 10 ** rng.uniform(-2, 2, n)


@thorough
def test_random_nonnegative_fits_in_float32_lose_no_more_digits_than_their_data_explains(float32):
    rng = np.random.default_rng(0)
    Xs = np.stack([collinear(rng, 12, 5, 1e-4) for _ in range(64)]).astype(np.float32)
    ws = rng.normal(1, 1, (64, 5)) / np.linalg.norm(Xs, axis=1)
    ys = (np.einsum("bij,bj->bi", Xs, ws) + 1e-4 * rng.normal(size=(64, 12))).astype(np.float32)
    w, X, y = cp.Variable(5, nonneg=True), cp.Parameter((12, 5)), cp.Parameter(12)
    (found,) = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y))), [X, y], [w])(Xs, ys)
    assert (found >= 0).all()
    for own, M, b in zip(np.asarray(found), Xs.astype(float), ys.astype(float), strict=True):
        lengths = np.linalg.norm(M, axis=0)
        expected, residual = scipy.optimize.nnls(M / lengths, b)
        # What a change of X by some rounding errors can do.
        condition, size = np.linalg.cond(M / lengths), 1 + expected.max()
        bound = 1e-5 * condition * (size + condition * residual)
        assert np.abs(own * lengths - expected).max() < bound


def test_the_basis_is_well_conditioned_and_leaves_exact_dependence_alone():
    rng = np.random.default_rng(0)
    for _ in range(200):
        M = collinear(rng, 12, 5, 1e-5)
        T = separating(M.T @ M, M, np.zeros(5))
        lengths, turned = np.linalg.norm(M, axis=0), M @ T
        assert np.linalg.cond(lengths[:, None] * T / lengths) < 50
        assert np.linalg.cond(turned / np.linalg.norm(turned, axis=0)) < 1e4
    M = rng.normal(size=(12, 3)) @ rng.normal(size=(3, 5))
    assert np.array_equal(separating(M.T @ M, M, np.zeros(5)), np.eye(5))


@thorough
def test_the_objective_is_evaluated_as_it_was_written(float32):
    x, t = cp.Variable(2), cp.Parameter(2)
    for cost in cp.sum_squares(x - t), cp.quad_form(x - t, np.array([[1, 0.5], [0.5, 1]])):
        layer = CvxpyLayer(
            cp.Problem(cp.Minimize(cost), [x <= 1e4, x[1] >= 0, x[1] <= 0]), [t], [x]
        )
        value, slope = jax.value_and_grad(lambda t, own=layer: own.solve(t).objective)(
            jnp.array([10000.5, 0])
        )
        assert value == 0.25 and slope[0] == 1


@thorough
def test_a_batch_of_fits_is_differentiated_on_an_explicit_mesh():
    X, K, _, k, noise = years(10, 1)
    w, matrix, y = cp.Variable(2), cp.Parameter(X.shape), 1 + k / 2 + noise
    # Only the rows for the bounds are batched; the equality's side is a constant.
    rules = [w >= -1e4, w[0] + 2000 * w[1] == 1]
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(matrix @ w - y)), rules), [matrix], [w]
    )
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(jax.sharding.AxisType.Explicit,))
    Xs = jax.device_put(np.stack([X] * 4), jax.NamedSharding(mesh, jax.P("batch")))
    with jax.set_mesh(mesh):
        value, gradient = jax.jit(jax.value_and_grad(lambda X: layer.solve(X).objective.sum()))(Xs)
    slope = np.linalg.lstsq(K[:, 1:], y - 1)[0][0]
    residual = 1 + slope * k - y
    assert_close(value, 4 * residual @ residual, 1e-9)
    assert_close(
        jax.device_get(gradient)[3], 2 * np.outer(residual, [1 - 2000 * slope, slope]), 1e-7
    )


@thorough
def test_a_cone_that_rounding_leaves_violated_is_no_solution(monkeypatch):
    X, _, _, k, noise = years(10, 1)
    w, y = cp.Variable(2), cp.Parameter(10)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y)), [cp.SOC(cp.Constant(100), w)])
    assert CvxpyLayer(problem, [y], [w]).solve(k + noise).success
    undone = conditioning._Change.undone

    def rounded(*arguments):
        return replace(found := undone(*arguments), x=(1 + 1e-6) * found.x)

    monkeypatch.setattr(conditioning._Change, "undone", rounded)
    assert CvxpyLayer(problem, [y], [w]).solve(k + noise).status == Status.MAX_ITER
