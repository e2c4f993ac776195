"""Eigenvalues of stacks of symmetric matrices: by LAPACK, or without a library by Jacobi's method.

A round of Jacobi's method rotates disjoint pairs of rows and columns at once, each by the angle
that zeroes its off-diagonal entry. The rounds of a sweep meet every pair, as in a round-robin
tournament.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.linalg.vectors import epsilon, positive_or
from spinjax._src.tracing.kernels import library_free, once
from spinjax._src.tracing.loops import loop, repeat
from spinjax._src.tracing.trees import count, take

# Convergence is quadratic, and takes five to eight sweeps.
_MOST_SWEEPS = 30
# `least_eigenvalue_bound` is exact to about this share of the eigenvalue, or of 1.
_BOUND_TOLERANCE = 0.02


class _Sweep(NamedTuple):
    matrices: Array
    vectors: Array | None
    sweeps: Array


def _diagonals(matrices: Array) -> Array:
    return matrices.reshape(len(matrices), -1)[:, :: matrices.shape[1] + 1]


def _off_diagonal(matrices: Array) -> Array:
    """The radii of Gershgorin's discs."""
    on_diagonal = np.eye(matrices.shape[1], dtype=bool)[None]
    return jnp.sum(jnp.where(on_diagonal, 0, jnp.abs(matrices)), axis=2)


def _gathered(array: Array, index: Array, axis: int) -> Array:
    places = (slice(None),) * axis + (index,)
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _sweep(state: _Sweep) -> _Sweep:
    order = state.matrices.shape[1]
    index, rounds = np.arange(order, dtype=np.int32), order - 1 + order % 2
    # In round r, i meets r - i. Whoever would meet itself meets the last index, if that is spare.
    partners = (np.arange(rounds, dtype=np.int32)[:, None] - index) % rounds
    if order > rounds:
        alone = partners[:, :-1] == index[:-1]
        partners = np.c_[np.where(alone, rounds, partners[:, :-1]), alone.argmax(axis=1)]

    def rotate(round_: Array, state: _Sweep) -> _Sweep:
        partner, A = take(jnp.asarray(partners, np.int32), round_), state.matrices
        place = jnp.minimum(index, partner) * order + jnp.maximum(index, partner)
        entry = jnp.where((partner == index)[None], 0, _gathered(A.reshape(len(A), -1), place, 1))
        gap = (_gathered(_diagonals(A), partner, 1) - _diagonals(A)) / 2
        is_below = jnp.where(gap == 0, (index < partner)[None], gap > 0)
        tangent = jnp.where(is_below, -entry, entry) / (abs(gap) + jnp.sqrt(gap**2 + entry**2))
        tangent = once(jnp.where(jnp.isfinite(tangent), tangent, 0))
        cosine = once(1 / jnp.sqrt(1 + tangent**2))

        def columns_rotated(M: Array) -> Array:
            return cosine[:, None] * (M + tangent[:, None] * _gathered(M, partner, 2))

        half = once(columns_rotated(A))
        A = cosine[..., None] * (half + tangent[..., None] * _gathered(half, partner, 1))
        vectors = None if state.vectors is None else columns_rotated(state.vectors)
        return state._replace(matrices=A, vectors=vectors)

    return repeat(rounds, rotate, state)._replace(sweeps=state.sweeps + 1)


def eigh(matrices: Array, tolerance: float = 0.0) -> tuple[Array, Array]:
    """Eigenvalues in any order, and eigenvectors in columns, of the symmetric parts.

    Jacobi's method may stop at a relative error of `tolerance`.
    """
    if not library_free.value:
        values, vectors = jnp.linalg.eigh(matrices)
        return values, vectors
    size = positive_or(jnp.max(jnp.abs(matrices), axis=(1, 2), keepdims=True), 1)
    # Each entry of a row may keep a rounding error, however many sweeps follow.
    radius = max(tolerance, matrices.shape[1] * epsilon(size))

    def proceed(state: _Sweep) -> Array:
        return jnp.any(_off_diagonal(state.matrices) > radius) & (state.sweeps < _MOST_SWEEPS)

    identity = jnp.broadcast_to(np.eye(matrices.shape[1], dtype=size.dtype), matrices.shape)
    end = loop(proceed, _sweep, _Sweep((matrices + matrices.mT) / (2 * size), identity, count()))
    assert end.vectors is not None
    return _diagonals(end.matrices) * size[:, 0], end.vectors


def least_eigenvalue_bound(matrices: Array) -> Array:
    """For each symmetric matrix, a number at or a little below its least eigenvalue."""
    if not library_free.value:
        return jnp.linalg.eigvalsh(matrices)[:, 0]

    def bounds(A: Array) -> tuple[Array, Array]:
        return jnp.min(_diagonals(A) - _off_diagonal(A), axis=1), jnp.min(_diagonals(A), axis=1)

    def proceed(state: _Sweep) -> Array:
        lower, upper = bounds(state.matrices)
        is_loose = upper - lower > _BOUND_TOLERANCE * jnp.maximum(jnp.abs(upper), 1)
        return jnp.any(is_loose) & (state.sweeps < _MOST_SWEEPS)

    return bounds(loop(proceed, _sweep, _Sweep(matrices, None, count())).matrices)[0]
