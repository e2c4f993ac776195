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
import numpy as np
from jax import Array

from spinjax._src.apg.schedules import Tolerances
from spinjax._src.linalg.bases import Basis
from spinjax._src.linalg.refinement import minimal_residual
from spinjax._src.linalg.saddle import Saddle
from spinjax._src.linalg.vectors import by_precision, positive_or, reductions
from spinjax._src.oracles import criterion
from spinjax._src.oracles.newton.system import Direction, System, factored, rotated
from spinjax._src.oracles.subproblem import DualPoint, Subproblem
from spinjax._src.problem.scaling import Scaling
from spinjax._src.tracing.loops import loop, repeat, when
from spinjax._src.tracing.trees import count, select

# In natural units, for float64 and float32. Its product with the ridge must not fall below
# rounding.
_DAMPING = 1e-7, 1e-4
# With cones: after this many steps each must lower the error; and a fast one leaves this share.
_TRIAL_STEPS, _CONVERGING = 4, 0.1


class Outcome(NamedTuple):
    point: DualPoint
    bases: tuple[Basis, ...]  # of the point's slopes
    subgradient: Array  # of g at point.s
    stationarity: Array
    met: Array
    error: Array  # the larger of Δ and the residual, beyond their rounding
    least: Array  # of the earlier steps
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
    if form.cones:  # no step is exact there, so the next one does the refining
        step = precondition(side)
    else:
        step = repeat(2, lambda _, u: u + precondition(side - matrix(u)), jnp.zeros_like(side))

    def search(step: Array) -> Array:
        found, usable = minimal_residual(matrix, precondition, side, step)
        return jnp.where(usable, found, step)

    dx, dz = jnp.split(when(thorough, search, step) * size * unknowns, [n])
    return Direction(dx, dz, count())


def solve(
    subproblem: Subproblem,
    start: tuple[Array, Array],
    scaling: Scaling,
    linear_solver: Callable[[System], Direction],
    limits: Tolerances,
    most_steps: Array,
    polish: Array,
) -> Outcome:
    """Steps from `start` = (x, z), at least once, until the criterion holds.

    With cones they go on to the error `polish`, while they converge fast.
    """
    form, sigma = subproblem.form, subproblem.sigma
    unit = form.pack(scaling.slack)
    usual = scaling.cost / unit / unit

    def settle(x: Array, z: Array, least: Array, newton_steps: Array, cg_steps: Array) -> Outcome:
        """Moves (Kx, z) onto the graph of ∂g, which decides the active rows, and measures it."""
        image = form.apply(x)
        own = zip(form.cones, *(form.by_term(v)[1:] for v in (image, z, unit)), strict=True)
        curved = (term.stiffness(*parts, scaling.cost) for term, *parts in own)
        stiffness = jnp.concatenate([form.by_term(usual)[0], *curved])
        s, excess, slope, bases = form.resolved(image + z / stiffness, 1 / stiffness)
        subgradient = stiffness * excess
        # On a row that stays active, z is already valid and is free of the rounding in Kx.
        stays = (slope == 0) & (z * jnp.sign(subgradient) > 0)
        if form.coupled:
            stays &= np.arange(len(z)) < form.separable
        subgradient = jnp.where(stays, z, subgradient)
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
        error = jnp.maximum(delta, residual)
        return Outcome(
            point, bases, subgradient, stationarity, met, error, least, newton_steps, cg_steps
        )

    def step(state: Outcome) -> Outcome:
        point, damping = state.point, by_precision(unit, *_DAMPING) / usual
        system = rotated(System(subproblem, point, damping, state.stationarity), state.bases)
        direction = linear_solver(system)
        change = system.subproblem.form.out_of((1 - point.s_slope) * direction.z)
        subgradient = point.z - sigma * (point.s - subproblem.y_slack) + change
        steps = state.newton_steps + 1, state.cg_steps + direction.cg_steps
        after = settle(
            point.x + direction.x, subgradient, jnp.minimum(state.least, state.error), *steps
        )
        if not form.cones:
            return after
        kept = state._replace(least=state.error, newton_steps=steps[0])
        return select(state.met & ~(after.error < state.error), kept, after)

    def proceed(state: Outcome) -> Array:
        going = ~state.met
        if form.cones:  # no step is exact there, but near the end each one doubles the digits
            rough = (state.error > polish) & (state.error < _CONVERGING * state.least)
            lost = (state.newton_steps >= _TRIAL_STEPS) & (state.error > state.least)
            going = jnp.where(state.met, rough, ~lost)
        return going & (state.error < jnp.inf) & (state.newton_steps < most_steps)

    return loop(
        proceed, step, settle(*start, jnp.full_like(scaling.cost, jnp.inf), count(), count())
    )
