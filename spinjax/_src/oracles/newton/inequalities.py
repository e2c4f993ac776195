"""The inequalities of a piecewise-linear term, laid out for path following.

Each finite end of an interval is a *side*: sign·(Kx - bound) + slack - excess = 0, with a slack
> 0 and a multiplier > 0. Only the sides of a hinge have an excess; it is complementary to the
headroom between the multiplier and the hinge's weight. An equality is a side without a slack.

Arrays have one column for each row of K, and one *layer* for each kind of side. Arrays of
complementary *pairs* have the layers of the slacks, then those of the excesses. All are measured
in natural units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Pairs
from spinjax._src.linalg.vectors import positive_or
from spinjax._src.prox.piecewise import Piecewise


class Inequalities(NamedTuple):
    unit: Array
    cost: Array
    sign: Array
    bound: Array
    paired: Array  # which pairs exist
    equal: Array  # which sides are equalities
    height: Array  # the weights of the hinges, whose layers come last
    barrier: Array | float  # the product of each pair at the end of the path

    @classmethod
    def of(cls, pieces: Piecewise, unit: Array, cost: Array) -> "Inequalities":
        lower, upper = pieces.hard
        equal = lower == upper
        layers = [(1, upper, ~equal)] + ([] if pieces.one_sided else [(-1, lower, ~equal)])
        height = jnp.zeros((0, len(unit)), unit.dtype)
        if pieces.soft is not None:
            weight, interval = pieces.soft
            layers += [(1, interval.upper, weight > 0), (-1, interval.lower, weight > 0)]
            height = jnp.stack([weight * unit / cost] * 2)
        signs, bounds, wanted = zip(*layers, strict=True)
        bound = jnp.stack(bounds)
        paired = jnp.stack(wanted) & jnp.isfinite(bound)
        return cls(
            unit,
            cost,
            jnp.array(signs, unit.dtype)[:, None],
            jnp.where(jnp.isfinite(bound), bound, 0),
            jnp.concatenate([paired, paired[len(layers) - len(height) :]]),
            equal[None] & (jnp.arange(len(layers)) == 0)[:, None],
            height,
            0.0 if pieces.smoothing is None else pieces.smoothing / cost,
        )

    @property
    def layers(self) -> int:
        return len(self.sign)

    @property
    def hard_layers(self) -> int:
        return len(self.sign) - len(self.height)

    def level(self, image: Array) -> Array:
        """sign·(Kx - bound) for each side, given Kx."""
        return self.sign * (image[None] - self.bound) / self.unit[None]

    def per_row(self, multipliers: Array) -> Array:
        """The sides' multipliers as one for each row, in the user's units."""
        return sum(self.sign * multipliers[: self.layers]) * self.cost / self.unit

    def combine(self, pairs: Array, sign: int) -> Array:
        """For each side, its slack's entry plus `sign` times its excess's."""
        if not len(self.height):
            return pairs
        excess = jnp.pad(pairs[self.layers :], ((self.hard_layers, 0), (0, 0)))
        return pairs[: self.layers] + sign * excess

    def pairs(self, for_slacks: Array, for_excesses: Array) -> Array:
        """An array of pairs from two arrays of sides."""
        return jnp.concatenate([for_slacks, for_excesses[self.hard_layers :]])

    def interior(self, image: Array, depth: Array | float) -> Pairs:
        """Pairs near Kx = `image` that lie `depth` inside, or more under a heavier barrier."""
        level, inside = self.level(image), jnp.maximum(depth, jnp.sqrt(self.barrier))
        primal = inside + jnp.maximum(self.pairs(-level, level), 0)
        multiplier = jnp.maximum(depth, self.barrier) / primal[: self.layers]
        share = jnp.minimum(multiplier[self.hard_layers :], self.height / 2)
        dual = jnp.concatenate([multiplier[: self.hard_layers], share, self.height - share])
        return Pairs(jnp.where(self.paired, primal, 0), jnp.where(self.paired, dual, 0))

    def off_centre(self, pairs: Pairs) -> Array:
        return jnp.where(self.paired, pairs.primal * pairs.dual - self.barrier, 0)

    def linearised(self, image: Array, pairs: Pairs, damping: Array) -> "_Linearised":
        present = self.paired[: self.layers] | self.equal
        residual = jnp.where(present, self.level(image) + self.combine(pairs.primal, -1), 0)
        reciprocal = jnp.where(self.paired, 1 / pairs.dual, 0)
        weight = jnp.where(present, 1 / (self.combine(pairs.primal * reciprocal, 1) + damping), 0)
        return _Linearised(self, pairs, residual, reciprocal, weight, damping)


class _Linearised(NamedTuple):
    """The `embedding.Linearised` of the sides. Damping gives the equalities a finite weight."""

    sides: Inequalities
    pairs: Pairs
    residual: Array
    reciprocal: Array  # of the multipliers
    weight: Array  # of each side
    damping: Array

    @property
    def degree(self) -> Array:
        return self.sides.paired.astype(self.weight.dtype)

    @property
    def weights(self) -> Array:
        return sum(self.weight) * (self.sides.cost / self.sides.unit) / self.sides.unit

    def _lack(self, share: Array | float, wanted: Array) -> Array:
        return share * self.residual + self.sides.combine(wanted, -1)

    def load(self, share: Array | float, wanted: Array) -> Array:
        return -self.sides.per_row(self.weight * self._lack(share, wanted))

    def move(self, share: Array | float, wanted: Array, dz: Array) -> Pairs:
        sides = self.sides
        # K dx, as the factor saw it.
        image = (dz + self.load(share, wanted)) / positive_or(self.weights, 1) / sides.unit
        change = self.weight * (sides.sign * image[None] + self._lack(share, wanted))
        dual = sides.pairs(change, -change)
        return Pairs(wanted - self.pairs.primal * self.reciprocal * dual, dual)

    def gain(self, wanted: Array, move: Pairs) -> Array:
        residual = self.sides.pairs(self.residual, jnp.zeros_like(self.residual))
        return self.pairs.dual * wanted - residual * move.dual

    def centring(self, target: Array, move: Pairs) -> Array:
        return (target - move.primal * move.dual) * self.reciprocal

    def shrink(self, move: Pairs, growth: Array) -> Array:
        falls = jnp.maximum(-move.primal / self.pairs.primal, -move.dual * self.reciprocal)
        return jnp.where(self.sides.paired, falls - growth, 0)

    def unscaled(self, move: Pairs) -> Pairs:
        return move

    def left(self, kept: Array, length: Array, move: Pairs) -> Array:
        return kept * self.residual + length * self.damping * move.dual[: self.sides.layers]
