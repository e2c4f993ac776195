"""Factors of the regularised KKT matrix that every Newton step and every derivative solves with.

    H dx + C'dz = top,        dz = W C dx - load

H is a Hessian plus a positive diagonal, and W holds the weights of the rows. `load` must be zero
where the weight is.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.ldl import numeric as ldl
from spinjax._src.linalg.operators import Operator, Sparse, Stack, SymmetricPart
from spinjax._src.linalg.vectors import epsilon, matmul, positive_or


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


def _dense_factor(matrix: Array, weights: Array, jitter: Array | float) -> Factor:
    lower = cholesky.factor(matrix, jitter)
    return Factor(weights, lower, jnp.isnan(lower[-1, -1]))


class ByColumns(NamedTuple):
    """Eliminates dz, and factors the n×n matrix H + C'WC."""

    hessian: Array
    C: Operator

    def factor(self, diagonal: Array, weights: Array, jitter: Array | float) -> Factor:
        matrix = cholesky.add_diagonal(self.hessian + self.C.gram(weights), diagonal)
        return _dense_factor(matrix, weights, jitter)

    def solve(self, factor: Factor, top: Array, load: Array) -> tuple[Array, Array]:
        dx = cholesky.solve(factor.entries, top + self.C.adjoint(load))
        return dx, factor.weights * self.C.apply(dx) - load


class ByRows(NamedTuple):
    """Eliminates dx, and factors the m×m matrix W⁻¹ + C H⁻¹C'.

    H is factored once, so it keeps the diagonal that `of` was given, whatever `factor` is asked.
    """

    lower: Array
    C: Operator
    response: Array  # H⁻¹C'
    schur: Array

    @classmethod
    def of(cls, hessian: Array, diagonal: Array, C: Operator) -> "ByRows":
        lower = cholesky.factor(cholesky.add_diagonal(hessian, diagonal))
        entries = C.matrix(hessian.dtype)
        response = cholesky.solve(lower, entries.T)
        return cls(lower, C, response, matmul(entries, response))

    def factor(self, diagonal: Array, weights: Array, jitter: Array | float) -> Factor:
        root = jnp.sqrt(weights)
        matrix = cholesky.add_diagonal(root[:, None] * self.schur * root[None], 1.0)
        return _dense_factor(matrix, weights, jitter)

    def solve(self, factor: Factor, top: Array, load: Array) -> tuple[Array, Array]:
        free, root = cholesky.solve(self.lower, top), jnp.sqrt(factor.weights)
        side = root * self.C.apply(free) - load / positive_or(root, 1)
        dz = root * cholesky.solve(factor.entries, side)
        return free - matmul(self.response, dz), dz


def _stored(matrix: Operator) -> list[Sparse]:
    """The blocks of a matrix that is in coordinate form, or has no rows."""
    if isinstance(matrix, Stack):
        return [*_stored(matrix.top), *_stored(matrix.bottom)]
    return [matrix] if isinstance(matrix, Sparse) else []


class Sparsely(NamedTuple):
    """Factors [[H, C'√W], [√W C, -I]] in the order that its pattern suggests."""

    hessian: Operator  # the symmetric part of a sparse matrix, or a diagonal
    C: Operator
    pattern: ldl.Pattern

    def factor(self, diagonal: Array, weights: Array, jitter: Array | float) -> Factor:
        root, hessian, dtype = jnp.sqrt(weights), self.hessian, weights.dtype
        # The jitter of H + C'WC, which keeps the pivots' signs in any order of elimination.
        total = diagonal + hessian.diagonal(dtype) + self.C.squared().adjoint(weights)
        diagonal += jitter * epsilon(total) * total
        values, start = [], 0
        for block in _stored(self.C):
            values.append(block.values * root[start + block.rows])
            start += block.shape[0]
        if isinstance(hessian, SymmetricPart):
            (P,) = _stored(hessian.inner)
            values.append(jnp.where(P.rows == P.columns, P.values, P.values / 2))
        else:
            diagonal += hessian.diagonal(dtype)
        stored = jnp.concatenate([diagonal, -jnp.ones_like(root), *values])
        return Factor(weights, *ldl.factor(self.pattern, stored))

    def solve(self, factor: Factor, top: Array, load: Array) -> tuple[Array, Array]:
        root = jnp.sqrt(factor.weights)
        side = jnp.concatenate([top, load / positive_or(root, 1)])
        dx, scaled = jnp.split(ldl.solve(self.pattern, factor.entries, side), [len(top)])
        return dx, root * scaled


def saddle_of(hessian: Operator, diagonal: Array, C: Operator, way: str | ldl.Pattern) -> Saddle:
    """`way` is a sparse pattern; or "rows" or "columns", for the dense matrix left to factor."""
    if isinstance(way, ldl.Pattern):
        return Sparsely(hessian, C, way)
    if way == "rows":
        return ByRows.of(hessian.matrix(diagonal.dtype), diagonal, C)
    return ByColumns(hessian.matrix(diagonal.dtype), C)
