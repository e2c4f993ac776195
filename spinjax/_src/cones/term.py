"""Many cones of one kind and size as a term, and what each kind must supply.

The entries of one cone may differ in size by many decades. Each gets a unit, such that dividing by
the units is an automorphism of the cone, or nearly: see `Cones.units`. Projections, barriers and
scalings are all taken in those units.
"""

import abc
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.linalg.bases import Basis
from spinjax._src.linalg.krylov import Map
from spinjax._src.linalg.vectors import all_finite
from spinjax._src.term import Coupled, Horizon, Spectrum, Support
from spinjax._src.tracing.trees import pytree, static


class Pairs(NamedTuple):
    """Slacks with their multipliers, or a change of both."""

    primal: Array
    dual: Array


class ScaledPair(Protocol):
    """Interior slacks s and multipliers z, in coordinates in which they are one `point` λ.

    With R = diag(root)·basis, λ = R s = R⁻ᵀz. Directions are given in these coordinates too.
    """

    @property
    def basis(self) -> Basis: ...

    @property
    def root(self) -> Array: ...

    @property
    def point(self) -> Array: ...

    def corrector(self, target: Array, affine: Pairs) -> Array:
        """The u in ds + dz = -λ + u that centres at μ = `target`, with Mehrotra's second order.

        In a symmetric cone, λ ∘ u = μ·e - ds ∘ dz for the `affine` direction (ds, dz).
        """

    def inverse_step_length(self, direction: Pairs, d_tau: Array) -> Array:
        """1/α, for the largest α that keeps λ + α(dτ·λ + direction) in the cone and its dual."""

    def unscaled(self, direction: Pairs) -> Pairs:
        """(R⁻¹ds, R'dz)."""


def split_eigenvalues(values: Array, barrier: Array | None) -> tuple[Array, Array]:
    """The parts λ₊ ≥ 0 ≥ λ₋ with λ₊ + λ₋ = λ and λ₊·λ₋ = -barrier."""
    if barrier is None:
        return jnp.maximum(values, 0), jnp.minimum(values, 0)
    larger = (jnp.abs(values) + jnp.sqrt(values**2 + 4 * barrier)) / 2
    smaller = barrier / larger
    return jnp.where(values > 0, larger, smaller), -jnp.where(values > 0, smaller, larger)


def divided_difference(positive: Array, negative: Array) -> Array:
    """The projection's slope between two eigenvalues, from the sums of their parts."""
    return jnp.where(positive > 0, positive / jnp.where(positive > 0, positive - negative, 1), 0)


