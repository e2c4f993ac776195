"""Semismooth Newton with full steps, for a good start in the Hessian's metric.

With H close to the Hessian and Σ close to zero, x(z) is too sensitive to z to be computed from
it, and a line search on Ψ frees only one wrongly active row for each step. So x is carried beside
z, and every step is taken in full. What x then lacks of x(z) is the error Δ of Algorithm 1. Full
steps end in two or three iterations near a solution, but can cycle far from one: the caller then
finds a better start.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import Tolerances
from spinjax._src.linalg.refinement import minimal_residual
from spinjax._src.linalg.saddle import Saddle
from spinjax._src.linalg.vectors import by_precision, positive_or, reductions
from spinjax._src.oracles import criterion
from spinjax._src.oracles.newton.system import Direction, System, factored
from spinjax._src.oracles.subproblem import DualPoint, Subproblem
from spinjax._src.problem.scaling import Scaling
from spinjax._src.tracing.loops import loop, repeat, when
from spinjax._src.tracing.trees import count

# In natural units, for float64 and float32. Its product with the ridge must not fall below
# rounding.
_DAMPING = 1e-7, 1e-4
# A step nearly keeps a row that it changes by this share of its length.
_NEARLY_KEPT, _RAY_REFINEMENTS = 1e-3, 6


class Outcome(NamedTuple):
    point: DualPoint
    subgradient: Array  # of g at point.s
    stationarity: Array
    met: Array
    finite: Array
    newton_steps: Array
    cg_steps: Array


def by_refined_factor(
    saddle: Saddle, ridge: Array, scaling: Scaling, thorough: Array, system: System
) -> Direction:
    """Solves the system without its damping, from a factor that has the damping and `ridge`.

    One refinement does that if all is well conditioned. If `thorough`, a Krylov method goes on.
    """
    subproblem, point, _, stationarity = system
    assert stationarity is not None
    form, n, solve = subproblem.form, len(point.x), factored(system, saddle, ridge)
    unit, compliance = form.pack(scaling.slack), point.s_slope / subproblem.sigma
    unknowns = jnp.concatenate([scaling.x, scaling.cost / unit])
    equations = jnp.concatenate([scaling.cost / scaling.x, unit + compliance * unknowns[n:]])

    def matrix(scaled: Array) -> Array:
        dx, dz = jnp.split(scaled * unknowns, [n])
        top, bottom = subproblem.metric.apply(dx) + form.adjoint(dz), form.apply(dx)
        return jnp.concatenate([top, bottom - compliance * dz]) / equations

    def precondition(scaled: Array) -> Array:
        return jnp.concatenate(solve(*jnp.split(scaled * equations, [n]))) / unknowns

    side = jnp.concatenate([-stationarity, point.residual]) / equations
    size = positive_or(reductions(peaks=[side])[0], 1)
    side /= size
    step = repeat(2, lambda _, step: step + precondition(side - matrix(step)), jnp.zeros_like(side))

    def search(step: Array) -> Array:
        found, usable = minimal_residual(matrix, precondition, side, step)
        return jnp.where(usable, found, step)

    dx, dz = jnp.split(when(thorough, search, step) * size * unknowns, [n])
    return Direction(dx, dz, count())


def ray(
    subproblem: Subproblem, saddle: Saddle, ridge: Array, scaling: Scaling, step: Array
) -> Array:
    """The part of `step` that is flat, and keeps the rows that it nearly keeps."""
    form, unit = subproblem.form, subproblem.form.pack(scaling.slack)
    image, (lower, upper) = form.apply(step), form.pieces.hard
    near = _NEARLY_KEPT * reductions(peaks=[step / scaling.x])[0] * unit
    kept = ((image > -near) & (upper < jnp.inf)) | ((image < near) & (lower > -jnp.inf))
    weights = jnp.where(kept, scaling.cost / unit / unit / by_precision(unit, *_DAMPING), 0)
    factor = form.factor(saddle, ridge, weights)

    def refine(_: Array, step: Array) -> Array:
        bend = subproblem.metric.hessian.apply(step)
        return step - factor.solve(bend, weights * form.apply(step))[0]

    return repeat(_RAY_REFINEMENTS, refine, step)


def solve(
    subproblem: Subproblem,
    start: tuple[Array, Array],
    scaling: Scaling,
    linear_solver: Callable[[System], Direction],
    limits: Tolerances,
    most_steps: Array,
) -> Outcome:
    """Steps from `start` = (x, z), at least once, until the criterion holds."""
    form, sigma = subproblem.form, subproblem.sigma
    unit = form.pack(scaling.slack)
    stiffness = scaling.cost / unit / unit

    def settle(x: Array, z: Array, newton_steps: Array, cg_steps: Array) -> Outcome:
        """Moves (Kx, z) onto the graph of ∂g, which decides the active rows, and measures it."""
        image = form.apply(x)
        argument = image + z / stiffness
        s, slope = form.prox(argument, 1 / stiffness)
        subgradient = stiffness * (argument - s)
        # On a row that stays active, z is already valid and is free of the rounding in Kx.
        subgradient = jnp.where((slope == 0) & (z * jnp.sign(subgradient) > 0), z, subgradient)
        total = subgradient + sigma * (s - subproblem.y_slack)
        stationarity = subproblem.metric.apply(x - subproblem.y) + subproblem.gradient
        stationarity += form.adjoint(total)
        # The slope that the proximal map has at the same point of the graph when its metric is Σ.
        slope = sigma * slope / (stiffness * (1 - slope) + sigma * slope)
        point = DualPoint(total, x, x, jnp.ones_like(x), s, slope, s - image)
        delta, residual, force, extent = reductions(
            peaks=[
                stationarity * scaling.x / scaling.cost,
                point.residual / unit,
                total * unit / scaling.cost,
                x / scaling.x,
            ]
        )
        # Rounding grows with the sizes of x and z, and no step can take it out.
        noise = by_precision(x, 1e-15, 1e-6)
        delta, residual = delta - noise * (force + extent), residual - noise * extent
        met = criterion.holds(limits, delta, residual, force) & (newton_steps > 0)
        finite = jnp.isfinite(delta + residual)
        return Outcome(point, subgradient, stationarity, met, finite, newton_steps, cg_steps)

    def step(state: Outcome) -> Outcome:
        point, damping = state.point, by_precision(unit, *_DAMPING) / stiffness
        direction = linear_solver(System(subproblem, point, damping, state.stationarity))
        s = point.s + point.s_slope / sigma * direction.z
        subgradient = point.z + direction.z - sigma * (s - subproblem.y_slack)
        steps = state.newton_steps + 1, state.cg_steps + direction.cg_steps
        return settle(point.x + direction.x, subgradient, *steps)

    def proceed(state: Outcome) -> Array:
        return ~state.met & state.finite & (state.newton_steps < most_steps)

    return loop(proceed, step, settle(*start, count(), count()))
