"""C'WC inside one CPU kernel, in a time that follows the nonzero entries of C.

Row j of the product is Σᵢ wᵢ·Cᵢⱼ·Cᵢ, over the rows i with Cᵢⱼ ≠ 0. The matrices of cones are mostly
zeros, also when they come as traced arrays, whose pattern is known only at run time.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.vectors import largest, matmul
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.loops import branch, loop
from spinjax._src.tracing.trees import count, take

# Each pass over the product adds this many terms to each of its rows.
_TERMS = 4
# If a column is fuller than this, looking its rows up costs more than multiplying by the zeros.
_SPARSE = 0.5


def _at(table: Array, rows: Array) -> Array:
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _in_each_column(table: Array, rows: Array) -> Array:
    """table[rows[j], j] for each j."""
    return _at(table.ravel(), rows * len(rows) + lax.iota(np.int32, len(rows)))


def _with_row(table: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, index, 0, allow_negative_indices=False)


class Nonzeros(NamedTuple):
    """For each column of an m×n matrix, the rows of its nonzero entries, and after them m."""

    rows: Array  # (passes, _TERMS, n)
    most: Array  # in any column; or zero if there are too many to list

    @classmethod
    def of(cls, pattern: Array) -> "Nonzeros":
        """From a matrix of ones and zeros."""
        m, n = pattern.shape
        passes = math.ceil(_SPARSE * m / _TERMS)
        most = largest(matmul(jnp.ones_like(pattern[:, 0]), pattern)).astype(np.int32)
        most = jnp.where(most <= int(_SPARSE * m), most, 0)

        def link(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Row i of the table has each column's first nonzero entry from row i on."""
            i, rows, table = state
            rows = once(jnp.where(take(pattern, i) > 0, i, rows))
            return i - 1, rows, _with_row(table, rows, i)

        blank = jnp.full((m + _TERMS + 2, n), m, np.int32)
        start = jnp.where(most > 0, count(m - 1), -1), blank[0], blank
        _, first, following = loop(lambda state: state[0] >= 0, link, start)

        def follow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            found, rows, table = state
            return found + 1, _in_each_column(following, rows + 1), _with_row(table, rows, found)

        start = count(), first, blank[: passes * _TERMS]
        *_, table = loop(lambda state: state[0] < most, follow, start)
        return cls(table.reshape(passes, _TERMS, n), most)

    def gram(self, C: Operator, weights: Array) -> Array:
        """C'·diag(weights)·C, for a C without other nonzero entries."""

        def by_nonzeros() -> Array:
            entries = C.matrix(weights.dtype)

            def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
                passes, total = state
                for listed in take(self.rows, passes):
                    rows = jnp.minimum(listed, len(entries) - 1)
                    factors = _at(weights, rows) * _in_each_column(entries, rows)
                    total += jnp.where(rows == listed, factors, 0)[:, None] * _at(entries, rows)
                return passes + 1, total

            start = count(), jnp.zeros_like(entries, shape=(C.shape[1],) * 2)
            return loop(lambda state: state[0] * _TERMS < self.most, add, start)[1]

        return branch(self.most > 0, by_nonzeros, lambda: C.gram(weights))
