"""Keeps the steps inside the domain of f, and within what the metric knows of its curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import all_finite, dot, epsilon
from spinjax._src.oracles.protocol import Answer, Iterate
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.objective import Objective, Quadratic
from spinjax._src.trees import count, loop, select

_MAX_HALVINGS = 60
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


class _Step(NamedTuple):
    length: Array  # 0 if no length would do
    gradient: Array
    halvings: Array


def _backtrack(
    objective: Objective, y: Array, value: Array, gradient: Array, target: Array, metric: Metric
) -> _Step:
    """Halves the step from y to `target` until f is finite and under the model at its end.

    A step of length t obeys the descent lemma in the metric H/t, without a second subproblem.
    """
    move = target - y
    slope = dot(gradient, move)
    budget = dot(move, metric.apply(move)) * (1 if metric.is_diagonal else _NEWTON_ALLOWANCE)
    noise = 16 * epsilon(y)
    budget += noise * dot(jnp.abs(gradient), jnp.abs(move))

    def attempt(step: _Step) -> _Step:
        length = 0.5 ** step.halvings.astype(y.dtype)
        new_value, new_gradient = objective.value_and_gradient(
            jnp.where(length == 1, target, y + length * move)
        )
        bend = dot(new_gradient - gradient, move)
        rise = new_value - value - length * slope - noise * jnp.abs(value)
        # By convexity, half the budget for the gradient implies the test on the values, which
        # rounding can make fail near a solution.
        under = (bend <= budget) & ((rise <= length * budget / 2) | (bend <= budget / 2))
        good = under & all_finite(new_value, new_gradient)
        return _Step(jnp.where(good, length, 0), new_gradient, step.halvings + 1)

    def proceed(step: _Step) -> Array:
        return (step.length == 0) & (step.halvings < _MAX_HALVINGS) & jnp.isfinite(budget + value)

    return loop(proceed, attempt, _Step(jnp.zeros_like(value), gradient, count()))


def following(
    objective: Objective, y: Iterate, value: Array | None, answer: Answer, far: Array
) -> tuple[Iterate, Array]:
    """The next iterate, and a step length that is below 1 if the metric was too light.

    `value` is f(y). While `far` from a solution, a step says more of curvature than of rounding.
    """
    x, slack, metric = answer.candidate.x, answer.slack, answer.metric
    if not isinstance(objective, Quadratic):
        assert value is not None
        length, gradient, _ = _backtrack(objective, y.x, value, y.gradient, x, metric)
        short = Iterate(y.x + length * (x - y.x), y.slack + length * (slack - y.slack), gradient)
        return select(length == 1, Iterate(x, slack, gradient), short), length
    gradient, length = objective.gradient(x), jnp.ones_like(x[0])
    if metric.is_diagonal:
        # The bound on P is an estimate. A step that disproves it is kept, but doubles it.
        bend = dot(gradient - y.gradient, x - y.x) / dot(x - y.x, metric.apply(x - y.x))
        length = jnp.where((bend > 1.1) & far, length / 2, length)
    return Iterate(x, slack, gradient), length
