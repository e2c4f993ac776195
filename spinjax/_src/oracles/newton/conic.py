"""A block of cones, laid out for path following as `Inequalities` is. All is in natural units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Cones, Pairs, Scaled
from spinjax._src.linalg.bases import Basis


class ConicPart(NamedTuple):
    """Its pairs have one row for each cone."""

    term: Cones
    unit: Array
    cost: Array
    barrier: Array | float

    def _point(self, image: Array) -> Array:
        term = self.term
        return term.essential((term.by_cone(image) + term.offset) / term.by_cone(self.unit))

    def interior(self, image: Array, depth: Array | float) -> Pairs:
        """On the ray through the centre, no nearer to the tip than Kx = `image` is."""
        size = jnp.maximum(jnp.max(jnp.abs(self._point(image)), axis=1, keepdims=True), 1)
        centre = self.term.centre()
        return Pairs(size * centre, jnp.maximum(depth, self.barrier) / size * centre)

    def per_row(self, multipliers: Array) -> Array:
        return -multipliers.ravel() * self.cost / self.unit

    def anchor(self, image: Array, pairs: Pairs) -> Array:
        """The slacks in the user's units."""
        return image + (pairs.primal - self._point(image)).ravel() * self.unit

    def off_centre(self, pairs: Pairs) -> Array:
        return jnp.sum(pairs.primal * pairs.dual, axis=1) / self.term.degree() - self.barrier

    def linearised(self, image: Array, pairs: Pairs) -> "_Linearised":
        scaled, unmet = self.term.scaled(pairs), pairs.primal - self._point(image)
        return _Linearised(self, scaled, unmet, scaled.root * scaled.basis.apply(unmet))


class _Linearised(NamedTuple):
    """In the coordinates of `scaled`, where each row has the weight 1."""

    part: ConicPart
    scaled: Scaled
    unmet: Array
    residual: Array  # the same in those coordinates

    @property
    def basis(self) -> Basis:
        return self.scaled.basis

    @property
    def pairs(self) -> Pairs:
        return Pairs(self.scaled.point, self.scaled.point)

    @property
    def degree(self) -> Array:
        return self.part.term.degree()

    @property
    def weights(self) -> Array:
        return self.scaled.root.ravel() ** 2 * (self.part.cost / self.part.unit) / self.part.unit

    def load(self, share: Array | float, wanted: Array) -> Array:
        return -self.part.per_row(self.scaled.root * (share * self.residual + wanted))

    def move(self, share: Array | float, wanted: Array, dz: Array) -> Pairs:
        dual = -self.part.term.by_cone(dz * self.part.unit / self.part.cost) / self.scaled.root
        return Pairs(wanted - dual, dual)

    def gain(self, wanted: Array, move: Pairs) -> Array:
        return self.scaled.point * wanted - self.residual * move.dual

    def centring(self, target: Array, move: Pairs) -> Array:
        return self.scaled.centring(target, move)

    def shrink(self, move: Pairs, growth: Array) -> Array:
        return self.scaled.shrink(move, growth)

    def unscaled(self, move: Pairs) -> Pairs:
        return self.scaled.unscaled(move)

    def left(self, kept: Array, length: Array, move: Pairs) -> Array:
        return kept * self.unmet
