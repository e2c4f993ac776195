"""One forward solve, from canonical data to a result with its status."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.apg import algorithm
from spinjax._src.apg.loop import iterate
from spinjax._src.linalg.vectors import all_finite
from spinjax._src.oracles.protocol import Plan, Setting
from spinjax._src.problem.canonical import BOX, ROWS, Problem, replaced
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.optimality import Accuracy, Report
from spinjax._src.problem.residuals import admitted_rows
from spinjax._src.problem.result import Result
from spinjax._src.solution import History, Stats, Status
from spinjax._src.solver import cost_floor
from spinjax._src.solver import setup as setups
from spinjax._src.solver.easing import Easing
from spinjax._src.solver.iteration import advance
from spinjax._src.solver.setup import Controls, Setup
from spinjax._src.solver.state import Best, Model, Run
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count, select

_SOLVED, _MAX_ITER, _INFEASIBLE, _UNBOUNDED, _NONCONVEX, _INVALID_DATA = map(int, Status)


def _begin(
    problem: Problem, setup: Setup, controls: Controls, plan: Plan, optimal: Array, easing: Easing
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
    for (matrix, _), term in zip(problem.coupled, problem.coupled_terms, strict=True):
        valid &= term.has_meaning(matrix.apply(x))
    status = jnp.where(problem.is_empty(), _INFEASIBLE, count(_MAX_ITER))
    status = jnp.where(
        valid, jnp.where(geometry.curvature.convex, status, _NONCONVEX), _INVALID_DATA
    )

    exact = plan.oracle.traits.exact_steps and not problem.cones
    accuracy = Accuracy.of(controls.tol, controls.rtol, exact, optimal)
    # The units are those of the data before the shift, which would make a tiny bound of a zero.
    setting = Setting(problem.shifted(easing.shift), geometry, accuracy, plan)
    one = jnp.ones_like(x[0])
    report = Report(*[jnp.inf * one] * len(Report._fields))
    memory = plan.oracle.begin(setting, warm)
    state = algorithm.init(setting.iterate_at(x))
    scaling = geometry.scaling if model or problem.cones else None
    floor = cost_floor.FIRST * one if problem.cones else None
    best = Best(start, report, scaling, (jnp.inf * one,) * 4, count())
    carried = memory, one, model, Stats(*[count()] * 5), easing, jnp.array(False), floor
    return setting, Run(state, start, report, best, status, status == _MAX_ITER, *carried)


def _describe(problem: Problem, before: Run, after: Run) -> History:
    report, work = after.report, jax.tree.map(jnp.subtract, after.stats, before.stats)
    value, kkt = problem.value(after.state.x.x), jnp.maximum(report.primal, report.dual)
    return History(value, kkt, report.primal, work.newton_iterations, work.cg_iterations)


class _Attempts(NamedTuple):
    result: Result
    easing: Easing
    ray: Array
    has_ray: Array  # if so, any feasible point will do
    due: Array


def _attempt(
    problem: Problem, setup: Setup, controls: Controls, plan: Plan, before: _Attempts
) -> tuple[Result, Run]:
    """Runs the outer loop, and goes on with the counts and the history of earlier attempts.

    UNBOUNDED means only that a ray was found.
    """
    earlier, easing = before.result, before.easing
    setting, run = _begin(easing.capped(problem), setup, controls, plan, ~before.has_ray, easing)
    run, _, history = iterate(
        lambda run: advance(problem, easing, setting, run),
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
    multipliers = replaced(multipliers, ROWS, admitted_rows(problem, multipliers[ROWS]))
    z_box = problem.split_box(x, multipliers)[1]
    if problem.box is not None:
        z_box = jnp.where(status == _INFEASIBLE, multipliers[BOX], z_box)
    stats = jax.tree.map(jnp.add, earlier.stats, run.stats)
    scaling = run.best.scaling or plan.oracle.scaling(setting, run.memory)
    return Result(x, multipliers, x[0], z_box, status, *report[:2], stats, history, scaling), run


def solve(problem: Problem, setup: Setup, controls: Controls, plan: Plan) -> Result:
    """Solves the problem, whose matrices are taken from `setup`.

    The same loop runs again if the problem needs another easing. It also does if it finds a ray,
    which proves unboundedness only of a feasible problem: then with a bounded objective, until it
    has a feasible point.
    """
    problem = problem.with_rows(setup.C, problem.rows).with_cones(setup.cones)
    if isinstance(problem.objective, Quadratic) and setup.P is not None:
        problem = replace(problem, objective=replace(problem.objective, P=setup.P))

    def attempt(before: _Attempts) -> _Attempts:
        posed = replace(problem, objective=problem.objective.bounded_if(before.has_ray))
        result, run = _attempt(posed, setup, controls, plan, before)
        found = (result.status == _UNBOUNDED) & ~before.has_ray
        again = run.again & (result.stats.outer_iterations < controls.max_iter)
        # An attempt to make a solution more exact does not lose it.
        earlier = before.result._replace(stats=result.stats, history=result.history)
        result = select((earlier.status == _SOLVED) & (result.status == _MAX_ITER), earlier, result)
        easing = run.proposal._replace(q=jnp.where(found, 0, run.proposal.q))
        ray = jnp.where(found, result.x, before.ray)
        return _Attempts(result, easing, ray, before.has_ray | found, found | again)

    x, zeros = problem.zeros()
    rows, *blocks = map(len, zeros)
    blank = Result.blank(rows, blocks, x, plan.monitor.blank(x))
    first = _Attempts(blank, Easing.none(problem), x, jnp.array(False), jnp.array(True))
    result, _, ray, has_ray, _ = loop(lambda state: state.due, attempt, first)
    unbounded = has_ray & (result.status == _SOLVED)
    # With a ray the objective was not the user's, so nothing else is proved of it.
    undecided = has_ray & (result.status != _INFEASIBLE)
    status = jnp.where(unbounded, _UNBOUNDED, jnp.where(undecided, _MAX_ITER, result.status))
    x = jnp.where(unbounded, ray, result.x)
    return result._replace(x=x, objective=problem.value(x), status=status).presented()
