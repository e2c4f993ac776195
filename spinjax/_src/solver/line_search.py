"""Finds how much of an oracle's step d to take, if f is not quadratic.

Along the step, let c(t) = ⟨∇f(y + t·d) - ∇f(y), d⟩, which grows with t if f is convex. The metric M
predicts c(1) = d'Md. The full step is taken if f lies under that model at its end. Otherwise the
search bisects for the t at which c(t) equals the predicted descent, which is the minimum along d.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import epsilon, reductions
from spinjax._src.model.canonical import Problem
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count, select

_MAX_TRIALS = 80
# A search ends when the slope along the step has fallen to this share of what it was, as in Wolfe's
# curvature condition. So fine a search finds the strips in which a robust loss has its curvature.
_CURVATURE_TOLERANCE = 0.01
# In the Hessian's own metric, a step may meet half as much curvature again as the metric has. It
# still descends, and Newton's quadratic convergence is kept.
_NEWTON_ALLOWANCE = 1.5


class Point(NamedTuple):
    step_length: Array
    x: Array
    value: Array
    gradient: Array


class Search(NamedTuple):
    target: Array  # y + d
    lower: Point  # the farthest that is known to descend
    upper: Array  # the least step length that is known not to
    is_done: Array
    trials: Array  # -1 for the second try of the full step


def search_along(
    problem: Problem, start: Point, goal: Array, inside: Array, metric: Metric
) -> Search:
    """Searches from `start` towards `goal`.

    A variable whose gradient is not finite at `goal` stops at `inside`, and has no say in the
    length. If it shortened the whole step, no other variable could converge until it had.
    """
    y, noise, form = start.x, 16 * epsilon(goal), SlackForm.of(problem)
    penalty_change = form.value(form.apply(goal)) - form.value(form.apply(y))

    def attempt(search: Search) -> Search:
        target, lower, upper, _, trials = search
        middle = jnp.sqrt(lower.step_length) * jnp.sqrt(upper)  # bisects the exponent
        t = jnp.where(trials <= 0, 1, jnp.where(lower.step_length > 0, middle, upper * upper / 2))
        d = target - y
        x = jnp.where(t == 1, target, y + t * d)
        value, gradient = problem.objective.value_and_gradient(x)
        stops = ~jnp.isfinite(gradient) & (goal != inside) & (trials == 0)
        slopes, curvatures = start.gradient * d, (gradient - start.gradient) * d
        predicted, slope, curvature, of_stopped, stopping, peak = reductions(
            sums=[
                d * metric.apply(d) + noise * jnp.abs(slopes),
                slopes,
                jnp.where(target == goal, curvatures, 0),
                jnp.where(target == goal, 0, curvatures),
                stops.astype(y.dtype),
            ],
            peaks=[gradient],
        )
        # The descent lemma asks f(y + d) - f(y) - ∇f'd ≤ most/2. By convexity c(1) ≤ most/2 implies
        # that, and needs no difference of values, which rounding spoils near a solution.
        most, descent = predicted, predicted / 2
        if not metric.is_diagonal:  # where a constraint ends the step, the slope is steeper
            descent = jnp.maximum(predicted, -slope - penalty_change)
            most = _NEWTON_ALLOWANCE * descent
        remainder = value - start.value - slope - of_stopped - noise * jnp.abs(start.value)
        is_under_model = (curvature <= descent) | ((curvature <= most) & (remainder <= most / 2))
        is_stationary = jnp.abs(curvature - descent) <= _CURVATURE_TOLERANCE * descent
        is_finite = jnp.isfinite(value) & (peak < jnp.inf)
        accepts = is_finite & jnp.where(t == 1, is_under_model, is_stationary)
        descends = accepts | (is_finite & (curvature < descent))
        fails = ~jnp.isfinite(predicted + start.value)
        fails |= upper - lower.step_length <= epsilon(y) * upper
        narrowed = Search(
            # If stopping some variables does not make f finite, the edge is not one of variables.
            target=jnp.where((trials < 0) & ~is_finite, goal, target),
            lower=select(descends, Point(t, x, value, gradient), lower),
            upper=jnp.where(descends, upper, t),
            is_done=accepts | fails,
            trials=jnp.maximum(trials, 0) + 1,
        )
        stopped = search._replace(target=jnp.where(stops, inside, goal), trials=count(-1))
        return select(stopping > 0, stopped, narrowed)

    no = jnp.array(False)
    first = Search(goal, start, jnp.ones_like(start.step_length), no, count())
    return loop(lambda search: ~search.is_done & (search.trials < _MAX_TRIALS), attempt, first)
