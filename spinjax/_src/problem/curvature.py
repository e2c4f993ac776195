"""What the metric needs to know of the Hessian, and whether it is convex."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.krylov import extreme_eigenvalues
from spinjax._src.linalg.operators import Dense, Diagonal, Operator, diagonal_of
from spinjax._src.linalg.vectors import (
    all_finite,
    by_precision,
    epsilon,
    matmul,
    positive_or,
    probes,
    reductions,
)
from spinjax._src.trees import count, loop

# An eigenvalue below -INDEFINITE · ‖P‖ is more than rounding of the data can explain.
INDEFINITE = 1e-4
# Lanczos approaches the largest eigenvalue from below.
_LANCZOS_MARGIN = 1.05
# In rounding errors of the diagonal: for a definite matrix, and for one that may be singular.
_SLIGHT_JITTER, _JITTER = 2.0, 64.0


class Curvature(NamedTuple):
    """`bound` + `shift`·I is semidefinite and ⪰ the Hessian."""

    bound: Operator
    shift: Array
    diagonal: Array
    convex: Array
    flexibility: Array  # about √diag(Hessian⁻¹); infinite if that is singular or unknown
    whitening: Array | None = None  # the inverse of its Cholesky factor, where that is finite


def _least_shift(
    factor: Callable[[Array, Array], Array], blank: Array, size: Array, empty: Array
) -> tuple[Array, Array, Array]:
    """Raises a shift, in decades of `size`, until `factor(diagonal, jitter)` is finite.

    Returns the shift over `size`, that result, and whether the matrix is definite as it is.
    `empty` marks all-zero rows, which are semidefinite but would stop a factorisation.
    """

    def attempt(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        tries, shift, _, _ = state
        shift = jnp.where(tries < 2, 0, jnp.maximum(10 * shift, by_precision(size, 1e-10, 1e-6)))
        jitter = jnp.where(tries == 0, _SLIGHT_JITTER, jnp.full_like(size, _JITTER))
        result = factor(jnp.where(empty, 1, shift * size), jitter)
        last = diagonal_of(result) if result.ndim == 2 else result
        return tries + 1, shift, result, ~all_finite(last)

    start = count(), jnp.zeros_like(size), blank, size < jnp.inf
    tries, shift, result, _ = loop(lambda state: state[3] & (state[1] < 1), attempt, start)
    return shift, result, (tries == 1) & ~jnp.any(empty)


def dense_curvature(hessian: Array, whiten: bool) -> Curvature:
    """Bounds the Hessian by itself plus the smallest shift that is semidefinite."""
    ones = jnp.ones_like(hessian[0])
    rows = matmul(jnp.abs(hessian), ones)
    peak = positive_or(reductions(peaks=[rows])[0], 1)
    size = peak * jnp.sqrt(reductions([matmul((hessian * (1 / peak)) ** 2, ones)])[0])

    def factor(diagonal: Array, jitter: Array) -> Array:
        matrix = cholesky.add_diagonal(hessian, diagonal)
        if whiten:
            return cholesky.whitening(matrix, jitter)
        return cholesky.backward(cholesky.factor(matrix, jitter), probes(1, ones)[0])

    shift, result, definite = _least_shift(factor, hessian if whiten else ones, size, rows == 0)
    flexibility = jnp.sqrt(matmul(ones, result**2)) if whiten else jnp.abs(result)
    return Curvature(
        Dense(hessian),
        shift * size,
        jnp.maximum(diagonal_of(hessian), 0),
        shift < 2 * INDEFINITE,
        jnp.where(definite, flexibility, jnp.inf),
        result if whiten else None,
    )


def bounded_curvature(bound: Array, diagonal: Array, convex: Array) -> Curvature:
    """For a Hessian of which only the diagonal, and a diagonal bound, are known."""
    unknown = jnp.full_like(bound, jnp.inf)
    return Curvature(Diagonal(bound), jnp.zeros_like(bound[0]), diagonal, convex, unknown)


def diagonal_curvature(hessian: Operator, like: Array) -> Curvature:
    """Bounds the Hessian by a multiple of its diagonal, using products only."""
    diagonal = jnp.nan_to_num(hessian.diagonal(like.dtype), posinf=0)
    peak = positive_or(reductions(peaks=[diagonal])[0], 1)
    least, most = extreme_eigenvalues(lambda x: hessian.apply(x) / peak, like)
    convex = jnp.minimum(least, jnp.min(diagonal) / peak) >= -INDEFINITE * jnp.abs(most)
    diagonal = jnp.maximum(diagonal, 0)
    scale = positive_or(diagonal**-0.5, 0)
    _, top = extreme_eigenvalues(lambda x: scale * hessian.apply(scale * x), like)
    top = jnp.where(top > 1 + epsilon(like) ** 0.5, _LANCZOS_MARGIN * top, top)
    return bounded_curvature(jnp.nan_to_num(top * diagonal, posinf=0), diagonal, convex)
