"""Ways of writing a QP that CVXPY would turn into cones, or refuse."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spinjax import Status
from spinjax._src.cvxpy.atoms import ATOMS
from spinjax.cvxpy import CvxpyLayer, Solver
from tests.helpers import assert_close, central_difference, thorough

x, t = cp.Variable(2), cp.Parameter(2)
Q = np.array([[2.0, 1.0], [1.0, 2.0]])


def test_squares_in_any_spelling_are_one_qp(without_a_solve):
    M = cp.Parameter((2, 2), PSD=True)
    cost = cp.quad_form(x - t, Q) + cp.norm(x - t) ** 2 + cp.quad_form(x - t, M)
    cost += cp.sum(cp.square(cp.norm(cp.vstack([x - t, t - x]), axis=1)))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.sum(x) == 0]), [t, M], [x])
    found = layer.solve(np.array([3.0, 1.0]), np.diag([4.0, 0.0]))
    towards = np.linalg.solve(Q + np.diag([7, 3]), np.ones(2))
    assert found.solution.x.shape == (2,) and not found.solution.z_cones
    assert_close(
        (found.variables[0], found.objective),
        ([3, 1] - 4 * towards / sum(towards), 16 / sum(towards)),
        1e-9,
    )


@thorough
def test_terms_without_a_variable_are_computed_beside_the_qp():
    M = cp.Parameter((2, 2), symmetric=True)
    convex = [cp.abs(t), cp.exp(t), cp.kl_div(t, 2), cp.log_sum_exp(M, axis=0), cp.logistic(t)]
    convex += [cp.max(M, axis=1), cp.maximum(t, 1.5), cp.norm1(t), cp.norm_inf(t), cp.pnorm(t, 3)]
    convex += [cp.square(t - 3), cp.quad_over_lin(t, 3), cp.rel_entr(t, M[0]), cp.inv_pos(t)]
    concave = [cp.entr(t), cp.log(t[0]), cp.log1p(t), cp.log_det(M), cp.min(t), cp.minimum(t, 1.5)]
    assert {type(atom).__name__.removesuffix("Approx") for atom in convex + concave} == {*ATOMS}
    convex += [-atom for atom in concave] + [cp.exp(cp.norm(t) - cp.log(t[1]))]
    weights = np.random.default_rng(0).uniform(1, 2, (len(convex), 2))
    extra = sum(
        cp.sum(cp.multiply(w[: own.size], own)) for w, own in zip(weights, convex, strict=True)
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - t) + extra), [x <= cp.sqrt(t)])
    layer = CvxpyLayer(problem, [t, M], [x])

    def expected(own):
        t.value, M.value = own, Q
        return extra.value + np.sum(np.maximum(own - own**0.5, 0) ** 2)

    def value(shift):
        found = layer.solve(jnp.array([[0.5, 2.0], [-1.0, 2.0]]) + shift, Q)
        return found.objective[0] + 0 * jnp.nansum(found.variables[0]), found

    slope, found = jax.jit(jax.grad(value, has_aux=True))(0.0)
    point = np.array([0.5, 2.0])
    assert found.status.tolist() == [Status.SOLVED, Status.INVALID_DATA]
    assert not found.solution.z_cones
    assert_close(
        (found.variables[0][0], found.objective[0]),
        (np.array([0.5, 2**0.5]), expected(point)),
        1e-9,
    )
    assert_close(slope, central_difference(expected, point, np.ones(2), 1e-6), 1e-6)


@pytest.mark.parametrize("alone", [False, True])
def test_a_variable_may_be_empty(alone, without_a_solve):
    empty, none = cp.Variable(0), cp.Parameter(0)
    cost = cp.sum(t) + cp.sum(empty) + (0 if alone else cp.sum_squares(x - t))
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(empty)), [empty >= none])
    found = CvxpyLayer(problem, [t, none], [empty]).solve(np.ones((3, 2)), np.zeros(0))
    assert found.variables[0].shape == found.duals[0].shape == (3, 0)
    assert found.objective.tolist() == [2, 2, 2]
    t.value, none.value = np.ones(2), np.zeros(0)
    assert_close(cp.Problem(cp.Minimize(cost), [empty >= none]).solve(solver=Solver()), 2, 1e-9)


def test_a_model_without_parameters_may_have_complex_variables(without_a_solve):
    z = cp.Variable(2, complex=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z)), [z[0] + 1j * z[1] == 2 + 4j])
    (found,) = CvxpyLayer(problem, [], [z])()
    assert np.abs(found - np.array([1 + 2j, 2 - 1j])).max() < 1e-9


@thorough
def test_a_large_elementwise_model_has_no_extra_variable_and_no_factor():
    y, point = cp.Variable(2000), cp.Parameter(2000)
    cost = cp.sum_squares(y - point) + cp.norm1(y)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [y >= 0]), [point], [y])
    found = layer.solve(values := np.random.default_rng(0).normal(size=2000))
    assert found.solution.x.shape == (2000,) and found.solution.stats.start_iterations == 0
    assert_close(found.variables[0], np.maximum(values - 0.5, 0), 1e-13)
