"""The stages that all outer iterations share, in the order that they run.

stepped     steps 1 to 4 of Algorithm 1, with the oracle as its subproblem solver
checked     the KKT check, on the user's data
reviewed    the incumbent; certificates after a stall; the controller's remedy
concluded   the restart of the momentum, and the controller's next action
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.apg import algorithm
from spinjax._src.apg.schedules import Tolerances
from spinjax._src.linalg.operators import Diagonal
from spinjax._src.linalg.vectors import all_finite, epsilon, reductions
from spinjax._src.model import optimality, origin
from spinjax._src.model.canonical import Problem
from spinjax._src.model.geometry import Geometry
from spinjax._src.model.residuals import Candidate, Trial
from spinjax._src.model.scaling import Scaling
from spinjax._src.oracles.protocol import Action, Answer, Ending, Orders, Ridges
from spinjax._src.oracles.subproblem import Iterate, Metric
from spinjax._src.solution import Status
from spinjax._src.solver import controller, correction, cost_floor, incumbent
from spinjax._src.solver.controller import STALLED, Feedback, Standing
from spinjax._src.solver.diagnosis import Diagnosis, diagnosed
from spinjax._src.solver.incumbent import Incumbent
from spinjax._src.solver.perturbation import worthwhile_share
from spinjax._src.solver.setting import Setting
from spinjax._src.solver.state import Run, State
from spinjax._src.solver.units import Units
from spinjax._src.tracing.kernels import once, together
from spinjax._src.tracing.loops import when
from spinjax._src.tracing.trees import count, select

# Certificates are looked for after a stall. In the diagonal metric, whose iterations are many and
# cheap, that is only this often.
_CERTIFICATE_PERIOD = 10
# An iteration makes no progress if it leaves this share of the merit,
_NO_PROGRESS_MERIT_RATIO = 0.9
# changes x by less than this share,
_NO_PROGRESS_STEP = 1e-3
# and lowers the value by fewer than this many rounding errors.
_NO_PROGRESS_DECREASE = 16
# The backward error from which Newton corrections are tried.
_NEAR = 1e-2
# On a QP's active rows, MINRES outruns the diagonal metric. It gets one try from this KKT ratio.
_EARLY = 1e3


class Move(NamedTuple):
    """Where the way from y towards an oracle's answer ends."""

    iterate: Iterate
    value: Array | None  # of f, unless that is quadratic
    candidate: Candidate
    step_length: Array  # below 1 if the metric was too light, and 0 if no length would do
    is_truncated: Array | bool = False  # whether some variable stopped short of the domain's edge
    model: Any = None  # what else the iteration has learnt there


class Step(NamedTuple):
    apg: algorithm.State  # after the step
    y: Iterate
    answer: Answer  # with the candidate at which the move ended
    metric: Metric
    units: Units  # in which the oracle worked
    ridges: Ridges
    value: Array | None
    step_length: Array
    is_full: Array  # whether every variable went as far as the oracle said, or as it ever will
    model: Any  # of the move, even if that was not taken

    @property
    def dx(self) -> Array:
        return self.apg.x.x - self.apg.previous_x.x


class Verdict(NamedTuple):
    """What an iteration achieved, and what is to follow it."""

    merit_ratio: Array  # of its candidate to the one before
    decrease: Array  # of the value
    remedy: Array  # the action, unless the run ends
    restart: Array  # whether to drop the momentum
    is_final: Array  # whether the incumbent, if it is a solution, is as exact as it will get
    is_perturbed: Array  # whether the data have a new perturbation


def backtracked(geometry: Geometry, run: Run) -> Geometry:
    """With the run's factor on a diagonal bound of the Hessian, which is only an estimate."""
    if not isinstance(bound := geometry.curvature.bound, Diagonal):
        return geometry
    bound = Diagonal(run.lipschitz_factor * bound.entries)
    return geometry._replace(curvature=geometry.curvature._replace(bound=bound))


