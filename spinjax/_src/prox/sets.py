"""Convex sets as penalties: zero inside and infinite outside. Their prox is the projection."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spinjax._src.linalg.vectors import epsilon, matmul, norm
from spinjax._src.prox.base import parameter, penalty, safe_sqrt


def _indicator(x: Array, projection: Array) -> Array:
    """Zero if x is in the set, give or take the accuracy of a solve."""
    distance, size = norm(x - projection), norm(x)
    outside = jnp.where(distance <= epsilon(x) ** (1 / 3) * (1 + size), 0, jnp.inf)
    return jnp.where(jnp.isnan(distance), jnp.nan, outside).astype(x.dtype)


@penalty(non_negative=("radius",))
class Ball:
    """The Euclidean ball ‖x - center‖₂ ≤ radius.

    >>> spinjax.prox.Ball(2.5).prox(jnp.array([3.0, 4.0]), 1.0).tolist()
    [1.5, 2.0]
    """

    radius: ArrayLike = 1.0
    center: ArrayLike = 0.0

    def value(self, x: Array) -> Array:
        return _indicator(x, self.prox(x, 1.0))

    def prox(self, x: Array, step: ArrayLike) -> Array:
        center, radius = parameter(self, "center", x), parameter(self, "radius", x[0])
        distance = safe_sqrt(jnp.sum((x - center) ** 2))
        inside = distance <= radius
        return jnp.where(
            inside, x, center + (x - center) * (radius / jnp.where(inside, 1, distance))
        )


@penalty()
class SecondOrderCone:
    """The cone ‖x[1:]‖₂ ≤ x[0].

    >>> spinjax.prox.SecondOrderCone().prox(jnp.array([0.0, 2.0]), 1.0).tolist()
    [1.0, 1.0]
    """

    def value(self, x: Array) -> Array:
        return _indicator(x, self.prox(x, 1.0))

    def prox(self, x: Array, step: ArrayLike) -> Array:
        height, length = x[0], safe_sqrt(jnp.sum(x[1:] ** 2))
        axis = jnp.concatenate([jnp.ones_like(x[:1]), x[1:] / jnp.where(length > 0, length, 1)])
        on_surface = jnp.where(length <= -height, 0, (height + length) / 2 * axis)
        return jnp.where(length <= height, x, on_surface)


@jax.custom_jvp
def _absolute(matrix: Array) -> Array:
    """|X| for a symmetric X: the semidefinite square root of X²."""
    values, vectors = jnp.linalg.eigh(matrix)
    return matmul(vectors * jnp.abs(values)[None], vectors.T)


@_absolute.defjvp
def _absolute_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiates |X|² = X². Eigenvectors have no derivative at a repeated eigenvalue."""
    (matrix,), (change,) = primals, tangents
    result = _absolute(matrix)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    sums = jnp.abs(values)[None] + jnp.abs(values)[:, None]
    weights = jnp.where(sums > epsilon(sums) * jnp.max(sums), 1 / sums, 0)

    def sylvester(left: Array, right: Array) -> Array:
        return matmul(left, right) + matmul(right, left)

    def solve(_: object, side: Array) -> Array:
        return matmul(
            matmul(vectors, weights * matmul(matmul(vectors.T, side), vectors)), vectors.T
        )

    side = sylvester(matrix, change)
    return result, lax.custom_linear_solve(
        lambda u: sylvester(result, u), side, solve, symmetric=True
    )


@penalty()
class PSDCone:
    """Symmetric positive semidefinite k×k matrices. x holds all k² entries, row by row.

    >>> spinjax.prox.PSDCone().prox(jnp.array([2.0, 0.0, 0.0, -1.0]), 1.0).tolist()
    [2.0, 0.0, 0.0, 0.0]
    """

    def value(self, x: Array) -> Array:
        return _indicator(x, self.prox(lax.stop_gradient(x), 1.0))

    def prox(self, x: Array, step: ArrayLike) -> Array:
        side = math.isqrt(x.size)
        if side**2 != x.size:
            raise ValueError(f"PSDCone needs the k² entries of a square matrix, but x has {x.size}")
        matrix = x.reshape(side, side)
        matrix = (matrix + matrix.T) / 2
        projection = matrix + _absolute(matrix)
        return ((projection + projection.T) / 4).reshape(x.shape)
