"""Ill-conditioned, badly scaled and nearly degenerate data, in both precisions, on each oracle.

Problems of one size share a compiled program, so absent constraints are given as infinite bounds.
"""

import jax
import numpy as np
import pytest

import spinjax
from benchmarks import statuses
from benchmarks.workloads import planted
from spinjax import SpinAPG, Status
from tests.helpers import assert_close, first_by_default, reference_x, thorough

ORACLES, PRECISIONS = first_by_default("active-set", "newton"), ["float64", "float32"]
every_oracle = pytest.mark.parametrize("oracle", ORACLES)
both_precisions = pytest.mark.parametrize("precision", PRECISIONS)


def compiled_once(function):
    """Its last argument is a method. The active set has a program outside `jit`."""
    jitted = jax.jit(function, static_argnums=-1)
    return lambda *args: (function if args[-1].oracle == "active-set" else jitted)(*args)


@compiled_once
def _solve(problem, method):
    def x(q, h):
        solution = spinjax.solve_qp(**{**problem, "q": q, "h": h}, method=method)
        return solution.x, solution

    return jax.jacrev(x, argnums=(0, 1), has_aux=True)(problem["q"], problem["h"])[::-1]


def solve_pair(precision, oracle, **given):
    """A problem in two variables: its solution, and the Jacobians of x in q and in h."""
    free = np.full(2, np.inf)
    blank = {"q": [0, 0], "G": np.eye(2), "h": free, "h_lower": -free, "lb": -free, "ub": free}
    problem = {name: np.array(value, precision) for name, value in {**blank, **given}.items()}
    method = oracle if isinstance(oracle, SpinAPG) else SpinAPG(oracle=oracle)
    solution, (in_q, in_h) = jax.device_get(_solve(problem, method))
    return solution, in_q, in_h


def nearly_singular(precision):
    for d in np.logspace(-1, -13 if precision == "float64" else -5, 9):
        P = np.array([[1 + d, 1], [1, 1 + d]], precision).astype(float)
        yield P, 10 * np.finfo(precision).eps * np.linalg.cond(P)


@both_precisions
@pytest.mark.parametrize(
    "oracle", [*ORACLES, pytest.param(SpinAPG(metric="diagonal"), marks=thorough)], ids=repr
)
def test_a_nearly_singular_p_has_its_inverse_for_a_derivative(oracle, precision):
    for P, tolerance in nearly_singular(precision):
        solution, in_q, _ = solve_pair(precision, oracle, P=P, q=[-1, -1])
        assert solution.success
        assert_close(in_q, -np.linalg.inv(P), max(tolerance, 1e-12))


@both_precisions
@every_oracle
def test_x_is_as_exact_as_the_conditioning_allows(oracle, precision):
    for P, tolerance in nearly_singular(precision):
        q = (-P @ [0.9, -0.5]).astype(precision)
        solution, *_ = solve_pair(precision, oracle, P=P, q=q, lb=[-1, -1], ub=[1, 1])
        assert solution.success
        assert_close(solution.x, np.linalg.solve(P, -q), max(tolerance, 1e-8))


def safety_filter(w, g):
    rows = {"G": [[g, -1], [0, 0]], "h": [-2 * g, np.inf]}
    return {"P": np.diag([1, w]), "lb": [-1, -np.inf], **rows}


@both_precisions
@every_oracle
def test_a_heavy_slack_is_solved_and_differentiated(oracle, precision):
    double = precision == "float64"
    for w in np.logspace(1, 14 if double else 6, 6):
        for g in 1, 10, 1000:
            solution, _, in_h = solve_pair(precision, oracle, **safety_filter(w, g))
            assert solution.success, (w, g)
            assert_close(solution.x / [1, g], np.array([-1, 1]), 1e-9 if double else 1e-5)
            assert_close(in_h[:, 0], np.array([0, -1]), 1e-8 if double else 1e-4)


@both_precisions
@every_oracle
def test_no_objective_changes_whether_a_problem_is_infeasible(oracle, precision):
    for size in np.logspace(-16, 16, 9):
        solution, *_ = solve_pair(precision, oracle, **safety_filter(size, 1000))
        if precision == "float64" or size < 1e6:
            x = max(-2e6 * size / (1 + 1e6 * size), -1)
            assert solution.success
            assert_close(solution.x / [1, 1000], np.array([x, 2 + x]), 1e-5)
        else:  # the costs are too far apart for the precision
            assert solution.status == Status.MAX_ITER
        for P, q in (np.diag([1, size]), [1, -1]), (np.eye(2), [1, -size]):
            rows = {"G": [[1, 0], [1, 0]], "h": [0, np.inf], "h_lower": [-np.inf, 1]}
            solution, *_ = solve_pair(precision, oracle, P=P, q=q, **rows)
            assert solution.status == Status.INFEASIBLE, (P, q)


@both_precisions
@every_oracle
def test_nearly_parallel_rows_are_told_apart(oracle, precision):
    for e in np.logspace(-1, -8 if precision == "float64" else -4, 8):
        for c in 0, e:
            G, h = np.array([[1, 1], [1, 1 + e]], precision), np.array([1, 1 - c], precision)
            solution, *_ = solve_pair(
                precision, oracle, P=np.eye(2), q=[0, -3], G=G, h=h, h_lower=[1, -np.inf]
            )
            assert solution.success, (e, c)
            expected = np.linalg.solve(G.astype(float), h.astype(float))
            # Newton's method works with the KKT matrix, whose condition number is 16/e².
            condition = 1 / e if oracle == "active-set" else 16 / e**2
            assert_close(solution.x, expected, max(30 * np.finfo(precision).eps * condition, 1e-8))


