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

from spinjax._src.problem.scaling import Scaling
from spinjax._src.problem.slack_form import SlackForm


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
    def of(cls, form: SlackForm, scaling: Scaling) -> "Inequalities":
        pieces, unit = form.pieces, form.pack(scaling.slack)
        lower, upper = pieces.hard
        equal = lower == upper
        layers = [(1, upper, ~equal)] + ([] if pieces.one_sided else [(-1, lower, ~equal)])
        height = jnp.zeros((0, len(unit)), unit.dtype)
        if pieces.soft is not None:
            weight, interval = pieces.soft
            layers += [(1, interval.upper, weight > 0), (-1, interval.lower, weight > 0)]
            height = jnp.stack([weight * unit / scaling.cost] * 2)
        signs, bounds, wanted = zip(*layers, strict=True)
        bound = jnp.stack(bounds)
        paired = jnp.stack(wanted) & jnp.isfinite(bound)
        return cls(
            unit,
            scaling.cost,
            jnp.array(signs, unit.dtype)[:, None],
            jnp.where(jnp.isfinite(bound), bound, 0),
            jnp.concatenate([paired, paired[len(layers) - len(height) :]]),
            equal[None] & (jnp.arange(len(layers)) == 0)[:, None],
            height,
            0.0 if pieces.smoothing is None else pieces.smoothing / scaling.cost,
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

    def interior(self, image: Array, depth: Array | float) -> tuple[Array, Array]:
        """Pairs near Kx = `image` that lie `depth` inside, or more under a heavier barrier."""
        level, inside = self.level(image), jnp.maximum(depth, jnp.sqrt(self.barrier))
        primal = inside + jnp.maximum(self.pairs(-level, level), 0)
        multiplier = jnp.maximum(depth, self.barrier) / primal[: self.layers]
        share = jnp.minimum(multiplier[self.hard_layers :], self.height / 2)
        dual = jnp.concatenate([multiplier[: self.hard_layers], share, self.height - share])
        return jnp.where(self.paired, primal, 0), jnp.where(self.paired, dual, 0)
