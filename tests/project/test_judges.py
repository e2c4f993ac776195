"""The checks of `benchmarks.statuses` must be able to fail."""

import jax
import numpy as np

import spinjax
from benchmarks import regression, statuses
from benchmarks.checks import planted_gradients
from benchmarks.workloads import planted, planted_cones


def test_a_wrong_gradient_of_a_planted_qp_is_seen():
    judged = 0
    for seed in range(40):
        case = planted.plant(seed, planted.SHAPES[1])

        def solve(q, case=case):
            solution = spinjax.solve_qp(**case.problem | {"q": q})
            return solution.x, solution

        _, pullback, solution = jax.vjp(solve, case.problem["q"], has_aux=True)
        solution, (gradient,) = jax.device_get((solution, pullback(case.weights)))
        verdict = statuses.verdict_of(case, solution, gradient)
        assert verdict in ("right", statuses.FINITE)
        if verdict == "right":
            moved = gradient + 0.1 / case.weights / case.scales[0]
            assert statuses.verdict_of(case, solution, moved) == "wrong gradient"
            judged += bool(solution.success)
    assert judged >= 12


def test_a_multiplier_at_rounding_does_not_spoil_the_gradient_at_a_vertex():
    case = planted.plant(409, planted.SHAPES[0])
    total = lambda q: spinjax.solve_qp(**case.problem | {"q": q}).x @ case.weights  # noqa: E731
    assert np.abs(jax.grad(total)(case.problem["q"]) * case.weights * case.scales[0]).max() < 1e-12


def test_finite_differences_judge_a_conic_gradient_unless_it_has_a_kink():
    case = planted_cones.plant(0)
    (cost, columns, _), slope = case.scales, np.linspace(-1, 1, planted_cones.VARIABLES)
    xs = (case.x + np.outer(planted_gradients.STEPS, slope)) / columns
    errors = [
        planted_gradients.by_differences(case, k * slope / columns / cost, xs) for k in (1, 1.1)
    ]
    assert errors[0] < 1 < errors[1]
    assert planted_gradients.by_differences(case, slope, xs[[1, 1, 2, 3]]) is None
    assert planted_gradients.by_differences(case, slope, xs[[0, 1, 2, 2]]) is None


def test_a_run_is_worse_with_fewer_right_or_more_false_cases():
    before = {"a": "right", "b": "MAX_ITER"}
    assert regression.compared(before, before) == ([], False)
    traded = regression.compared(before, {"a": "MAX_ITER", "b": "right"})
    assert traded == (["a: right → MAX_ITER", "b: MAX_ITER → right"], False)
    assert regression.compared(before, {"b": "MAX_ITER"}) == (["a: right → absent"], True)
    assert regression.compared(before, before | {"b": "wrong x"})[1]
