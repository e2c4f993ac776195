"""The exponential cone, with the barrier -log(y·log(z/y) - x) - log y - log z."""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.cones.constraint import Constraint
from spinjax._src.cones.term import Cones, Pairs
from spinjax._src.cones.triple import Region, Triples
from spinjax._src.linalg.vectors import epsilon, positive_or, stacked
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.trees import pytree

_CENTRE = -0.8278383990656786, 0.8051020015847954, 1.290927709856958
_CONJUGATE_STEPS = 4


@pytree
class _ExponentialCones(Triples):
    """In its units the cone is x ≤ y·(log(z/y) + shift), and its rays are (r + shift, 1, eʳ).

    The automorphism (x, y, z) → (x + y·log λ, y, λz) mixes two rows. Units scale z alone, and leave
    the other half of it to `shift`.
    """

    @property
    def is_bounding(self) -> np.ndarray:
        return np.arange(3) > 0

    @property
    def inward(self) -> np.ndarray:
        return np.array([-1, 0, 1])

    def units(self, sizes: Array) -> Array:
        """x shares y's unit, up to the factor that the logarithm explains."""
        x, y, z = sizes.T
        y, z = (positive_or(own, positive_or(x + y + z, 1)) for own in (y, z))
        lack = x / y / (1 + jnp.abs(jnp.log(z / y)))
        return (jnp.maximum(lack, 1)[None] * stacked([y, y, z])).T

    def rebalanced(self, terms: Array, counts: Array) -> Array:
        (x, y, z), (in_x, in_y, in_z) = terms.T, counts.T
        return positive_or(stacked([(x + y) / (in_x + in_y)] * 2 + [z / in_z]).T, 1)

    def in_units(self, unit: Array, cost: Array | float) -> Cones:
        _, y, z = self.by_cone(unit).T
        return replace(super().in_units(unit, cost), shift=jnp.log(z / y))

    def centre(self) -> Pairs:
        x, y, z = (jnp.full_like(self.shift, entry) for entry in _CENTRE)
        return Pairs(stacked([x + self.shift * y, y, z]).T, stacked([x, y - self.shift * x, z]).T)

    def edge(self, at: Array) -> tuple[Array, Array]:
        small, ratio = jnp.exp(jnp.where(at > 0, -at, at)), at + self.shift
        low, high = jnp.where(at > 0, small, 1), jnp.where(at > 0, 1, small)
        return stacked([ratio * low, low, high]), stacked([high, (1 - ratio) * high, -low])

    def region(self, v: Array) -> Region:
        """Beyond `flat`, the boundary is a plane to working precision."""
        (x, y, z), flat = v, -1.25 * math.log(epsilon(v))
        lower = jnp.where(x > 0, 1 - y / x, -jnp.inf) - self.shift
        upper = jnp.where(y > 0, x / y, jnp.inf) - self.shift
        inside = (y > 0) & (y * jnp.exp(upper) <= z)
        polar = (x > 0) & (x * jnp.exp(-lower) <= -z)
        curved = ~inside & ~polar & ((x > 0) | (y > 0)) & (lower < flat) & (upper > -flat)
        dropped = stacked([lower >= flat, (lower >= flat) | (y <= 0), z <= 0])
        ends = jnp.maximum(lower, -flat), jnp.minimum(upper, flat)
        return Region(curved, polar[None] | (dropped & ~inside[None]), *ends)

    def _logarithm(self, y: Array, z: Array) -> Array:
        return jnp.log(z / y) + self.shift

    def margin(self, s: Array) -> Array:
        x, y, z = s
        return jnp.minimum(y * self._logarithm(y, z) - x, y)

    def from_dual(self, z: Array) -> Array:
        return stacked([z[0] - z[1] - 2 * self.shift * z[0], -z[0], z[2]])

    def retracted(self, v: Array, is_dual: bool) -> Array:
        x, y, z = (v[:, 1], -v[:, 0], v[:, 2]) if is_dual else v.T
        y, z = jnp.where(z > 0, jnp.maximum(y, 0), 0), jnp.maximum(z, 0)
        if is_dual:
            least = jnp.where(y > 0, -y * (1 + jnp.log(z / y) - self.shift), 0)
            return stacked([-y, jnp.maximum(x, least), z]).T
        return stacked([jnp.minimum(x, jnp.where(y > 0, y * self._logarithm(y, z), 0)), y, z]).T

    def squares(self, s: Array) -> tuple[Array, Array]:
        x, y, z = s
        logarithm, one, zero = self._logarithm(y, z), jnp.ones_like(x), jnp.zeros_like(x)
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
        level = 1 - v / u - jnp.log(-u / w) - self.shift  # is t + log(1 + t)
        t = level / 2
        for _ in range(_CONJUGATE_STEPS):
            t -= (t + jnp.log1p(t) - level) * (1 + t) / (2 + t)
        t = once(t)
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
