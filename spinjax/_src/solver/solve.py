"""One forward solve, from canonical data to a result with its status."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.apg import algorithm
from spinjax._src.apg.loop import iterate
from spinjax._src.linalg.vectors import all_finite
from spinjax._src.method import Plan
from spinjax._src.oracles.active_set.oracle import ActiveSet
from spinjax._src.oracles.newton.crossover import Crossover
from spinjax._src.oracles.newton.damped import Damped
from spinjax._src.oracles.protocol import Oracle, Setting
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.optimality import Accuracy, Report, admitted_rows
from spinjax._src.problem.result import Result
from spinjax._src.problem.scaling import Scaling
from spinjax._src.solution import History, Stats, Status
from spinjax._src.solver import setup as setups
from spinjax._src.solver.iteration import advance
from spinjax._src.solver.setup import Controls, Setup
from spinjax._src.solver.state import Best, Model, Run
from spinjax._src.trees import count, loop, select

_ORACLES: dict[str, Oracle] = {
    "active-set": ActiveSet(),
    "crossover": Crossover(),
    "damped": Damped(),
}
_SOLVED, _MAX_ITER, _INFEASIBLE, _UNBOUNDED, _NONCONVEX, _INVALID_DATA = map(int, Status)


def _begin(
    problem: Problem, setup: Setup, controls: Controls, plan: Plan, optimal: Array
) -> tuple[Setting, Run]:
    start, warm = setups.starting_point(problem, controls)
    x, valid, model = start.x, controls.valid & setup.finite, None
    if isinstance(problem.objective, Quadratic):
        geometry = setups.quadratic_geometry(problem, setup, controls.x0)
    else:  # the first iteration measures it
        valid &= all_finite(*problem.objective.value_and_gradient(x))
        C, lipschitz = setup.C_magnitudes, controls.lipschitz
        shapes = jax.eval_shape(lambda: setups.local_geometry(problem, C, plan, x, x, lipschitz))
        geometry = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)
        geometry = geometry._replace(magnitudes=geometry.magnitudes._replace(C=C))
        model = Model.begin(geometry, x, lipschitz)
    if problem.penalty is not None:
        valid &= all_finite(problem.penalty.prox(x, jnp.ones_like(x[0])))
        valid &= ~jnp.isnan(problem.penalty.value(x))
    status = jnp.where(problem.is_empty(), _INFEASIBLE, count(_MAX_ITER))
    status = jnp.where(
        valid, jnp.where(geometry.curvature.convex, status, _NONCONVEX), _INVALID_DATA
    )

    accuracy = Accuracy.of(controls.tol, controls.rtol, plan.oracle != "damped", optimal)
    setting, one = Setting(problem, geometry, accuracy, plan), jnp.ones_like(x[0])
    report, memory = Report(*[jnp.inf * one] * 4), _ORACLES[plan.oracle].begin(setting, warm)
    state, best = (
        algorithm.init(setting.iterate_at(x)),
        Best(start, report, jnp.stack(report[:2]), count()),
    )
    running, stats = status == _MAX_ITER, Stats(*[count()] * 5)
    return setting, Run(state, start, report, best, status, running, memory, one, model, stats)


def _describe(problem: Problem, before: Run, after: Run) -> History:
    report, work = after.report, jax.tree.map(jnp.subtract, after.stats, before.stats)
    value, kkt = problem.value(after.state.x.x), jnp.maximum(report.primal, report.dual)
    return History(value, kkt, report.primal, work.newton_iterations, work.cg_iterations)


def _attempt(
    problem: Problem, setup: Setup, controls: Controls, plan: Plan, earlier: Result
) -> Result:
    """Runs the outer loop, and goes on with the counts and the history of `earlier`.

    UNBOUNDED means only that a ray was found.
    """
    (setting, run), oracle = (
        _begin(problem, setup, controls, plan, earlier.status != _UNBOUNDED),
        _ORACLES[plan.oracle],
    )
    run, _, history = iterate(
        lambda run: advance(setting, oracle, run),
        run,
        lambda run: run.running,
        controls.max_iter,
        lambda before, after: _describe(problem, before, after),
        plan.monitor,
        (earlier.stats.outer_iterations, earlier.history),
    )
    setting, status = run.setting(setting), run.status
    if run.model is not None:
        # Negative curvature counts only where the solve ends: iterates may be infeasible, and f
        # need not be convex there. It voids a ray, whose proof rests on convexity.
        open_to_doubt = (status <= _MAX_ITER) | (status == _UNBOUNDED)
        status = jnp.where(~setting.geometry.curvature.convex & open_to_doubt, _NONCONVEX, status)
    (x, multipliers, _), report = run.best.candidate, run.best.report
    multipliers = select(problem.is_empty(), problem.zeros()[1], multipliers)
    multipliers = multipliers._replace(rows=admitted_rows(problem, multipliers.rows))
    z_box = problem.split_box(x, multipliers.box)[1]
    if problem.box is not None:
        z_box = jnp.where(status == _INFEASIBLE, multipliers.box, z_box)
    stats = jax.tree.map(jnp.add, earlier.stats, run.stats)
    scaling = oracle.scaling(setting, run.memory)
    return Result(x, multipliers, x[0], z_box, status, *report[:2], stats, history, scaling)


class _Attempts(NamedTuple):
    made: Array
    result: Result
    earlier_x: Array


def solve(problem: Problem, setup: Setup, controls: Controls, plan: Plan) -> Result:
    """Solves the problem, whose matrices are taken from `setup`.

    A ray proves unboundedness only if the problem is feasible. If one is found, the same loop
    runs again with a bounded objective, until it has a feasible point.
    """
    objective = problem.objective
    if isinstance(objective, Quadratic) and setup.P is not None:
        objective = replace(objective, P=setup.P)

    def attempt(state: _Attempts) -> _Attempts:
        posed = replace(problem, objective=objective.bounded_if(state.made > 0), C=setup.C)
        result = _attempt(posed, setup, controls, plan, state.result)
        return _Attempts(state.made + 1, result, state.result.x)

    def proceed(state: _Attempts) -> Array:
        return (state.made == 0) | ((state.made == 1) & (state.result.status == _UNBOUNDED))

    x, zeros = problem.zeros()
    stats, history, scaling = Stats(*[count()] * 5), plan.monitor.blank(x), Scaling(x, zeros, x[0])
    blank = Result(x, zeros, x[0], x, count(), x[0], x[0], stats, history, scaling)
    made, result, ray = loop(proceed, attempt, _Attempts(count(), blank, x))
    unbounded = (made == 2) & (result.status == _SOLVED)
    # The second attempt's objective is not the user's, so it can prove nothing else of it.
    undecided = (made == 2) & (result.status != _INFEASIBLE)
    status = jnp.where(unbounded, _UNBOUNDED, jnp.where(undecided, _MAX_ITER, result.status))
    x = jnp.where(unbounded, ray, result.x)
    value = replace(problem, objective=objective, C=setup.C).value(x)
    return result._replace(x=x, objective=value, status=status).presented()
