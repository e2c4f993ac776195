import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spinjax
from benchmarks import checks, workloads
from spinjax import SpinAPG, Status
from spinjax._src.api import planning
from spinjax._src.api.options import Options
from spinjax._src.api.qp import projection
from spinjax._src.inputs.terms import Terms
from spinjax._src.solution import Stats
from tests import helpers
from tests.helpers import (
    assert_close,
    compilations,
    first_by_default,
    full_problem,
    needs_data,
    reference_x,
    solve,
    solve_batch,
    solve_eagerly,
    take,
    thorough,
)

WORKLOADS = {
    "layer-20 with L1": lambda: {**workloads.layer(20, 16), "l1": np.full(16, 0.5)},
    "paper-50 with L1": lambda: workloads.paper(50, 4, True),
}


@pytest.mark.parametrize("name", WORKLOADS)
@thorough
def test_batches_agree_with_daqp(name, every_batching):
    batch = WORKLOADS[name]()
    solution = solve_batch(batch)
    assert solution.success.all()
    for i, x in enumerate(solution.x):
        expected = reference_x(take(batch, i))
        np.testing.assert_allclose(x, expected, rtol=0, atol=1e-6)
        assert checks.worst_residual(take(batch, i), take(solution, i)) <= 1e-6
        if "l1" in batch:
            np.testing.assert_array_equal(x == 0, np.abs(expected) < 1e-8)


