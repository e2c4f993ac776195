"""The separable polyhedral terms: bounds, the L1 norm and elastic rows."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.prox import barrier
from spinjax._src.term import Horizon, Recession, Support, Term
from spinjax._src.tracing.kernels import reduced
from spinjax._src.tracing.trees import pytree, select, static


class Interval(NamedTuple):
    lower: Array
    upper: Array

    def violation(self, s: Array) -> Array:
        """How far `s` lies above `upper` plus how far it lies below `lower`."""
        above, below = s > self.upper, s < self.lower
        return jnp.where(above, s - self.upper, 0) + jnp.where(below, self.lower - s, 0)

    def admit(self, z: Array) -> Array:
        """Zeroes the multipliers that push against an infinite bound."""
        return jnp.where(jnp.isfinite(jnp.where(z > 0, self.upper, self.lower)), z, 0)

    def support(self, z: Array) -> Array:
        """The terms of the largest z's over the interval, for admitted multipliers."""
        return z * jnp.where(z > 0, self.upper, jnp.where(z < 0, self.lower, 0))

    def moved(self, shift: Array) -> "Interval":
        return Interval(self.lower + shift, self.upper + shift)

    def widened(self, margin: Array) -> "Interval":
        return Interval(self.lower - margin, self.upper + margin)

    def over(self, unit: Array) -> "Interval":
        return Interval(self.lower / unit, self.upper / unit)

    def recession(self) -> "Interval":
        """The directions in which one can go on for ever."""
        return Interval(*(jnp.where(jnp.isfinite(end), 0, end) for end in self))

    def ordered(self) -> "Interval":
        """Swaps crossed ends, which changes `violation` by a constant only."""
        crossed = self.lower > self.upper
        return Interval(
            jnp.where(crossed, self.upper, self.lower), jnp.where(crossed, self.lower, self.upper)
        )


def whole_line(like: Array) -> Interval:
    return Interval(jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf))


class Hinges(NamedTuple):
    """weight · violation of an interval. The L1 term is the case of the interval [0, 0]."""

    weight: Array
    interval: Interval

    def value(self, s: Array) -> Array:
        return self.weight * self.interval.violation(s)

    def subdifferential(self, s: Array) -> Interval:
        lower, upper = self.interval.ordered()
        least = jnp.where(s > upper, self.weight, jnp.where(s > lower, 0, -self.weight))
        most = jnp.where(s < lower, -self.weight, jnp.where(s < upper, 0, self.weight))
        return Interval(least, most)

    def nearest_subgradient(self, s: Array, z: Array) -> Array:
        least, most = self.subdifferential(s)
        return jnp.where(z <= least, least, jnp.where(z >= most, most, z))


