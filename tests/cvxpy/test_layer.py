import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.workloads import cvxpy_models
from spinjax import Status
from spinjax._src.api import qp
from spinjax._src.cvxpy import posed
from spinjax.cvxpy import CvxpyLayer
from tests.helpers import (
    assert_close,
    central_difference,
    first_by_default,
    inner,
    random_like,
    thorough,
)


def by_clarabel(model, values):
    for parameter, value in zip(model.parameters, values, strict=True):
        parameter.value = value
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    model.problem.solve(solver="CLARABEL", ignore_dpp=True, **tight)
    duals = [np.reshape(rule.dual_value, rule.shape) for rule in model.problem.constraints]
    return [np.array(variable.value) for variable in model.variables], model.problem.value, duals


@pytest.mark.parametrize("build", cvxpy_models.MODELS)
def test_the_canonical_form_of_a_model_has_its_solution(build, without_a_solve):
    model = build(np.random.default_rng(0), 6)
    found = CvxpyLayer(*model[:3]).solve(*model.values)
    variables, objective, duals = by_clarabel(model, model.values)
    assert_close((found.variables, found.objective), (variables, objective), 1e-6)
    if build is not cvxpy_models.transport:  # whose multipliers are not unique
        assert_close(found.duals, duals, 1e-5)


@pytest.mark.parametrize("build", first_by_default(*cvxpy_models.MODELS))
def test_models_agree_with_clarabel_and_with_finite_differences(build):
    model = build(np.random.default_rng(0), 6)
    layer = CvxpyLayer(*model[:3])

    def loss(values):
        found = layer.solve(*values)
        return sum(jnp.sum(jnp.sin(v + 1)) for v in found.variables) + found.objective, found

    def expected_loss(values):
        variables, objective, _ = by_clarabel(model, values)
        return sum(np.sin(v + 1).sum() for v in variables) + objective

    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(model.values)
    variables, objective, duals = by_clarabel(model, model.values)
    assert found.success
    assert_close((found.variables, found.objective), (variables, objective), 1e-6)
    if build is not cvxpy_models.transport:  # whose multipliers are not unique
        assert_close(found.duals, duals, 1e-5)
    direction = [
        d + d.T if parameter.is_symmetric() else d
        for d, parameter in zip(random_like(model.values), model.parameters, strict=True)
    ]
    expected = central_difference(expected_loss, model.values, direction, 1e-4)
    assert_close(inner(gradient, direction), expected, 1e-3)


def shapes_of(model):
    solution = jax.eval_shape(CvxpyLayer(*model[:3]).solve, *model.values).solution
    return len(solution.x), len(solution.y), len(solution.z)


def test_squares_l1_terms_and_bounds_add_no_variable_and_no_row():
    rng = np.random.default_rng(0)
    assert shapes_of(cvxpy_models.lasso(rng, 6)) == (6, 0, 0)
    assert shapes_of(cvxpy_models.portfolio(rng, 6)) == (6, 1, 0)


def test_an_epigraph_that_the_user_wrote_has_its_values_and_duals(without_a_solve):
    x, t, target = cp.Variable(3), cp.Variable(3), cp.Parameter(3)
    rules = [2 * x <= t, -4 * x <= 2 * t, x >= -0.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + cp.sum(t)), rules)
    model = cvxpy_models.Model(problem, [target], [x, t], [np.array([3.0, 0.4, -3.0])])
    layer = CvxpyLayer(problem, [target], [x, t, rules[2].dual_variables[0]])
    found, (variables, _, duals) = layer.solve(*model.values), by_clarabel(model, model.values)
    assert shapes_of(model) == (3, 0, 0)
    assert_close((found.variables, found.duals), ((*variables, duals[2]), duals), 1e-6)


@thorough
def test_a_long_horizon_stays_sparse():
    model = cvxpy_models.control(np.random.default_rng(0), 400)
    layer = CvxpyLayer(*model[:3])
    program = jax.jit(layer.solve).lower(*model.values).compile()
    found = program(*model.values)
    assert found.success and found.solution.stats.cg_iterations == 0
    assert program.memory_analysis().temp_size_in_bytes < 8 * len(found.solution.x) ** 2
    assert_close(found.variables, by_clarabel(model, model.values)[0], 1e-5)


def least_squares():
    x, A, b, floor = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= floor, cp.sum(x) <= 50])
    return problem, [A, b, floor], [x]


A, BS = random_like([np.zeros((3, 2)), np.zeros((5, 3))])


@thorough
def test_a_failed_member_is_nan_and_harms_no_shared_gradient(float32):
    layer, b, floors = CvxpyLayer(*least_squares()), BS.copy(), np.array([-9, -9, 40, -9, -9.0])
    b[1, 0] = np.nan

    def loss(A):
        (x,) = layer(A, b, floors)
        return jnp.nansum(x), x

    gradient, x = jax.jit(jax.grad(loss, has_aux=True))(A)
    good = BS[[0, 3, 4]].T
    assert x.dtype == np.float32 and np.isnan(x[1:3]).all()
    assert_close(np.asarray(x)[[0, 3, 4]], np.linalg.lstsq(A, good)[0].T, 1e-4)
    assert_close(gradient, jax.grad(lambda A: jnp.linalg.solve(A.T @ A, A.T @ good).sum())(A), 1e-3)


