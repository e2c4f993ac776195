"""The proximal map of a piecewise-linear term whose inequalities have become log barriers."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.linalg.vectors import epsilon

_Ends = tuple[Array, Array]

# Two bounds, and two hinges of two inequalities each, can act on one entry. By strong convexity
# their barriers move the proximal point by at most √(6 · step · weight).
_INEQUALITIES = 6
# Each Newton step from a root doubles the order to which automatic derivatives are exact.
_NEWTON_STEPS = 2


def _wall_force(distance: Array, weight: Array, floor: Array) -> Array:
    """Minus the derivative of -weight · log(distance)."""
    present = jnp.isfinite(distance)
    return jnp.where(present, weight / jnp.where(present & (distance > floor), distance, floor), 0)


def _hinge_force(excess: Array, height: Array, weight: Array) -> Array:
    """The derivative of min over t of height·t - weight·log(t) - weight·log(t - excess)."""
    present = jnp.isfinite(excess)
    cost = height * jnp.where(present, excess, 0)
    share = cost / (jnp.sqrt(cost**2 + 4 * weight**2) + 2 * weight)
    return jnp.where(present, height * (1 + share) / 2, 0)


def _below(v: Array, upper: Array, product: Array) -> tuple[Array, Array]:
    """For an upper bound alone, whose slack solves slack² - (upper - v)·slack = step·weight."""
    is_bounded = upper < jnp.inf
    gap = jnp.where(is_bounded, upper - v, 1)
    root = jnp.sqrt(gap**2 + 4 * product)
    larger = (jnp.where(gap > 0, gap, -gap) + root) / 2
    smaller = jnp.where(is_bounded, product / larger, 0)
    share = smaller / root
    return jnp.where(gap > 0, v, upper) - smaller, jnp.where(gap > 0, 1 - share, share)


def prox(
    v: Array,
    step: Array,
    exact: Array,
    hard: _Ends,
    soft: tuple[Array, _Ends] | None,
    weight: Array,
    one_sided: bool,
) -> tuple[Array, Array]:
    """The proximal point and its slope, given the unsmoothed proximal point `exact`."""
    fixed = hard[0] == hard[1]
    lower, upper = jnp.where(fixed, -jnp.inf, hard[0]), jnp.where(fixed, jnp.inf, hard[1])
    if one_sided and soft is None:
        s, slope = _below(v, upper, step * weight)
        return jnp.where(fixed, exact, s), jnp.where(fixed, 0, slope)
    radius = lax.stop_gradient(jnp.sqrt(_INEQUALITIES * step * weight))
    floor = lax.stop_gradient(epsilon(v) * (jnp.abs(exact) + radius))

    def imbalance(s: Array) -> Array:
        force = _wall_force(upper - s, weight, floor) - _wall_force(s - lower, weight, floor)
        if soft is not None:
            height, (start, end) = soft
            force += _hinge_force(s - end, height, weight) - _hinge_force(start - s, height, weight)
        return s - v + step * force

    def bisect(_: Array, ends: _Ends) -> _Ends:
        left, right = ends
        middle = (left + right) / 2
        beyond = lax.stop_gradient(imbalance(middle)) > 0
        return jnp.where(beyond, left, middle), jnp.where(beyond, middle, right)

    bracket = jnp.maximum(exact - radius, lower), jnp.minimum(exact + radius, upper)
    s, _ = lax.fori_loop(0, jnp.finfo(v.dtype).nmant, bisect, lax.stop_gradient(bracket))
    s = lax.stop_gradient(jnp.clip(s, lower + 2 * floor, upper - 2 * floor))
    for _ in range(_NEWTON_STEPS):
        residual, stiffness = jax.jvp(imbalance, (s,), (jnp.ones_like(s),))
        s -= (residual - lax.stop_gradient(residual)) / stiffness
    return jnp.where(fixed, exact, s), jnp.where(fixed, 0, 1 / stiffness)
