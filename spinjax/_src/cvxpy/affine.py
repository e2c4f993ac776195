"""Arrays and sparse matrices whose entries are affine functions of a problem's parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from spinjax._src.linalg.operators import Sparse


class Affine(NamedTuple):
    """Row k holds entry k's coefficients: for each flattened parameter in turn, and last for 1."""

    table: scipy.sparse.csr_array

    @property
    def size(self) -> int:
        return self.table.shape[0]

    def at(self, index: np.ndarray) -> "Affine":
        return Affine(self.table[index])

    def times(self, factors: np.ndarray | float) -> "Affine":
        table = self.table.copy()
        table.data *= np.repeat(np.broadcast_to(factors, self.size), np.diff(table.indptr))
        return Affine(table)

    def placed(self, places: np.ndarray, size: int) -> "Affine":
        """A longer array with these entries at `places`, and zero elsewhere."""
        terms = self.table.tocoo()
        shape = size, terms.shape[1]
        return Affine(scipy.sparse.csr_array((terms.data, (places[terms.row], terms.col)), shape))

    @property
    def offset(self) -> np.ndarray:
        return self.table[:, [-1]].toarray().ravel()

    @property
    def is_constant(self) -> np.ndarray:
        return np.diff(self.table[:, :-1].indptr) == 0

    def __call__(self, parameters: Sequence[Array], dtype: np.dtype) -> Array:
        """Uses only the parameters that it depends on, so that `vmap` batches it only for those."""
        with np.errstate(over="ignore"):
            total, start = jnp.asarray(self.offset.astype(dtype)), 0
        for values in parameters:
            terms, start = self.table[:, start : start + len(values)].tocoo(), start + len(values)
            if not terms.nnz:
                continue
            # Most parameters are copied as they are, which needs neither a gather nor a scatter.
            picked = values if _is_range(terms.col, len(values)) else values[terms.col]
            picked *= terms.data.astype(dtype)
            whole = _is_range(terms.row, self.size)
            total = total + picked if whole else total.at[terms.row].add(picked)
        return total


def _is_range(index: np.ndarray, size: int) -> bool:
    return np.array_equal(index, np.arange(size))


class AffineMatrix(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: Affine
    shape: tuple[int, int]

    def where(self, entries: np.ndarray) -> "AffineMatrix":
        index = np.flatnonzero(entries)
        return AffineMatrix(
            self.rows[index], self.columns[index], self.values.at(index), self.shape
        )

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "AffineMatrix":
        """The submatrix of these rows and columns, in the order given."""
        places = [np.full(size, -1) for size in self.shape]
        places[0][rows], places[1][columns] = np.arange(len(rows)), np.arange(len(columns))
        new = self._replace(rows=places[0][self.rows], columns=places[1][self.columns])
        return new.where((new.rows >= 0) & (new.columns >= 0))._replace(
            shape=(len(rows), len(columns))
        )

    def occupancy(self, axis: int) -> np.ndarray:
        """The number of entries in each column (axis 0) or each row (axis 1)."""
        return np.bincount((self.columns, self.rows)[axis], minlength=self.shape[1 - axis])

    def dense(self, parameters: Sequence[Array], dtype: np.dtype) -> Array:
        m, n = self.shape
        return self.values.placed(self.rows * n + self.columns, m * n)(parameters, dtype).reshape(
            m, n
        )

    def sparse(self, parameters: Sequence[Array], dtype: np.dtype) -> Sparse:
        places: Any = (index.astype(np.int32) for index in (self.rows, self.columns))
        return Sparse(self.values(parameters, dtype), next(places), next(places), self.shape)


class Program(NamedTuple):
    """minimise ½ x'Px + q'x + constant subject to A x = b and G x ≤ h."""

    P: AffineMatrix
    q: Affine
    constant: Affine
    A: AffineMatrix
    b: Affine
    G: AffineMatrix
    h: Affine


class Gather(NamedTuple):
    """An array that holds a vector's entry |code| - 1 with the sign of `code`; 0 for 0."""

    code: np.ndarray

    def __call__(self, vector: Array) -> Array:
        picked = vector[np.maximum(np.abs(self.code) - 1, 0)]
        return jnp.where(self.code == 0, 0, jnp.where(self.code > 0, picked, -picked))