def _answered(
    setting: Setting, state: State, y: Iterate, orders: Orders
) -> tuple[Answer, Metric, Units, Ridges]:
    run, plan, units = state.run, setting.plan, Units.of(setting, setting.geometry.scaling)
    if run.units is not None:
        units = once(select(run.iterations > 0, run.units, units))
    scaled = units.subproblem(setting, y, run.candidate)
    ridges = plan.oracle.ridges(scaled, plan)
    weight = run.control.proximal_weight(ridges)
    ridge = scaled.shift + weight
    if setting.is_separable and not plan.hessian_metric:  # one proximal step is then the solution
        ridge = jnp.where(setting.geometry.curvature.diagonal > 0, 0, ridge)
    scaled = scaled._replace(metric=scaled.metric._replace(ridge=ridge), proximal_weight=weight)
    answer = plan.oracle.answer(scaled, plan, orders, run.memory)
    return units.answer(setting, answer), units.metric(setting, scaled.metric), units, ridges


def stepped(
    setting: Setting,
    state: State,
    value_and_gradient: Callable[[Iterate], tuple[Array | None, Array]],
    move: Callable[[Iterate, Array | None, Answer, Metric], Move],
    has_new_model: Array | bool = False,
) -> Step:
    """One step of Algorithm 1. `move(y, f(y), answer, metric)` may shorten it.

    A step that is not finite is not taken, and counts as a failure of the oracle.
    """
    run, oracle = state.run, setting.plan.oracle

    def subproblem(
        y: Iterate, at_y: tuple[Array | None, Array], limits: Tolerances, _: None
    ) -> tuple[Iterate, Step]:
        y, past = y._replace(gradient=at_y[1]), (run.control.failures, run.was_stalled)
        orders = Orders(state.action, limits, state.is_warm, has_new_model, *past)
        answer, metric, units, ridges = _answered(setting, state, y, orders)
        end = move(y, at_y[0], answer, metric)
        is_taken = once(
            (end.step_length > 0) & all_finite(*end.iterate, *end.candidate.multipliers)
        )
        reached = select(is_taken, (end.candidate, end.iterate), (run.candidate, run.apg.x))
        candidate, iterate = together(reached)
        step_length = jnp.where(is_taken, end.step_length, 0)
        ending = jnp.where(answer.met & ~is_taken, Ending.UNFINISHED.value, answer.ending)
        return iterate, Step(
            apg=run.apg,
            y=y,
            answer=answer._replace(candidate=candidate, ending=ending),
            metric=metric,
            units=units,
            ridges=ridges,
            value=None if end.value is None else jnp.where(is_taken, end.value, jnp.nan),
            step_length=step_length,
            is_full=(step_length == 1) & jnp.logical_not(end.is_truncated),
            model=end.model,
        )

    after = algorithm.step(
        run.apg,
        lambda y, _: value_and_gradient(y),
        subproblem,
        momentum=setting.plan.momentum,
        schedule=oracle.schedule(setting.accuracy, run.iterations),
    )
    return after.oracle_state._replace(apg=replace(after, oracle_state=None))


def _is_corrected(setting: Setting, run: Run) -> Array:
    """Whether the run's last candidate was near enough to a solution for Newton corrections."""
    if setting.plan.hessian_metric:  # where they cost no more than the oracle's own steps
        return run.report.solved | (run.report.backward_error <= _NEAR)
    is_early = setting.has_exact_model and not setting.problem.coupled
    return run.report.kkt_ratio <= jnp.where(is_early & ~run.was_corrected, _EARLY, 1)


def corrected(problem: Problem, setting: Setting, run: Run, found: Candidate) -> Candidate:
    is_due = _is_corrected(setting, run)
    return when(is_due, lambda found: correction.corrected(problem, setting, found), found)


def _proximal_term(setting: Setting, step: Step) -> Array:
    """|ridge·(x - y)|, which is all that an exact step leaves of stationarity; else NaN.

    Where the Hessian is nearly singular it is at least what a weight too small to feel could leave.
    """
    (curvature, _, scaling, _), answer = setting.geometry, step.answer
    ridge = step.metric.factored_ridge(curvature.diagonal)
    term = jnp.abs(ridge * (answer.candidate.x - step.y.x))
    traits, rounding = setting.plan.oracle.traits, epsilon(term)
    if traits.least_weight:
        least_weight = traits.least_weight * rounding * scaling.cost / scaling.x
        is_flat = (setting.geometry.amplification > rounding**-0.5) & (curvature.diagonal > 0)
        term += jnp.where(is_flat, optimality.UNBALANCED_WEIGHT * least_weight, 0)
    return jnp.where(answer.met & traits.exact_steps, term, jnp.nan)


