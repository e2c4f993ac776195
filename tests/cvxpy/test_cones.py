import cvxpy as cp
import jax
import numpy as np
import pytest

import spinjax
from benchmarks.workloads import cvxpy_models
from spinjax.cvxpy import CvxpyLayer
from tests.cvxpy.test_layer import by_clarabel
from tests.helpers import assert_close, thorough


# The softmax is compared with its closed form, below.
@pytest.mark.parametrize("build", [cvxpy_models.risk_limit, cvxpy_models.correlation])
@thorough
def test_conic_models_and_their_gradients_are_those_written_by_hand(build):
    model = build(np.random.default_rng(0), 4)
    layer = CvxpyLayer(*model[:3])

    def with_gradient(solve):
        def loss(values):
            return jax.numpy.sin(3 * (x := solve(*values))).sum(), x

        return jax.jit(jax.grad(loss, has_aux=True))(model.values)

    found = with_gradient(lambda *values: layer(*values)[0])
    by_hand = with_gradient(lambda *own: model.variable(spinjax.solve_qp(**model.by_hand(*own)).x))
    assert_close(found, by_hand, 1e-7)
    assert_close(found[1], by_clarabel(model, model.values)[0][0], 1e-5)


@thorough
def test_many_small_cones_stay_sparse():
    p, scores = cp.Variable(40), cp.Parameter(40)
    problem = cp.Problem(cp.Maximize(scores @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1])
    layer, values = (
        CvxpyLayer(problem, [scores], [p]),
        np.random.default_rng(0).normal(size=(2, 40)),
    )
    found, expected = (
        jax.jvp(function, (values[0],), (values[1],))
        for function in (lambda own: layer(own)[0], jax.nn.softmax)
    )
    assert not layer._reduction.dense
    assert_close(found, expected, 1e-8)


def test_the_duals_of_every_cone_are_cvxpys(without_a_solve):
    shapes = (3, 2), (2, 3), (3, 2, 2), (3, 2), (4,), (2, 2, 2)
    S, R, E, P, N, X = variables = list(map(cp.Variable, shapes))
    targets = list(map(cp.Parameter, shapes))
    rules = [
        cp.SOC(S[0], S[1:], axis=0),
        cp.SOC(R[:, 0], R[:, 1:], axis=1),
        cp.ExpCone(E[0], E[1], E[2]),
        cp.PowCone3D(P[0], P[1], P[2], np.array([0.3, 0.6])),
        cp.PowConeND(N[:3], N[3], np.array([0.2, 0.3, 0.5])),
        cp.PSD(X),
    ]
    cost = sum(cp.sum_squares(own - t) for own, t in zip(variables, targets, strict=True))
    rng = np.random.default_rng(0)
    values = [rng.normal(size=shape) for shape in shapes]
    values[4] = np.array([1, 0.5, 0.2, 2])
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cost), rules), targets, [*variables, rules[0].dual_variables[1]]
    )
    found = layer.solve(*values)
    # In a projection, the duals are the gradient of the objective.
    S, R, E, P, N, X = (2 * (own - t) for own, t in zip(found.variables, values, strict=False))
    expected = (S[0], S[1:]), (R[:, 0], R[:, 1:]), tuple(E), tuple(P), (N[:3], N[3]), X
    assert found.success and all(np.abs(own).max() > 0.1 for own in (S, R, E, P, N, X))
    assert_close(jax.tree.map(np.squeeze, found.duals), expected, 1e-5)
    assert_close(found.variables[-1], S[1:], 1e-5)
    assert [np.shape(own) for own in jax.tree.leaves(found.duals)] == [
        own.shape for rule in rules for own in rule.dual_variables
    ]


@thorough
def test_a_geometric_program_has_its_closed_form_and_derivatives():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    a, b, power = cp.Parameter(pos=True), cp.Parameter(pos=True), cp.Parameter()
    problem = cp.Problem(cp.Maximize(x * y**power), [a * x + y <= b])
    layer = CvxpyLayer(problem, [a, b, power], [x, y], gp=True)

    def expected(a, b, power):
        x, y = b / a / (1 + power), b * power / (1 + power)
        return x, y, x * y**power

    def found(a, b, power):
        solution = layer.solve(jax.numpy.stack([a, -a]), b, power)
        return tuple(own[0] for own in (*solution.variables, solution.objective)), solution

    jacobian, solution = jax.jit(jax.jacrev(found, (0, 1, 2), has_aux=True))(2.0, 3.0, 0.5)
    assert solution.status.tolist() == [spinjax.Status.SOLVED, spinjax.Status.INVALID_DATA]
    assert_close(
        [own[0] for own in (*solution.variables, solution.objective)], expected(2, 3, 0.5), 1e-8
    )
    assert_close(jacobian, jax.jacrev(expected, (0, 1, 2))(2.0, 3.0, 0.5), 1e-7)


@thorough
def test_the_nearest_density_matrix_is_found_in_complex_numbers():
    X, target = cp.Variable((2, 2), hermitian=True), cp.Parameter((2, 2), hermitian=True)
    rules = [X >> 0, cp.real(cp.trace(X)) == 1]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(X - target)), rules), [target], [X])
    H = np.array([[2, 1 + 1j], [1 - 1j, -1]])
    found, (values, vectors) = layer.solve(H), np.linalg.eigh(H)
    least, most = (np.outer(v, v.conj()) for v in vectors.T)
    assert np.abs(found.variables[0] - most).max() < 1e-8
    assert np.abs(found.duals[0] - 2 * (values[1] - 1 - values[0]) * least).max() < 1e-6
