"""One outer iteration: a step of Algorithm 1, the KKT check, restarts, and the stop."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.apg import algorithm
from spinjax._src.apg.schedules import Tolerances
from spinjax._src.linalg.vectors import all_finite, epsilon, reductions
from spinjax._src.oracles.protocol import Answer, Feedback, Iterate, Setting
from spinjax._src.problem import optimality
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.residuals import Trial
from spinjax._src.solution import Status
from spinjax._src.solver import backtracking, cost_floor
from spinjax._src.solver.diagnosis import Diagnosis, diagnosed
from spinjax._src.solver.easing import Easing, worthwhile_share
from spinjax._src.solver.state import Run
from spinjax._src.tracing.kernels import once, together
from spinjax._src.tracing.loops import when
from spinjax._src.tracing.trees import count, select

# Certificates are looked for when an iteration leaves more than this share of a residual...
_STALLED = 0.5
# ...and in the diagonal metric, whose iterations are many and cheap, this often.
_CERTIFICATE_PERIOD = 10
# An iteration is stuck if it leaves this share of the merit, changes x by less than this share, and
# lowers the value by fewer than this many rounding errors.
_NO_PROGRESS, _NO_MOTION, _NO_FALL = 0.9, 1e-3, 16
# Iterations without progress after which a solution is not made more exact.
_PATIENCE_WHEN_SOLVED = 15


def advance(problem: Problem, easing: Easing, base: Setting, run: Run) -> Run:
    """`problem` is the user's. The oracle sees the one in `base`, which has had `easing`."""
    oracle = base.plan.oracle
    if run.model is not None:
        measured = run.model.measured(base, run.state.x.x, run.running)
        run = run._replace(model=measured, memory=oracle.remeasured(run.memory, measured.due))
    setting, iteration = run.setting(base), run.stats.outer_iterations
    _, geometry, accuracy, plan = setting

    # Steps 1 to 4 of Algorithm 1.
    state, (y, answer, value, length, whole) = _step(setting, run)

    # The KKT check, and certificates where it does not improve.
    step = state.x.x - state.previous_x.x
    candidate, gradient = easing.undone(problem, answer.candidate, state.x.gradient, geometry)
    if isinstance(problem.objective, Quadratic):
        geometry = geometry._replace(linear=problem.objective.q)
    ridge_force = _ridge_force(setting, answer, y) if setting.resolves_weights else None
    trial = Trial(candidate, value, gradient, step, easing.shift, run.cost_floor, ridge_force)
    report, scaling = optimality.check(problem, trial, geometry, accuracy)
    if run.model is not None:  # the end of an unfinished step ranks below that of any whole one
        error = report.backward_error
        report = report._replace(backward_error=jnp.where(whole, error, error**0.25))
    progress = jnp.nan_to_num(report.merit / run.report.merit, nan=1.0)
    best = run.best.updated(candidate, report, scaling, iteration, run.model is not None)
    if setting.resolves_weights:  # a slide along a flat valley lowers no residual until it ends
        sliding = answer.met & (report.drift > 1) & ~best.report.solved
        best = best._replace(iteration=jnp.where(sliding, iteration, best.iteration))
    solved = best.report.solved
    stalled = ~answer.met | (progress > _STALLED) | (report.dual > _STALLED * run.report.dual)
    if not plan.hessian_metric:
        stalled &= ~answer.met | (iteration % _CERTIFICATE_PERIOD == 0)
    suspect = stalled | (report.solved & (report.inflation * worthwhile_share(step) > 1))
    status = jnp.where(solved, count(Status.SOLVED), count(Status.MAX_ITER))
    status, shown, proposal, again = when(
        suspect & run.running,
        lambda known: diagnosed(problem, setting, run.candidate, answer, known),
        Diagnosis(status, best.candidate, easing, jnp.array(False)),
    )

    # Restarts: when the metric changes, or the momentum points uphill.
    fall = jnp.nan_to_num(run.report.value - report.value, posinf=0)
    stuck = (progress > _NO_PROGRESS) & (report.motion < _NO_MOTION)
    stuck &= fall <= _NO_FALL * epsilon(fall) * jnp.abs(report.value)
    feedback = Feedback(progress, report.scaled_dual, stuck, stalled, state.x.gradient, scaling)
    restart, exhausted, memory = oracle.review(setting, answer, feedback)
    restart |= ~whole
    if plan.restart:
        restart |= _points_uphill(state, y, answer)
    stretch, model = jnp.where((length > 0) & (length < 1), 2 * run.stretch, run.stretch), run.model
    finished = (best.report.backward_error <= setting.backward_goal) | exhausted
    if run.model is not None:
        tired = run.model.is_tired(setting, state, progress)
        restart |= tired
        stretch = jnp.where(restart & (length == 1), jnp.maximum(stretch / 2, 1), stretch)
        wait = jnp.where(tired & (not plan.hessian_metric), 2 * run.model.wait, run.model.wait)
        # The path of an unfinished subproblem belongs to the present geometry.
        moved = jnp.any(step != 0)
        due = (tired | ~whole) if oracle.traits.restarts_freely else restart
        model = run.model._replace(due=due & moved, wait=wait)
        if plan.hessian_metric:  # near the domain's edge, a short step may be one of many
            finished &= (report.solved & whole & (fall <= report.doubt)) | ~answer.met

    floor = run.cost_floor
    if floor is not None:
        floor, best, is_resolved = cost_floor.reviewed(
            floor, best, report, scaling, setting, iteration
        )
        finished &= is_resolved

    # The stop. A longer run gets longer to find its next improvement.
    idle, patience = iteration - best.iteration, oracle.traits.patience + best.iteration
    done = jnp.where(solved, finished | (idle >= _PATIENCE_WHEN_SOLVED), idle >= patience)
    running = ~done & ~again & (status <= Status.MAX_ITER.value)
    stats = jax.tree.map(jnp.add, run.stats, answer.work._replace(outer_iterations=1))
    restart, running, memory = together((restart, running, memory), known=answer.memory)
    state, best = algorithm.restart(state, restart), best._replace(candidate=shown)
    carried = memory, stretch, model, stats, proposal, again, floor
    return Run(state, answer.candidate, report, best, status, running, *carried)


