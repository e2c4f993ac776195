"""The second-order cone, with the barrier -½ log(v₀² - ‖v₁‖²)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.constraint import Constraint
from spinjax._src.cones.term import Cones, Pairs, slope_between, softened
from spinjax._src.linalg.bases import Reflection
from spinjax._src.prox.base import safe_sqrt
from spinjax._src.prox.term import Spectrum
from spinjax._src.tracing.trees import pytree

# Up to this size, a sparse factor is better off with a full block for each cone.
_FILLED = 8


def _dot(left: Array, right: Array) -> Array:
    return jnp.sum(left * right, axis=-1, keepdims=True)


def length_and_axis(v: Array) -> tuple[Array, Array]:
    """Along the last axis. A zero vector has the first unit vector, and zero derivatives."""
    length, first = safe_sqrt(_dot(v, v)), jnp.zeros_like(v).at[..., :1].set(1)
    return length, jnp.where(length > 0, v / jnp.where(length > 0, length, 1), first)


def excess(v: Array) -> Array:
    """v minus its projection, along the last axis."""
    height, (length, axis) = v[..., :1], length_and_axis(v[..., 1:])
    normal = (height - length) / 2 * jnp.concatenate([jnp.ones_like(height), -axis], axis=-1)
    return jnp.where(length <= -height, v, jnp.where(length < height, 0, normal))


def _softened_excess(v: Array, barrier: Array) -> Array:
    """In terms of ‖v₁‖², which unlike ‖v₁‖ is smooth on the axis."""
    height, squared = v[:, :1], _dot(v[:, 1:], v[:, 1:])
    mean = height**2 + squared + 4 * barrier
    product = (height**2 - squared) ** 2 + 8 * barrier * (mean - 2 * barrier)
    sizes = jnp.sqrt(2 * (mean + jnp.sqrt(product)))
    return jnp.concatenate([height / 2 - sizes / 4, (0.5 - height / sizes) * v[:, 1:]], axis=1)


def _by_eigenvector(low: Array, high: Array, rest: Array, size: int) -> Array:
    return jnp.concatenate([low, high, jnp.broadcast_to(rest, (len(rest), size - 2))], axis=1)


def _turned(v: Array, sign: int) -> Array:
    """Turns the first two coordinates by 45°: with +1, from a `Reflection`'s to the cone's own."""
    first, second = v[:, :1] * 0.5**0.5, v[:, 1:2] * 0.5**0.5
    return jnp.concatenate([first + sign * second, second - sign * first, v[:, 2:]], axis=1)


def _lorentz(left: Array, right: Array) -> Array:
    """left₀·right₀ - left₁'right₁, from a `Reflection`'s coordinates."""
    crossed = left[:, :1] * right[:, 1:2] + left[:, 1:2] * right[:, :1]
    return crossed - _dot(left[:, 2:], right[:, 2:])


class _Scaled(NamedTuple):
    """Nesterov and Todd's scaling."""

    basis: Reflection
    root: Array
    point: Array
    determinant: Array  # of `point`

    def centring(self, target: Array, move: Pairs) -> Array:
        """Solves point ∘ u = target·e - ds ∘ dz, in the cone's Jordan algebra."""
        point, ds, dz = (_turned(own, 1) for own in (self.point, *move))
        head = target - _dot(ds, dz)
        tail = -(ds[:, :1] * dz[:, 1:] + dz[:, :1] * ds[:, 1:])
        first = (point[:, :1] * head - _dot(point[:, 1:], tail)) / self.determinant
        rest = (tail - first * point[:, 1:]) / point[:, :1]
        return _turned(jnp.concatenate([first, rest], axis=1), -1)

    def shrink(self, move: Pairs, growth: Array) -> Array:
        def larger_root(change: Array) -> Array:
            half = _lorentz(self.point, change) / self.determinant
            spread = half**2 - _lorentz(change, change) / self.determinant
            return jnp.sqrt(jnp.maximum(spread, 0)) - half

        return jnp.maximum(*map(larger_root, move)) - growth

    def unscaled(self, move: Pairs) -> Pairs:
        return Pairs(*map(self.basis.adjoint, (move.primal / self.root, move.dual * self.root)))


@pytree
class _SecondOrderCones(Cones):
    least_size = 3

    @classmethod
    def fault(cls, shape: tuple[int, ...]) -> str | None:
        return None if shape[0] else "its last axis must not be empty"

    @classmethod
    def group(cls, size: int) -> int:
        return (max(size, cls.least_size) - 1).bit_length()

    @property
    def is_arrow(self) -> bool:
        return self.size > _FILLED

    def centre(self) -> Array:
        return jnp.zeros_like(self.offset).at[:, 0].set(1)

    def excess(self, v: Array, barrier: Array | None) -> Array:
        return excess(v) if barrier is None else _softened_excess(v, barrier)

    def resolved(self, v: Array, barrier: Array | None) -> Spectrum:
        height, (length, axis) = v[:, :1], length_and_axis(v[:, 1:])
        (low, low_size), (high, high_size) = (
            softened(height + u, barrier) for u in (-length, length)
        )
        slopes = slope_between(low, low_size), slope_between(high, high_size)
        rest = slope_between(low + high, low_size + high_size)
        found = jnp.concatenate([(high + low) / 2, (high - low) / 2 * axis], axis=1)
        return Spectrum(found, _by_eigenvector(*slopes, rest, self.size), Reflection(axis))

    def scaled(self, pairs: Pairs) -> _Scaled:
        def root_determinant(v: Array) -> Array:
            length = jnp.sqrt(_dot(v[:, 1:], v[:, 1:]))
            return jnp.sqrt(v[:, :1] - length) * jnp.sqrt(v[:, :1] + length)

        sizes = Pairs(*map(root_determinant, pairs))
        s, z = pairs.primal / sizes.primal, pairs.dual / sizes.dual
        length, axis = length_and_axis(s[:, 1:] - z[:, 1:])
        stretch = (s[:, :1] + z[:, :1] + length) / jnp.sqrt(2 + 2 * jnp.maximum(_dot(s, z), 1))
        mean, basis = jnp.sqrt(sizes.dual / sizes.primal), Reflection(axis)
        root = _by_eigenvector(mean * stretch, mean / stretch, mean, self.size)
        return _Scaled(basis, root, root * basis.apply(pairs.primal), sizes.primal * sizes.dual)


class SecondOrder(Constraint):
    """v[0] ≥ ‖v[1:]‖₂ for v = F x + g.

    Attributes:
        F: An array of shape `g.shape + (n,)`; or a dense or sparse matrix, or a linear function,
            with `g.size` rows. Without `g`, a function is v itself, and must be affine.
        g: Shape (..., size). Leading axes count many cones.

    >>> disc = spinjax.cones.SecondOrder(lambda x: jnp.append(5.0, x))
    >>> spinjax.project(jnp.array([6.0, 8.0]), cones=[disc]).round(3).tolist()
    [3.0, 4.0]
    """

    term = _SecondOrderCones
