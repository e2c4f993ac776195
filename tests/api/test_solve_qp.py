import jax
import numpy as np
import pytest

import spinjax
from benchmarks import checks, workloads
from spinjax import SpinAPG, Status
from tests.helpers import (
    assert_close,
    full_problem,
    needs_data,
    reference_x,
    solve,
    solve_batch,
    take,
)

WORKLOADS = {
    "layer-8": lambda: workloads.layer(8, 61),
    "layer-50": lambda: workloads.layer(50, 8),
    "layer-20 with L1": lambda: {**workloads.layer(20, 16), "l1": np.full(16, 0.5)},
    "paper-50": lambda: workloads.paper(50, 4, False),
    "paper-50 with L1": lambda: workloads.paper(50, 4, True),
}


@pytest.mark.parametrize("name", WORKLOADS)
def test_batches_agree_with_daqp(name):
    batch = WORKLOADS[name]()
    solution = solve_batch(batch)
    assert solution.success.all()
    for i, x in enumerate(solution.x):
        expected = reference_x(take(batch, i))
        np.testing.assert_allclose(x, expected, rtol=0, atol=1e-6)
        assert checks.worst_residual(take(batch, i), take(solution, i)) <= 1e-6
        if "l1" in batch:
            np.testing.assert_array_equal(x == 0, np.abs(expected) < 1e-8)


def test_no_member_of_a_large_batch_cycles_or_ends_inexactly():
    batch = workloads.layer(8)
    solution = solve_batch(batch)
    assert solution.success.all() and solution.stats.start_iterations.max() <= 20
    expected = [reference_x(take(batch, i)) for i in range(len(solution.x))]
    np.testing.assert_allclose(solution.x, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "method",
    [
        SpinAPG(),
        SpinAPG(linear_solver="cg"),
        SpinAPG(cold_start=False),
        SpinAPG(metric="diagonal", momentum="chambolle-dossal"),
        SpinAPG(metric="diagonal", linear_solver="cholesky", restart=False),
    ],
    ids=repr,
)
def test_every_method_meets_the_kkt_conditions(method):
    for seed in range(10):
        problem = full_problem(seed)
        solution = solve(problem, method=method, tol=1e-8)
        assert solution.success
        assert checks.worst_residual(problem, solution) <= 1e-8
        assert_close(solution.x, reference_x(problem), 1e-6)
        x = solution.x
        assert_close(
            solution.objective,
            x @ (problem["P"] @ x / 2 + problem["q"]) + problem["l1"] @ abs(x),
            1e-12,
        )
    uses_cg = method.linear_solver == "cg" or (method.metric, method.linear_solver) == (
        "diagonal",
        "auto",
    )
    assert (solution.stats.cg_iterations > 0) == uses_cg
    assert (solution.stats.start_iterations > 0) == (method.metric == "auto" and method.cold_start)


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
def test_singular_and_zero_p(rank, linear_solver):
    for seed in range(10):
        root = np.random.default_rng(seed).normal(size=(rank, 6))
        problem = {**full_problem(seed), "P": root.T @ root}
        solution = solve(problem, method=SpinAPG(linear_solver=linear_solver))
        assert solution.success
        assert checks.worst_residual(problem, solution) <= 1e-6


def test_running_out_of_iterations_says_max_iter():
    method = SpinAPG(metric="diagonal", momentum="chambolle-dossal")
    solution = solve(full_problem(), method=method, max_iter=2)
    assert solution.status == Status.MAX_ITER and not solution.success
    assert solution.stats.outer_iterations == 2
    assert checks.worst_residual(full_problem(), solution) > 1e-6


def test_warm_starts_save_work_and_bad_ones_do_no_harm():
    problem = full_problem()
    cold = solve(problem)
    moved = {**problem, "q": 1.01 * problem["q"]}
    warm = solve(moved, init=cold)
    assert warm.stats.start_iterations == 0 and warm.stats.newton_iterations <= 3
    assert_close(warm.x, reference_x(moved), 1e-7)
    broken = solve(problem, q=np.full(6, np.nan))
    infeasible = solve(problem, b=problem["b"] + 100)
    for init in [broken, infeasible, *(solve(full_problem(seed)) for seed in range(1, 8))]:
        again = solve(problem, init=init)
        assert again.success
        assert_close(again.x, cold.x, 1e-7)


def test_new_values_do_not_recompile():
    compilations = []
    solve(full_problem())

    def listen(event, *_, **__):
        compilations.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        solve(full_problem(1), tol=1e-7, max_iter=50)
        assert not compilations
        jax.jit(lambda x: x + 1)(1.0)
        assert compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_history_and_progress_follow_the_iterations(capsys):
    method = SpinAPG(metric="diagonal")
    run = jax.jit(lambda problem: solve(problem, method=method, history=500, progress=5))
    solution = jax.block_until_ready(run(full_problem()))
    jax.effects_barrier()
    history, k = solution.history, int(solution.stats.outer_iterations)
    assert np.isfinite(history.kkt[:k]).all() and np.isnan(history.kkt[k:]).all()
    assert history.kkt[k - 1] <= 1e-6 < history.kkt[0]
    assert_close(history.objective[k - 1], solution.objective, 1e-12)
    assert history.newton_iterations.sum() == solution.stats.newton_iterations
    assert history.cg_iterations.sum() == solution.stats.cg_iterations
    printed = [int(line.split()[1]) for line in capsys.readouterr().out.splitlines()]
    assert sorted(printed) == sorted({*range(5, k, 5), k})

    figure = spinjax.plot.convergence({"diagonal": solution})
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), history.kkt[:k])
    with pytest.raises(ValueError, match="history=True"):
        spinjax.plot.convergence(solve(full_problem()))


@needs_data
def test_every_mpc_problem_is_solved():
    problems = [problem for series in workloads.mpc_series().values() for problem in series]
    assert problems
    for problem in problems:
        solution = solve(problem)
        assert solution.success
        assert checks.worst_residual(problem, solution) <= 1e-6


@needs_data
@pytest.mark.parametrize("name", ["DUALC8", "QBORE3D", "QCAPRI", "QGROW7", "QPCBOEI2"])
def test_hard_maros_meszaros_problems_are_solved(name):
    problem = workloads.maros_meszaros(workloads.DATA / f"maros_meszaros/dense/{name}.mat", True)
    solution = solve(problem, tol=1e-6, rtol=0)
    assert solution.success
    assert checks.worst_residual(problem, solution) <= 1e-6


@pytest.mark.parametrize("n", workloads.LAYERS)
def test_float32_solves_the_layer_workloads(float32, n):
    batch = workloads.layer(n)
    solution = solve_batch(batch)
    assert solution.x.dtype == np.float32 and solution.success.all()
    expected = [reference_x(take(batch, i)) for i in range(len(solution.x))]
    np.testing.assert_allclose(solution.x, expected, rtol=0, atol=1e-3)
