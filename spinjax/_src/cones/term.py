"""Many cones of one kind and size as a term, and what each kind must supply."""

import abc
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.bases import Basis
from spinjax._src.linalg.krylov import Map
from spinjax._src.linalg.vectors import all_finite
from spinjax._src.prox.term import Coupled, Horizon, Recession, Spectrum, Support
from spinjax._src.tracing.trees import pytree, static


class Pairs(NamedTuple):
    """Slacks with their multipliers, or a change of both."""

    primal: Array
    dual: Array


class Scaled(Protocol):
    """Interior slacks s and multipliers z, in coordinates in which they are one `point`.

    With R = diag(root)·basis, that is R s = R⁻ᵀz. Moves are given in these coordinates too.
    """

    @property
    def basis(self) -> Basis: ...

    @property
    def root(self) -> Array: ...

    @property
    def point(self) -> Array: ...

    def centring(self, target: Array, move: Pairs) -> Array:
        """What ds + dz must exceed -point by, to reach the path's centre at `target`.

        It makes up for the second-order error of `move`.
        """

    def shrink(self, move: Pairs, growth: Array) -> Array:
        """The reciprocal of the longest step along growth·point + move that stays inside."""

    def unscaled(self, move: Pairs) -> Pairs: ...


def softened(values: Array, barrier: Array | None) -> tuple[Array, Array]:
    """Eigenvalues' negative parts and their sizes, rounded off by a barrier of this weight."""
    if barrier is None:
        return jnp.minimum(values, 0), jnp.abs(values)
    sizes = jnp.sqrt(values**2 + 4 * barrier)
    return jnp.where(
        values > 0, -2 * barrier / (sizes + jnp.abs(values)), (values - sizes) / 2
    ), sizes


def slope_between(parts: Array, sizes: Array) -> Array:
    """The projection's divided difference between two eigenvalues, from sums of `softened`."""
    return jnp.where(sizes > 0, 1 + parts / jnp.where(sizes > 0, sizes, 1), 0)


@pytree
class Cones(Coupled):
    """The indicator of s + offset ∈ K, or with `smoothing` that multiple of K's barrier.

    The abstract methods take arrays with one row for each cone. `barrier` is a column.
    """

    offset: Array
    alpha: Any = None  # one for each cone, in a kind that has it
    smoothing: Array | None = None
    size: int = static(default=0)

    axes: ClassVar[int] = 1  # of one cone, as the user sees it
    least_size: ClassVar[int] = 1  # to which a smaller one is padded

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

    @abc.abstractmethod
    def centre(self) -> Array:
        """The points where the barrier's gradient is minus the point."""

    @abc.abstractmethod
    def excess(self, v: Array, barrier: Array | None) -> Array:
        """v minus its proximal point, with finite derivatives up to the third."""

    @abc.abstractmethod
    def resolved(self, v: Array, barrier: Array | None) -> Spectrum:
        """The same with its Jacobian, and without derivatives."""

    @abc.abstractmethod
    def scaled(self, pairs: Pairs) -> Scaled: ...

    def essential(self, v: Array) -> Array:
        """Without the part that the cone does not constrain."""
        return v

    def by_cone(self, flat: Array) -> Array:
        return flat.reshape(-1, self.size)

    def degree(self) -> Array:
        return jnp.sum(self.centre() ** 2, axis=1)

    def receded(self) -> "Cones":
        """The cones themselves."""
        return replace(self, offset=jnp.zeros_like(self.offset), smoothing=None)

    def _arguments(self, v: Array, step: Array, margin: Any) -> tuple[Array, Array | None]:
        inner = self.by_cone(v - margin * self.centre().ravel()) + self.offset
        # A failed member's NaN must not reach the derivative of what its batch shares.
        inner = jnp.where(jnp.isfinite(inner), inner, 0)
        return inner, None if self.smoothing is None else self.smoothing * self.by_cone(step)[:, :1]

    def value(self, s: Array) -> Array:
        return jnp.zeros((), s.dtype)

    def prox(self, v: Array, step: Array, margin: Array | float = 0.0) -> Array:
        return v - self.excess(*self._arguments(v, step, margin)).ravel()

    def spectrum(self, v: Array, step: Array, margin: Array | float = 0.0) -> Spectrum:
        excess, slope, basis = self.resolved(*self._arguments(v, step, margin))
        return Spectrum(excess.ravel(), jnp.clip(slope, 0, 1).ravel(), basis)

    def jacobian(self, v: Array, step: Array, margin: Array | float = 0.0) -> Map:
        _, slope, basis = self.spectrum(v, step, margin)
        return lambda u: u - basis.adjoint((1 - slope) * basis.apply(u))

    def outside(self, v: Array) -> Array:
        """The projection of v on the polar cones."""
        return self.resolved(self.by_cone(v), None).excess.ravel()

    def support(self, z: Array, horizon: Horizon) -> Support:
        normal = self.outside(z)
        return Support(normal, -normal * self.offset.ravel(), normal - z)

    def recession(self, direction: Array, horizon: Horizon) -> Recession:
        return Recession(self.outside(direction), direction[:0])

    def pooled(self, sizes: Array) -> Array:
        """The largest magnitude in each entry's cone."""
        return jnp.repeat(jnp.max(jnp.abs(self.by_cone(sizes)), axis=1), self.size)

    def evened(self, sizes: Array) -> Array:
        return self.pooled(sizes)

    def smoothed(self, weight: Array) -> "Cones":
        return replace(self, smoothing=weight)

    def has_meaning(self, s: Array) -> Array:
        return all_finite(self.offset)

    def stiffness(self, s: Array, z: Array, unit: Array, cost: Array) -> Array:
        """The ratio of multiplier to slack at which neither drowns the other in a projection."""
        return (cost / unit + self.pooled(z)) / (unit + self.pooled(s + self.offset.ravel()))

    def slackness(self, s: Array, z: Array, cost: Array) -> Array:
        """For each entry, how far its cone is from complementarity, relative to its terms."""
        s, z = self.by_cone(s), self.by_cone(z)
        product = jnp.sum(z * (s + self.offset), axis=1)
        if self.smoothing is not None:
            product += self.smoothing * self.degree()
        terms = jnp.sum(jnp.abs(z) * (jnp.abs(s) + jnp.abs(self.offset)), axis=1)
        return jnp.repeat(jnp.abs(product) / (cost + terms), self.size)
