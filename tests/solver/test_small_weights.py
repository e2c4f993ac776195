"""Lassos with fewer rows than columns, whose x is decided by a weight near the rounding of P x."""

import jax
import numpy as np
import pytest
import scipy.optimize

from spinjax import SpinAPG, Status
from spinjax._src.inputs.sparse_input import as_sparse
from spinjax._src.linalg import compensated
from spinjax._src.linalg.operators import Dense, SymmetricPart
from tests.helpers import assert_close, solve, solve_eagerly, thorough


def lasso(X, y, weight, dtype=np.float32):
    return {"P": dtype(X.T @ X), "q": dtype(-X.T @ y), "l1": dtype(np.full(X.shape[1], weight))}


def minimiser(X, y, weight):
    """The support of basis pursuit, by HiGHS; None unless that is clearly the lasso's too."""
    parts = scipy.optimize.linprog(np.ones(2 * X.shape[1]), A_eq=np.c_[X, -X], b_eq=y).x
    x = np.subtract(*np.split(parts, 2))
    held, signs = x == 0, np.sign(x)
    x[~held] = np.linalg.solve(X.T[~held] @ X[:, ~held], (X.T @ y - weight * signs)[~held])
    is_clear = np.all(np.abs(X.T @ (y - X @ x))[held] < 0.999 * weight)
    return x if is_clear and np.array_equal(np.sign(x), signs) else None


@pytest.mark.parametrize("cost", [1, 2.0**-40, 2.0**30])
def test_the_sparse_solution_is_found_in_any_units(cost):
    X, y = np.array([[6, 5, 6, 3, 5], [7, 4, 4, 8, 7], [8, 4, 6, 8, 6]]), np.array([-6, -8, 5])
    for columns in np.ones(5), 2.0 ** np.array([-9, 0, 7, 3, -2]):
        problem = lasso(cost**0.5 * X * columns, cost**0.5 * y, cost * columns / 1024)
        found = solve_eagerly(problem)
        assert found.success
        assert_close(found.x * np.float32(columns), np.array([0, 0, 3.013, 3.594, -6.972]), 2e-4)


@pytest.mark.parametrize(
    ("solver", "dtype", "exponents", "least_solved"),
    [
        (solve_eagerly, np.float32, (10, 13), 0.9),
        (solve_eagerly, np.float32, (16, 24), 0.2),
        (solve_eagerly, np.float64, (10, 30), 1),
        pytest.param(
            lambda problem: solve(problem, method=SpinAPG(oracle="newton"), max_iter=40),
            np.float32,
            (8, 20),
            0.3,
            marks=thorough,
        ),
    ],
)
def test_a_random_wide_lasso_is_right_or_undecided(solver, dtype, exponents, least_solved):
    rng, solved = np.random.default_rng(0), []
    for weight in np.repeat(0.5 ** np.array(exponents), 12):
        X, y = rng.integers(1, 10, (4, 9)), rng.integers(-9, 10, 4)
        if (expected := minimiser(X, y, weight)) is not None:
            found = solver(lasso(X, y, weight, dtype))
            solved.append(found.status != Status.MAX_ITER)
            if solved[-1]:
                assert found.success
                assert_close(found.x, expected, 2e-3)
    assert len(solved) > 15 and np.mean(solved) >= least_solved


def test_a_tiny_weight_that_decides_nothing_and_a_tie_are_still_solved():
    rng = np.random.default_rng(0)
    for _ in range(10):
        X, y = rng.normal(size=(3, 6)), rng.normal(size=3)
        costs = lasso(X, y, 1e-9) | {"q": np.float32(10 * rng.normal(size=6))}
        with_it, without = (solve_eagerly(costs, lb=-1, ub=1, l1=l1) for l1 in (costs["l1"], None))
        assert with_it.success
        assert_close(with_it.x, without.x, 1e-4)
        assert solve_eagerly(lasso(np.c_[X, X], y, 0.01)).success


@pytest.mark.parametrize("form", [Dense, lambda P: SymmetricPart(as_sparse(Dense(P)))])
def test_a_gradient_that_cancels_keeps_five_more_digits(form):
    rng = np.random.default_rng(0)
    X, units = rng.normal(size=(10, 40)), 10 ** rng.uniform(-5, 5, 40)
    P, x = np.float32(X.T @ X * units * units[:, None]), np.float32(rng.normal(size=40) / units)
    P = np.triu(P) + np.triu(P, 1).T
    q = -P @ x
    found = jax.jit(compensated.affine)(form(P), np.diag(P), x, q)
    error = np.abs(np.asarray(found) - (P.astype(float) @ x + q)) / (np.abs(P) @ np.abs(x))
    assert error.max() < 1e-5 * np.finfo(np.float32).eps
