"""What the metric needs to know of the Hessian, and whether it is convex."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.krylov import extreme_eigenvalues
from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.vectors import epsilon, norm, positive_or
from spinjax._src.trees import loop

# An eigenvalue below -INDEFINITE · ‖P‖ is more than rounding of the data can explain.
INDEFINITE = 1e-4
# Lanczos approaches the largest eigenvalue from below.
_LANCZOS_MARGIN = 1.05


class Curvature(NamedTuple):
    """`bound` + `shift`·I is semidefinite and ⪰ the Hessian. `bound` is a matrix or a diagonal."""

    bound: Array
    shift: Array
    diagonal: Array
    convex: Array


def dense_curvature(hessian: Array) -> Curvature:
    """Bounds the Hessian by itself plus the smallest shift, in decades, that is semidefinite."""
    size = norm(hessian.ravel())
    least_shift = 1e-10 if hessian.dtype == jnp.float64 else 1e-6
    # An all-zero row and column is semidefinite, but would stop the factorisation.
    padding = jnp.where(jnp.all(hessian == 0, axis=0), 1, 0).astype(hessian.dtype)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, _ = state
        shift = jnp.where(shift < 0, 0, jnp.maximum(10 * shift, least_shift))
        lower = cholesky.factor(cholesky.add_diagonal(hessian, shift * size + padding), 64.0)
        return shift, jnp.isnan(lower[-1, -1])

    start = -jnp.ones_like(size), jnp.isfinite(size)
    shift, _ = loop(lambda state: state[1] & (state[0] < 1), attempt, start)
    diagonal = jnp.maximum(jnp.diagonal(hessian), 0)
    return Curvature(hessian, jnp.maximum(shift, 0) * size, diagonal, shift < 2 * INDEFINITE)


def diagonal_curvature(hessian: Operator, like: Array) -> Curvature:
    """Bounds the Hessian by a multiple of its diagonal, using products only."""
    diagonal = hessian.diagonal(like.dtype)
    least, most = extreme_eigenvalues(hessian.apply, like)
    convex = jnp.minimum(least, jnp.min(diagonal)) >= -INDEFINITE * jnp.abs(most)
    diagonal = jnp.maximum(diagonal, 0)
    scale = positive_or(diagonal**-0.5, 0)
    _, top = extreme_eigenvalues(lambda x: scale * hessian.apply(scale * x), like)
    top = jnp.where(top > 1 + epsilon(like) ** 0.5, _LANCZOS_MARGIN * top, top)
    return Curvature(top * diagonal, jnp.zeros_like(top), diagonal, convex)