@pytree
class Cones(Coupled):
    """The indicator of s + offset ∈ K, or with `smoothing` that multiple of K's barrier.

    The abstract methods take arrays with one row for each cone. `barrier` is a column. All but
    `units` and `rebalanced` are for a term that is `in_units`.
    """

    offset: Array
    alpha: Any = None  # one for each cone, in a kind that has it
    smoothing: Array | None = None
    shift: Any = None  # likewise: what the units' map lacks of an automorphism
    size: int = static(default=0)

    axes: ClassVar[int] = 1  # of one cone, as the user sees it
    least_size: ClassVar[int] = 1  # to which a smaller one is padded
    on_light_cone: ClassVar[bool] = False  # whether it is stated so: see `problem.light_cone`

    @classmethod
    @abc.abstractmethod
    def fault(cls, shape: tuple[int, ...]) -> str | None:
        """What is wrong with this shape for one cone."""

    @classmethod
    def group(cls, size: int) -> int:
        """Cones that agree in this are padded with zeros to one size, and share a block."""
        return size

    @property
    def is_arrow(self) -> bool:
        """Whether a sparse factor keeps the pattern of its rows: see `sparse_saddle`."""
        return False

    @property
    @abc.abstractmethod
    def degree(self) -> int:
        """Of one cone's barrier."""

    @property
    @abc.abstractmethod
    def is_bounding(self) -> np.ndarray:
        """The entries that are never negative and bound the others, such as a diagonal."""

    @property
    def inward(self) -> np.ndarray:
        """Signs with which a change of any entry keeps a point in the cone; or zero."""
        return self.is_bounding

    @abc.abstractmethod
    def units(self, sizes: Array) -> Array:
        """Units for entries of these sizes, no smaller than them, that respect the cone.

        If an automorphism scales the sizes, it scales the units alike.
        """

    @abc.abstractmethod
    def rebalanced(self, terms: Array, counts: Array) -> Array:
        """Factors on the units that bring each entry's `terms` nearer to its `counts`.

        Units that respect the cone have logarithms E·θ, for an E ≥ 0 whose rows sum to 1. This is a
        step of generalised iterative scaling: θ = log(E'terms / E'counts).
        """

    @abc.abstractmethod
    def centre(self) -> Pairs:
        """Points s and z = -∇barrier(s), both of moderate size."""

    @abc.abstractmethod
    def excess(self, v: Array, barrier: Array | None) -> Array:
        """v minus its proximal point, with finite derivatives up to the third."""

    @abc.abstractmethod
    def projection(self, v: Array, barrier: Array | None) -> Spectrum:
        """The proximal map with its Jacobian, and without derivatives."""

    @abc.abstractmethod
    def retracted(self, v: Array, is_dual: bool) -> Array:
        """A point of the cone or its dual, for a v that was one until small entries were zeroed.

        Unlike a projection it fills no zero that certifies anything, and commutes with the units.
        """

    @abc.abstractmethod
    def scaled_pair(self, pairs: Pairs) -> ScaledPair: ...

    def essential(self, v: Array) -> Array:
        """Without the part that the cone does not constrain."""
        return v

    def by_cone(self, flat: Array) -> Array:
        return flat.reshape(-1, self.size)

    def in_units(self, unit: Array, cost: Array | float) -> "Cones":
        """s ↦ g(unit·s)/cost, for a multiple of `units` in each cone."""
        smoothing = None if self.smoothing is None else self.smoothing / cost
        return replace(self, offset=self.offset / self.by_cone(unit), smoothing=smoothing)

    def moved(self, shift: Array) -> "Cones":
        """s ↦ g(s - shift)."""
        return replace(self, offset=self.offset - self.by_cone(shift))

    def _arguments(self, v: Array, step: Array, margin: Any) -> tuple[Array, Array | None]:
        inner = self.by_cone(v - margin * self.centre().primal.ravel()) + self.offset
        # A failed member's NaN must not reach the derivative of what its batch shares.
        inner = jnp.where(jnp.isfinite(inner), inner, 0)
        return inner, None if self.smoothing is None else self.smoothing * self.by_cone(step)[:, :1]

    def value(self, s: Array) -> Array:
        return jnp.zeros((), s.dtype)

    def prox(self, v: Array, step: Array, margin: Array | float = 0.0) -> Array:
        return v - self.excess(*self._arguments(v, step, margin)).ravel()

    def spectrum(self, v: Array, step: Array, margin: Array | float = 0.0) -> Spectrum:
        point, excess, slope, basis = self.projection(*self._arguments(v, step, margin))
        slope = jnp.clip(slope, 0, 1)
        return Spectrum((point - self.offset).ravel(), excess.ravel(), slope.ravel(), basis)

    def jacobian(self, v: Array, step: Array, margin: Array | float = 0.0) -> Map:
        *_, slope, basis = self.spectrum(v, step, margin)
        return lambda u: u - basis.adjoint((1 - slope) * basis.apply(u))

    def member(self, v: Array, unit: Array, is_dual: bool) -> Array:
        """`retracted`, for a flat v in the user's units."""
        scale = self.by_cone(1 / unit if is_dual else unit)
        own = self.in_units(unit, 1.0)
        return (own.retracted(self.by_cone(v) / scale, is_dual) * scale).ravel()

    def contains(self, v: Array, allowance: Array, unit: Array) -> Array:
        """Whether a flat v is in the cones, give or take twice the `allowance` of each entry."""
        allowance = self.essential(allowance)
        moved = v + (self.inward.astype(v.dtype)[None] * self.by_cone(allowance)).ravel()
        return jnp.all(jnp.abs(self.member(moved, unit, is_dual=False) - moved) <= allowance)

    def support(self, z: Array, horizon: Horizon) -> Support:
        """For a z that an oracle has put in the polar cones."""
        normal = -self.member(-z, horizon.unit, is_dual=True)
        return Support(normal, -normal * self.offset.ravel(), normal - z)

    def evened(self, sizes: Array) -> Array:
        """The largest magnitude in each entry's cone."""
        return jnp.repeat(jnp.max(jnp.abs(self.by_cone(sizes)), axis=1), self.size)

    def smoothed(self, weight: Array) -> "Cones":
        return replace(self, smoothing=weight)

    def has_meaning(self, s: Array) -> Array:
        return all_finite(self.offset)

    def complementarity(self, s: Array, z: Array, cost: Array, locality: Array) -> Array:
        """For each entry, |z's| of its cone over the local terms of that product."""
        s, z = self.by_cone(s), self.by_cone(z)
        product = jnp.sum(z * (s + self.offset), axis=1)
        terms = jnp.sum(jnp.abs(z) * (jnp.abs(s) + jnp.abs(self.offset)), axis=1)
        return jnp.repeat(jnp.abs(product) / (cost + locality * terms), self.size)
