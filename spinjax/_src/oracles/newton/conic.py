"""A block of cones, laid out for path following as `Inequalities` is. All is in natural units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Cones, Pairs, ScaledPair
from spinjax._src.linalg.bases import Basis


class ConicPart(NamedTuple):
    """F x + g = s, with s in the cones. Its pairs have one row for each cone."""

    term: Cones

    def _point(self, image: Array) -> Array:
        return self.term.essential(self.term.by_cone(image) + self.term.offset)

    def interior(self, image: Array, mu: Array | float) -> Pairs:
        """On the central ray, no nearer to the tip than Kx = `image` is."""
        size = jnp.maximum(jnp.max(jnp.abs(self._point(image)), axis=1, keepdims=True), 1)
        s, z = self.term.centre()
        return Pairs(size * s, mu / size * z)

    def per_row(self, multipliers: Array) -> Array:
        return -multipliers.ravel()

    def complementarity(self, pairs: Pairs) -> Array:
        return jnp.sum(pairs.primal * pairs.dual, axis=1) / self.term.degree

    def linearised(self, image: Array, pairs: Pairs) -> "LinearisedCones":
        scaled, residual = self.term.scaled_pair(pairs), pairs.primal - self._point(image)
        degree = jnp.full_like(residual[0, :1], len(residual) * self.term.degree)
        return LinearisedCones(scaled, residual, scaled.root * scaled.basis.apply(residual), degree)


class LinearisedCones(NamedTuple):
    """The `embedding.Linearised` of the cones, in the coordinates where ds + dz = rhs."""

    scaled: ScaledPair
    residual: Array  # s - (F x + g)
    scaled_residual: Array
    degree: Array

    @property
    def basis(self) -> Basis:
        return self.scaled.basis

    @property
    def pairs(self) -> Pairs:
        return Pairs(self.scaled.point, self.scaled.point)

    @property
    def weights(self) -> Array:
        return self.scaled.root.ravel() ** 2

    def load(self, share: Array | float, rhs: Array) -> Array:
        return (self.scaled.root * (share * self.scaled_residual + rhs)).ravel()

    def direction(self, share: Array | float, rhs: Array, dz: Array) -> Pairs:
        dual = -dz.reshape(rhs.shape) / self.scaled.root
        return Pairs(rhs - dual, dual)

    def gap_change(self, rhs: Array, direction: Pairs) -> Array:
        return self.scaled.point * rhs - self.scaled_residual * direction.dual

    def corrector(self, target: Array, affine: Pairs) -> Array:
        return self.scaled.corrector(target, affine)

    def inverse_step_length(self, direction: Pairs, d_tau: Array) -> Array:
        return self.scaled.inverse_step_length(direction, d_tau)

    def unscaled(self, direction: Pairs) -> Pairs:
        return self.scaled.unscaled(direction)

    def residual_after(self, kept: Array, step_length: Array, direction: Pairs) -> Array:
        return kept * self.residual
