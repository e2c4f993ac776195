"""Costs of very different sizes, needlessly large iterates, and rows that hardly conflict."""

import itertools

import jax
import numpy as np
import scipy.optimize
import scipy.sparse

import spinjax
from benchmarks import workloads
from benchmarks.checks import family_checks
from benchmarks.workloads import conic_workloads, families
from spinjax import SpinAPG, Status
from tests.helpers import assert_close, needs_data, thorough
from tests.solver.test_hard_inputs import both_precisions, compiled_once, every_oracle


@compiled_once
def _transport(costs, sums, curvature, method):
    def value(q):
        rows = families.marginals(3, 3).astype(q.dtype)
        P = curvature * np.eye(9, dtype=q.dtype)
        solution = spinjax.solve_qp(P, q, A=rows, b=sums, lb=0 * q, method=method)
        return solution.objective, solution

    return jax.grad(value, has_aux=True)(costs.ravel())[::-1]


def transport(costs, precision, oracle, sums=(1,) * 6, curvature=0):
    """The solution, and the gradient of its objective in the costs."""
    data = (np.array(part, precision) for part in (costs, sums, curvature))
    return jax.device_get(_transport(*data, SpinAPG(oracle=oracle)))


def cheapest(costs):
    plans = [np.eye(3)[list(order)].ravel() for order in itertools.permutations(range(3))]
    return min(plans, key=lambda plan: np.ravel(costs) @ plan)


@both_precisions
@every_oracle
def test_a_prohibitive_cost_hides_no_other_from_x_or_the_gradient(oracle, precision):
    for big in np.logspace(3, 18, 6):
        for costs, best in (
            ([[8, big, big], [3, 2, 8], [8, 6, 1]], 11),
            ([[8, 6, 5], [3, 3, 1], [big, 1, 2]], 9),
            ([[6, big, big], [9, 4, 3], [8, 1, 4]], 10),
        ):
            for scale in 1, 1e-9:
                solution, gradient = transport(scale * np.array(costs), precision, oracle)
                assert solution.success, (costs, scale)
                found = solution.x, gradient, solution.objective / scale
                expected = cheapest(costs), cheapest(costs), best
                assert_close(found, expected, 1e-8 if precision == "float64" else 1e-4)


@both_precisions
@every_oracle
def test_a_prohibitive_cost_in_a_strictly_convex_problem(oracle, precision):
    for big in 1e4, 1e8, 1e16:
        costs = [[0.1, big, big], [0, 0.3, 0], [0, 0, 0.1]]
        solution, _ = transport(costs, precision, oracle, curvature=1)
        assert solution.success, big
        assert_close(solution.x, np.array([1, 0, 0, 0, 0.4, 0.6, 0, 0.6, 0.4]), 1e-5)


@both_precisions
@every_oracle
def test_a_large_cost_that_must_be_paid_hides_others_only_in_its_rounding(oracle, precision):
    for big in np.logspace(4, 20, 5):
        costs = np.array([[big, big, big], [3, 3, 1], [4, 1, 2]])
        solution, _ = transport(costs, precision, oracle)
        if big * np.finfo(precision).eps < 0.01:
            assert solution.success
            assert_close(solution.x, cheapest(costs - [[big], [0], [0]]), 1e-4)
        elif solution.status != Status.MAX_ITER:  # the last digit of `big` would decide x
            assert solution.success
            assert_close(solution.objective, big + 2, 4 * np.finfo(precision).eps)


@both_precisions
@every_oracle
def test_rows_that_conflict_within_the_tolerance_are_met(oracle, precision):
    costs, tol = [[1, 2, 3], [4, 1, 2], [3, 2, 1]], 1e-6 if precision == "float64" else 1e-4
    for miss in np.array([1e-4, 3e-3, -3e-2, 3e-2, 2, 20, -1e3]) * tol:
        solution, _ = transport(costs, precision, oracle, [0.2, 0.3, 0.5, 0.4, 0.4, 0.2 + miss])
        # Six rows share the miss.
        assert solution.status == (Status.SOLVED if abs(miss) < 6 * tol else Status.INFEASIBLE)
        if solution.success:
            assert solution.primal_residual <= tol and abs(solution.objective - 1.5) <= 3 * tol
    tiny = 1e-3 * tol * np.array([0.2, 0.3, 0.5, 0.4, 0.4, 0.3])
    assert transport(costs, precision, oracle, tiny)[0].status == Status.INFEASIBLE


@both_precisions
@thorough
def test_random_transport_problems_with_wide_costs(precision):
    kind = families.FAMILIES["wide-costs"]["transport"]
    assert {
        verdict for _, verdict in family_checks.verdicts(kind, range(60), precision, "auto")
    } == {"right"}


def test_the_exact_simplex_agrees_with_highs():
    rng, A = np.random.default_rng(0), families.marginals(3, 5)
    for _ in range(10):
        q, b = rng.normal(size=15), A @ rng.integers(1, 9, 15)
        expected = scipy.optimize.linprog(q, A_eq=A, b_eq=b).x
        assert_close(families.references.simplex(q, A, b), expected, 1e-9)


def test_a_gap_that_rounds_to_zero_meets_no_absolute_tolerance():
    problem = {"P": np.zeros((2, 2)), "q": np.array([2.0**40, 2.0**41]), "A": np.ones(2), "b": 1.0}
    statuses = [spinjax.solve_qp(**problem, lb=0.0, rtol=rtol).status for rtol in (0.0, 1e-11)]
    assert statuses == [Status.MAX_ITER, Status.SOLVED]


@thorough
def test_float32_says_when_it_cannot_resolve_a_trend_filter(optimised):
    n = 1000
    D = scipy.sparse.diags([1.0, -2, 1], [0, 1, 2], (n - 2, n))
    y = np.abs(np.linspace(-0.5, 0.5, n)) + 0.05 * np.sin(np.arange(n) ** 2.0)

    def solve(precision):
        P, q, bound = (part.astype(precision) for part in (D @ D.T, -D @ y, np.array(100)))
        return spinjax.solve_qp(P, q, lb=-bound, ub=bound)

    assert solve("float32").status == Status.MAX_ITER
    assert_close(solve("float64").raise_on_failure().objective, -0.8264, 1e-4)


@needs_data
@thorough
def test_large_multipliers_do_not_excuse_a_gap():
    problem, value = conic_workloads.public(workloads.DATA / "netlib" / "finnis.mat")
    assert_close(spinjax.solve_qp(**problem).raise_on_failure().objective, value, 1e-8)
