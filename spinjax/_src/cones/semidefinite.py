"""The semidefinite cone, with the barrier -log det V. Matrices are whole, and laid out by rows."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.cones.constraint import Constraint
from spinjax._src.cones.term import Cones, Pairs, slope_between, softened
from spinjax._src.linalg.bases import Congruence
from spinjax._src.linalg.vectors import epsilon, matmul
from spinjax._src.prox.term import Horizon, Spectrum, Support
from spinjax._src.tracing.trees import pytree

# A Newton step takes about 4·order³ operations for each variable in the cone, and the cone's F is
# held in full. Beyond this order a solve would take hours, or not fit in memory.
_LARGEST_ORDER = 500
# The projection's derivatives are exact up to this order.
_TAYLOR_TERMS = 3


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def _square(v: Array) -> Array:
    order = math.isqrt(v.shape[1])
    return v.reshape(-1, order, order)


def _flat(matrices: Array) -> Array:
    return matrices.reshape(len(matrices), -1)


def _sums(values: Array) -> Array:
    return values[:, :, None] + values[:, None]


def _diagonal(values: Array) -> Array:
    return values[:, None] * jnp.eye(values.shape[1], dtype=values.dtype)[None]


def _resolved(v: Array, barrier: Array | None) -> tuple[Spectrum, Array]:
    """Also gives the sums of the sizes of each two eigenvalues."""
    values, vectors = jnp.linalg.eigh(_square(v))
    parts, sizes = softened(values, barrier)
    found = _symmetric(matmul(vectors * parts[:, None], vectors.mT))
    slope = slope_between(_sums(parts), _sums(sizes))
    return Spectrum(_flat(found), _flat(slope), Congruence(vectors)), _sums(sizes)


def excess(v: Array, barrier: Array | None = None) -> Array:
    """v minus its projection, for one matrix in each row.

    Eigenvectors have no derivative at a repeated eigenvalue. So the derivatives come from the
    Taylor series of |V|, which solves |V|² = V² in the eigenvectors at the point.
    """
    fixed = lax.stop_gradient((v, barrier))
    (found, slope, basis), sizes = _resolved(*fixed)
    change = _square(basis.apply(v - fixed[0]))
    apart = sizes > epsilon(v) * jnp.max(sizes, axis=(1, 2), keepdims=True)
    reciprocal = jnp.where(apart, 1 / jnp.where(apart, sizes, 1), 0)
    absolute = linear = (2 * _square(slope) - 1) * change
    for _ in range(_TAYLOR_TERMS - 1):
        absolute = linear + reciprocal * (matmul(change, change) - matmul(absolute, absolute))
    return found + basis.adjoint(_flat(change - absolute)) / 2


class _Scaled(NamedTuple):
    """Nesterov and Todd's scaling, in which both matrices are diag(values)."""

    basis: Congruence
    inverse: Congruence  # the inverse of its transpose
    values: Array

    @property
    def root(self) -> Array:
        return jnp.ones_like(self.point)

    @property
    def point(self) -> Array:
        return _flat(_diagonal(self.values))

    def centring(self, target: Array, move: Pairs) -> Array:
        crossed = 2 * _symmetric(matmul(*map(_square, move))) / _sums(self.values)
        return _flat(_diagonal(target / self.values) - crossed)

    def shrink(self, move: Pairs, growth: Array) -> Array:
        scale = jnp.tile(lax.rsqrt(self.values), (2, 1))
        relative = _square(jnp.concatenate(move)) * scale[:, None] * scale[:, :, None]
        return -jnp.linalg.eigvalsh(relative)[:, 0] - growth

    def unscaled(self, move: Pairs) -> Pairs:
        return Pairs(self.inverse.adjoint(move.primal), self.basis.adjoint(move.dual))


@pytree
class _SemidefiniteCones(Cones):
    axes = 2

    @classmethod
    def fault(cls, shape: tuple[int, ...]) -> str | None:
        if shape[0] != shape[1] or not shape[0]:
            return "its last two axes must form a square matrix"
        if shape[0] > _LARGEST_ORDER:
            return f"its order is too large: the limit for a semidefinite cone is {_LARGEST_ORDER}"
        return None

    def centre(self) -> Array:
        return _flat(_diagonal(jnp.ones_like(_square(self.offset)[:, 0])))

    def essential(self, v: Array) -> Array:
        return _flat(_symmetric(_square(v)))

    def excess(self, v: Array, barrier: Array | None) -> Array:
        return excess(v, barrier)

    def resolved(self, v: Array, barrier: Array | None) -> Spectrum:
        return _resolved(v, barrier)[0]

    def support(self, z: Array, horizon: Horizon) -> Support:
        """A zero on the diagonal keeps its row and column zero, without `eigh`'s rounding."""
        used = jnp.diagonal(_square(self.by_cone(z)), axis1=1, axis2=2) != 0
        kept = (used[:, None] & used[:, :, None]).ravel()
        normal = jnp.where(kept, self.outside(jnp.where(kept, z, 0)), 0)
        return Support(normal, -normal * self.offset.ravel(), normal - z)

    def scaled(self, pairs: Pairs) -> _Scaled:
        lower, dual = jnp.linalg.cholesky(_square(pairs.primal)), _square(pairs.dual)
        squares, vectors = jnp.linalg.eigh(matmul(matmul(lower.mT, dual), lower))
        values = jnp.sqrt(squares)
        inverse = matmul(lower, vectors) * lax.rsqrt(values)[:, None]
        factor = matmul(dual, inverse) / values[:, None]
        return _Scaled(Congruence(factor), Congruence(inverse), values)


class Semidefinite(Constraint):
    """The symmetric part of the k×k matrix v = F x + g is positive semidefinite, for k ≤ 500.

    Attributes:
        F: An array of shape `g.shape + (n,)`; or a dense or sparse matrix, or a linear function,
            with `g.size` rows. Without `g`, a function is v itself, and must be affine.
        g: Shape (..., k, k). Leading axes count many cones.

    >>> M = jnp.array([[2.0, 1.0], [1.0, 2.0]])
    >>> above = spinjax.cones.Semidefinite(lambda t: t[0] * jnp.eye(2) - M)
    >>> spinjax.solve_qp(None, [1.0], cones=[above]).x.round(3).tolist()  # the largest eigenvalue
    [3.0]
    """

    term = _SemidefiniteCones