@thorough
def test_no_member_of_a_large_batch_cycles_or_ends_inexactly(every_batching):
    batch = workloads.layer(8)
    solution = solve_batch(batch)
    assert solution.success.all() and solution.stats.pivots.max() <= 30
    expected = [reference_x(take(batch, i)) for i in range(len(solution.x))]
    np.testing.assert_allclose(solution.x, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "method",
    [
        SpinAPG(),
        SpinAPG(oracle="newton"),
        pytest.param(SpinAPG(linear_solver="cg"), marks=thorough),
        pytest.param(SpinAPG(cold_start=False), marks=thorough),
        pytest.param(SpinAPG(metric="diagonal", momentum="chambolle-dossal"), marks=thorough),
        pytest.param(
            SpinAPG(metric="diagonal", linear_solver="cholesky", restart=False), marks=thorough
        ),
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
    pivoting = method == SpinAPG()
    started = method.metric == "auto" and method.cold_start and not (pivoting or uses_cg)
    assert (solution.stats.pivots > 0, solution.stats.start_iterations > 0) == (pivoting, started)


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize("linear_solver", first_by_default("auto", "cg"))
def test_singular_and_zero_p(rank, linear_solver):
    for seed in range(10):
        root = np.random.default_rng(seed).normal(size=(rank, 6))
        problem = {**full_problem(seed), "P": root.T @ root}
        solution = solve(problem, method=SpinAPG(linear_solver=linear_solver))
        assert solution.success
        assert checks.worst_residual(problem, solution) <= 1e-6


@thorough
def test_max_iter_returns_the_best_iterate():
    method, problem = SpinAPG(metric="diagonal"), full_problem()
    run = jax.jit(
        lambda limit: solve(problem, method=method, max_iter=limit, history=500, rtol=0, tol=1e-9)
    )
    worse = 0
    for limit in range(2, 16):
        solution = run(limit)
        assert solution.status == Status.MAX_ITER and solution.stats.outer_iterations == limit
        own, last = (
            max(solution.primal_residual, solution.dual_residual),
            solution.history.kkt[limit - 1],
        )
        assert_close(
            checks.residuals(problem, solution.x, solution.y, solution.z, solution.z_box)[0],
            solution.primal_residual,
            1e-12,
        )
        assert own in solution.history.kkt[:limit]
        worse += bool(own < last)
    assert worse


@pytest.mark.parametrize("oracle", ["active-set", "newton"])
@thorough
def test_a_solve_that_cannot_progress_stops_early(oracle):
    for plain in map(full_problem, range(7)):
        problem = {name: part * 1e14 ** (name in ("P", "q", "l1")) for name, part in plain.items()}
        solution = solve(problem, rtol=0, max_iter=100_000, method=SpinAPG(oracle=oracle))
        # Rounding decides when the last improvement comes, and the wait grows with that.
        assert solution.status == Status.MAX_ITER and solution.stats.outer_iterations < 2_000
        assert_close(solution.x, reference_x(plain), 1e-8)


@pytest.mark.parametrize("oracle", ["auto", "newton"])
@thorough
def test_warm_starts_save_work_and_bad_ones_do_no_harm(oracle):
    problem = full_problem()
    solve = functools.partial(helpers.solve, method=SpinAPG(oracle=oracle))
    cold = solve(problem)
    moved = {**problem, "q": 1.01 * problem["q"]}
    warm = solve(moved, init=cold)
    assert (
        warm.stats.start_iterations == warm.stats.pivots == 0 and warm.stats.newton_iterations <= 3
    )
    assert_close(warm.x, reference_x(moved), 1e-7)
    broken = solve(problem, q=np.full(6, np.nan))
    infeasible = solve(problem, b=problem["b"] + 100)
    for init in [broken, infeasible, *(solve(full_problem(seed)) for seed in range(1, 8))]:
        again = solve(problem, init=init)
        assert again.success
        assert_close(again.x, cold.x, 1e-7)


@pytest.mark.parametrize("dtype", first_by_default(np.float64, np.float32))
def test_an_elementwise_projection_under_jit_takes_one_step_in_any_units(dtype):
    v, low, weights = np.random.default_rng(0).normal(size=(3, 200))

    @jax.jit
    def nearest(v, lb, l1):
        return projection("project", v, Terms(lb=lb, l1=l1), Options())

    for unit in 1, 1e-12, 1e12:
        found = nearest(*(dtype(unit * part) for part in (v, low - 1, abs(weights))))
        assert found.success and found.stats.pivots == 0 and found.stats.outer_iterations <= 2
        expected = np.maximum(np.sign(v) * np.maximum(abs(v) - abs(weights), 0), low - 1)
        assert_close(np.asarray(found.x) / unit, expected, 4 * np.finfo(dtype).eps)


@thorough
def test_an_elementwise_projection_has_its_derivatives_and_statuses(float32):
    v = np.float32([-3e4, -1, 2, 0.5, 4e3])

    @jax.jit
    @jax.vmap
    def slopes(v, lb, smoothing):
        return jax.jvp(lambda v: spinjax.project(v, lb=lb, smoothing=smoothing), (v,), (1 + 0 * v,))

    small = np.float32([-2, -0.1, 0, 0.3, 5])
    points = np.stack([v, small, v * np.nan, v])
    x, change = slopes(points, np.float32([0, 0, 0, np.inf]), np.float32([0, 0.01, 0, 0]))
    np.testing.assert_array_equal(x[:2], points[:2].clip(0))
    # The smoothed projection is (v + √(v² + 4κ)) / 2.
    expected = (1 + small / np.sqrt(small**2 + 0.04)) / 2
    assert_close(change[0], np.array([0, 0, 1, 1, 1]), 1e-6)
    assert_close(change[1], expected, 1e-3)
    assert np.isnan(x[2:]).all() and not change[2:].any()


def test_new_values_do_not_recompile():
    solve_eagerly(full_problem())
    with compilations() as compiled:
        solve_eagerly(full_problem(1), tol=1e-7, max_iter=50)
        assert not compiled
        jax.jit(lambda x: x + 1)(1.0)
        assert compiled


@thorough
def test_concrete_jax_scalars_are_options_inside_jit():
    options = {"tol": 1e-7, "rtol": 1e-9, "max_iter": 50, "smoothing": 0.0}
    options, lipschitz = jax.tree.map(jnp.asarray, (options, 2.0))
    problem = full_problem()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def run(q):
        return solve_eagerly(problem, q=q, history=True, **options)

    assert run(problem["q"]).success and len(run(-problem["q"]).history.kkt) == 50
    shapes = jax.eval_shape(
        lambda x0: spinjax.minimize(jnp.sum, x0, lipschitz=lipschitz), np.ones(2)
    )
    chex.assert_shape(shapes.x, (2,))


@thorough
def test_few_rows_and_no_bounds_are_solved_by_a_system_of_their_size():
    def posed(seed):
        problem = {name: full_problem(seed, n=9)[name] for name in "PqAbGh"}
        root = np.random.default_rng(seed).normal(size=(9 - seed % 3, 9))
        return {**problem, "P": root.T @ root}

    run = jax.jit(lambda problem: solve(problem, method=SpinAPG(oracle="newton")))
    # A CPU factors so small a matrix without a call that shows its size.
    text = run.trace(posed(0)).lower(lowering_platforms=("cuda",)).as_text()
    assert any("potrf" in line and "7x7x" in line for line in text.splitlines())
    for problem in map(posed, range(20)):
        solution = run(problem)
        assert solution.success and checks.worst_residual(problem, solution) <= 1e-6


def test_history_and_progress_follow_the_iterations(capsys):
    method = SpinAPG(metric="diagonal")
    run = jax.jit(lambda problem: solve(problem, method=method, history=500, progress=5))
    solution = jax.block_until_ready(run(full_problem()))
    jax.effects_barrier()
    history, k = jax.device_get(solution.history), int(solution.stats.outer_iterations)
    assert np.isfinite(history.kkt[:k]).all() and np.isnan(history.kkt[k:]).all()
    assert history.kkt[k - 1] <= 1e-6 < history.kkt[0]
    assert_close(history.objective[k - 1], solution.objective, 1e-12)
    assert sum(history.newton_iterations) == solution.stats.newton_iterations
    assert sum(history.cg_iterations) == solution.stats.cg_iterations
    first, *lines = capsys.readouterr().out.splitlines()
    assert first.startswith("compiling")
    printed = [int(line.split()[1]) for line in lines]
    assert sorted(printed) == sorted({*range(5, k, 5), k})

    figure = spinjax.plot.convergence({"diagonal": solution})
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), history.kkt[:k])
    with pytest.raises(ValueError, match="history=True"):
        spinjax.plot.convergence(solve(full_problem()))


