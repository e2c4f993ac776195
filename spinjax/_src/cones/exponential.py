"""The exponential cone, with the barrier -log(y·log(z/y) - x) - log y - log z."""

import math

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.constraint import Constraint
from spinjax._src.cones.triple import Region, Triples
from spinjax._src.linalg.vectors import epsilon, stacked
from spinjax._src.tracing.trees import pytree

_CENTRE = -0.8278383990656786, 0.8051020015847954, 1.290927709856958
_CONJUGATE_STEPS = 4


@pytree
class _ExponentialCones(Triples):
    """Its rays are (r, 1, eʳ)."""

    def centre(self) -> Array:
        return jnp.broadcast_to(jnp.array(_CENTRE, self.offset.dtype), self.offset.shape)

    def edge(self, at: Array) -> tuple[Array, Array]:
        small = jnp.exp(jnp.where(at > 0, -at, at))
        low, high = jnp.where(at > 0, small, 1), jnp.where(at > 0, 1, small)
        return stacked([at * low, low, high]), stacked([high, (1 - at) * high, -low])

    def region(self, v: Array) -> Region:
        """Beyond `flat`, the boundary is a plane to working precision."""
        (x, y, z), flat = v, -1.25 * math.log(epsilon(v))
        lower, upper = jnp.where(x > 0, 1 - y / x, -jnp.inf), jnp.where(y > 0, x / y, jnp.inf)
        inside = (y > 0) & (y * jnp.exp(upper) <= z)
        polar = (x > 0) & (x * jnp.exp(-lower) <= -z)
        curved = ~inside & ~polar & ((x > 0) | (y > 0)) & (lower < flat) & (upper > -flat)
        dropped = stacked([x > 0, y <= 0, z <= 0])
        ends = jnp.maximum(lower, -flat), jnp.minimum(upper, flat)
        return Region(curved, polar[None] | (dropped & ~inside[None]), *ends)

    def margin(self, s: Array) -> Array:
        x, y, z = s
        return jnp.minimum(y * jnp.log(z / y) - x, y)

    def from_dual(self, z: Array) -> Array:
        return stacked([z[0] - z[1], -z[0], z[2]])

    def squares(self, s: Array) -> tuple[Array, Array]:
        x, y, z = s
        logarithm, one, zero = jnp.log(z / y), jnp.ones_like(x), jnp.zeros_like(x)
        steep = 1 / (y * logarithm - x)
        bend = jnp.sqrt(y * steep)
        rows = [
            [-steep, (logarithm - 1) * steep, y / z * steep],
            [zero, bend / y, -bend / z],
            [zero, 1 / y, zero],
            [zero, zero, 1 / z],
        ]
        return stacked(rows), stacked([one, zero, one, one])

    def conjugate(self, z: Array) -> Array:
        u, v, w = z
        level = 1 - v / u - jnp.log(-u / w)  # is t + log(1 + t)
        t = level / 2
        for _ in range(_CONJUGATE_STEPS):
            t -= (t + jnp.log1p(t) - level) * (1 + t) / (2 + t)
        y = -1 / (u * t)
        return stacked([y * (1 - v / u - 2 * t), y, (1 - u * y) / w])


class Exponential(Constraint):
    """v[1]·exp(v[0] / v[1]) ≤ v[2] with v[1] > 0, and its closure, for v = F x + g.

    Attributes:
        F: An array of shape `g.shape + (n,)`; or a dense or sparse matrix, or a linear function,
            with `g.size` rows. Without `g`, a function is v itself, and must be affine.
        g: Shape (..., 3). Leading axes count many cones.

    >>> below = spinjax.cones.Exponential(lambda x: jnp.array([x[0], 1.0, 2.0]))
    >>> round(float(spinjax.solve_qp(None, [-1.0], cones=[below]).x[0]), 3)  # log 2
    0.693
    """

    term = _ExponentialCones
