"""Semismooth Newton with full steps, for a warm start in a dense metric.

With H close to the Hessian and Σ close to zero, x(z) is too sensitive to z to be computed from
it, and a line search on Ψ frees only one wrongly active row for each step. So x is carried beside
z, and every step is taken in full. What x then lacks of x(z) is the error Δ of Algorithm 1, and
is tested with ∇Ψ. Full steps end in two or three iterations near a solution, but can cycle far
from one: the caller then finds a better start.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import by_precision, largest
from spinjax._src.oracles.newton.system import LinearSolver, System
from spinjax._src.oracles.subproblem import DualPoint, Subproblem
from spinjax._src.trees import count, loop


class Scales(NamedTuple):
    """Natural sizes of the gradient and the slack, and the stiffness that relates z to s."""

    gradient: Array
    slack: Array
    stiffness: Array


class Outcome(NamedTuple):
    point: DualPoint
    subgradient: Array  # of g at point.s
    stationarity: Array
    error: Array  # the larger of Δ and ∇Ψ, in natural units
    newton_steps: Array
    cg_steps: Array


def _settle(subproblem: Subproblem, scales: Scales, x: Array, z: Array) -> Outcome:
    """Moves (Kx, z) onto the graph of ∂g, which decides the active rows, and measures it."""
    form, sigma, stiffness = subproblem.form, subproblem.sigma, scales.stiffness
    image = form.apply(x)
    argument = image + z / stiffness
    s, slope = form.prox(argument, 1 / stiffness)
    subgradient = stiffness * (argument - s)
    # On a row that stays active, z is already valid and is free of the rounding in Kx.
    subgradient = jnp.where((slope == 0) & (z * subgradient > 0), z, subgradient)

    total = subgradient + sigma * (s - subproblem.y_slack)
    stationarity = subproblem.metric.apply(x - subproblem.y) + subproblem.gradient
    stationarity += form.adjoint(total)
    # The slope that the proximal map has at the same point of the graph when its metric is Σ.
    slope = sigma * slope / (stiffness * (1 - slope) + sigma * slope)
    point = DualPoint(total, x, x, jnp.ones_like(x), s, slope, s - image)
    error = largest(point.residual / scales.slack, stationarity / scales.gradient)
    return Outcome(point, subgradient, stationarity, error, count(), count())


def solve(
    subproblem: Subproblem,
    start: tuple[Array, Array],
    scales: Scales,
    damping: Array,
    linear_solver: LinearSolver,
    tolerance: Array,
    limit: Array,
) -> Outcome:
    """Steps from `start` = (x, z), at least once, until the error is within `tolerance`."""

    def proceed(state: Outcome) -> Array:
        unfinished = (state.error > tolerance) | (state.newton_steps == 0)
        return unfinished & jnp.isfinite(state.error) & (state.newton_steps < limit)

    def step(state: Outcome) -> Outcome:
        point = state.point
        system = System(subproblem, point, damping, state.stationarity)
        direction = linear_solver(system, by_precision(damping, 1e-10, 1e-5))
        s = point.s + point.s_slope / subproblem.sigma * direction.z
        subgradient = point.z + direction.z - subproblem.sigma * (s - subproblem.y_slack)
        return _settle(subproblem, scales, point.x + direction.x, subgradient)._replace(
            newton_steps=state.newton_steps + 1, cg_steps=state.cg_steps + direction.cg_steps
        )

    end = loop(proceed, step, _settle(subproblem, scales, *start))
    return end._replace(error=jnp.where(end.newton_steps > 0, end.error, jnp.inf))
