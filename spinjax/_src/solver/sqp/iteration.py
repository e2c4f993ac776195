"""The outer iteration for nonlinear constraints, and for an f that need not be convex.

Each step of Algorithm 1 has the constraints linearised at its iterate, which may be infeasible, and
the Lagrangian's Hessian, made convex, as its metric B:

    minimise    ∇f'd + ½ d'Bd + h(x + d)    subject to    lower ≤ c(x) + J d ≤ upper

h stands for the convex terms. Since the metric changes with every step, there is no momentum.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg import algorithm
from spinjax._src.linalg.vectors import (
    all_finite,
    by_precision,
    epsilon,
    largest,
    positive_or,
    reductions,
)
from spinjax._src.model import origin
from spinjax._src.model.canonical import ROWS, Problem, replaced
from spinjax._src.model.geometry import Geometry
from spinjax._src.model.optimality import row_allowance
from spinjax._src.oracles.protocol import Answer, Plan
from spinjax._src.oracles.subproblem import Iterate, Metric
from spinjax._src.solution import Status
from spinjax._src.solver import domain, iteration
from spinjax._src.solver.incumbent import Incumbent
from spinjax._src.solver.iteration import Move, Step
from spinjax._src.solver.setting import Setting
from spinjax._src.solver.smooth import LEAST_SHARE_OF_X0
from spinjax._src.solver.sqp import merit, subproblem
from spinjax._src.solver.sqp.linearisation import Linearisation
from spinjax._src.solver.sqp.subproblem import Subproblem, Trend
from spinjax._src.solver.state import Run, State
from spinjax._src.tracing.loops import updated_if
from spinjax._src.tracing.trees import count, select

# The first damping keeps a step without curvature to one natural unit. A full step divides it by
# a factor. A shortened one multiplies it by up to another, from and to these limits.
_FIRST_DAMPING, _DAMPING_DECREASE, _DAMPING_INCREASE = 1.0, 4.0, 16.0
_LEAST_RAISED_DAMPING, _MOST_DAMPING = 0.1, 1e4
# A step stalls if it leaves this share of the weighted violation.
_STALL_RATIO = 0.7
# The Hessian of one iterate stands for the next if x and z change by less than this share, in
# float64 and float32.
_AT_REST = 1e-3, 1e-2
# A ridge shortens a step from this share of the model's curvature.
_FELT = 1e-3
# A variable within this many negligible distances of a bound counts as lying on it.
_NEAR = 8.0
# A violation is real from this many times the tolerance of the scaled problem.
_REAL_VIOLATION = 10.0


class Model(NamedTuple):
    at: Linearisation
    subproblem: Subproblem
    trend: Trend
    penalties: Array  # of the merit function
    is_due: Array  # whether the next iteration needs a new subproblem


def _change(run: Run, step: Step) -> Array:
    """The share by which a step changed x and z; 1 if it was short or released a held row."""
    posed, answer = run.model.subproblem, step.answer
    x, slack, cost, *_ = posed.units.scaling
    old, new = (
        jnp.concatenate(candidate.multipliers) * jnp.concatenate(slack)
        for candidate in (run.candidate, answer.candidate)
    )
    motion, dual_motion, size, released = reductions(
        peaks=[step.dx / x, new - old, new, jnp.where(new == 0, old, 0)]
    )
    change = jnp.maximum(
        motion, dual_motion / (positive_or(posed.units.largest_slope, cost) + size)
    )
    is_plain = answer.met & (step.step_length == 1) & (released <= posed.weak * cost)
    return jnp.where(is_plain, change, jnp.maximum(change, 1))


def _damping(last: Array, step_length: Array) -> Array:
    factor = jnp.minimum(1 / step_length, _DAMPING_INCREASE)
    raised = factor * jnp.maximum(last, _LEAST_RAISED_DAMPING)
    return jnp.where(step_length == 1, last / _DAMPING_DECREASE, jnp.minimum(raised, _MOST_DAMPING))


def _prepared(problem: Problem, setting: Setting, state: State) -> tuple[Setting, Run]:
    """The next subproblem, with the run that starts it."""
    run, plan, (at, last, trend, _, is_due) = state.run, setting.plan, state.run.model
    x, multipliers, _ = run.candidate
    posed = updated_if(
        is_due, lambda: subproblem.following(problem, plan, at, multipliers, last, trend), last
    )
    setting = setting._replace(
        problem=posed.problem(problem, at).shifted(state.perturbation.shift),
        geometry=posed.geometry(problem, at),
    )
    if (soft := setting.problem.rows.soft) is not None:  # a weight may have fallen
        limit = jnp.where(soft.weight > 0, soft.weight, jnp.inf)
        multipliers = replaced(multipliers, ROWS, jnp.clip(multipliers[ROWS], -limit, limit))
    slack = setting.form.apply(x) if plan.oracle.traits.weighs_slack else x[:0]
    return setting, run._replace(
        apg=algorithm.init(Iterate(x, slack, at.gradient)),
        candidate=run.candidate._replace(multipliers=multipliers),
        model=run.model._replace(subproblem=posed),
    )


def _stepped(problem: Problem, setting: Setting, state: State) -> tuple[Step, Model]:
    run, (at, posed, trend, last_penalties, was_due) = state.run, state.run.model

    def move(y: Iterate, _: Array | None, answer: Answer, metric: Metric) -> Move:
        z = problem.of_functions(answer.candidate.multipliers[ROWS])
        penalties = merit.penalties(last_penalties, z, posed.units, posed.weights)
        negligible = domain.negligible_share(setting, z) * posed.units.scaling.x
        end = merit.searched(problem, at, answer, metric, penalties, posed.units, negligible)
        new = Linearisation.at(problem, end.x, posed.units.scaling.x)
        multipliers = answer.candidate.multipliers
        if problem.box is not None:
            at_end = new.of(problem), end.x, new.gradient, multipliers
            multipliers, _ = domain.held_at_the_edge(setting, *at_end, _NEAR * negligible)
        return Move(
            iterate=Iterate(end.x, y.slack, new.gradient),
            value=new.value,
            candidate=answer.candidate._replace(x=end.x, multipliers=multipliers),
            step_length=jnp.where(all_finite(new.J), end.step_length, 0),
            is_truncated=end.is_truncated,
            model=(new, penalties),
        )

    # Dependent rows would keep such multipliers, whose rounding hides the error in x.
    start = select(posed.conflicts, problem.zeros()[1], run.candidate.multipliers)
    step = iteration.stepped(
        setting,
        state._replace(run=run._replace(candidate=run.candidate._replace(multipliers=start))),
        lambda _: (at.value, at.gradient + posed.correction),
        move,
        has_new_model=was_due,
    )
    length = step.step_length
    new, penalties = select(length > 0, step.model, (at, last_penalties))
    # The path of an unfinished subproblem belongs to the present model.
    is_due = jnp.any(step.dx != 0) | step.answer.met | (length < 1)
    is_due |= not setting.plan.oracle.traits.has_path
    ends = problem.of_functions(problem.rows.ends)
    before, after = reductions([posed.weights.values * ends.violation(p.values) for p in (at, new)])
    trend = trend._replace(
        change=_change(run, step),
        damping=jnp.where(is_due, _damping(trend.damping, length), trend.damping),
        is_stalled=after > _STALL_RATIO * before,
        iteration=run.iterations + 1,
    )
    return step, Model(new, posed, trend, penalties, is_due)


def _is_held_back(setting: Setting, step: Step) -> Array:
    """Whether the oracle's ridge, and not the model, made the step as short as it was."""
    (hessian, ridge, _), (unit, _, cost, *_) = step.metric, setting.geometry.scaling
    of_the_ridge, of_the_model = reductions(
        peaks=[ridge * step.dx * unit, hessian.apply(step.dx) * unit]
    )
    return of_the_ridge > _FELT * of_the_model + origin.ROUNDING_ERRORS * epsilon(cost) * cost


