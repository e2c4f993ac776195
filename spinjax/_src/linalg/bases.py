"""Block-diagonal changes of coordinates, in which the weight of a coupled block is diagonal.

Each has one block for each cone. `into` and `out_of` take arrays of shape (blocks, size, columns).
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from spinjax._src.linalg.operators import Dense, Operator, Scaled, Sparse
from spinjax._src.linalg.vectors import matmul, written_out
from spinjax._src.tracing.kernels import library_free, once
from spinjax._src.tracing.trees import pytree

# Products of blocks up to this size are written out, which lets XLA fuse them.
_UNROLLED = 4
_HALF_ROOT = 0.5**0.5


class Basis(abc.ABC):
    """A matrix B. It may leave out directions in which every weight is zero."""

    @abc.abstractmethod
    def into(self, vectors: Array) -> Array:
        """B v."""

    @abc.abstractmethod
    def out_of(self, coordinates: Array) -> Array:
        """B' c."""

    @property
    def blocks(self) -> int:
        return len(jax.tree.leaves(self)[0])

    def apply(self, vector: Array) -> Array:
        return self.into(vector.reshape(self.blocks, -1, 1)).reshape(vector.shape)

    def adjoint(self, vector: Array) -> Array:
        return self.out_of(vector.reshape(self.blocks, -1, 1)).reshape(vector.shape)


def _product(matrices: Array, vectors: Array) -> Array:
    return (matmul if matrices.shape[-1] > _UNROLLED else written_out)(matrices, vectors)


@pytree
class Matrices(Basis):
    entries: Array  # (blocks, size, size)

    def into(self, vectors: Array) -> Array:
        return _product(self.entries, vectors)

    def out_of(self, coordinates: Array) -> Array:
        return _product(self.entries.mT, coordinates)


def from_light_cone(v: Array) -> tuple[Array, Array]:
    """The height (p + m)/√2 and the tail ((p - m)/√2, w) of v = (p, m, w), along axis 1."""
    p, m = v[:, :1], v[:, 1:2]
    is_first = lax.broadcasted_iota(np.int32, v[:, 1:].shape, 1) == 0
    return _HALF_ROOT * (p + m), jnp.where(is_first, _HALF_ROOT * (p - m), v[:, 1:])


def to_light_cone(height: Array, tail: Array) -> Array:
    """The inverse of `from_light_cone`."""
    p, m = _HALF_ROOT * (height + tail[:, :1]), _HALF_ROOT * (height - tail[:, :1])
    return jnp.concatenate([p, m, tail[:, 1:]], axis=1)


@pytree
class Reflection(Basis):
    """The orthogonal basis (1, -u)/√2, (1, u)/√2, and the rest by Householder's reflection of u.

    Those are heights and tails. The vectors that it takes are in light-cone coordinates.
    """

    axis: Array  # u, of shape (blocks, size - 1)

    def _mirror(self) -> tuple[Array, Array, Array]:
        axis = self.axis[:, :, None]
        sign = 1 - 2 * (axis[:, :1] < 0).astype(axis.dtype)
        return axis, sign, axis[:, 1:] / (1 + sign * axis[:, :1])

    def into(self, vectors: Array) -> Array:
        (axis, sign, mirror), (height, tail) = self._mirror(), from_light_cone(vectors)
        along = jnp.sum(axis * tail, axis=1, keepdims=True)
        rest = vectors[:, 2:] - mirror * (along + sign * tail[:, :1])
        edges = _HALF_ROOT * (height - along), _HALF_ROOT * (height + along)
        return jnp.concatenate([*edges, rest], axis=1)

    def out_of(self, coordinates: Array) -> Array:
        axis, sign, mirror = self._mirror()
        low, high, rest = jnp.split(coordinates, [1, 2], axis=1)
        overlap = jnp.sum(mirror * rest, axis=1, keepdims=True)
        tail = jnp.concatenate([-sign * overlap, rest], axis=1)
        tail += axis * (_HALF_ROOT * (high - low) - overlap)
        return to_light_cone(_HALF_ROOT * (high + low), tail)


def _congruent(factor: Array, vectors: Array) -> Array:
    blocks, order, _ = factor.shape
    matrices = vectors.reshape(blocks, order, order, -1)
    if library_free.value:
        half = once(written_out(factor.mT, matrices.reshape(blocks, order, -1)))
        found = once(written_out(factor.mT[:, None], half.reshape(matrices.shape)))
    else:
        found = jnp.einsum(
            "cia,cijn,cjb->cabn", factor, matrices, factor, precision=lax.Precision.HIGHEST
        )
    return ((found + found.swapaxes(1, 2)) / 2).reshape(vectors.shape)


@pytree
class Congruence(Basis):
    """V ↦ the symmetric part of Q'VQ, for square matrices V laid out row by row."""

    factor: Array  # Q, of shape (blocks, order, order)

    def into(self, vectors: Array) -> Array:
        return _congruent(self.factor, vectors)

    def out_of(self, coordinates: Array) -> Array:
        return _congruent(self.factor.mT, coordinates)


@pytree
class Rotated(Operator):
    """B M, for a sparse M."""

    inner: Sparse
    basis: Basis

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    def apply(self, x: Array) -> Array:
        return self.basis.apply(self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.basis.adjoint(y))


def rotated(matrix: Operator, basis: Basis, dtype: DTypeLike) -> Operator:
    """B M. It is an array unless M is sparse."""
    if isinstance(matrix, Scaled) and isinstance(matrix.inner, Sparse):
        matrix = matrix.inner.scaled(matrix.rows, matrix.columns)
    if isinstance(matrix, Sparse):
        return Rotated(matrix, basis)
    columns = matrix.matrix(dtype).reshape(basis.blocks, -1, matrix.shape[1])
    return Dense(once(basis.into(columns).reshape(matrix.shape)))
