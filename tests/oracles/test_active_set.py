import jax
import numpy as np
import pytest
import scipy.optimize

import spinjax
from benchmarks import checks, workloads
from spinjax import SpinAPG
from spinjax._src.oracles.active_set import basis as bases
from tests.helpers import assert_close, full_problem, needs_data, reference_x, solve, take, thorough


def test_the_basis_keeps_its_definition_through_adds_and_drops():
    rng, n = np.random.default_rng(0), 6
    H = full_problem()["P"]
    basis, rows = np.linalg.inv(np.linalg.cholesky(H)), {}
    for _ in range(40):
        used = np.isin(np.arange(n), list(rows))
        if used.all() or (rows and rng.random() < 0.4):
            slot = rng.choice(list(rows))
            update = bases.dropping(basis, H, basis[slot], np.int32(slot))
            basis = update.apply(basis, basis[slot], np.zeros(n))
            del rows[slot]
        else:
            row = rng.normal(size=n)
            response = bases.respond(basis, used, row)
            slot = np.abs(response.along).argmax()
            reflection = bases.Reflection.of(response.along @ response.along, response.along[slot])
            update = bases.adding(response, reflection, np.int32(slot), np.True_)
            basis, rows[slot] = update.apply(basis, basis[slot], response.direction), row
        basis, free = np.asarray(basis), np.setdiff1d(np.arange(n), list(rows))
        assert_close(basis @ H @ basis[free].T, np.eye(n)[:, free], 1e-10)
        for slot, row in rows.items():
            assert_close(basis @ row, np.eye(n)[slot], 1e-10)


def test_degenerate_and_cycling_programs_end():
    beale = [[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]], [0, 0, 1], [-0.75, 20, -0.5, 6]
    kuhn = [[-2, -9, 1, 9], [1 / 3, 1, -1 / 3, -2], [2, 3, -1, -12]], [0, 0, 2], [-2, -3, 1, 12]
    programs = [(np.resize(G, (30, 4)), np.resize(h, 30), np.array(q)) for G, h, q in (beale, kuhn)]
    for seed in range(100):  # thirty rows through one vertex
        rng = np.random.default_rng(seed)
        G = rng.integers(-2, 3, (30, 4))
        programs.append((G, G @ np.ones(4), -rng.integers(0, 2, 30) @ G))
    for G, h, q in programs:
        solution = spinjax.solve_qp(np.zeros((4, 4)), 1.0 * q, G=1.0 * G, h=1.0 * h, lb=0.0)
        assert solution.success and 0 <= solution.stats.pivots < 60
        assert_close(solution.objective, scipy.optimize.linprog(q, G, h).fun, 1e-9)


@thorough
def test_init_brings_its_active_set_and_a_poor_one_costs_little():
    problems = [full_problem(seed) for seed in range(30)]
    cold = [solve(problem) for problem in problems]
    again = [solve(problem, init=own) for problem, own in zip(problems, cold, strict=True)]
    poor = [solve(problem, init=cold[i - 1]) for i, problem in enumerate(problems)]
    assert_close([s.x for s in again + poor], [s.x for s in cold + cold], 1e-9)
    pivots = [sum(int(s.stats.pivots) for s in group) for group in (cold, again, poor)]
    assert pivots[1] == 0 and pivots[2] <= 1.2 * pivots[0]


@thorough
def test_the_shapes_and_the_options_choose_the_oracle():
    def calls_a_library(n, **options):
        run = jax.jit(lambda q: spinjax.solve_qp(np.eye(n), q, lb=0.0, method=SpinAPG(**options)))
        return "potrf" in run.lower(np.ones(n)).as_text()

    assert not calls_a_library(100) and not calls_a_library(300, oracle="active-set")
    assert calls_a_library(300) and calls_a_library(100, linear_solver="cholesky")
    for options in {"metric": "diagonal"}, {"linear_solver": "cg"}, {"linear_solver": "ldl"}:
        with pytest.raises(ValueError, match="needs oracle='newton'"):
            SpinAPG(oracle="active-set", **options)
    with pytest.raises(ValueError, match="penalty needs oracle='newton'"):
        solve(full_problem(), penalty=spinjax.prox.Ball(), method=SpinAPG(oracle="active-set"))


@needs_data
@pytest.mark.parametrize("robot", ["LIPMWALK", "WHLIPBAL"])
@thorough
def test_control_problems_are_exact_cold_and_warm(robot):
    series = workloads.mpc_series()[robot]
    # A failed solution is ignored, so the cold and the warm solves share one program.
    ignored = jax.tree.map(
        lambda leaf: np.full(leaf.shape, 5, leaf.dtype), jax.eval_shape(solve, series[0])
    )
    warm = ignored
    for problem in series:
        cold, warm = solve(problem, init=ignored), solve(problem, init=warm)
        assert cold.success and warm.success and warm.stats.newton_iterations == 0
        np.testing.assert_allclose([cold.x, warm.x], [reference_x(problem)] * 2, rtol=0, atol=1e-7)


@thorough
def test_a_batch_that_shares_its_matrices_factors_them_once():
    batch = workloads.layer(50, 20)
    shared, qs = {**take(batch, 0), "l1": 0.5, "ub": 3.0}, batch["q"]
    qs[1], qs[2] = np.nan, 1e3 * qs[2]
    run = jax.jit(jax.vmap(lambda q: solve(shared, q=q)))
    solution = run(qs)
    assert solution.status[1] == spinjax.Status.INVALID_DATA and solution.success.sum() == 19
    for i in 0, *range(2, 20):
        assert checks.worst_residual({**shared, "q": qs[i]}, take(solution, i)) < 1e-7
    np.testing.assert_array_equal(run(np.nan_to_num(qs)).x[2:], solution.x[2:])
    text = jax.export.export(run, platforms=["cuda"])(qs).mlir_module()
    factorisations = [line for line in text.splitlines() if "potrf" in line or ".cholesky" in line]
    assert any("<50x50xf64>" in line for line in factorisations)