@every_oracle
def test_numbers_whose_squares_leave_float32(oracle):
    for size in 1e-30, 1e-19, 1e19, 1e30:
        P, q = size * np.array([[2, 1], [1, 2]]), size * np.array([-2, 1])
        solution, in_q, _ = solve_pair("float32", oracle, P=P, q=q, lb=[0, 0])
        assert solution.success, size
        assert_close((solution.x, size * in_q), (np.array([1, 0]), np.diag([-0.5, 0])), 1e-5)
        solution, *_ = solve_pair("float32", oracle, P=0 * P, q=[-size, -size], lb=[0, 0])
        assert solution.status == Status.UNBOUNDED, size
    for size in 1e-15, 1e19:
        rows = {"G": size * np.array([[1, 1], [1, -1]]), "h": [size, size]}
        solution, *_ = solve_pair("float32", oracle, P=np.eye(2), q=[-2, -2], **rows)
        assert solution.success, size
        assert_close(solution.x, np.array([0.5, 0.5]), 1e-5)


def svm_dual(features, labels, bound, precision):
    rows, n = labels[:, None] * features, len(labels)
    problem = {"P": rows @ rows.T, "q": -np.ones(n), "A": labels[None], "b": np.zeros(1)}
    problem |= {"lb": np.zeros(n), "ub": np.full(n, bound)}
    return {name: value.astype(precision) for name, value in problem.items()}


@every_oracle
def test_a_small_svm_whose_products_cancel(oracle):
    features, labels = np.array([[6.0], [4], [4], [9]]), np.array([1.0, 1, -1, -1])
    problem = svm_dual(features, labels, 100, "float32")
    solution = spinjax.solve_qp(**problem, method=SpinAPG(oracle=oracle))
    assert solution.success
    np.testing.assert_allclose(solution.x, [100, 40.08, 100, 40.08], rtol=1e-5)


@both_precisions
@every_oracle
@thorough
def test_svms_with_overlapping_classes(oracle, precision):
    method, labels = SpinAPG(oracle=oracle), np.repeat([1.0, -1.0], 20)
    for seed in range(12):
        features = np.random.default_rng(seed).normal(size=(40, 2)) + labels[:, None] / 2
        exact = svm_dual(features, labels, 1000, "float64")
        solution = spinjax.solve_qp(**svm_dual(features, labels, 1000, precision), method=method)
        assert solution.success, seed
        x, best = np.asarray(solution.x, float), reference_x({**exact, "l1": 0.0})
        values = [u @ (exact["P"] @ u / 2 + exact["q"]) for u in (x, best)]
        assert_close(*values, 1e-9 if precision == "float64" else 1e-3)
        hard_margin = svm_dual(features, labels, np.inf, precision)
        assert spinjax.solve_qp(**hard_margin, method=method).status == Status.UNBOUNDED, seed


@both_precisions
@every_oracle
def test_minimum_snap_polynomials(oracle, precision):
    powers, rng = np.arange(8), np.random.default_rng(0)

    def derivative(order, time):
        factors = np.prod([powers - k for k in range(order)], axis=0)
        return factors * time ** np.maximum(powers - order, 0)

    for duration in 0.5, 1.0, 2.0, 4.0:
        snap, degrees = derivative(4, 1.0), np.maximum(powers + powers[:, None] - 7, 1)
        problem = {
            "P": snap * snap[:, None] * duration**degrees / degrees,
            "q": np.zeros(8),
            "A": np.array([derivative(k, t) for k in range(3) for t in (0.0, duration)]),
            "b": rng.normal(size=6),
        }
        kkt = np.block([[problem["P"], problem["A"].T], [problem["A"], np.zeros((6, 6))]])
        expected = np.linalg.solve(kkt, np.r_[np.zeros(8), problem["b"]])[:8] * duration**powers
        problem = {name: value.astype(precision) for name, value in problem.items()}
        solution = spinjax.solve_qp(**problem, method=SpinAPG(oracle=oracle))
        assert solution.success, duration
        assert_close(
            np.asarray(solution.x) * duration**powers,
            expected,
            1e-8 if precision == "float64" else 1e-2,
        )


@both_precisions
@every_oracle
@thorough
def test_no_status_x_or_gradient_is_wrong_on_random_problems(oracle, precision):
    found = list(statuses.verdicts(range(100), (8, 2, 12), precision, oracle))
    assert [case for case in found if case[2] in statuses.VERDICTS[3:]] == []
    assert sum(verdict in statuses.VERDICTS[1:3] for *_, verdict in found) <= 2


@thorough
def test_terms_that_cancel_along_a_ray_excuse_no_tiny_slope():
    problem = planted.plant(6855, (15, 4, 6), "float32").problem
    solution = spinjax.solve_qp(**{name: np.float32(value) for name, value in problem.items()})
    assert solution.status == Status.UNBOUNDED
