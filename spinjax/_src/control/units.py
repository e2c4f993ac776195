"""Natural units for the cost, the variables and the rows, the same in any of the user's.

The unit κ of the cost is what is at stake in one stage. A variable's unit is the move that costs κ,
by itself or through the states that it drives. Only differences and derivatives enter, so the
origin does not matter. Multipliers do not enter, so neither does the start.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.control.expansion import Expansion
from spinjax._src.control.problem import Limits, Problem, flat
from spinjax._src.control.stages import contracted, in_turn
from spinjax._src.linalg.vectors import epsilon, positive_or
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.meshes import vary

# In rounding errors: a derivative this small beside its neighbours is a zero, such as cos(π/2),
_NOISE = 4.0
# and a move this small says nothing of a variable's size.
_LEAST_MOVE = 64.0
_STEADY_SHARE = 0.1


class Units(NamedTuple):
    cost: Array
    w: Array  # for each variable of a node
    rows: Array
    rounding: tuple[Array, Array, Array]  # what that of w does to stationarity, defects and rows


class Past(NamedTuple):
    is_a_guess: Array  # whether w is the first point of a cold start
    cost: Array  # the last κ, which stays if nothing is at stake
    least_cost: Array


def _peak(array: Array) -> Array:
    """Along the last axis."""
    return jnp.max(jnp.abs(array), axis=-1, initial=0)


def _mean(array: Array) -> Array:
    return jnp.mean(jnp.abs(array), axis=-1)


def _through(outer: Array, inner: Array) -> Array:
    """The product of two matrices of gains, in which the strongest path counts."""
    return once(jnp.max(outer[:, :, None] * inner[None], axis=1))


def _gains(expansion: Expansion, jacobian: Array) -> tuple[Array, Array]:
    """How far a sustained move of variable j moves variable i; and each state's time scale.

    That is the time of its decay or its oscillation, and at most twice the root of the horizon.
    """
    problem = expansion.problem
    m, is_own = problem.inputs, jnp.eye(problem.size, dtype=bool)
    direct = jnp.where(is_own[m:], 0, jacobian)
    direct = jnp.where(direct > _NOISE * epsilon(direct) * _peak(direct.T)[None], direct, 0)
    kept = contracted(is_own[:, m:, None].astype(direct.dtype), expansion.dynamics)
    decay = _peak(jnp.where(problem.is_free[m:, :-1], kept - 1, 0))
    oscillation = jnp.sqrt(_peak(direct[:, m:] * direct[:, m:].T))
    duration = 1 / jnp.maximum(jnp.maximum(decay, oscillation), problem.horizon**-0.5 / 2)
    gains = jnp.where(is_own, 1, jnp.pad(duration[:, None] * direct, ((m, 0), (0, 0))))
    gains = _through(gains, gains)
    return _through(gains, gains), duration


def _curvature(problem: Problem, w: Array) -> Array:
    """The diagonal of the cost's own Hessian, in the mean."""

    def along(direction: Array) -> Array:
        step = jnp.where(problem.is_free, direction[:, None], 0)
        bend = jax.jvp(problem.gradient, (w,), (vary(step),))[1]
        return jnp.sum(jnp.where(step > 0, bend, 0), axis=0)

    return _mean(in_turn(along, jnp.eye(len(w), dtype=w.dtype)))


class _Sizes(NamedTuple):
    """What the expansion says of each variable."""

    slope: Array  # of the cost
    curvature: Array
    full_slope: Array  # with the costs of the variables that it drives
    full_curvature: Array
    spread: Array  # its motion along the trajectory, or its defects
    width: Array  # of an input's bounds
    demand: Array  # the least move by which it would mend a row by itself


def _price(slope: Array, curvature: Array, move: Array) -> Array:
    return move * (slope + curvature * move)


def _stake(sizes: _Sizes, needed: Array, past: Past) -> Array:
    """The cost of the trajectory's motion, or of the cheapest input that mends a violation.

    At a guess it is at least what Newton's method expects to gain. `needed` has the move of each
    input that would mend each row. That may be vast, so later on it only keeps κ from falling.
    """
    slope, curvature, full_slope, full_curvature, spread, width, _ = sizes
    m = needed.shape[1]
    slope = jnp.where((slope + curvature == 0) & (jnp.arange(len(slope)) < m), full_slope, slope)
    motion = _price(slope, epsilon(slope) ** 0.5 * curvature, spread)
    newton = full_slope * positive_or(jnp.minimum(full_slope / full_curvature, width), 0)
    hope = jnp.where(past.is_a_guess, jnp.maximum(newton, curvature * spread**2), 0)
    prices = _price(slope[None, :m], curvature[None, :m], jnp.minimum(needed, width[None, :m]))
    mending = jnp.min(jnp.where((prices > 0) & (needed < jnp.inf), prices, jnp.inf), axis=1)
    mending = jnp.where(past.cost > 0, jnp.minimum(mending, past.cost), positive_or(mending, 0))
    mending = jnp.where(jnp.any(needed > 0, axis=1), mending, 0)
    return _peak(jnp.concatenate([jnp.maximum(motion, hope), mending]))


