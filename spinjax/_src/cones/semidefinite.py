"""The semidefinite cone, with the barrier -log det V. Matrices are whole, and laid out by rows."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spinjax._src.cones.constraint import Constraint
from spinjax._src.cones.term import Cones, Pairs, divided_difference, split_eigenvalues
from spinjax._src.linalg import cholesky, eigen
from spinjax._src.linalg.bases import Congruence
from spinjax._src.linalg.vectors import epsilon, matmul, positive_or
from spinjax._src.term import Spectrum
from spinjax._src.tracing.trees import pytree

# A Newton step takes about 4·order³ operations for each variable in the cone, and the cone's F is
# held in full. Beyond this order a solve would take hours, or not fit in memory.
_LARGEST_ORDER = 500
# The projection's derivatives are exact up to this order.
_TAYLOR_TERMS = 3
# For each row: the error in a correlation matrix that a product Q·Λ·Q' explains.
_ROUNDING_ERRORS = 4
# The path needs its eigenvectors to far less than working precision.
_SCALING_TOLERANCE = 1e-6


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


def _diagonal_of(v: Array) -> Array:
    return v[:, :: math.isqrt(v.shape[1]) + 1]


def _outer(values: Array) -> Array:
    return _flat(values[:, :, None] * values[:, None])


def _projection(v: Array, barrier: Array | None) -> tuple[Spectrum, Array]:
    """Also gives |λᵢ| + |λⱼ| for each two eigenvalues."""
    values, vectors = eigen.eigh(_square(v))
    parts = split_eigenvalues(values, barrier)
    point, excess = (_flat(_symmetric(matmul(vectors * own[:, None], vectors.mT))) for own in parts)
    positive, negative = map(_sums, parts)
    slope = _flat(divided_difference(positive, negative))
    point += v - _flat(_symmetric(_square(v)))
    return Spectrum(point, excess, slope, Congruence(vectors)), positive - negative


def excess(v: Array, barrier: Array | None = None) -> Array:
    """v minus its projection, for one matrix in each row.

    Eigenvectors have no derivative at a repeated eigenvalue. So the derivatives come from the
    Taylor series of |V|, which solves |V|² = V² in the eigenvectors at the point.
    """
    fixed = lax.stop_gradient((v, barrier))
    (_, found, slope, basis), sizes = _projection(*fixed)
    change = _square(basis.apply(v - fixed[0]))
    apart = sizes > epsilon(v) * jnp.max(sizes, axis=(1, 2), keepdims=True)
    reciprocal = jnp.where(apart, 1 / jnp.where(apart, sizes, 1), 0)
    absolute = linear = (2 * _square(slope) - 1) * change
    for _ in range(_TAYLOR_TERMS - 1):
        absolute = linear + reciprocal * (matmul(change, change) - matmul(absolute, absolute))
    return found + basis.adjoint(_flat(change - absolute)) / 2


class _NesterovTodd(NamedTuple):
    """In its coordinates both matrices are diag(values)."""

    basis: Congruence
    inverse: Congruence  # the inverse of its transpose
    values: Array

    @property
    def root(self) -> Array:
        return jnp.ones_like(self.point)

    @property
    def point(self) -> Array:
        return _flat(_diagonal(self.values))

    def corrector(self, target: Array, affine: Pairs) -> Array:
        """In the Jordan algebra, A ∘ B = (AB + BA)/2."""
        crossed = 2 * _symmetric(matmul(*map(_square, affine))) / _sums(self.values)
        return _flat(_diagonal(target / self.values) - crossed)

    def inverse_step_length(self, direction: Pairs, d_tau: Array) -> Array:
        scale = jnp.tile(lax.rsqrt(self.values), (2, 1))
        relative = _square(jnp.concatenate(direction)) * scale[:, None] * scale[:, :, None]
        return -eigen.least_eigenvalue_bound(relative) - d_tau

    def unscaled(self, direction: Pairs) -> Pairs:
        return Pairs(self.inverse.adjoint(direction.primal), self.basis.adjoint(direction.dual))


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

    @property
    def degree(self) -> int:
        return math.isqrt(self.size)

    @property
    def is_bounding(self) -> np.ndarray:
        return np.eye(self.degree, dtype=bool).ravel()

    def units(self, sizes: Array) -> Array:
        """dᵢ·dⱼ, which keeps V → D V D."""
        sizes = self.essential(sizes)
        largest = positive_or(jnp.max(sizes, axis=1, keepdims=True), 1)
        root = jnp.sqrt(positive_or(_diagonal_of(sizes), largest))
        lack = jnp.max(_square(sizes / _outer(root)), axis=2)
        return _outer(root * jnp.sqrt(jnp.maximum(lack, 1)))

    def rebalanced(self, terms: Array, counts: Array) -> Array:
        terms, counts = (jnp.sum(_symmetric(_square(v)), axis=2) for v in (terms, counts))
        return _outer(jnp.sqrt(positive_or(terms / counts, 1)))

    def centre(self) -> Pairs:
        identity = _flat(_diagonal(jnp.ones_like(_diagonal_of(self.offset))))
        return Pairs(identity, identity)

    def essential(self, v: Array) -> Array:
        return _flat(_symmetric(_square(self.by_cone(v)))).reshape(v.shape)

    def excess(self, v: Array, barrier: Array | None) -> Array:
        return excess(v, barrier)

    def projection(self, v: Array, barrier: Array | None) -> Spectrum:
        return _projection(v, barrier)[0]

    def retracted(self, v: Array, is_dual: bool) -> Array:
        """A zero on the diagonal empties its row and column. What is left must have a factor."""
        root = jnp.sqrt(jnp.maximum(_diagonal_of(v), 0))
        scale, identity = _outer(root), self.centre().primal
        correlations = jnp.where(scale > 0, self.essential(v) / scale, identity)
        slack = _ROUNDING_ERRORS * self.degree * epsilon(v)
        last = cholesky.of_stack(_square(correlations + slack * identity))[:, -1, -1:]
        return jnp.where(last > 0, correlations, identity) * scale

    def scaled_pair(self, pairs: Pairs) -> _NesterovTodd:
        lower, dual = cholesky.of_stack(_square(pairs.primal)), _square(pairs.dual)
        squares, vectors = eigen.eigh(matmul(matmul(lower.mT, dual), lower), _SCALING_TOLERANCE)
        values = jnp.sqrt(squares)
        inverse = matmul(lower, vectors) * lax.rsqrt(values)[:, None]
        factor = matmul(dual, inverse) / values[:, None]
        return _NesterovTodd(Congruence(factor), Congruence(inverse), values)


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