def test_a_matrix_that_no_batched_parameter_touches_stays_shared(monkeypatch):
    x, G, q = cp.Variable(7), cp.Parameter((11, 7)), cp.Parameter(7)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - q)), [G @ x <= 1]), [G, q], [x])
    batched = []

    def watched(P, q, terms, options):
        parts = P.entries, q, terms.G.entries
        batched.append([type(part).__name__ == "BatchTracer" for part in parts])
        return qp.solution_of(P, q, terms, options)

    monkeypatch.setattr(posed, "solution_of", watched)
    for shape in (11, 7), (13, 11, 7):
        jax.eval_shape(layer, np.ones(shape), np.ones((13, 7)))
    assert batched == [[False, True, False], [False, True, True]]


@thorough
def test_second_derivatives_through_a_scan_of_warm_starts():
    layer = CvxpyLayer(*least_squares())

    def total(b):
        def step(earlier, scale):
            found = layer.solve(A, scale * b, -9.0, init=earlier, tol=1e-8)
            return found, found.objective

        cold = jax.tree.map(jnp.ones_like, jax.eval_shape(layer.solve, A, b, -9.0))
        return jax.lax.scan(step, cold, jnp.array([1.0, 2.0]))[1].sum()

    assert_close(jax.jit(jax.hessian(total))(BS[0]), 10 * (np.eye(3) - A @ np.linalg.pinv(A)), 1e-8)


@thorough
def test_statuses_and_smoothing_reach_the_user():
    x, cost, top = cp.Variable(), cp.Parameter(), cp.Parameter()
    layer = CvxpyLayer(cp.Problem(cp.Maximize(cost * x), [x >= -1, x <= top]), [cost, top], [x])

    def run(cost):
        found = layer.solve(cost, np.array([1.0, -2.0, np.inf]), smoothing=0.5)
        return found.variables[0][0], found

    slope, found = jax.jacfwd(run, has_aux=True)(1.0)
    assert found.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED]
    assert found.objective.tolist() == [1, -np.inf, np.inf]
    centre = (5**0.5 - 1) / 2  # maximises x + ½·log(1 - x²)
    assert_close(slope, (1 - centre**2) ** 2 / (1 + centre**2), 1e-6)


def test_what_cannot_be_done_is_named():
    x, p, n = cp.Variable(2), cp.Parameter(2), cp.Variable(integer=True)
    for cost, message in [
        (cp.sum_squares(x) + cp.multiply(p, p) @ x, "not DPP"),
        (p @ x - cp.sum_squares(x), "not DCP"),
        (p @ x + n, "integer"),
        (p @ x + cp.maximum(cp.quad_form(x, cp.Parameter((2, 2), PSD=True)), 1), "not DPP"),
    ]:
        with pytest.raises(ValueError, match=message):
            CvxpyLayer(cp.Problem(cp.Minimize(cost)), cost.parameters(), [x])
    problem, parameters, variables = least_squares()
    for change, message in [
        ({"parameters": parameters[1:]}, "parameters must hold each"),
        ({"parameters": [*parameters, p]}, "parameters holds"),
        ({"variables": [x]}, "variables holds"),
        ({"solver": "SCS"}, "solver='SCS' cannot be honoured"),
        ({"gp": True}, "gp=True needs a problem that is DGP"),
        ({"solver_args": {"n_job_forward": 2}}, "'n_job_forward' cannot be honoured"),
        ({"solver_args": {"elastic": 2}}, "elastic cannot be honoured"),
    ]:
        with pytest.raises(ValueError, match=message):
            CvxpyLayer(problem, **{"parameters": parameters, "variables": variables, **change})
    layer = CvxpyLayer(problem, parameters, variables)
    for values, options, message in [
        ((A, BS), {}, "has 3 parameters"),
        ((A.T, BS, 0.0), {}, r"must have shape \(3, 2\)"),
        ((A, BS, np.zeros(4)), {}, "one batch size"),
        ((A, BS, 0.0), {"solver_args": {"eps": -1}}, "tol must be non-negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer(*values, **options)


@thorough
def test_without_cvxpy_the_import_names_the_extra():
    script = (
        "import sys; sys.modules['cvxpy'] = None; import spinjax; print('ok'); import spinjax.cvxpy"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert result.stdout == "ok\n" and "spinjax[cvxpy]" in result.stderr


@thorough
def test_a_rewarded_epigraph_is_unbounded_unless_it_is_infeasible():
    x, t, price, most = cp.Variable(), cp.Variable(), cp.Parameter(), cp.Parameter()
    rules = [t >= x, t >= -x, x >= 0, x <= most]
    problem = cp.Problem(cp.Minimize(price * t + (x - 1) ** 2), rules)
    layer = CvxpyLayer(problem, [price, most], [x, t])
    prices, limits = np.array([1.0, -1.0, -1.0]), np.array([2.0, 2.0, -1.0])
    found = layer.solve(prices, limits)
    assert found.status.tolist() == [Status.SOLVED, Status.UNBOUNDED, Status.INFEASIBLE]
    assert_close(np.array(found.variables)[:, :2], np.array([[0.5, 0], [0.5, 1]]), 1e-9)
    assert found.objective[1] == -np.inf
    slopes = jax.grad(lambda prices: jnp.nansum(layer(prices, limits)[0]))(prices)
    assert_close(slopes, np.array([-0.5, 0, 0]), 1e-9)


@pytest.mark.parametrize(
    "p, approx, value", [(6, False, 64), (6, True, np.nan), (3, False, np.nan)]
)
def test_a_power_of_a_negative_parameter_has_cvxpys_domain(p, approx, value, without_a_solve):
    x, t = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x), [x >= cp.power(t, p, approx=approx)])
    np.testing.assert_allclose(CvxpyLayer(problem, [t], [x])(-2.0)[0], value)
