"""Programs written against the four releases: 2f13a6b, 0c0befb, 8e70e32 and 5deae61."""

import copy
import dataclasses
import pickle
from pathlib import Path

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import spinjax
import spinjax.cvxpy
from tests.helpers import assert_close, full_problem, reference_x, thorough

SIMPLEX = {"A": np.ones(3), "b": 1.0, "lb": 0.0}


@thorough
def test_the_names_and_options_of_the_first_release_keep_working():
    released = {
        spinjax: "Solution SolveError SpinAPG Status apg constrain minimize"
        " paper plot project prox solve_qp",
        spinjax.apg: "ChambolleDossal Nesterov PowerLaw Schedule State Tolerances"
        " init restart step",
        spinjax.paper: "random_qp solve",
        spinjax.plot: "convergence",
        spinjax.prox: "L1 Ball ElasticNet GroupLasso PSDCone SecondOrderCone",
    }
    assert all(set(names.split()) <= set(module.__all__) for module, names in released.items())
    method = spinjax.SpinAPG(
        metric="dense",
        linear_solver="cholesky",
        momentum="chambolle-dossal",
        alpha=5.0,
        restart=False,
    )
    solution = spinjax.solve_qp(
        **full_problem(), method=method, tol=1e-8, max_iter=50, history=True
    )
    outer, newton, cg, start = solution.raise_on_failure().stats
    assert outer > 0 and newton > 0 and cg == 0 and start > 0
    objective, _, _, newton_steps, _ = solution.history
    assert len(objective) == 50 and int(newton_steps.sum()) == newton
    assert_close(solution.x, reference_x(full_problem()), 1e-7)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_what_the_first_release_pickled_opens_whole_and_can_be_used():
    stored = pickle.loads((Path(__file__).parent / "released.pickle").read_bytes())
    solution, method, state = stored["solution"], stored["method"], stored["constrain"]
    assert solution.success and solution.stats.start_iterations > 0 == solution.stats.pivots
    assert method == spinjax.SpinAPG(alpha=5.0) and "SOLVED" in repr(solution)
    assert_close(spinjax.solve_qp(**full_problem(), init=solution).x, solution.x, 1e-7)
    assert_close(state.solution.x, np.array([1.0, 0, 0]), 1e-7)
    params = jnp.array([1.0, 0, 0])
    updates, state = spinjax.constrain(**SIMPLEX).update(jnp.array([0.0, 1, 0]), state, params)
    assert_close(optax.apply_updates(params, updates), np.array([0.5, 0.5, 0]), 1e-7)
    again = pickle.loads(pickle.dumps(jax.device_get(state.solution)))
    assert again.stats == state.solution.stats


def test_stats_unpack_into_four_counts_and_keep_their_pivots():
    solution = spinjax.solve_qp(**full_problem())
    stats = solution.stats
    outer, _, _, _ = stats
    assert outer == stats.outer_iterations > 0
    copies = copy.deepcopy(stats), dataclasses.asdict(solution)["stats"]
    for other in stats._replace(cg_iterations=7), *copies:
        assert other.pivots == stats.pivots > 0
    with pytest.raises(AttributeError, match="frozen"):
        stats.pivots = 0


@thorough
def test_a_program_for_the_second_release_keeps_working(lenient):
    problem = full_problem()
    solution = spinjax.solve_qp(**problem, method=spinjax.SpinAPG(oracle="active-set"))
    assert solution.stats.pivots > 0 == solution.stats.newton_iterations
    assert_close(solution.x, reference_x(problem), 1e-7)
    assert jax.tree.leaves(solution)[-1] is solution.stats.pivots
    assert spinjax.SpinAPG(oracle="newton", linear_solver="ldl").linear_solver == "ldl"

    x, target = cvxpy.Variable(3), cvxpy.Parameter(3)
    model = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - target)), [x >= 0, sum(x) == 1])
    target.value, nearest = np.array([0.8, 0.6, -1]), np.array([0.6, 0.4, 0])
    (found,) = spinjax.cvxpy.CvxpyLayer(model, [target], [x])(jnp.asarray(target.value))
    model.solve(solver=spinjax.cvxpy.Solver())
    assert_close((found, x.value), (nearest, nearest), 1e-7)


