"""The way from a model to its program and back, with Clarabel in the place of the solve."""

import tracemalloc

import cvxpy as cp
import jax
import numpy as np
import pytest

from spinjax import Status
from spinjax._src.cvxpy import probing, requirement
from spinjax._src.cvxpy.host import least_of_each
from spinjax.cvxpy import CvxpyLayer, Solver
from tests.helpers import assert_close

pytestmark = [
    pytest.mark.usefixtures("without_a_solve"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]


def solved(cost, rules, variables, *values):
    problem = cp.Problem(cp.Minimize(cost), rules)
    return CvxpyLayer(problem, problem.parameters(), variables).solve(*values)


def test_a_cumulative_sum_of_parameters_is_a_bound():
    x, t = cp.Variable(3), cp.Parameter(3)
    found = solved(cp.sum(x), [x >= cp.abs(cp.cumsum(t))], [x], np.array([1.0, -2, 3]))
    assert_close(found.variables[0], np.array([1, 1, 2]), 1e-8)


def test_a_cvxpy_that_gets_that_sum_wrong_is_refused(monkeypatch):
    for version in "1.9.3", "1.10.0.dev0":
        monkeypatch.setattr(cp, "__version__", version)
        requirement.check()
    monkeypatch.setattr(cp, "__version__", "1.9.0")
    with pytest.raises(ImportError, match=r"1\.9\.3 or later"):
        requirement.check()


def test_a_complex_quadratic_form_keeps_its_imaginary_part():
    z, t = cp.Variable(2, complex=True), cp.Parameter(2, complex=True)
    cost = cp.quad_form(z - t, np.array([[2, 1j], [-1j, 2]]))
    found = solved(cost, [cp.real(z[0]) == 1], [z], np.array([[0, 0], [3 + 1j, 1j]]))
    assert_close(found.objective, np.array([1.5, 6]), 1e-8)
    assert np.abs(found.variables[0][0] - np.array([1, 0.5j])).max() < 1e-7


@pytest.mark.parametrize("is_elsewhere", [False, True])
@pytest.mark.parametrize(
    "structure", [{"symmetric": True}, {"diag": True}, {"sparsity": ([0, 1], [1, 1])}], ids=str
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_structured_parameter_may_be_a_bound(structure, is_elsewhere):
    S = cp.Parameter((2, 2), **structure)
    X = cp.Variable((2, 2), bounds=[S, None])
    value = {"symmetric": [[1, 2], [2, 5]], "diag": [[1, 0], [0, 5]], "sparsity": [[0, 2], [0, 5]]}
    value = np.array(value[next(iter(structure))], float)
    found = solved(cp.sum(X) + cp.sum(S) if is_elsewhere else cp.sum(X), [], [X], value)
    assert_close(found.variables[0], value, 1e-8)
    assert_close(found.objective, value.sum() * (1 + is_elsewhere), 1e-8)


@pytest.mark.parametrize(
    ("atom", "inside", "outside"),
    [
        (cp.inv_pos, 0.5, [-2, 0]),
        (lambda t: cp.power(t, 3), 8, [-2]),
        (lambda t: -cp.harmonic_mean(cp.hstack([t, 2])), -2, [-3]),
        (lambda t: -cp.entr(t), 2 * np.log(2), [-2]),
        (lambda t: -cp.log(t), -np.log(2), [-2, 0]),
    ],
)
def test_a_parameter_outside_an_atoms_domain_is_invalid_data(atom, inside, outside):
    x, t = cp.Variable(), cp.Parameter()
    found = solved(x, [x >= atom(t)], [x], np.array([2.0, *outside]))
    assert found.status.tolist() == [Status.SOLVED] + [Status.INVALID_DATA] * len(outside)
    assert_close(found.variables[0][0], inside, 1e-8)


@pytest.mark.parametrize(("shape", "axis"), [((2,), 0), ((2, 3), 0), ((3, 2), 1)])
def test_a_complex_second_order_cone_has_its_duals(shape, axis):
    Z, target = cp.Variable(shape, complex=True), cp.Parameter(shape, complex=True)
    value = 3 * np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]
    length = np.linalg.norm(value, axis=axis, keepdims=True)
    rule = cp.SOC(cp.Constant(np.ones(length.size)), Z, axis)
    found = solved(
        cp.sum_squares(cp.real(Z - target)) + cp.sum_squares(cp.imag(Z - target)),
        [rule],
        [Z],
        value,
    )
    # In a projection, the dual is the gradient of the objective.
    assert_close(found.duals[0][0].ravel(), 2 * (length.ravel() - 1), 1e-5)
    assert np.abs(found.duals[0][1] - 2 * (value / length - value)).max() < 1e-4


def test_the_way_back_may_add_rows_and_is_nan_where_it_is_not_linear():
    def way_back(fill):
        v = fill(30)
        # The first two are the duals of a rotated cone, in those of its second-order form.
        return v[0] + v[3], v[4:6] - v[25:27], (v[7] + v[8]) * 1j + v[9], v[:2] * v[2], 0 * v[:2]

    vector = np.random.default_rng(1).normal(size=30)
    found = [gather(vector) for gather in probing.gathers_of(way_back, 30)]
    expected = list(way_back(lambda _: vector))
    assert np.isnan(found.pop(3)).all() and np.isfinite(expected.pop(3)).all()
    assert all(np.allclose(a, b, rtol=1e-12) for a, b in zip(found, expected, strict=True))


def test_a_perspective_is_taken_by_the_layer_and_the_solver():
    x, s, a = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x), s) + 4 * s), [x == a])
    found = CvxpyLayer(problem, [a], [s]).solve(3.0)
    assert_close((found.variables[0], found.objective), (1.5, 12), 1e-5)
    assert_close((problem.solve(solver=Solver()), s.value), (12, 1.5), 1e-5)


def test_many_bounds_on_one_variable_take_memory_in_proportion():
    n = 30_000
    x, peak, d = cp.Variable(n), cp.Variable(), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(peak + cp.sum(x)), [peak >= d, x >= 0])
    layer, demand = CvxpyLayer(problem, [d], [peak]), np.sin(np.arange(n))
    tracemalloc.start()
    jax.eval_shape(layer, demand)
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    found = layer.solve(demand)
    assert most < 2_000 * n
    assert_close((found.variables[0], found.duals[0]), (demand.max(), demand == demand.max()), 1e-7)


@pytest.mark.parametrize("through", [lambda f: f, jax.jit], ids=["NumPy", "JAX"])
def test_the_tightest_bound_is_the_first_least_or_a_nan(through):
    values, groups = np.array([3, 1, np.inf, 1, 0, np.nan, np.inf]), np.array([0, 0, 1, 0, 3, 3, 1])
    assert through(lambda v: least_of_each(v, groups, 4))(values).tolist() == [1, 2, 7, 5]
