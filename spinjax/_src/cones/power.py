"""The power cone, with the barrier -log(x²ᵃy²ᵇ - z²) - b·log x - a·log y, where a + b = 1."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spinjax._src.cones.constraint import Constraint
from spinjax._src.cones.term import Cones, Pairs
from spinjax._src.cones.triple import Region, Triples
from spinjax._src.linalg.vectors import epsilon, positive_or, stacked
from spinjax._src.tracing.trees import pytree

_CONJUGATE_STEPS = 4
_IS_LAST = np.arange(3)[:, None] == 2


def _from_logarithms(*logarithms: Array) -> Array:
    """Scaled so that the largest is 1."""
    every = stacked(logarithms)
    return jnp.exp(every - jnp.max(every, axis=0, keepdims=True))


@pytree
class _PowerCones(Triples):
    """In its units the cone is xᵃyᵇ·exp(shift) ≥ |z|, and its rays are (e⁻ᵇʳ, eᵃʳ, ±exp(shift)).

    The shift is zero. It only carries the derivative in `alpha`, which the units do not have.
    """

    @property
    def _valid(self) -> Array:
        return (self.alpha > 0) & (self.alpha < 1)

    @property
    def _powers(self) -> tuple[Array, Array]:
        alpha = jnp.where(self._valid, self.alpha, 0.5)
        return alpha, 1 - alpha

    def has_meaning(self, s: Array) -> Array:
        return super().has_meaning(s) & jnp.all(self._valid)

    @property
    def is_bounding(self) -> np.ndarray:
        return np.arange(3) < 2

    def units(self, sizes: Array) -> Array:
        """(λ, μ, λᵃμᵇ), which is an automorphism."""
        (x, y, z), (a, _) = sizes.T, self._powers
        x, y = (positive_or(own, positive_or(x + y + z, 1)) for own in (x, y))
        mean = y * jnp.exp(a * jnp.log(x / y))
        return (jnp.maximum(z / mean, 1)[None] * stacked([x, y, mean])).T

    def rebalanced(self, terms: Array, counts: Array) -> Array:
        (x, y, z), (in_x, in_y, in_z), (a, b) = terms.T, counts.T, self._powers
        x = positive_or((x + a * z) / (in_x + a * in_z), 1)
        y = positive_or((y + b * z) / (in_y + b * in_z), 1)
        return stacked([x, y, jnp.exp(a * jnp.log(x) + b * jnp.log(y))]).T

    def in_units(self, unit: Array, cost: Array | float) -> Cones:
        (x, y, _), (a, _) = self.by_cone(unit).T, self._powers
        shift = (a - lax.stop_gradient(a)) * jnp.log(x / y)
        return dataclasses.replace(super().in_units(unit, cost), shift=shift)

    def centre(self) -> Pairs:
        a, b = lax.stop_gradient(self._powers)
        return Pairs(*[jnp.sqrt(stacked([1 + a, 1 + b, 0 * a]).T)] * 2)

    def edge(self, at: Array) -> tuple[Array, Array]:
        (a, b), shift = self._powers, self.shift
        normal = stacked([-a, -b, jnp.ones_like(a)]) * _from_logarithms(b * at, -a * at, -shift)
        return _from_logarithms(-b * at, a * at, shift), normal

    def lifted(self, v: Array) -> Array:
        least = epsilon(v) * (jnp.abs(v[0]) + jnp.abs(v[1]))
        return v + lax.stop_gradient(
            jnp.where(_IS_LAST & (jnp.abs(v) < least[None]), least[None] - v, 0)
        )

    def region(self, v: Array) -> Region:
        (x, y, z), (a, b) = v, self._powers
        left, right = jnp.log(jnp.abs(v[:2] / z[None]))
        inside = (x > 0) & (y > 0) & (a * left + b * right >= 0)
        polar = (x <= 0) & (y <= 0) & ~(a * (left - jnp.log(a)) + b * (right - jnp.log(b)) < 0)
        # Each of x and y bounds the ray from one side. Beyond `far` it has all but stopped turning.
        by_x, by_y = (
            jnp.where(x > 0, -left, left - jnp.log(a)) / b,
            jnp.where(y > 0, right, jnp.log(b) - right) / a,
        )
        far = -2.5 * math.log(epsilon(v)) / jnp.minimum(a, b)
        lower = jnp.maximum(jnp.where(x > 0, -far, by_x), jnp.where(y > 0, by_y, -far))
        upper = jnp.minimum(jnp.where(x > 0, by_x, far), jnp.where(y > 0, far, by_y))
        signs = jnp.where(_IS_LAST & (z < 0)[None], -1, jnp.ones_like(v))
        ends = jnp.clip(lower, -far, far), jnp.clip(upper, -far, far)
        return Region(~inside & ~polar, jnp.broadcast_to(polar, v.shape), *ends, signs)

    def _mean(self, x: Array, y: Array) -> Array:
        return y * jnp.exp(self._powers[0] * jnp.log(x / y) + self.shift)

    def margin(self, s: Array) -> Array:
        return self._mean(s[0], s[1]) - jnp.abs(s[2])

    def from_dual(self, z: Array) -> Array:
        a, b = self._powers
        return stacked([z[0] / a, z[1] / b, z[2]])

    def retracted(self, v: Array, is_dual: bool) -> Array:
        (x, y), (a, b) = jnp.maximum(v.T[:2], 0), self._powers
        mean = self._mean(x / a, y / b) if is_dual else self._mean(x, y)
        most = jnp.where((x > 0) & (y > 0), mean, 0)
        return stacked([x, y, jnp.clip(v[:, 2], -most, most)]).T

    def squares(self, s: Array) -> tuple[Array, Array]:
        (x, y, z), (a, b) = s, self._powers
        mean, one, zero = self._mean(x, y), jnp.ones_like(x), jnp.zeros_like(x)
        above, below = 1 / (mean - z), 1 / (mean + z)
        bend = jnp.sqrt(a * b * mean * (above + below))
        rows = [
            [a * mean / x * above, b * mean / y * above, -above],
            [a * mean / x * below, b * mean / y * below, below],
            [bend / x, -bend / y, zero],
            [jnp.sqrt(b) / x, zero, zero],
            [zero, jnp.sqrt(a) / y, zero],
        ]
        return stacked(rows), stacked([one, one, zero, jnp.sqrt(b), jnp.sqrt(a)])

    def conjugate(self, z: Array) -> Array:
        (u, v, w), (a, b) = z, self._powers
        goal = 2 * jnp.log(jnp.maximum(jnp.abs(w) / self._mean(u / a, v / b), epsilon(z)))

        def level(t: Array) -> Array:
            sides = (p * jnp.log1p((1 + q / (2 * p)) / t) for p, q in ((a, b), (b, a)))
            return jnp.log1p(1 / t) - 2 * sum(sides)

        t = 2 / jnp.expm1(-goal)
        for _ in range(_CONJUGATE_STEPS):  # Newton's method in log t
            value, slope = jax.jvp(level, (t,), (t,))
            t *= jnp.exp((goal - value) / slope)
        x, y = (2 * a * (1 + t) + b) / u, (2 * b * (1 + t) + a) / v
        return stacked([x, y, -w * self._mean(x, y) ** 2 / (2 * (1 + t))])


@dataclasses.dataclass(frozen=True, eq=False)
class Power(Constraint):
    """v[0]^alpha · v[1]^(1 - alpha) ≥ |v[2]| with v[0], v[1] ≥ 0, for v = F x + g.

    Attributes:
        F: An array of shape `g.shape + (n,)`; or a dense or sparse matrix, or a linear function,
            with `g.size` rows. Without `g`, a function is v itself, and must be affine.
        g: Shape (..., 3). Leading axes count many cones.
        alpha: Between 0 and 1. It broadcasts over the leading axes.

    >>> root = spinjax.cones.Power(lambda x: jnp.array([8.0, 1.0, x[0]]), alpha=1 / 3)
    >>> spinjax.solve_qp(None, [-1.0], cones=[root]).x.round(3).tolist()
    [2.0]
    """

    alpha: Any = None

    term = _PowerCones
