import jax
import numpy as np
import pytest

import spinjax
from benchmarks import checks
from benchmarks.workloads import planted
from spinjax import SpinAPG, Status
from tests.helpers import (
    assert_close,
    first_by_default,
    full_problem,
    solve,
    solve_batch,
    stack,
    take,
)

FREE = {"lb": np.full(6, -np.inf), "ub": np.full(6, np.inf)}


def with_entry(name, value):
    problem = full_problem()
    problem[name].flat[1] = value
    return problem


def infeasible():
    problem = {**full_problem(), **FREE}
    problem["G"][0], problem["h"][0] = problem["A"][0], problem["b"][0] - 1
    return {**problem, "h_lower": np.full(5, -np.inf)}


def unbounded():
    problem = {**full_problem(), **FREE}
    problem["P"][0] = problem["P"][:, 0] = problem["A"][:, 0] = 0
    problem["G"][:, 0], problem["q"][0] = -1, -2
    return {**problem, "h_lower": np.full(5, -np.inf)}


def with_spectrum(least):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    return {**full_problem(), "P": rotation * [least, 0, 0.3, 0.5, 1, 1] @ rotation.T}


def test_planted_outcomes_are_found_and_never_mistaken(every_batching):
    cases = [planted.plant(seed, planted.SHAPES[0]) for seed in range(200)]
    solution = jax.device_get(solve_batch(stack([case.problem for case in cases])))
    names = [Status(status).name for status in solution.status]
    assert names.count("MAX_ITER") <= 2
    for i, (case, name) in enumerate(zip(cases, names, strict=True)):
        assert name == "MAX_ITER" or planted.is_right(case, name, take(solution, i)), i


@pytest.mark.parametrize(
    "method", first_by_default(SpinAPG(), SpinAPG(metric="diagonal")), ids=repr
)
def test_certificates_are_returned_and_hold(method):
    solution = solve(infeasible(), method=method)
    assert solution.status == Status.INFEASIBLE and solution.objective == np.inf
    assert checks.farkas_error(infeasible(), solution) < 1e-8

    solution = solve(unbounded(), method=method)
    assert solution.status == Status.UNBOUNDED and solution.objective == -np.inf
    assert checks.ray_error(unbounded(), solution) < 1e-8

    both = unbounded()
    both["A"][1], both["b"] = both["A"][0], np.array([0.0, 1.0])
    assert solve(both, method=method).status == Status.INFEASIBLE
    assert solve(with_spectrum(-0.05), method=method).status == Status.NONCONVEX
    assert solve(with_entry("G", np.nan), method=method).status == Status.INVALID_DATA


@pytest.mark.parametrize(
    ("name", "value"),
    [("lb", 5.0), ("h", -np.inf), ("h", -1e20), ("h_lower", np.inf), ("ub", -np.inf)],
)
def test_empty_intervals_are_infeasible(name, value):
    assert solve(with_entry(name, value)).status == Status.INFEASIBLE


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, np.nan) for name in full_problem()]
    + [(name, np.inf) for name in ("P", "q", "A", "b", "G", "l1")],
)
def test_meaningless_numbers_end_the_solve_at_once(name, value):
    solution = solve(with_entry(name, value))
    assert solution.status == Status.INVALID_DATA
    assert np.isnan(solution.x).all() and solution.stats.outer_iterations == 0


def test_only_clear_indefiniteness_is_nonconvex():
    solution = solve(with_spectrum(-0.01))
    assert solution.status == Status.NONCONVEX
    assert np.isnan(solution.x).all() and solution.stats.outer_iterations == 0
    assert solve(full_problem(), P=np.eye(6)[::-1]).status == Status.NONCONVEX
    solution = solve(with_spectrum(-1e-5))
    assert solution.success and checks.worst_residual(with_spectrum(-1e-5), solution) <= 1e-6


def test_distant_solutions_are_not_mistaken_for_none():
    problem = unbounded()
    problem["P"][0, 0] = 1e-10
    solution = solve(problem)
    assert solution.success
    assert_close(solution.x[0], (2 - problem["l1"][0]) * 1e10, 1e-6)

    problem = infeasible()
    problem["G"][0, 0] += 1e-5
    assert solve(problem).success


@pytest.mark.parametrize("every_batching", first_by_default("lock step", "chunks"), indirect=True)
def test_bad_members_leave_their_neighbours_alone(every_batching):
    bad = [
        with_entry("q", np.nan),
        infeasible(),
        unbounded(),
        with_spectrum(-1),
        with_entry("l1", -1),
    ]
    good = [full_problem(seed) for seed in range(8)]
    mixed, clean = (solve_batch(stack(problems)) for problems in (good[:3] + bad, good))
    np.testing.assert_array_equal(mixed.x[:3], clean.x[:3])
    assert [Status(int(status)).name for status in mixed.status[3:]] == [
        "INVALID_DATA",
        "INFEASIBLE",
        "UNBOUNDED",
        "NONCONVEX",
        "INVALID_DATA",
    ]
    assert "3 of 8 SOLVED" in repr(mixed) and "2 of 8 INVALID_DATA" in mixed._repr_html_()
    with pytest.raises(spinjax.SolveError, match=r"first failed member: \[3\]"):
        mixed.raise_on_failure()


def test_a_solution_prints_its_status_with_advice():
    good = solve(full_problem())
    assert "SOLVED" in str(good) and good.raise_on_failure() is good
    assert "INFEASIBLE" in str(solve(infeasible())) and "elastic=" in str(solve(infeasible()))
    assert repr(jax.tree.map(np.shape, good)).startswith("Solution(x=(6,)")
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda solution: solution.raise_on_failure())(good)