def _checked(
    problem: Problem, setting: Setting, state: State, step: Step, error: Array
) -> Incumbent:
    """On the problem linearised at the new point, whose KKT conditions there are the user's.

    Among solutions, one with a smaller `error` ranks first: residuals hide it in their rounding.
    """
    (at, posed, trend, *_), candidate = state.run.model, step.answer.candidate
    here = setting._replace(problem=at.of(problem), geometry=posed.geometry(problem, at))
    is_at_rest = trend.change <= by_precision(at.x, *_AT_REST)
    refined = posed.refined(problem, at, candidate.multipliers)
    candidate = candidate._replace(multipliers=select(is_at_rest, refined, candidate.multipliers))
    constants = jnp.pad(jnp.abs(at.values), (problem.C.shape[0] - len(at.values), 0))
    new = iteration.checked(here.problem, here, state, step, (candidate, at.gradient), constants)
    report = new.report.unverified_if(~(is_at_rest & posed.is_convex) & ~state.has_ray)
    return new._replace(
        report=report._replace(backward_error=jnp.maximum(report.backward_error, error))
    )


def _ended_if_infeasible(problem: Problem, setting: Setting, state: State, new: Incumbent) -> State:
    """LOCALLY_INFEASIBLE, at a minimum of a weighted violation that is beyond the tolerance."""
    (at, posed, trend, *_), (tol, rtol, natural, *_) = state.run.model, setting.accuracy
    multipliers, (_, slack, cost, _, locality) = new.candidate.multipliers, posed.units.scaling
    z, ends = problem.of_functions((multipliers[ROWS], problem.rows.hard))
    scaled = _REAL_VIOLATION * (
        natural * posed.units.rows + origin.relative(natural, locality) * at.terms
    )
    allowed = jnp.minimum(row_allowance(tol, rtol, at.terms, locality), scaled)
    is_violated = (ends.violation(at.values) > allowed) & posed.weights.relaxes(z)
    is_infeasible = jnp.any(is_violated)
    is_infeasible &= posed.weights.is_dominant & (new.report.imbalance <= 1) & posed.is_convex
    is_infeasible &= trend.change <= by_precision(z, *_AT_REST)
    is_infeasible &= (state.status == Status.MAX_ITER.value) & ~state.incumbent.report.solved

    # A violated row counts even where its gradient vanishes, and with it its force.
    counts = [
        jnp.abs(part) * unit > posed.weak * cost
        for part, unit in zip(multipliers, slack, strict=True)
    ]
    counts[ROWS] |= jnp.pad(is_violated, (len(counts[ROWS]) - len(z), 0))
    counts[ROWS] &= problem.rows.is_hard
    parts = tuple(jnp.where(own, part, 0) for own, part in zip(counts, multipliers, strict=True))
    size = largest(problem.of_functions(parts[ROWS]))
    certificate = new.candidate._replace(multipliers=tuple(part / size for part in parts))
    return state._replace(
        status=jnp.where(is_infeasible, Status.LOCALLY_INFEASIBLE.value, state.status),
        incumbent=select(is_infeasible, new._replace(candidate=certificate), state.incumbent),
    )


