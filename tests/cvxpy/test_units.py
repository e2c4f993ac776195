import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

from benchmarks.workloads import cvxpy_units
from spinjax.cvxpy import CvxpyLayer, Solver
from tests.helpers import assert_close, thorough


@thorough
@pytest.mark.parametrize("name", cvxpy_units.MODELS)
def test_budgets_and_variables_may_have_any_units_in_float32(name, float32):
    found = cvxpy_units.verdicts(cvxpy_units.MODELS[name], range(20), "float32")
    verdicts = [verdict for _, verdict in found]
    assert set(verdicts) <= {"right", "MAX_ITER"} and verdicts.count("MAX_ITER") <= 1


@thorough
def test_a_matrix_inequality_gives_the_riccati_solution_in_float32(float32):
    A = np.array([[0, 1, 0, 0], [0, 0, -0.7, 0], [0, 0, 0, 1], [0, 0, 16, 0]])
    B, P, weight = (
        np.array([[0, 1, 0, -1.5]]).T,
        cp.Variable((4, 4), symmetric=True),
        cp.Parameter(),
    )
    block = cp.bmat([[np.ones((1, 1)), B.T @ P], [P @ B, weight * np.eye(4) + A.T @ P + P @ A]])
    layer = CvxpyLayer(cp.Problem(cp.Maximize(cp.trace(P)), [block >> 0, P >> 0]), [weight], [P])
    found = layer.solve(1.0)
    assert found.success
    assert_close(found.variables[0], scipy.linalg.solve_continuous_are(A, B, np.eye(4), 1), 3e-3)


@thorough
def test_a_quasiconvex_bisection_ends_at_its_optimum(lenient):
    """Its last problem misses feasibility by about the tolerance, so its cones are shifted."""
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Maximize(x * y), [x + y <= 2])
    assert problem.solve(solver=Solver(), qcp=True) == pytest.approx(1, abs=1e-4)
    assert problem.status == cp.OPTIMAL