@needs_data
@thorough
def test_a_large_singular_control_problem_is_solved():
    (problem,) = workloads.mpc_series()["QUADCMPC"]
    solution = solve(problem)
    assert solution.success and checks.worst_residual(problem, solution) <= 1e-6


@needs_data
@pytest.mark.parametrize("name", ["DUALC8", "QCAPRI", "QGROW7", "QPCBOEI2"])
@thorough
def test_hard_maros_meszaros_problems_are_solved(name):
    problem = workloads.maros_meszaros(workloads.DATA / f"maros_meszaros/dense/{name}.mat", True)
    solution = solve(problem, tol=1e-6, rtol=0)
    assert solution.success
    assert checks.worst_residual(problem, solution) <= 1e-6


@pytest.mark.parametrize("n", [8, 100])
@thorough
def test_float32_solves_the_layer_workloads(float32, n):
    batch = workloads.layer(n)
    solution = solve_batch(batch)
    assert solution.x.dtype == np.float32 and solution.success.all()
    expected = [reference_x(take(batch, i)) for i in range(len(solution.x))]
    np.testing.assert_allclose(solution.x, expected, rtol=0, atol=5e-5)


def test_a_history_has_room_for_a_first_try_in_the_diagonal_metric():
    def history(q):
        return spinjax.solve_qp(np.eye(200), q, penalty=spinjax.prox.L1(0.1), history=True).history

    assert len(jax.eval_shape(history, np.ones(200)).kkt) == planning._ITERATIONS_WITH_L1 > 300


def test_stats_that_differ_in_pivots_differ():
    assert Stats(1, 2, 3, 4, 5) == Stats(1, 2, 3, 4, 5)
    assert Stats(1, 2, 3, 4, 5) != Stats(1, 2, 3, 4, 6)