def test_the_names_of_the_third_release_are_there():
    assert {"cones", "load_format_1"} <= set(spinjax.__all__)
    assert {"Exponential", "Power", "SecondOrder", "Semidefinite"} <= set(spinjax.cones.__all__)
    assert {"CvxpyLayer", "LayerSolution", "Solver"} <= set(spinjax.cvxpy.__all__)


@thorough
def test_a_program_for_the_third_release_keeps_working(lenient):
    def invest(risk):
        limit = spinjax.cones.SecondOrder(lambda x: jnp.append(risk, 0.1 * x))
        solution = spinjax.solve_qp(None, -jnp.array([0.1, 0.2]), cones=[limit])
        return solution.objective, solution

    slope, solution = jax.grad(invest, has_aux=True)(0.05)
    assert jax.tree.leaves(solution)[-1] is solution.z_cones[0]
    assert_close((solution.z_cones[0][0], slope), (5**0.5, -(5**0.5)), 1e-8)

    x, target = cvxpy.Variable(2), cvxpy.Parameter(2)
    model = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.norm(x - target) ** 2), [cvxpy.SOC(cvxpy.Constant(1), x)]
    )
    with pytest.warns(UserWarning, match="ignores"):
        layer = spinjax.cvxpy.CvxpyLayer(model, [target], [x], "DIFFCP", solver_args={"eps": 1e-8})
    found = pickle.loads(pickle.dumps(layer)).solve(np.array([[3.0, 4.0], [np.nan, 0]]))
    assert found.status.tolist() == [spinjax.Status.SOLVED, spinjax.Status.INVALID_DATA]
    first = jax.tree.map(
        lambda leaf: leaf[0], (found.variables, found.objective, found.duals[0][1])
    )
    assert_close(first, (np.array([0.6, 0.8]), 16, np.array([-4.8, -6.4])), 1e-8)


@thorough
def test_a_program_for_the_fourth_release_keeps_working(lenient):
    def nearest(obstacle, init=None):
        reach = scipy.optimize.NonlinearConstraint(lambda x: jnp.linalg.norm(x["tip"]), 0, 2)
        clear = spinjax.NonlinearConstraint(lambda x: jnp.sum((x["tip"] - obstacle) ** 2), lb=1.0)
        solution = spinjax.minimize(
            lambda x: jnp.sum((x["tip"] - target) ** 2) + (x["grip"] + 1) ** 2,
            {"tip": target, "grip": 1.0},
            lb={"tip": None, "grip": 0.0},
            constraints=[reach, clear],
            init=init,
        )
        return solution.x["tip"], solution

    target = jnp.array([0.5, 0.0])
    slopes, solution = jax.jacobian(nearest, has_aux=True)(jnp.zeros(2))
    assert_close((solution.x["grip"], solution.z_constraints), (0, (0, -0.5)), 1e-8)
    assert_close(
        (nearest(jnp.zeros(2), solution)[0], slopes), (np.eye(2)[0], np.diag([1, -1])), 1e-8
    )

    saddle = jnp.array([[0.0, 1.0], [1.0, 0.0]])
    assert spinjax.solve_qp(saddle, jnp.zeros(2), lb=-1.0, ub=1.0, local=True).objective == -1
    far = spinjax.NonlinearConstraint(lambda x: jnp.sum((x - 3) ** 2), ub=1.0)
    failed = spinjax.solve_qp(jnp.eye(2), jnp.zeros(2), ub=1.0, constraints=[far])
    assert failed.status == spinjax.Status.LOCALLY_INFEASIBLE and failed.objective == np.inf
    assert_close(failed.x, np.ones(2), 1e-8)
    assert {key: rows.tolist() for key, rows in failed.conflicts().items()} == {
        "ub": [0, 1],
        "constraints": [0],
    }

    levels = spinjax.solve_qp(jnp.eye(3), -jnp.ones(3), G=lambda x: 5 + jnp.cumsum(x), h=6.5)
    assert_close(levels.x, np.full(3, 0.5), 1e-8)
    invalid = spinjax.solve_qp(jnp.eye(2), jnp.zeros(2), ub=[1.0, jnp.nan])
    with pytest.raises(spinjax.SolveError, match=r"INVALID_DATA: ub\[1\] is NaN"):
        invalid.raise_on_failure()
