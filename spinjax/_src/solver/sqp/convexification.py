"""A convex metric from the Lagrangian's Hessian H, and the test for negative curvature.

At a strict local minimum H is positive only along the strongly active rows. With those made
orthonormal as S,

    B = H + σ·S'S

is then positive definite for a large σ (Finsler's lemma). So σ/2 times the squared distance from
those rows is added to the model. While they stay held, it changes neither the step nor the
multipliers. If no σ will do, H has negative curvature along them, and B gets a shift δ·I.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.vectors import by_precision, largest, matmul, probes
from spinjax._src.solver.sqp.held_rows import Held
from spinjax._src.tracing.loops import computed_if, loop, repeat, updated_if
from spinjax._src.tracing.trees import count, take, zeros_like

# All are in natural units, relative to the size of H. Pairs are for float64 and float32.
# An eigenvalue above minus this is not negative.
_CURVATURE_TOLERANCE = 1e-6, 1e-3
# The values of σ, in the order that they are tried.
_PENALTIES = (0, 1, 30, 1e3, 1e5, 1e7), (0, 1, 30, 1e3)
# σ times the distance from the rows is at most this, so as not to overrule the elastic weights.
_MOST_PENALTY_FORCE = 1.0
# Beside a shift, σ is this. The shift starts at this, and grows by this factor.
_PENALTY_WITH_A_SHIFT, _FIRST_SHIFT, _SHIFT_FACTOR = 30.0, 1e-4, 4.0
_INVERSE_ITERATIONS = 8
# The length of a step away from a saddle point.
_ESCAPE_LENGTH = 0.1
# If x and z have just changed by some share, H is taken to be uncertain by this many times that.
_UNCERTAINTY = 10.0


class Convexified(NamedTuple):
    """The model ½ d'Bd + (∇f + correction)'d, in natural units."""

    B: Array
    correction: Array
    is_convex: Array  # whether H has no negative curvature along the strongly active rows
    held: Held  # zeros, unless σ is positive


class _Attempt(NamedTuple):
    tries: Array
    penalty: Array  # σ
    shift: Array  # δ
    held: Held
    factor: cholesky.Cholesky
    failed: Array


def _augmented(H: Array, held: Held, penalty: Array, shift: Array) -> Array:
    return cholesky.add_diagonal(H + penalty * held.gram + held.curvature, shift)


def _lowest(factor: cholesky.Cholesky, like: Array) -> tuple[Array, Array]:
    """The least eigenvalue of a factored matrix, and its vector, by inverse iteration."""

    def improved(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        v = factor.solve(pair[1])
        return 1 / largest(v), v / largest(v)

    return repeat(_INVERSE_ITERATIONS, improved, (like[0], probes(1, like)[0]))


def _downhill(v: Array, residual: Array, parity: Array) -> Array:
    """Where the slope is no guide, a weakly active row may block one sense, so they take turns."""
    slope, turn = jnp.sum(v * residual), (1 - 2 * parity).astype(v.dtype)
    is_level = jnp.abs(slope) <= by_precision(v, *_CURVATURE_TOLERANCE)
    return v * jnp.where(is_level, turn, -jnp.sign(slope))


def convexified(
    H: Array,
    size: Array,
    rows: Callable[[], Held],
    residual: Array,
    change: Array,
    iteration: Array,
) -> Convexified:
    """`size` is that of the terms of H, and `residual` is the Lagrangian's gradient.

    `change` is the share by which the last step changed x and z. If they have come to rest at a
    saddle point, the model's minimum is moved along a direction of negative curvature.
    """
    penalties = jnp.asarray(np.array(_PENALTIES[H.dtype != jnp.float64], H.dtype))
    tolerance = by_precision(H, *_CURVATURE_TOLERANCE) * size
    rows = jax.jit(rows)  # traced once

    def attempt(last: _Attempt) -> _Attempt:
        held = updated_if(last.tries == 1, rows, last.held)
        most = _MOST_PENALTY_FORCE / largest(held.gradient)
        is_shifted = last.tries >= len(penalties)
        penalty = take(penalties, jnp.minimum(last.tries, len(penalties) - 1))
        penalty = jnp.minimum(jnp.where(is_shifted, _PENALTY_WITH_A_SHIFT, penalty), most) * size
        raised = _SHIFT_FACTOR * jnp.maximum(last.shift, _FIRST_SHIFT * size)
        shift = jnp.where(is_shifted, raised, tolerance)
        factor = cholesky.factor(_augmented(H, held, penalty, shift))
        # Once σ is at its limit, the shifts are next.
        skipped = jnp.where(penalty < most * size, 0, count(len(penalties) - 1))
        tries = jnp.maximum(last.tries, skipped) + 1
        return _Attempt(tries, penalty, shift, held, factor, factor.failed)

    none, blank = zeros_like(jax.eval_shape(lambda: (rows(), cholesky.factor(H))))
    first = _Attempt(count(), size, tolerance, none, blank, jnp.array(True))
    end = loop(lambda last: last.failed & (last.shift < len(H) * size), attempt, first)
    is_convex = (end.tries <= len(penalties)) & ~end.failed
    lowest, v = computed_if(~is_convex, lambda: _lowest(end.factor, residual))
    # Twice what is needed, so that B is not nearly singular: the least eigenvalue is reflected.
    shift = jnp.where(is_convex, 0, 2 * jnp.maximum(end.shift - lowest, tolerance))
    B = _augmented(H, end.held, 2 * end.penalty, shift)
    is_saddle = ~is_convex & ~end.failed & (_UNCERTAINTY * change * size < end.shift)
    is_saddle &= _UNCERTAINTY * change < _ESCAPE_LENGTH
    v = _downhill(v, residual / size, iteration % 2)
    push = jnp.where(is_saddle, _ESCAPE_LENGTH * matmul(B, v), 0)
    return Convexified(B, 2 * end.penalty * end.held.gradient - push, is_convex, end.held)
