import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

from benchmarks.workloads import cvxpy_models
from spinjax import SpinAPG
from spinjax.cvxpy import CvxpyLayer, Solver
from tests.cvxpy.test_layer import by_clarabel
from tests.helpers import assert_close, compilations, thorough

# One is of integers, one needs multiple precision, and one is for solvers that take CVXPY's bounds.
LEFT_OUT = "_mi_", "test_lp_7", "_attr"
STANDARD = {
    f"{title}.{name}": getattr(suite, name)
    for title, suite in vars(standard).items()
    if title.startswith("StandardTest")
    for name in dir(suite)
    if name.startswith("test_") and not any(part in name for part in LEFT_OUT)
}
POLYHEDRAL = [name for name in STANDARD if ".test_lp" in name or ".test_qp" in name]
# One for each kind of cone, each of which compiles.
ONE_OF_EACH = "test_socp_1", "test_expcone_1", "test_pcp_1", "test_sdp_1min"
CONIC = [pytest.param(name, marks=thorough) for name in STANDARD if name.endswith(ONE_OF_EACH)]


@pytest.mark.parametrize("name", POLYHEDRAL + CONIC)
def test_cvxpys_own_checks_pass(name):
    STANDARD[name](Solver())


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", [name for name in STANDARD if name not in POLYHEDRAL])
def test_cvxpys_own_checks_pass_on_the_canonical_form(name, without_a_solve):
    STANDARD[name](Solver())


def test_small_models_of_any_shape_share_one_program():
    def nearest(target, *rules):
        x = cp.Variable(len(target))
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [rule(x) for rule in rules])
        problem.solve(solver=Solver())
        return x.value

    nearest(np.ones(2))
    with compilations() as compiled:
        found = [
            nearest(np.arange(3.0), lambda x: cp.sum(x) == 0),
            nearest(np.arange(4.0), lambda x: x[0] >= x[1], lambda x: x <= 2),
        ]
    assert not compiled
    assert_close(found, [np.array([-1, 0, 1]), np.array([0.5, 0.5, 2, 2])], 1e-8)


@thorough
def test_new_values_and_warm_starts_reuse_one_float64_program(float32, capsys):
    model = cvxpy_models.portfolio(np.random.default_rng(0), 6)
    problem, (returns, exposures) = model.problem, model.values
    fewer = [returns, exposures * (exposures > 0)]
    expected = [by_clarabel(model, values) for values in (fewer, model.values)]
    problem.solve(solver=Solver())
    with compilations() as compiled:
        model.parameters[1].value = fewer[1]
        for warm_start in False, True:
            problem.solve(solver=Solver(), warm_start=warm_start, tol=1e-8)
            duals = [rule.dual_value for rule in problem.constraints]
            assert_close(([model.variables[0].value], problem.value, duals), expected[0], 1e-7)
            assert (problem.solver_stats.extra_stats.stats.pivots == 0) == warm_start
    assert not compiled and not jax.config.jax_enable_x64
    stats = problem.solver_stats
    assert stats.solver_name == "SPINJAX" and stats.num_iters > 0 and stats.solve_time > 0
    slow = Solver(method=SpinAPG(metric="diagonal"))
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=slow, warm_start=False, max_iter=1, verbose=True)
    assert problem.status == cp.USER_LIMIT and "iteration      1" in capsys.readouterr().out
    with pytest.raises(ValueError, match="'polish' cannot be honoured"):
        problem.solve(solver=Solver(), polish=True)


def test_a_quantile_fit_is_not_bound_by_what_cvxpy_infers():
    X, y, w = np.array([[1, 0], [1, 1], [1, 2]]), np.array([1, 3, 2]), cp.Variable(2)
    loss = cp.sum(cp.maximum(0.8 * (y - X @ w), 0.2 * (X @ w - y)))
    value = cp.Problem(cp.Minimize(loss + cp.sum_squares(w))).solve(solver=Solver())
    assert_close((value, w.value), (2.432, np.array([0.88, 0.56])), 1e-9)


@pytest.mark.skipif(
    not hasattr(cp.settings, "DIFFENGINE_CANON_BACKEND"), reason="before CVXPY 1.10"
)
@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem that is not DPP")
def test_cvxpys_backend_without_tensors_is_avoided_or_refused():
    x, a = cp.Variable(), cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Minimize(cp.square(x - a * a)))
    problem.solve(solver=Solver())
    assert_close(x.value, 9, 1e-9)
    with pytest.raises(ValueError, match="canon_backend='DIFFENGINE' cannot be honoured"):
        cp.Problem(cp.Minimize(cp.square(x))).solve(solver=Solver(), canon_backend="DIFFENGINE")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_what_becomes_integer_or_goes_to_a_nonlinear_solver_is_refused():
    x, t = cp.Variable(), cp.Parameter(value=1.4)
    objective = cp.Minimize((x - t) ** 2)
    problem = cp.Problem(objective, [cp.FiniteSet(x, [0, 1, 3])])
    with pytest.raises(cp.SolverError, match="integer"):
        problem.solve(solver=Solver())
    with pytest.raises(ValueError, match="integer"):
        CvxpyLayer(problem, [t], [x])
    with pytest.raises(cp.SolverError, match="nlp=True cannot be honoured"):
        cp.Problem(objective).solve(solver=Solver(), nlp=True)


def test_bounds_that_cross_have_a_certificate():
    x = cp.Variable(2)
    rules = [2 * x >= [2, -9], x <= 0.5, 4 * x[0] <= 0, x[0] >= 0.2, cp.sum(x) <= 7]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), rules)
    assert problem.solve(solver=Solver()) == np.inf and problem.status == cp.INFEASIBLE
    assert np.hstack([rule.dual_value for rule in rules]).tolist() == [0.5, 0, 0, 0, 0.25, 0, 0]


def test_bounds_are_kept_and_a_rewarded_epigraph_is_unbounded():
    x, t, price = cp.Variable(bounds=[1, 2]), cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(price * t), [x <= t, -x <= t])
    assert_close(problem.solve(solver=Solver()), 1, 1e-9)
    price.value = -1.0
    assert problem.solve(solver=Solver()) == -np.inf and problem.status == cp.UNBOUNDED
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(cp.Variable(integer=True))).solve(solver=Solver())
