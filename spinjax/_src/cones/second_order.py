"""The second-order cone, with the barrier -½ log(v₀² - ‖v₁‖²).

As a term it is stated in light-cone coordinates (p, m, w), as p·m ≥ ‖w‖². In its units that becomes
2p·m ≥ ‖w‖², the usual cone turned by 45°.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.cones.constraint import Constraint
from spinjax._src.cones.term import Cones, Pairs, divided_difference, split_eigenvalues
from spinjax._src.linalg.bases import Reflection, from_light_cone, to_light_cone
from spinjax._src.linalg.vectors import positive_or, safe_sqrt
from spinjax._src.term import Spectrum
from spinjax._src.tracing.trees import pytree

# Up to this size, a sparse factor is better off with a full block for each cone.
_FILLED = 8


def _dot(left: Array, right: Array) -> Array:
    return jnp.sum(left * right, axis=-1, keepdims=True)


def length_and_axis(v: Array) -> tuple[Array, Array]:
    """Along the last axis. A zero vector has the first unit vector, and zero derivatives."""
    length = safe_sqrt(_dot(v, v))
    first = jnp.broadcast_to(np.eye(1, v.shape[-1], dtype=length.dtype)[0], v.shape)
    return length, jnp.where(length > 0, v / jnp.where(length > 0, length, 1), first)


def excess(v: Array) -> Array:
    """v minus its projection, along the last axis."""
    height, (length, axis) = v[..., :1], length_and_axis(v[..., 1:])
    normal = (height - length) / 2 * jnp.concatenate([jnp.ones_like(height), -axis], axis=-1)
    return jnp.where(length <= -height, v, jnp.where(length < height, 0, normal))


def _smoothed_excess(height: Array, tail: Array, barrier: Array) -> tuple[Array, Array]:
    """In terms of ‖v₁‖², which unlike ‖v₁‖ is smooth on the axis."""
    squared = _dot(tail, tail)
    mean = height**2 + squared + 4 * barrier
    product = (height**2 - squared) ** 2 + 8 * barrier * (mean - 2 * barrier)
    sizes = jnp.sqrt(2 * (mean + jnp.sqrt(product)))
    return height / 2 - sizes / 4, (0.5 - height / sizes) * tail


def _by_eigenvector(low: Array, high: Array, rest: Array, size: int) -> Array:
    return jnp.concatenate([low, high, jnp.broadcast_to(rest, (len(rest), size - 2))], axis=1)


def _lorentz(left: Array, right: Array) -> Array:
    """left₀·right₀ - left₁'right₁, from light-cone coordinates such as a `Reflection`'s."""
    crossed = left[:, :1] * right[:, 1:2] + left[:, 1:2] * right[:, :1]
    return crossed - _dot(left[:, 2:], right[:, 2:])


class _NesterovTodd(NamedTuple):
    basis: Reflection
    root: Array
    point: Array
    determinant: Array  # of `point`

    def corrector(self, target: Array, affine: Pairs) -> Array:
        """In the Jordan algebra, a ∘ b = (a'b, a₀·b₁ + b₀·a₁)."""
        (height, tail), ds, dz = (from_light_cone(v) for v in (self.point, *affine))
        first, rest = target - _dot(*affine), -(ds[0] * dz[1] + dz[0] * ds[1])
        u_first = (height * first - _dot(tail, rest)) / self.determinant
        return to_light_cone(u_first, (rest - u_first * tail) / height)

    def inverse_step_length(self, direction: Pairs, d_tau: Array) -> Array:
        def larger_root(change: Array) -> Array:
            half = _lorentz(self.point, change) / self.determinant
            spread = half**2 - _lorentz(change, change) / self.determinant
            return jnp.sqrt(jnp.maximum(spread, 0)) - half

        return jnp.maximum(*map(larger_root, direction)) - d_tau

    def unscaled(self, direction: Pairs) -> Pairs:
        both = jnp.stack([direction.primal / self.root, direction.dual * self.root], axis=2)
        return Pairs(*jnp.unstack(self.basis.out_of(both), axis=2))


@pytree
class _SecondOrderCones(Cones):
    least_size, on_light_cone = 3, True

    @classmethod
    def fault(cls, shape: tuple[int, ...]) -> str | None:
        return None if shape[0] else "its last axis must not be empty"

    @classmethod
    def group(cls, size: int) -> int:
        return (max(size, cls.least_size) - 1).bit_length()

    @property
    def is_arrow(self) -> bool:
        return self.size > _FILLED

    @property
    def degree(self) -> int:
        return 1

    @property
    def is_bounding(self) -> np.ndarray:
        return np.arange(self.size) < 2

    def units(self, sizes: Array) -> Array:
        """With u_p·u_m = 2u_w², which keeps (p, m) → (λp, m/λ)."""
        rest = jnp.max(sizes[:, 2:], axis=1, keepdims=True)
        p, m = sizes[:, :1], sizes[:, 1:2]
        p, m = (positive_or(own, positive_or(p + m + rest, 1)) for own in (p, m))
        mean = jnp.sqrt(p / 2) * jnp.sqrt(m)
        return jnp.maximum(rest / mean, 1) * _by_eigenvector(p, m, mean, self.size)

    def rebalanced(self, terms: Array, counts: Array) -> Array:
        def shares(v: Array) -> Array:
            return v[:, :2] + jnp.sum(v[:, 2:], axis=1, keepdims=True) / 2

        p, m = jnp.split(positive_or(shares(terms) / shares(counts), 1), 2, axis=1)
        return _by_eigenvector(p, m, jnp.sqrt(p) * jnp.sqrt(m), self.size)

    def centre(self) -> Pairs:
        centre = np.where(self.is_bounding, 0.5**0.5, 0).astype(self.offset.dtype)
        return Pairs(*[jnp.broadcast_to(centre, self.offset.shape)] * 2)

    def excess(self, v: Array, barrier: Array | None) -> Array:
        if barrier is not None:
            return to_light_cone(*_smoothed_excess(*from_light_cone(v), barrier))
        return to_light_cone(*jnp.split(excess(jnp.concatenate(from_light_cone(v), 1)), [1], 1))

    def projection(self, v: Array, barrier: Array | None) -> Spectrum:
        height, tail = from_light_cone(v)
        length, axis = length_and_axis(tail)
        low, high = (split_eigenvalues(height + u, barrier) for u in (-length, length))
        rest = divided_difference(low[0] + high[0], low[1] + high[1])
        slope = _by_eigenvector(
            divided_difference(*low), divided_difference(*high), rest, self.size
        )
        point, excess = (
            to_light_cone((b + a) / 2, (b - a) / 2 * axis) for a, b in zip(low, high, strict=True)
        )
        return Spectrum(point, excess, slope, Reflection(axis))

    def retracted(self, v: Array, is_dual: bool) -> Array:
        p, m, w = jnp.maximum(v[:, :1], 0), jnp.maximum(v[:, 1:2], 0), v[:, 2:]
        share = jnp.sqrt(2 * p * m / _dot(w, w))
        return jnp.concatenate([p, m, jnp.where(share < 1, share, 1) * w], axis=1)

    def scaled_pair(self, pairs: Pairs) -> _NesterovTodd:
        sizes = Pairs(*(jnp.sqrt(_lorentz(v, v)) for v in pairs))
        s, z = pairs.primal / sizes.primal, pairs.dual / sizes.dual
        (length, axis), (height, _) = (
            length_and_axis(from_light_cone(s - z)[1]),
            from_light_cone(s + z),
        )
        stretch = (height + length) / jnp.sqrt(2 + 2 * jnp.maximum(_dot(s, z), 1))
        mean, basis = jnp.sqrt(sizes.dual / sizes.primal), Reflection(axis)
        root = _by_eigenvector(mean * stretch, mean / stretch, mean, self.size)
        point = root * basis.apply(pairs.primal)
        return _NesterovTodd(basis, root, point, sizes.primal * sizes.dual)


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
