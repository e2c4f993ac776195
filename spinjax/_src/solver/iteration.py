"""One outer iteration: a step of Algorithm 1, the KKT check, restarts, and the stop."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.apg import algorithm
from spinjax._src.apg.schedules import Tolerances
from spinjax._src.linalg.vectors import all_finite, epsilon, reductions
from spinjax._src.oracles.protocol import Answer, Feedback, Iterate, Oracle, Setting
from spinjax._src.problem import certificates, optimality
from spinjax._src.problem.canonical import Blocks
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.optimality import Candidate, Report
from spinjax._src.solution import Status
from spinjax._src.solver import backtracking
from spinjax._src.solver.state import Run
from spinjax._src.trees import count, select, when

# Certificates are looked for when an iteration leaves more than this share of a residual...
_STALLED = 0.5
# ...and in the diagonal metric, whose iterations are many and cheap, this often.
_CERTIFICATE_PERIOD = 10
# The KKT ratio above which an iterate is far from a solution.
_FAR = 100
# A backward error of this many rounding errors is as small as it gets.
_ROUNDING_ERRORS = 3
# Iterations without progress after which a solution is not made more exact.
_PATIENCE_WHEN_SOLVED = 15


def advance(base: Setting, oracle: Oracle, run: Run) -> Run:
    if run.model is not None:
        measured = run.model.measured(base, run.state.x.x, run.running)
        run = run._replace(model=measured, memory=oracle.remeasured(run.memory, measured.due))
    setting, iteration = run.setting(base), run.stats.outer_iterations
    problem, geometry, accuracy, plan = setting

    # Steps 1 to 4 of Algorithm 1.
    state, (y, answer, length) = _step(setting, oracle, run)

    # The KKT check, and certificates where it does not improve.
    step = state.x.x - state.previous_x.x
    report = optimality.check(problem, answer.candidate, state.x.gradient, step, geometry, accuracy)
    progress = jnp.nan_to_num(report.merit / run.report.merit, nan=1.0)
    best = run.best.updated(answer.candidate, report, iteration)
    solved = best.report.solved
    suspect = ~answer.met | (progress > _STALLED) | (report.dual > _STALLED * run.report.dual)
    if not plan.hessian_metric:
        suspect &= ~answer.met | (iteration % _CERTIFICATE_PERIOD == 0)
    status, shown = when(
        suspect & run.running,
        lambda found: _diagnosed(setting, run.candidate, answer, *found),
        (jnp.where(solved, count(Status.SOLVED), count(Status.MAX_ITER)), best.candidate),
    )

    # Restarts: when the metric changes, or the momentum points uphill.
    feedback = Feedback(progress, report.solved, state.x.gradient)
    restart, exhausted, memory = oracle.review(setting, answer, feedback)
    restart |= length < 1
    if plan.restart:
        restart |= _points_uphill(state, y, answer)
    stretch, model = jnp.where((length > 0) & (length < 1), 2 * run.stretch, run.stretch), run.model
    if run.model is not None:
        tired = run.model.is_tired(setting, state, progress)
        restart |= tired
        stretch = jnp.where(restart & (length == 1), jnp.maximum(stretch / 2, 1), stretch)
        wait = jnp.where(tired & (not plan.hessian_metric), 2 * run.model.wait, run.model.wait)
        # The path of an unfinished subproblem belongs to the present geometry.
        moved = jnp.any(step != 0)
        due = (tired | (length < 1)) if plan.oracle == "active-set" else restart
        model = run.model._replace(due=due & moved, wait=wait)

    # The stop. A longer run gets longer to find its next improvement.
    idle = iteration - best.iteration
    done = jnp.where(
        solved,
        _is_exact(setting, best.report) | exhausted | (idle >= _PATIENCE_WHEN_SOLVED),
        idle >= oracle.patience + best.iteration,
    )
    done |= status > Status.MAX_ITER.value
    stats = jax.tree.map(jnp.add, run.stats, answer.work._replace(outer_iterations=1))
    state, best = algorithm.restart(state, restart), best._replace(candidate=shown)
    return Run(state, answer.candidate, report, best, status, ~done, memory, stretch, model, stats)


def _step(
    setting: Setting, oracle: Oracle, run: Run
) -> tuple[algorithm.State, tuple[Iterate, Answer, Array]]:
    """One step of Algorithm 1, with its oracle wrapped in backtracking."""
    objective = setting.problem.objective

    def gradient(y: Iterate, _: Tolerances) -> tuple[Array | None, Array]:
        if isinstance(objective, Quadratic):
            return None, y.gradient
        return objective.value_and_gradient(y.x)

    def subproblem(
        y: Iterate, local: tuple[Array | None, Array], limits: Tolerances, _: None
    ) -> tuple[Iterate, tuple[Iterate, Answer, Array]]:
        value, y = local[0], y._replace(gradient=local[1])
        answer = oracle.answer(setting, y, limits, run.candidate, run.memory)
        x, length = backtracking.following(objective, y, value, answer, run.report.kkt_ratio > _FAR)
        usable = (length > 0) & all_finite(*x, *answer.candidate.multipliers)
        candidate = select(usable, answer.candidate._replace(x=x.x), run.candidate)
        answer = answer._replace(candidate=candidate, met=answer.met & usable)
        return select(usable, x, run.state.x), (y, answer, jnp.where(usable, length, 0))

    schedule = oracle.schedule(setting, run.stats.outer_iterations)
    state = algorithm.step(
        run.state, gradient, subproblem, momentum=setting.plan.momentum, schedule=schedule
    )
    return replace(state, oracle_state=None), state.oracle_state


def _diagnosed(
    setting: Setting, before: Candidate, answer: Answer, status: Array, best: Candidate
) -> tuple[Array, Candidate]:
    """A status and its certificate if the last step gives one; otherwise those given."""
    (problem, geometry, accuracy, _), after = setting, answer.candidate
    change = answer.farkas(Blocks(*map(jnp.subtract, after.multipliers, before.multipliers)))
    farkas, infeasible = certificates.infeasibility(problem, change, geometry, accuracy.tol)
    ray, falls = certificates.unboundedness(
        problem, after.x, answer.ray(after.x - before.x), geometry
    )
    status = jnp.where(falls, count(Status.UNBOUNDED), status)
    return jnp.where(infeasible, count(Status.INFEASIBLE), status), best._replace(
        x=jnp.where(falls & ~infeasible, ray, best.x),
        multipliers=select(infeasible, farkas, best.multipliers),
    )


def _points_uphill(state: algorithm.State, y: Iterate, answer: Answer) -> Array:
    """O'Donoghue and Candès's gradient test, in the metric."""
    new, old = state.x, state.previous_x
    along_x = answer.metric.apply(y.x - new.x) * (new.x - old.x)
    along_slack = answer.sigma * (y.slack - new.slack) * (new.slack - old.slack)
    return jnp.add(*reductions([along_x, along_slack])) > 0


def _is_exact(setting: Setting, report: Report) -> Array:
    """Whether x is within its goal, or as exact as the problem's conditioning allows."""
    error = report.backward_error
    bounded = error * jnp.maximum(setting.geometry.amplification, 1) <= setting.accuracy.x
    return bounded | (error <= _ROUNDING_ERRORS * epsilon(error))