def checked(
    problem: Problem,
    setting: Setting,
    state: State,
    step: Step,
    at: tuple[Candidate, Array],
    constants: Array | None = None,
) -> Incumbent:
    """The check of a candidate, which is given with ∇f at its x. See `Trial.constants`."""
    trial = Trial(
        candidate=at[0],
        value=step.value,
        gradient=at[1],
        step=step.dx,
        shift=state.perturbation.shift,
        cost_floor=state.run.cost_floor,
        proximal_term=_proximal_term(setting, step) if setting.resolves_weights else None,
        constants=constants,
    )
    report, scaling = optimality.check(problem, trial, setting.geometry, setting.accuracy)
    is_distant = origin.is_distant(report.locality, scaling.locality)
    return Incumbent(at[0], report.unverified_if(is_distant), scaling)


def _points_uphill(step: Step) -> Array:
    """O'Donoghue and Candès's test for a restart: ⟨y - xᵏ⁺¹, xᵏ⁺¹ - xᵏ⟩ > 0, in the metric."""
    y, new, old = step.y, step.apg.x, step.apg.previous_x
    along_x = step.metric.apply(y.x - new.x) * (new.x - old.x)
    along_slack = step.answer.sigma * (y.slack - new.slack) * (new.slack - old.slack)
    return jnp.add(*reductions([along_x, along_slack])) > 0


def _feedback(run: Run, report: optimality.Report) -> tuple[Feedback, Array]:
    """How the step fared, and by how much it lowered the value."""
    before = run.report
    merit_ratio = jnp.nan_to_num(report.merit / before.merit, nan=1.0)
    decrease = jnp.nan_to_num(before.value - report.value, posinf=0)
    no_progress = (merit_ratio > _NO_PROGRESS_MERIT_RATIO) & (report.motion < _NO_PROGRESS_STEP)
    no_progress &= ~(report.kkt_ratio < STALLED * before.kkt_ratio)
    no_progress &= decrease <= _NO_PROGRESS_DECREASE * epsilon(decrease) * jnp.abs(report.value)
    return Feedback(merit_ratio, report.scaled_dual, no_progress), decrease


def _has_stalled(setting: Setting, run: Run, step: Step, report: optimality.Report) -> Array:
    """Whether it left most of a residual, as on a problem without a solution."""
    is_left = ~(report.merit < STALLED * run.report.merit) | (
        report.dual > STALLED * run.report.dual
    )
    is_due = setting.plan.hessian_metric | (run.iterations % _CERTIFICATE_PERIOD == 0)
    return ~step.answer.met | (is_left & is_due)


def _in_new_units(setting: Setting, run: Run, step: Step, checked: Scaling, action: Array) -> Run:
    """A new path takes its units from the iterate.

    With cones every answer takes the check's, but a diverging path needs its own for a certificate.
    """
    is_new = action == Action.NEW_PATH.value
    if not setting.problem.cones:
        of_the_data = Units.of(setting, setting.geometry.scaling)
        resized = of_the_data.resized(setting, run.candidate, run.apg.x.gradient)
        return run._replace(units=select(is_new, resized, step.units))
    is_due = (step.answer.ending != Ending.DIVERGING.value) | is_new
    units, form = select(is_due, Units.of(setting, checked), step.units), setting.form
    x, slack, cost = jax.tree.map(jnp.divide, step.units, units)
    memory = setting.plan.oracle.rescaled(run.memory, form, x, form.pack(slack), cost)
    return run._replace(units=units, memory=memory)


def _with_incumbent(setting: Setting, state: State, step: Step, new: Incumbent) -> State:
    run = state.run
    best, progress = incumbent.updated(state.incumbent, new, run.progress, run.iterations)
    state = state._replace(incumbent=best, run=run._replace(progress=progress))
    if setting.resolves_weights:  # a slide along a flat valley lowers no residual until it ends
        slides = step.answer.met & (new.report.drift > 1) & ~state.is_solved
        state = state._replace(run=run._replace(progress=progress.noted_if(slides, run.iterations)))
    return state


