"""The inequalities of a piecewise-linear term, laid out for path following, in natural units.

Each finite end of an interval is a *side*: sign·(Kx - bound) + slack - excess = 0, with a slack
> 0 and a multiplier > 0. Only the sides of a hinge have an excess; it is complementary to the
hinge's weight minus the multiplier. An equality is a side without a slack.

Arrays have one column for each row of K, and one *layer* for each kind of side. Arrays of
complementary *pairs* have the layers of the slacks, then those of the excesses.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Pairs
from spinjax._src.linalg.vectors import positive_or
from spinjax._src.prox.piecewise import Piecewise


class Inequalities(NamedTuple):
    sign: Array
    bound: Array
    paired: Array  # which pairs exist
    equal: Array  # which sides are equalities
    hinge_weight: Array  # their layers come last

    @classmethod
    def of(cls, pieces: Piecewise) -> "Inequalities":
        lower, upper = pieces.hard
        equal = lower == upper
        layers = [(1, upper, ~equal)] + ([] if pieces.one_sided else [(-1, lower, ~equal)])
        hinge_weight = jnp.zeros((0, len(upper)), upper.dtype)
        if pieces.soft is not None:
            weight, interval = pieces.soft
            layers += [(1, interval.upper, weight > 0), (-1, interval.lower, weight > 0)]
            hinge_weight = jnp.stack([weight] * 2)
        signs, bounds, wanted = zip(*layers, strict=True)
        bound = jnp.stack(bounds)
        paired = jnp.stack(wanted) & jnp.isfinite(bound)
        return cls(
            jnp.array(signs, upper.dtype)[:, None],
            jnp.where(jnp.isfinite(bound), bound, 0),
            jnp.concatenate([paired, paired[len(layers) - len(hinge_weight) :]]),
            equal[None] & (jnp.arange(len(layers)) == 0)[:, None],
            hinge_weight,
        )

    @property
    def layers(self) -> int:
        return len(self.sign)

    @property
    def hard_layers(self) -> int:
        return len(self.sign) - len(self.hinge_weight)

    def level(self, image: Array) -> Array:
        """sign·(Kx - bound) for each side, given Kx."""
        return self.sign * (image[None] - self.bound)

    def per_row(self, multipliers: Array) -> Array:
        """The sides' multipliers as one for each row."""
        return sum(self.sign * multipliers[: self.layers], jnp.zeros_like(self.bound[0]))

    def combine(self, pairs: Array, sign: int) -> Array:
        """For each side, its slack's entry plus `sign` times its excess's."""
        if not len(self.hinge_weight):
            return pairs
        excess = jnp.pad(pairs[self.layers :], ((self.hard_layers, 0), (0, 0)))
        return pairs[: self.layers] + sign * excess

    def pairs(self, for_slacks: Array, for_excesses: Array) -> Array:
        """An array of pairs from two arrays of sides."""
        return jnp.concatenate([for_slacks, for_excesses[self.hard_layers :]])

    def interior(self, image: Array, mu: Array | float) -> Pairs:
        """Pairs near Kx = `image` with products μ."""
        level = self.level(image)
        primal = mu + jnp.maximum(self.pairs(-level, level), 0)
        multiplier = mu / primal[: self.layers]
        share = jnp.minimum(multiplier[self.hard_layers :], self.hinge_weight / 2)
        dual = jnp.concatenate([multiplier[: self.hard_layers], share, self.hinge_weight - share])
        return Pairs(jnp.where(self.paired, primal, 0), jnp.where(self.paired, dual, 0))

    def complementarity(self, pairs: Pairs) -> Array:
        return jnp.where(self.paired, pairs.primal * pairs.dual, 0)

    def linearised(self, image: Array, pairs: Pairs, regularisation: Array) -> "_Linearised":
        present = self.paired[: self.layers] | self.equal
        residual = jnp.where(present, self.level(image) + self.combine(pairs.primal, -1), 0)
        reciprocal = jnp.where(self.paired, 1 / pairs.dual, 0)
        pivot = self.combine(pairs.primal * reciprocal, 1) + regularisation
        weight = jnp.where(present, 1 / pivot, 0)
        return _Linearised(self, pairs, residual, reciprocal, weight, regularisation)


class _Linearised(NamedTuple):
    """The `embedding.Linearised` of the sides, with ds + (s/z)·dz = rhs.

    The dual regularisation δ gives the equalities a finite weight, and leaves δ·dz in each side.
    """

    sides: Inequalities
    pairs: Pairs
    residual: Array
    reciprocal: Array  # 1/z
    weight: Array  # 1/(s/z + δ) for each side
    regularisation: Array

    @property
    def degree(self) -> Array:
        return self.sides.paired.astype(self.weight.dtype)

    @property
    def weights(self) -> Array:
        return sum(self.weight[1:], self.weight[0])

    def _side(self, share: Array | float, rhs: Array) -> Array:
        return share * self.residual + self.sides.combine(rhs, -1)

    def load(self, share: Array | float, rhs: Array) -> Array:
        return -self.sides.per_row(self.weight * self._side(share, rhs))

    def direction(self, share: Array | float, rhs: Array, dz: Array) -> Pairs:
        K_dx = (dz + self.load(share, rhs)) / positive_or(self.weights, 1)  # as the factor saw it
        change = self.weight * (self.sides.sign * K_dx[None] + self._side(share, rhs))
        dual = self.sides.pairs(change, -change)
        return Pairs(rhs - self.pairs.primal * self.reciprocal * dual, dual)

    def gap_change(self, rhs: Array, direction: Pairs) -> Array:
        residual = self.sides.pairs(self.residual, jnp.zeros_like(self.residual))
        return self.pairs.dual * rhs - residual * direction.dual

    def corrector(self, target: Array, affine: Pairs) -> Array:
        return (target - affine.primal * affine.dual) * self.reciprocal

    def inverse_step_length(self, direction: Pairs, d_tau: Array) -> Array:
        falls = jnp.maximum(
            -direction.primal / self.pairs.primal, -direction.dual * self.reciprocal
        )
        return jnp.where(self.sides.paired, falls - d_tau, 0)

    def unscaled(self, direction: Pairs) -> Pairs:
        return direction

    def residual_after(self, kept: Array, step_length: Array, direction: Pairs) -> Array:
        bias = self.regularisation * direction.dual[: self.sides.layers]
        return kept * self.residual + step_length * bias
