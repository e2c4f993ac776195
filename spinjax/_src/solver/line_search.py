"""Finds how much of an oracle's step to take, if f is not quadratic."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import epsilon, reductions
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.slack_form import SlackForm
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count, select

_MAX_TRIALS = 80
# A search ends when the slope along the step has fallen to this share of what it was. So fine a
# search finds the narrow strips in which a robust loss has all its curvature.
_FLAT = 0.01
# In the Hessian's own metric, a step may meet half as much curvature again as the metric has. It
# still descends, and Newton's quadratic convergence is kept.
_NEWTON_ALLOWANCE = 1.5


class Point(NamedTuple):
    length: Array
    x: Array
    value: Array
    gradient: Array


class Search(NamedTuple):
    target: Array
    short: Point  # the farthest that is known to descend
    long: Array
    outside: Array  # whether f is not finite at `long`
    done: Array
    trials: Array  # -1 for the second try of the whole step


def search_along(
    problem: Problem, start: Point, goal: Array, inside: Array, metric: Metric
) -> Search:
    """Takes the whole step if f is under the model at its end, and else seeks f's minimum on it.

    A variable whose gradient is not finite at `goal` stops at `inside`, and has no say in the
    length. If it shortened the whole step, no other variable could converge until it had.
    """
    y, noise, form = start.x, 16 * epsilon(goal), SlackForm.of(problem)
    charge = form.value(form.apply(goal)) - form.value(form.apply(y))

    def attempt(search: Search) -> Search:
        target, short, long, outside, _, trials = search
        middle = jnp.sqrt(short.length) * jnp.sqrt(long)  # bisects the exponent
        length = jnp.where(trials <= 0, 1, jnp.where(short.length > 0, middle, long * long / 2))
        move = target - y
        x = jnp.where(length == 1, target, y + length * move)
        value, gradient = problem.objective.value_and_gradient(x)
        stops = ~jnp.isfinite(gradient) & (goal != inside) & (trials == 0)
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
        # Close to the domain's edge, the curvature would swamp that along it.
        halfway = outside & (bend < aim) & (length >= long / 2)
        flat = jnp.abs(bend - aim) <= _FLAT * aim
        finite = jnp.isfinite(value) & (peak < jnp.inf)
        done = finite & jnp.where(length == 1, whole, flat | halfway)
        falls = done | (finite & (bend < aim))
        hopeless = ~jnp.isfinite(descent + start.value) | (long - short.length <= epsilon(y) * long)
        narrowed = Search(
            target,
            select(falls, Point(length, x, value, gradient), short),
            jnp.where(falls, long, length),
            jnp.where(falls, outside, ~finite),
            done | hopeless,
            jnp.maximum(trials, 0) + 1,
        )
        # If that does not make f finite, the edge is not one of single variables.
        stopped = search._replace(target=jnp.where(stops, inside, goal), trials=count(-1))
        narrowed = narrowed._replace(target=jnp.where((trials < 0) & ~finite, goal, target))
        return select(stopping > 0, stopped, narrowed)

    no = jnp.array(False)
    first = Search(goal, start, jnp.ones_like(start.length), no, no, count())
    return loop(lambda search: ~search.done & (search.trials < _MAX_TRIALS), attempt, first)
