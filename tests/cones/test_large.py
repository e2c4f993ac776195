import jax
import numpy as np
import pytest
import scipy.sparse

import spinjax
from benchmarks import checks, workloads
from benchmarks.workloads import conic_workloads
from spinjax import SpinAPG, Status, cones
from tests.cones.problems import every_cone
from tests.helpers import assert_close, needs_data, solve_eagerly, thorough


@thorough
def test_one_large_cone_and_many_small_ones_go_through_the_sparse_factor():
    n, rng = 10_000, np.random.default_rng(0)
    v, direction = rng.normal(size=(2, 3 * n))
    identity = scipy.sparse.eye_array(3 * n, format="csr")
    ball = cones.SecondOrder(scipy.sparse.eye_array(n + 1, 3 * n, k=-1), np.eye(1, n + 1)[0])
    spread = scipy.sparse.kron(scipy.sparse.eye_array(n), np.eye(3, 2, -1), format="csr")
    discs = cones.SecondOrder(spread @ identity[n:], np.tile([1.0, 0, 0], (n, 1)))

    def closed_form(v):
        parts = v[None, :n], v[n:].reshape(n, 2)
        norms = (jax.numpy.linalg.norm(part, axis=1, keepdims=True) for part in parts)
        return jax.numpy.concatenate(
            [(a / b.clip(1)).ravel() for a, b in zip(parts, norms, strict=True)]
        )

    found = jax.jvp(lambda v: spinjax.project(v, cones=[ball, discs]), (v,), (direction,))
    assert_close(found, jax.jvp(closed_form, (v,), (direction,)), 1e-8)


@thorough
def test_the_sparse_factor_takes_every_kind():
    problem, x, multipliers = every_cone()
    sol = solve_eagerly(problem, method=SpinAPG(linear_solver="ldl"))
    assert_close((sol.x, (sol.y, sol.z, sol.z_cones)), (x, multipliers), 1e-9)


@thorough
def test_the_program_grows_with_the_kinds_of_cones_and_not_with_their_number():
    def operations(count, *others):
        F, g = np.eye(3, 2, -1), np.eye(3)[0]
        given = [*(cones.SecondOrder(F, (k + 1) * g) for k in range(count)), *others]
        lowered = jax.jit(lambda v: spinjax.project(v, cones=given)).lower(np.ones(2))
        return lowered.as_text().count(" = stablehlo.")

    another_block = cones.Semidefinite(np.ones((2, 2, 2)), np.eye(2))
    assert operations(80) < 1.01 * operations(40) < operations(40, another_block) / 1.1


def test_a_dense_factor_is_not_planned_beyond_its_memory():
    n = 100**2
    free = cones.Semidefinite(scipy.sparse.eye_array(n), np.zeros((100, 100)))

    def lowered(**options):
        solve = lambda v: spinjax.project(v, cones=[free], method=SpinAPG(**options))  # noqa: E731
        return jax.jit(solve).lower(np.zeros(n)).as_text()

    assert f"{n}x{n}" not in lowered()
    for options in {"linear_solver": "cholesky"}, {"linear_solver": "ldl"}:
        with pytest.raises(ValueError, match="4 GB"):
            lowered(**options)


@needs_data
@thorough
@pytest.mark.parametrize("name", ["conic/expdesign_D_8_4", "netlib/lpi_box1", "netlib/lpi_pilot4i"])
def test_public_problems_are_right(name, optimised):
    problem, value = conic_workloads.public(workloads.DATA / f"{name}.mat")
    sol = solve_eagerly(problem)
    assert sol.status == (Status.SOLVED if np.isfinite(value) else Status.INFEASIBLE)
    assert sol.objective == pytest.approx(value, abs=1e-7)


@needs_data
@thorough
def test_nearly_dependent_rows_are_proved_infeasible_whatever_the_rounding(optimised):
    """The costs have no say in feasibility, but send the path through other rounding errors."""
    problem, _ = conic_workloads.public(workloads.DATA / "netlib/lpi_gran.mat")
    solve = jax.jit(lambda q: solve_eagerly(problem, q=q, max_iter=12))
    for seed in range(4):
        noise = np.random.default_rng(seed).normal(size=len(problem["q"]))
        sol = solve(problem["q"] * (1 + 1e-6 * seed * noise))
        assert sol.status == Status.INFEASIBLE
        assert sol.objective == np.inf
        assert checks.farkas_error(problem, sol) < 1e-6
