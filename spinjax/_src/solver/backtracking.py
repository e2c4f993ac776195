"""Keeps the steps inside the domain of f, and within what the metric knows of its curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import all_finite, by_precision, dot, epsilon, largest, reductions
from spinjax._src.oracles.protocol import Answer, Iterate, Setting
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.geometry import from_nearest_end
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.optimality import Report
from spinjax._src.problem.residuals import Candidate
from spinjax._src.problem.slack_form import SlackForm
from spinjax._src.trees import count, loop, select

_MAX_TRIALS = 80
# A search ends when the slope along the step has fallen to this share of what it was. So fine a
# search finds the narrow strips in which a robust loss has all its curvature.
_FLAT = 0.01
# A step keeps this share of its distance from the edge of the domain.
_KEPT = 0.01
# In rounding errors: the least distance from an edge at which the gradient varies smoothly; and
# for float64 and float32, the error of a step.
_RESOLVED, _STEP_ERROR = 8.0, (1000.0, 16.0)
# The KKT ratio above which an iterate is far from a solution.
_FAR = 100
# In the Hessian's own metric, a step may meet half as much curvature again as the metric has. It
# still descends, and Newton's quadratic convergence is kept.
_NEWTON_ALLOWANCE = 1.5


def enter_domain(problem: Problem, x0: Array) -> Array:
    """The first of x0, a point well inside the bounds and a positive one where f is finite."""
    lower, upper = (-jnp.inf, jnp.inf) if problem.box is None else problem.box.hard
    margin = jnp.minimum(1, (upper - lower) / 4)
    inside = [jnp.clip(x, lower + margin, upper - margin) for x in (x0, jnp.abs(x0) + 1)]
    choices = jnp.stack([x0, *inside])

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, all_finite(*problem.objective.value_and_gradient(choices[state[0]]))

    tried, _ = loop(lambda s: ~s[1] & (s[0] < len(choices)), attempt, (count(), jnp.array(False)))
    return choices[tried - 1]


class Step(NamedTuple):
    iterate: Iterate
    value: Array | None  # of f, unless that is quadratic
    candidate: Candidate
    length: Array  # below 1 if the metric was too light, and 0 if no length would do


class _Point(NamedTuple):
    length: Array
    x: Array
    value: Array
    gradient: Array


class _Search(NamedTuple):
    target: Array
    short: _Point  # the farthest that is known to descend
    long: Array
    outside: Array  # whether f is not finite at `long`
    done: Array
    trials: Array


def _search(problem: Problem, start: _Point, goal: Array, inside: Array, metric: Metric) -> _Search:
    """Takes the whole step if f is under the model at its end, and else seeks f's minimum on it.

    A variable whose gradient is not finite at `goal` stops at `inside`, and has no say in the
    length. If it shortened the whole step, no other variable could converge until it had.
    """
    y, noise, form = start.x, 16 * epsilon(goal), SlackForm.of(problem)
    charge = form.value(form.apply(goal)) - form.value(form.apply(y))

    def attempt(search: _Search) -> _Search:
        target, short, long, outside, _, trials = search
        middle = jnp.sqrt(short.length) * jnp.sqrt(long)  # bisects the exponent
        length = jnp.where(trials == 0, 1, jnp.where(short.length > 0, middle, long * long / 2))
        move = target - y
        x = jnp.where(length == 1, target, y + length * move)
        value, gradient = problem.objective.value_and_gradient(x)
        stops = ~jnp.isfinite(gradient) & (target != inside)
        slopes, bends = start.gradient * move, (gradient - start.gradient) * move
        descent, slope, bend, excused, stopping, peak = reductions(
            sums=[
                move * metric.apply(move) + noise * jnp.abs(slopes),
                slopes,
                jnp.where(target == goal, bends, 0),
                jnp.where(target == goal, 0, bends),
                stops.astype(y.dtype),
            ],
            peaks=[gradient],
        )
        # By convexity, half the budget for the gradient implies the test on the values, which
        # rounding can make fail near a solution.
        budget, aim = descent, descent / 2
        if not metric.is_diagonal:  # where a constraint ends the step, the slope is steeper
            aim = jnp.maximum(descent, -slope - charge)
            budget = _NEWTON_ALLOWANCE * aim
        rise = value - start.value - slope - excused - noise * jnp.abs(start.value)
        whole = (bend <= aim) | ((bend <= budget) & (rise <= budget / 2))
        at_the_edge = outside & (bend < aim) & (length > (1 - _KEPT) * long)
        flat = jnp.abs(bend - aim) <= _FLAT * aim
        finite = jnp.isfinite(value) & (peak < jnp.inf)
        done = finite & jnp.where(length == 1, whole, flat | at_the_edge)
        falls = done | (finite & (bend < aim))
        hopeless = ~jnp.isfinite(descent + start.value) | (long - short.length <= epsilon(y) * long)
        narrowed = _Search(
            target,
            select(falls, _Point(length, x, value, gradient), short),
            jnp.where(falls, long, length),
            jnp.where(falls, outside, ~finite),
            done | hopeless,
            trials + 1,
        )
        redirected = search._replace(target=jnp.where(stops, inside, target))
        return select((stopping > 0) & (trials == 0), redirected, narrowed)

    no = jnp.array(False)
    first = _Search(goal, start, jnp.ones_like(start.length), no, no, count())
    return loop(lambda search: ~search.done & (search.trials < _MAX_TRIALS), attempt, first)


def _for_any_function(
    setting: Setting, y: Iterate, value: Array, answer: Answer, last: Report
) -> Step:
    problem, (goal, multipliers, anchor), rounding = (
        setting.problem,
        answer.candidate,
        epsilon(value),
    )
    error, size = by_precision(goal, *_STEP_ERROR) * rounding, largest(y.x)
    miss = from_nearest_end(problem, goal)  # a step that all but reaches a bound was meant to
    goal -= jnp.where(abs(miss) < error * abs(goal - y.x) + rounding**2 * size / 2, miss, 0)

    # Variables so small that they can be made to carry the rounding of a row would upset its
    # multiplier. So they go on from stationary points only, any of which may serve as the solution.
    distance = jnp.abs(y.x - goal)
    negligible = jnp.maximum(error, jnp.minimum(setting.accuracy.x, rounding**0.5)) * size
    nearest = rounding * jnp.maximum(rounding * size, _RESOLVED * jnp.abs(goal))
    allowed = jnp.maximum(nearest, jnp.where(last.imbalance <= 1, 0, negligible))
    kept = jnp.maximum(_KEPT * distance, allowed)
    inside = jnp.where(kept < distance, goal + jnp.sign(y.x - goal) * kept, y.x)

    start = _Point(jnp.zeros_like(value), y.x, value, y.gradient)
    end = _search(problem, start, goal, inside, answer.metric)
    (length, x, value, gradient), stopped, slack = end.short, end.target != goal, answer.slack
    if slack.size:
        slack += setting.form.apply(end.target - goal)
        slack = jnp.where(length == 1, slack, y.slack + length * (slack - y.slack))
    if problem.box is not None:  # a bound bears what is left of the force on a variable so near it
        borne = -gradient - problem.C.adjoint(multipliers.rows)
        borne -= multipliers.penalty if anchor.size else 0
        near = jnp.abs(x - jnp.where(borne < 0, *problem.box.hard)) <= 2 * negligible
        near &= jnp.abs(borne - multipliers.box) > setting.accuracy.natural * jnp.abs(gradient)
        multipliers = multipliers._replace(box=jnp.where(near, borne, multipliers.box))
        stopped |= near
    on_the_way = jnp.any(stopped & (jnp.abs(from_nearest_end(problem, x)) > 2 * nearest))
    length = jnp.where(on_the_way, (1 - _KEPT) * length, length)
    return Step(Iterate(x, slack, gradient), value, Candidate(x, multipliers, anchor), length)


def following(
    setting: Setting, y: Iterate, value: Array | None, answer: Answer, last: Report
) -> Step:
    """The step from y, where f has this value, towards an oracle's answer."""
    objective, x, metric = setting.problem.objective, answer.candidate.x, answer.metric
    if not isinstance(objective, Quadratic):
        assert value is not None
        return _for_any_function(setting, y, value, answer, last)
    gradient, length = objective.gradient(x), jnp.ones_like(x[0])
    if metric.is_diagonal:
        # The bound on P is an estimate. A step that disproves it is kept, but doubles it. Near a
        # solution, a step says more of rounding than of curvature.
        bend = dot(gradient - y.gradient, x - y.x) / dot(x - y.x, metric.apply(x - y.x))
        length = jnp.where((bend > 1.1) & (last.kkt_ratio > _FAR), length / 2, length)
    return Step(Iterate(x, answer.slack, gradient), None, answer.candidate, length)