@dataclass(frozen=True)
class SequentialIteration:
    problem: Problem
    plan: Plan

    has_local_model = True

    def first_point(self, starts: list[Array]) -> tuple[Array, Array]:
        problem = self.problem
        if problem.box is not None:  # a bound often marks the end of a domain
            starts = [jnp.clip(x, *problem.box.hard.ordered()) for x in starts]

        def is_inside(x: Array) -> Array:
            value, _ = problem.objective.value_and_gradient(x)
            return all_finite(value, problem.nonlinear.values(x))

        x, has_start = domain.entered(problem, starts, is_inside)
        return x, jnp.where(has_start, count(Status.MAX_ITER), count(Status.INVALID_DATA))

    def first_costs(self) -> None:
        return None

    def first_model(self, problem: Problem, x: Array, locality: Array) -> Model:
        one, blank = jnp.ones_like(x[0]), Subproblem.blank(problem, self.plan, x)
        trend = Trend(
            change=one,
            damping=_FIRST_DAMPING * one,
            is_stalled=jnp.array(False),
            least_sizes=LEAST_SHARE_OF_X0 * jnp.abs(x),
            iteration=count(),
        )
        at = Linearisation.at(problem, x, jnp.where(largest(x) > 0, largest(x), jnp.ones_like(x)))
        return Model(at, blank, trend, blank.weights.values, is_due=jnp.array(True))

    def subproblem(self, problem: Problem, model: Model) -> Problem:
        return model.subproblem.problem(problem, model.at)

    def geometry(self, problem: Problem, model: Model) -> Geometry:
        return model.subproblem.geometry(problem, model.at)

    def advance(self, problem: Problem, setting: Setting, state: State) -> State:
        setting, run = _prepared(problem, setting, state)
        step, model = _stepped(problem, setting, state._replace(run=run))
        state = state._replace(run=run._replace(model=model))
        # What is left of the error in x, if the steps go on shrinking as the last one did.
        change, last_change = model.trend.change, run.model.trend.change
        error = change * jnp.where(last_change < 1, jnp.fmin(change / last_change, 1), 1)
        new = _checked(problem, setting, state, step, error)
        # An incumbent that was judged in far larger units is no rival.
        best = state.incumbent.report
        best = best.unverified_if(origin.is_distant(new.report.locality, best.locality))
        state = state._replace(incumbent=state.incumbent._replace(report=best))
        linearised = self.subproblem(problem, run.model)
        state, verdict = iteration.reviewed(linearised, setting, state, step, new)

        # Residuals may grow for many steps on the way to a solution.
        is_moving = (change > by_precision(change, *_AT_REST)) & step.answer.met & ~state.is_solved
        progress = state.run.progress.noted_if(is_moving, run.iterations)
        state = state._replace(run=state.run._replace(progress=progress))
        # Where the Hessian is singular, residuals fall for ever and stay large beside their terms.
        goal = setting.accuracy.x * new.report.net_gradient / new.report.locality
        has_settled = error <= jnp.minimum(goal, setting.accuracy.x)
        has_settled |= best.solved & (change >= last_change)
        has_settled &= ~_is_held_back(setting, step)
        # The oracle's verdict of no progress does not count: the next subproblem is another one.
        is_exact = verdict.is_final & (
            state.incumbent.report.backward_error <= setting.backward_goal(new.report.net_gradient)
        )
        verdict = verdict._replace(is_final=is_exact | (has_settled & new.report.solved))
        if problem.functions is not None:
            state = _ended_if_infeasible(problem, setting, state, new)
        return iteration.concluded(setting, state, step, verdict)
