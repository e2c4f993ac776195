import jax
import numpy as np
import pytest
import scipy.sparse

import spinjax
from benchmarks import conic_workloads, workloads
from spinjax import SpinAPG, Status, cones
from tests.cones.problems import every_cone
from tests.helpers import assert_close, needs_data, solve_eagerly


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


@pytest.mark.thorough
def test_the_sparse_factor_takes_every_kind():
    problem, x, multipliers = every_cone()
    sol = solve_eagerly(problem, method=SpinAPG(linear_solver="ldl"))
    assert_close((sol.x, (sol.y, sol.z, sol.z_cones)), (x, multipliers), 1e-9)


def test_the_program_does_not_grow_with_the_number_of_cones():
    def operations(count):
        F, g = np.eye(3, 2, -1), np.eye(3)[0]
        given = [cones.SecondOrder(F, (k + 1) * g) for k in range(count)]
        traced = jax.jit(lambda v: spinjax.project(v, cones=given)).trace(np.ones(2))
        return traced.lower().as_text().count("stablehlo.while")

    assert operations(40) == operations(20)


@needs_data
@pytest.mark.thorough
@pytest.mark.parametrize("name", ["conic/expdesign_D_8_4", "netlib/lpi_box1", "netlib/lpi_pilot4i"])
def test_public_problems_are_right(name):
    problem, value = conic_workloads.public(workloads.DATA / f"{name}.mat")
    sol = solve_eagerly(problem)
    assert sol.status == (Status.SOLVED if np.isfinite(value) else Status.INFEASIBLE)
    assert sol.objective == pytest.approx(value, abs=1e-7)