class _Taken(NamedTuple):
    y: Iterate
    answer: Answer
    value: Array | None
    length: Array
    whole: Array  # whether every variable went as far as the oracle said, or as it ever will


def _step(setting: Setting, run: Run) -> tuple[algorithm.State, _Taken]:
    """One step of Algorithm 1, with its oracle wrapped in backtracking."""
    objective, oracle = setting.problem.objective, setting.plan.oracle

    def gradient(y: Iterate, _: Tolerances) -> tuple[Array | None, Array]:
        if isinstance(objective, Quadratic):
            return None, y.gradient
        return objective.value_and_gradient(y.x)

    def subproblem(
        y: Iterate, local: tuple[Array | None, Array], limits: Tolerances, _: None
    ) -> tuple[Iterate, _Taken]:
        value, y = local[0], y._replace(gradient=local[1])
        answer = oracle.answer(setting, y, limits, run.candidate, run.memory)
        step = backtracking.following(setting, y, value, answer, run.report)
        usable = once((step.length > 0) & all_finite(*step.iterate, *step.candidate.multipliers))
        reached = select(usable, (step.candidate, step.iterate), (run.candidate, run.state.x))
        candidate, iterate = together(reached)
        answer = answer._replace(candidate=candidate, met=answer.met & usable)
        value = None if step.value is None else jnp.where(usable, step.value, jnp.nan)
        length = jnp.where(usable, step.length, 0)
        taken = _Taken(y, answer, value, length, (length == 1) & jnp.logical_not(step.on_the_way))
        return iterate, taken

    schedule = oracle.schedule(setting, run.stats.outer_iterations)
    state = algorithm.step(
        run.state, gradient, subproblem, momentum=setting.plan.momentum, schedule=schedule
    )
    return replace(state, oracle_state=None), state.oracle_state


def _ridge_force(setting: Setting, answer: Answer, y: Iterate) -> Array:
    """|ridge·(x - y)|, or NaN unless the step was exact.

    Where the Hessian is nearly singular it is at least what a weight too small to feel could leave.
    """
    curvature, _, scaling, _ = setting.geometry
    force = jnp.abs(answer.metric.factored_ridge(curvature.diagonal) * (answer.candidate.x - y.x))
    traits, rounding = setting.plan.oracle.traits, epsilon(force)
    if traits.least_weight:
        unfelt = traits.least_weight * rounding * scaling.cost / scaling.x
        is_flat = (setting.geometry.amplification > rounding**-0.5) & (curvature.diagonal > 0)
        force += jnp.where(is_flat, optimality.UNBALANCED_WEIGHT * unfelt, 0)
    return jnp.where(answer.met & traits.exact_steps, force, jnp.nan)


def _points_uphill(state: algorithm.State, y: Iterate, answer: Answer) -> Array:
    """O'Donoghue and Candès's gradient test, in the metric."""
    new, old = state.x, state.previous_x
    along_x = answer.metric.apply(y.x - new.x) * (new.x - old.x)
    along_slack = answer.sigma * (y.slack - new.slack) * (new.slack - old.slack)
    return jnp.add(*reductions([along_x, along_slack])) > 0
