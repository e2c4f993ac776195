"""Convex sets as penalties: zero inside and infinite outside. Their prox is the projection."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spinjax._src.cones import second_order, semidefinite
from spinjax._src.linalg.vectors import epsilon, norm
from spinjax._src.prox.base import parameter, penalty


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
        distance, _ = second_order.length_and_axis(x - center)
        inside = distance <= radius
        shrunk = center + (x - center) * (radius / jnp.where(inside, 1, distance))
        return jnp.where(inside, x, shrunk)


@penalty()
class SecondOrderCone:
    """The cone ‖x[1:]‖₂ ≤ x[0].

    >>> spinjax.prox.SecondOrderCone().prox(jnp.array([0.0, 2.0]), 1.0).tolist()
    [1.0, 1.0]
    """

    def value(self, x: Array) -> Array:
        return _indicator(x, self.prox(x, 1.0))

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return x - second_order.excess(x)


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
        x = jnp.asarray(x, jnp.result_type(x, float))
        matrix = (x.ravel() - semidefinite.excess(x.reshape(1, -1))[0]).reshape(side, side)
        return ((matrix + matrix.T) / 2).reshape(x.shape)
