"""What an objective that is not quadratic adds to the loop: a domain, and changing curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.vectors import all_finite, dot, epsilon
from spinjax._src.oracles.protocol import Geometry
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.curvature import Curvature, dense_curvature, diagonal_curvature
from spinjax._src.problem.objective import Objective
from spinjax._src.problem.scaling import equilibrate, natural_scaling
from spinjax._src.trees import count, loop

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


def measure(
    problem: Problem,
    squares: Operator,
    x: Array,
    visited: Array,
    dense: bool,
    lipschitz: Array | None,
) -> Geometry:
    """The curvature of f at x, and the units of its quadratic model there."""
    hessian = problem.objective.hessian(x)
    if dense:
        entries = jnp.nan_to_num(hessian.matrix(x.dtype), posinf=0, neginf=0)
        curvature = dense_curvature((entries + entries.T) / 2)
    elif lipschitz is None:
        curvature = diagonal_curvature(hessian, x)
        curvature = curvature._replace(
            bound=jnp.nan_to_num(curvature.bound, posinf=0),
            diagonal=jnp.nan_to_num(curvature.diagonal, posinf=0),
        )
    else:
        bound = jnp.full_like(x, lipschitz)
        curvature = Curvature(bound, jnp.zeros_like(lipschitz), bound, jnp.array(True))
    linear = problem.objective.gradient(x) - jnp.nan_to_num(hessian.apply(x), posinf=0, neginf=0)
    balance = equilibrate(curvature.diagonal, squares)
    scaling = natural_scaling(problem, balance, curvature.diagonal, linear, visited)
    return Geometry(curvature, linear, scaling)


class Step(NamedTuple):
    length: Array  # 0 if no length would do
    gradient: Array
    halvings: Array


def backtrack(
    objective: Objective, y: Array, value: Array, gradient: Array, target: Array, metric: Metric
) -> Step:
    """Halves the step from y to `target` until f is finite and under the model at its end.

    A step of length t obeys the descent lemma in the metric H/t, without a second subproblem.
    """
    move = target - y
    slope = dot(gradient, move)
    budget = dot(move, metric.apply(move)) * (1 if metric.lower is None else _NEWTON_ALLOWANCE)
    noise = 16 * epsilon(y)
    budget += noise * dot(jnp.abs(gradient), jnp.abs(move))

    def attempt(step: Step) -> Step:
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
        return Step(jnp.where(good, length, 0), new_gradient, step.halvings + 1)

    def proceed(step: Step) -> Array:
        return (step.length == 0) & (step.halvings < _MAX_HALVINGS) & jnp.isfinite(budget + value)

    return loop(proceed, attempt, Step(jnp.zeros_like(value), gradient, count()))
