"""Factors of the regularised KKT matrix that every Newton step and every derivative solves with.

    H dx + C'dz = top,        dz = W C dx - load

H is a Hessian plus a positive diagonal, and W holds the weights of the rows. `load` must be zero
where the weight is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.gram import Nonzeros
from spinjax._src.linalg.operators import Dense, Operator
from spinjax._src.linalg.vectors import matmul, positive_or


class Factor(NamedTuple):
    weights: Array
    entries: Any
    failed: Array  # whether H was not definite


class Saddle(Protocol):
    """The parts of the matrix that stay the same from one factorisation to the next."""

    def factor(self, diagonal: Array, weights: Array, jitter: Array | float) -> Factor:
        """With `diagonal` added to the Hessian, and `jitter` rounding errors to each pivot."""

    def solve(self, factor: Factor, top: Array, load: Array) -> tuple[Array, Array]:
        """dx and dz."""

    def extended(self, blocks: Sequence[Operator]) -> "Saddle":
        """With the rows of the coupled blocks, each in its basis, after those of C."""


def _dense_factor(matrix: Array, weights: Array, jitter: Array | float) -> Factor:
    found = cholesky.factor(matrix, jitter)
    return Factor(weights, found, found.failed)


class ByColumns(NamedTuple):
    """Eliminates dz, and factors the n×n matrix H + C'WC."""

    hessian: Array
    C: Operator
    nonzeros: Nonzeros | None = None  # of C once it is `extended`

    def factor(self, diagonal: Array, weights: Array, jitter: Array | float) -> Factor:
        gram = self.nonzeros.gram(self.C, weights) if self.nonzeros else self.C.gram(weights)
        return _dense_factor(cholesky.add_diagonal(self.hessian + gram, diagonal), weights, jitter)

    def solve(self, factor: Factor, top: Array, load: Array) -> tuple[Array, Array]:
        dx = factor.entries.solve(top + self.C.adjoint(load))
        return dx, factor.weights * self.C.apply(dx) - load

    def extended(self, blocks: Sequence[Operator]) -> "ByColumns":
        rows = [own.matrix(self.hessian.dtype) for own in (self.C, *blocks)]
        return self._replace(C=Dense(jnp.concatenate(rows)))


class ByRows(NamedTuple):
    """Eliminates dx, and factors the m×m matrix W⁻¹ + C H⁻¹C'.

    H is factored once, so it keeps the diagonal that `of` was given, whatever `factor` is asked.
    """

    hessian: cholesky.Cholesky
    C: Operator
    response: Array  # H⁻¹C'
    schur: Array

    @classmethod
    def of(cls, hessian: Array, diagonal: Array, C: Operator) -> "ByRows":
        factor = cholesky.factor(cholesky.add_diagonal(hessian, diagonal))
        entries = C.matrix(hessian.dtype)
        response = factor.solve(entries.T)
        return cls(factor, C, response, matmul(entries, response))

    def factor(self, diagonal: Array, weights: Array, jitter: Array | float) -> Factor:
        root = jnp.sqrt(weights)
        matrix = cholesky.add_diagonal(root[:, None] * self.schur * root[None], 1.0)
        return _dense_factor(matrix, weights, jitter)

    def solve(self, factor: Factor, top: Array, load: Array) -> tuple[Array, Array]:
        free, root = self.hessian.solve(top), jnp.sqrt(factor.weights)
        side = root * self.C.apply(free) - load / positive_or(root, 1)
        dz = root * factor.entries.solve(side)
        return free - matmul(self.response, dz), dz

    def extended(self, blocks: Sequence[Operator]) -> "ByRows":
        raise TypeError("coupled blocks change their rows in every step: eliminate by columns")
