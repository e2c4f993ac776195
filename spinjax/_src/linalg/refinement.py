"""Solves with a matrix of norm near 1, given a factor of a regularised version of it.

Iterative refinement removes the regularisation quickly along eigenvalues that are larger than it.
The smaller ones need a Krylov method, which also finds out whether the matrix is singular.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.linalg.krylov import Map
from spinjax._src.linalg.vectors import epsilon, matmul, reductions
from spinjax._src.tracing.loops import loop, repeat, when
from spinjax._src.tracing.trees import count

# In rounding errors: the backward error to reach, and the gain at which a direction is null.
_CONVERGED, _SINGULAR = 4.0, 6.0
# Refinement hands over when a step leaves this share of the residual.
_SLOW = 0.25
# The Krylov method keeps this many directions, within this many entries, and at least a few.
_WINDOW, _WINDOW_ENTRIES, _LEAST_WINDOW = 64, 200_000, 8
# Steps beyond those that fill the window.
_EXTRA_STEPS = 24


class _Search(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # orthonormal
    converged: Array
    singular: Array
    steps: Array


def minimal_residual(
    matrix: Map, precondition: Map, right_side: Array, start: Array
) -> tuple[Array, Array]:
    """The generalised conjugate residual method, and whether its answer can be used.

    It cannot if the matrix is singular to working precision along a part of the right side.
    """
    length, rounding = len(start), epsilon(start)
    window = min(length, _WINDOW, max(_WINDOW_ENTRIES // length, _LEAST_WINDOW))
    steps = window + _EXTRA_STEPS
    goal = reductions([right_side**2])[0]

    def step(state: _Search) -> _Search:
        # Taking the product again after the first projection keeps the pair consistent.
        def orthogonalise(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            image = matrix(pair[0])
            overlap = matmul(state.images, image)
            return pair[0] - matmul(overlap, state.directions), image - matmul(
                overlap, state.images
            )

        direction, image = repeat(2, orthogonalise, (precondition(state.residual), state.residual))
        gain, size, share = reductions([image**2, direction**2, image * state.residual])
        singular = ~(gain > (_SINGULAR * rounding) ** 2 * size)
        x = jnp.where(singular, state.x, state.x + share / gain * direction)
        residual = jnp.where(singular, state.residual, state.residual - share / gain * image)
        left, reached = reductions([residual**2, x**2])
        slot = (lax.iota(jnp.int32, window) == state.steps % window)[:, None]
        return _Search(
            x,
            residual,
            jnp.where(slot, direction[None] * lax.rsqrt(gain), state.directions),
            jnp.where(slot, image[None] * lax.rsqrt(gain), state.images),
            left <= rounding**2 * (reached + goal),
            singular,
            state.steps + 1,
        )

    def proceed(state: _Search) -> Array:
        return ~state.converged & ~state.singular & (state.steps < steps)

    blank, no = jnp.zeros((window, length), start.dtype), jnp.array(False)
    end = loop(
        proceed, step, _Search(start, right_side - matrix(start), blank, blank, no, no, count())
    )
    return end.x, ~end.singular | (reductions([end.residual**2])[0] <= rounding * goal)


class _Refinement(NamedTuple):
    x: Array
    correction: Array
    residual: Array
    size: Array
    converged: Array
    slow: Array
    steps: Array


def solve(matrix: Map, precondition: Map, right_side: Array) -> Array:
    """The solution; or if there is none, a least-squares one without the regularised directions."""
    scale = reductions(peaks=[right_side])[0]
    side = jnp.where(scale > 0, right_side / scale, 0)

    def step(state: _Refinement) -> _Refinement:
        correction = precondition(state.residual)
        x = state.x + correction
        residual = side - matrix(x)
        size, reached = reductions(peaks=[residual, x])
        converged = size <= _CONVERGED * epsilon(x) * (1 + reached)
        slow = ~(size < _SLOW * state.size)
        return _Refinement(x, correction, residual, size, converged, slow, state.steps + 1)

    zero, no = jnp.zeros_like(side), jnp.array(False)
    start = _Refinement(zero, zero, side, jnp.full_like(scale, jnp.inf), no, no, count())
    end = loop(lambda state: ~state.converged & ~state.slow, step, start)

    def search(x: Array) -> Array:
        found, usable = minimal_residual(matrix, precondition, side, x)
        # What the system cannot meet was added to its null space once in every step. A pass
        # through the matrix takes out what rounding left of that.
        x -= end.steps.astype(x.dtype) * end.correction
        clean = repeat(2, lambda _, y: y + precondition(matrix(x - y)), zero)
        return jnp.where(usable, found, clean)

    return jnp.where(scale == 0, 0, scale * when(~end.converged, search, end.x))
