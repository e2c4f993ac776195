"""The expansion and the Riccati recursion, beside dense matrices."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from spinjax import NonlinearConstraint, control
from spinjax._src.api import pipeline
from spinjax._src.control import forward, stages
from spinjax._src.control.expansion import expanded, is_linear_quadratic
from spinjax._src.control.problem import flat
from spinjax._src.control.riccati import System
from spinjax._src.tracing.kernels import library_free
from tests.helpers import assert_close, first_by_default, random_like


def _read(dynamics, cost, row):
    rows = {
        "constraints": NonlinearConstraint(row, ub=1.0),
        "state_constraints": NonlinearConstraint(lambda x, t: x[::-1] * t.astype(x.dtype), ub=1.0),
        "final_constraints": NonlinearConstraint(lambda x: x[0] - x[1], 0.0, 0.0),
    }
    with mock.patch.object(pipeline, "outcome", lambda job, data, *_: data):
        data = control.solve(dynamics, cost, np.ones(2), np.ones((3, 2)), u_lb=0, x_ub=2, **rows)
    return data.problem, forward.guess(*data)


LINEAR = lambda x, u, t: x - u, lambda x, u, t: x @ x + u @ u, lambda x, u, t: x[0] + u[1]
CURVED = lambda x, u, t: x * jnp.sin(u), lambda x, u, t: jnp.exp(x @ u), lambda x, u, t: abs(x @ u)


def test_any_curved_function_makes_the_derivatives_vary():
    assert is_linear_quadratic(*_read(*LINEAR))
    for i in range(3):
        assert not is_linear_quadratic(*_read(*LINEAR[:i], CURVED[i], *LINEAR[i + 1 :]))


@pytest.mark.parametrize("is_library_free", first_by_default(True, False))
def test_a_step_solves_the_kkt_system_and_its_pivots_show_the_inertia(is_library_free):
    problem, point = _read(*CURVED)
    point, residuals = random_like(point), random_like(point, seed=1)
    weights, is_free = 1 + np.arange(len(point.z), dtype=float), np.asarray(problem.is_free)

    @jax.jit
    def stepped(shift):
        with library_free(is_library_free):
            system = System.of(expanded(problem, point, jnp.array(False)), weights)
            factor = system.factored(jnp.full(4, shift))
            return system.step(factor, residuals), factor.is_convex

    def conditions(at):
        stationarity, (_, following, rows) = problem.stationarity(at)
        return flat([stationarity, problem.defects(following, at.w), *rows], at.w)

    vector, unravel = ravel_pytree(point)
    K = np.array(jax.jit(jax.jacfwd(lambda y: conditions(unravel(y))))(vector))
    kept = np.r_[is_free.ravel(), np.ones(len(vector) - is_free.size, bool)]
    found = []
    for shift in -100.0, 0.0, 100.0:
        diagonal = np.r_[np.full(is_free.size, shift), np.zeros(6), -1 / weights]
        matrix, (step, is_convex) = (K + np.diag(diagonal))[kept][:, kept], stepped(shift)
        expected = np.linalg.solve(matrix, -np.asarray(ravel_pytree(residuals)[0])[kept])
        assert_close(ravel_pytree(step)[0][kept], expected, 1e-9)
        assert is_convex == (np.sum(np.linalg.eigvalsh(matrix) > 0) == is_free.sum())
        found.append(bool(is_convex))
    assert found[2] and not found[0]


@pytest.mark.parametrize(
    "subscripts", ["ij,jk", "ji,kj", "bij,bjk->bki", "jib,j->ib", "ibj,kjb->bik"]
)
def test_short_products_are_written_out_with_the_same_value(subscripts):
    sizes = {"b": 2, "i": 3, "j": 4, "k": 5}
    names = subscripts.split("->")[0].split(",")
    left, right = random_like([np.ones([sizes[letter] for letter in name]) for name in names])

    def function(left):
        return stages.stored(lambda left: jnp.einsum(subscripts, left, right), left)

    with library_free(True):
        assert "dot_general" not in str(jax.make_jaxpr(function)(left))
        assert_close(function(left), np.einsum(subscripts, left, right), 1e-14)