def reviewed(
    problem: Problem, setting: Setting, state: State, step: Step, new: Incumbent
) -> tuple[State, Verdict]:
    """Takes the step and its checked candidate into the state."""
    (feedback, decrease), was_solved = _feedback(state.run, new.report), state.is_solved
    assert new.scaling is not None
    has_stalled = _has_stalled(setting, state.run, step, new.report)
    state = _with_incumbent(setting, state, step, new)
    run, best, answer = state.run, state.incumbent, step.answer

    has_wide_costs = new.report.solved & (new.report.inflation * worthwhile_share(decrease) > 1)
    is_distant = origin.is_distant(new.report.locality, new.scaling.locality)
    diagnosis = when(
        (has_stalled | has_wide_costs | is_distant) & state.is_running,
        lambda known: diagnosed(
            problem, setting, run.candidate, answer, new.report.locality, known
        ),
        Diagnosis(
            status=jnp.where(state.is_solved, count(Status.SOLVED), count(Status.MAX_ITER)),
            multipliers=best.candidate.multipliers,
            ray=state.ray,
            perturbation=state.perturbation,
            is_perturbed=jnp.array(False),
        ),
    )

    action, control, is_exhausted = controller.remedied(
        setting, run.control, step.ridges, answer, feedback
    )
    restart = (action != Action.CONTINUE.value) | ~step.is_full
    if setting.plan.restart:
        restart |= _points_uphill(step)
    was_shortened = (step.step_length > 0) & (step.step_length < 1)
    state = state._replace(
        status=diagnosis.status,
        run=run._replace(
            apg=step.apg,
            candidate=answer.candidate,
            report=new.report,
            memory=answer.memory,
            control=control,
            was_stalled=has_stalled,
            lipschitz_factor=jnp.where(was_shortened, 2, 1) * run.lipschitz_factor,
        ),
        incumbent=best._replace(
            candidate=best.candidate._replace(multipliers=diagnosis.multipliers)
        ),
        perturbation=diagnosis.perturbation,
        ray=diagnosis.ray,
        stats=jax.tree.map(jnp.add, state.stats, answer.work._replace(outer_iterations=1)),
    )
    if run.units is not None:
        state = state._replace(run=_in_new_units(setting, state.run, step, new.scaling, action))
    goal = setting.backward_goal(best.report.net_gradient)
    is_final = (best.report.backward_error <= goal) | is_exhausted
    if setting.needs_corrections:  # which follow the first solution at the latest
        is_corrected = _is_corrected(setting, run)
        is_final &= was_solved | is_corrected
        state = state._replace(
            run=state.run._replace(was_corrected=run.was_corrected | is_corrected)
        )
    if run.cost_floor is not None:
        state, is_resolved = cost_floor.lowered(setting, state, new.scaling)
        is_final &= is_resolved
    return state, Verdict(
        feedback.merit_ratio, decrease, action, restart, is_final, diagnosis.is_perturbed
    )


def concluded(setting: Setting, state: State, step: Step, verdict: Verdict) -> State:
    """The state for the next pass."""
    run, traits, restart = state.run, setting.plan.oracle.traits, verdict.restart
    finds_ray = (state.status == Status.UNBOUNDED.value) & ~state.has_ray
    standing = Standing(
        status=state.status,
        is_renewed=finds_ray | verdict.is_perturbed,
        is_solved=state.is_solved,
        is_final=verdict.is_final,
        iterations=run.iterations,
        last_progress=run.progress.iteration,
    )
    action = controller.decided(standing, traits.patience, verdict.remedy)
    if traits.exact_steps:  # momentum would only spoil fast convergence, or follow the path's leap
        restart |= (verdict.merit_ratio <= controller.SLOW) | (
            step.answer.ending != Ending.MET.value
        )
    restart, action, has_ray, iterations, control = together(
        (restart, action, state.has_ray | finds_ray, run.iterations + 1, run.control)
    )
    run = run._replace(
        apg=algorithm.restart(run.apg, restart), iterations=iterations, control=control
    )
    perturbation = state.perturbation.for_a_bounded_objective(has_ray)
    return state._replace(action=action, run=run, perturbation=perturbation, has_ray=has_ray)