@pytree
class Piecewise(Term):
    """g(s) = Σᵢ (indicator of `hard`)(sᵢ) + `soft`(sᵢ).

    With `smoothing`, every inequality in g is replaced by a logarithmic barrier of that weight.
    `one_sided` promises that every finite lower end of `hard` belongs to an equality.
    """

    hard: Interval
    soft: Hinges | None = None
    smoothing: Array | None = None
    one_sided: bool = static(default=False)

    @property
    def ends(self) -> Interval:
        """Of the interval in which each entry costs nothing."""
        if self.soft is None:
            return self.hard
        (lower, upper), (start, end) = self.hard, self.soft.interval
        return Interval(jnp.maximum(lower, start), jnp.minimum(upper, end))

    @property
    def is_hard(self) -> Array:
        """For rows, each of which is either hard or soft."""
        if self.soft is None:
            return jnp.ones(len(self.hard.upper), bool)
        return jnp.isfinite(self.hard.lower) | jnp.isfinite(self.hard.upper)

    def prox(self, v: Array, step: Array, margin: Array | float = 0.0) -> tuple[Array, Array]:
        """The proximal point and its slope in `v`.

        A point within `margin` of a bound or a kink is put on it. Only `where` chooses between
        the pieces, so automatic derivatives are those of the chosen piece, even at a tie.
        """
        s, pinned = v, jnp.zeros(v.shape, bool)
        if self.soft is not None:
            lower, upper = self.soft.interval.ordered()
            reach = step * self.soft.weight
            slack = jnp.where(reach > 0, margin, 0)
            above, below = v > upper + reach + slack, v < lower - reach - slack
            at_upper, at_lower = v >= upper - slack, v <= lower + slack
            pinned = (at_upper | at_lower) & ~above & ~below & (reach > 0)
            free = jnp.where(above, v - reach, jnp.where(below, v + reach, v))
            s = jnp.where(pinned, jnp.where(at_upper, upper, lower), free)
        lower, upper = self.hard
        at_upper, at_lower = s >= upper - margin, s <= lower + margin
        at_upper &= ~at_lower | (s >= upper)
        s = jnp.where(at_upper, upper, jnp.where(at_lower, lower, s))
        if self.smoothing is not None:
            return barrier.prox(v, step, s, self.hard, self.soft, self.smoothing, self.one_sided)
        return s, 1 - (pinned | at_upper | at_lower).astype(v.dtype)

    def support(self, z: Array, horizon: Horizon) -> Support:
        normal = self.hard.admit(z)
        return Support(normal, self.hard.support(normal), normal - z)

    def recession(self, direction: Array, horizon: Horizon) -> Recession:
        slopes = direction[:0]
        if self.soft is not None:
            slopes = self.soft.weight * self.soft.interval.recession().violation(direction)
        return Recession(self.hard.recession().violation(direction), slopes)

    def relaxed(self, weights: Array) -> "Piecewise":
        """With a hinge in the place of `hard`, on each entry whose weight is not infinite."""
        is_soft, line = weights != jnp.inf, whole_line(weights)
        hinges = Hinges(jnp.where(is_soft, weights, 0), self.hard)
        soft = select(is_soft, hinges, self._hinges())
        return replace(self, hard=select(is_soft, line, self.hard), soft=soft)

    def smoothed(self, weight: Array) -> "Piecewise":
        return replace(self, smoothing=weight)

    def split(self, s: Array, z: Array) -> tuple[Array, Array]:
        """Splits a multiplier at s into a subgradient of `soft` and a normal of `hard`."""
        hard, soft = self.hard, self.soft
        if soft is None:
            return jnp.zeros_like(s), hard.admit(z)
        subgradient = soft.nearest_subgradient(s, z)
        rest = z - subgradient
        pushing = jnp.where(rest > 0, s >= hard.upper, s <= hard.lower)
        return subgradient, jnp.where(pushing | (soft.weight == 0), hard.admit(rest), 0)

    def subdifferential(self, s: Array) -> Interval:
        """The multipliers that go with each entry of s, which lies in `hard`."""
        zero = jnp.zeros_like(s)
        least, most = (zero, zero) if self.soft is None else self.soft.subdifferential(s)
        return Interval(
            jnp.where(s <= self.hard.lower, -jnp.inf, least),
            jnp.where(s >= self.hard.upper, jnp.inf, most),
        )

    def face(self, z: Array) -> Interval:
        """The values of s that go with each multiplier: the inverse of `subdifferential`."""
        lower, upper = self.hard
        if self.soft is None:
            return Interval(jnp.where(z > 0, upper, lower), jnp.where(z < 0, lower, upper))
        weight, (start, end) = self.soft.weight, self.soft.interval.ordered()
        start, end = (jnp.clip(kink, lower, upper) for kink in (start, end))
        return Interval(
            jnp.where(
                z > 0, jnp.where(z > weight, upper, end), jnp.where(z > -weight, start, lower)
            ),
            jnp.where(
                z < 0, jnp.where(z < -weight, lower, start), jnp.where(z < weight, end, upper)
            ),
        )

    def moved(self, shift: Array) -> "Piecewise":
        """s ↦ g(s - shift)."""
        soft = self.soft and Hinges(self.soft.weight, self.soft.interval.moved(shift))
        return replace(self, hard=self.hard.moved(shift), soft=soft)

    def scaled(self, unit: Array, cost: Array) -> "Piecewise":
        """s ↦ g(unit·s) / cost."""
        soft = self.soft and Hinges(self.soft.weight * unit / cost, self.soft.interval.over(unit))
        smoothing = None if self.smoothing is None else self.smoothing / cost
        return Piecewise(self.hard.over(unit), soft, smoothing, self.one_sided)

    def value(self, s: Array) -> Array:
        return jnp.zeros((), s.dtype) if self.soft is None else jnp.sum(self.soft.value(s))

    def is_empty(self) -> Array:
        """Whether some entry has no value of finite cost."""
        ends = [self.hard] if self.soft is None else [self.hard, self.soft.interval]
        empty = self.hard.lower > self.hard.upper
        for end in ends:
            empty |= (end.upper == -jnp.inf) | (end.lower == jnp.inf)
        return reduced([empty], [jax.lax.bitwise_or])[0]

    def _hinges(self) -> Hinges:
        absent = Hinges(jnp.zeros_like(self.hard.upper), whole_line(self.hard.upper))
        return absent if self.soft is None else self.soft

    def followed_by(self, other: "Piecewise") -> "Piecewise":
        """The function of the two arguments laid end to end."""
        any_soft = self.soft is not None or other.soft is not None
        parts = [(piece.hard, piece._hinges() if any_soft else None) for piece in (self, other)]
        hard, soft = jax.tree.map(lambda *ends: jnp.concatenate(ends), *parts)
        return replace(self, hard=hard, soft=soft, one_sided=self.one_sided and other.one_sided)