def _of_variables(sizes: _Sizes, gains: Array, cost: Array, inputs: int) -> Array:
    """A state without a curvature of its own moves no further than the others can drive it.

    One that bears no cost at all moves that far, or as far as a violated row demands. If nothing
    drives it either, its unit is the least move that drives another variable by that one's.
    """
    priced = 1 / jnp.maximum(sizes.full_slope / cost, jnp.sqrt(sizes.full_curvature / cost))
    priced, shown = positive_or(jnp.minimum(priced, sizes.width), 0), sizes.spread / 2
    others = jnp.where(jnp.eye(len(gains), dtype=bool), 0, gains)
    supply = _peak(others * jnp.where(jnp.arange(len(gains)) < inputs, priced, shown)[None])
    limited = jnp.where(
        sizes.curvature == 0, jnp.minimum(priced, positive_or(supply, priced)), priced
    )
    driven = jnp.maximum(_peak(gains * jnp.maximum(priced, shown)[None]), sizes.demand)
    known = jnp.maximum(positive_or(limited, driven), shown)
    return positive_or(known, positive_or(1 / _peak(positive_or(others.T / known[None], 0)), 1))


def _of_rows(magnitudes: Expansion, limits: Limits, unit: Array, least: Array) -> Array:
    """How far a unit of all variables moves a row, and no less than `least`, which spans its nodes.

    A row without a gradient, as a speed limit at rest, has the distance from its bound.
    """
    problem, rows = magnitudes.problem, magnitudes.rows
    shapes = [block.lower.shape[::-1] for block in problem.rows]
    starts = itertools.accumulate((count for count, _ in shapes), initial=0)
    pairs = zip(starts, shapes, strict=False)
    least = flat([jnp.broadcast_to(least[i : i + a, None], (a, b)) for i, (a, b) in pairs], unit)
    reach = magnitudes.apply(jnp.broadcast_to(unit[:, None], problem.shape))
    distance = jnp.minimum(limits.upper - rows, rows - limits.lower)
    return positive_or(jnp.maximum(reach, least), positive_or(distance, 1))


def measured(expansion: Expansion, limits: Limits, w: Array, guess: Array, past: Past) -> Units:
    """At w. A steady input has no motion, so a share of its way from the `guess` stands for it."""
    problem, identity = expansion.problem, jnp.eye(len(w), dtype=w.dtype)
    m = problem.inputs
    jacobian, rounding = _mean(expansion.dynamics).T, epsilon(w) * _peak(w)
    gains, duration = _gains(expansion, jacobian)
    slope, curvature = once((_mean(expansion.gradient), _curvature(problem, w)))
    # Where an input has no effect, as a parameter has after its stage, only the barrier moves it.
    of_functions = [jnp.full_like(own.lower, own.function is not None) for own in problem.rows]
    magnitudes = expansion.magnitudes()
    effect = magnitudes.forces(jnp.ones_like(expansion.defects), flat(of_functions, w))
    acts = problem.is_free & ((expansion.gradient != 0) | (effect > 0))
    is_state = jnp.arange(len(w)) >= m
    spread, way = (
        _peak(jnp.where(acts | is_state[:, None], w - at, 0)) for at in (w[:, :1], guess)
    )
    of_defects = jnp.pad(duration * _peak(expansion.defects), (m, 0))
    way = _STEADY_SHARE * jnp.fmin(way, slope / curvature)
    spread = jnp.maximum(spread, jnp.where(is_state, of_defects, way))

    width, rows = jnp.full_like(slope, jnp.inf), [identity[:0]]
    widths = problem.by_block(limits.upper - limits.lower)
    for block, C, of_block in zip(problem.rows, expansion.jacobians, widths, strict=True):
        rows.append(identity[block.variables] if C is None else _peak(C).T)
        if block.bounds_inputs:
            width = jnp.concatenate([positive_or(_peak(of_block), jnp.inf), width[m:]])
    C, excess = jnp.concatenate(rows), expansion.rows - jnp.clip(expansion.rows, *limits[:2])
    violation = flat([_peak(block) for block in problem.by_block(excess)], w)

    full = _peak(gains.T * slope[None]), _peak(gains.T**2 * curvature[None])
    demand = positive_or(1 / _peak(positive_or(C / violation[:, None], 0).T), 0)
    spread = jnp.where(spread > _LEAST_MOVE * rounding, spread, 0)
    sizes = once(_Sizes(slope, curvature, *full, spread, width, demand))
    if_none = positive_or(_peak(_price(*full, positive_or(width, 1))), 1)
    cost = _stake(sizes, violation[:, None] / _through(C, gains)[:, :m], past)
    cost = once(jnp.maximum(positive_or(cost, positive_or(past.cost, if_none)), past.least_cost))
    unit = once(jnp.maximum(_of_variables(sizes, gains, cost, m), _LEAST_MOVE * rounding))
    noise = jnp.broadcast_to(rounding[:, None], w.shape)
    on_w, on_defects = (
        contracted(jnp.abs(derivative), rounding[:, None, None])
        for derivative in (expansion.hessian, expansion.dynamics)
    )
    effects = on_w, on_defects + rounding[m:, None], magnitudes.apply(noise)
    least = jnp.maximum(_peak(C * unit[None]), violation)
    return Units(cost, unit, _of_rows(magnitudes, limits, unit, least), effects)
