"""Arrays and sparse matrices whose entries are affine functions of a problem's parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from spinjax._src.cvxpy.host import picked, summed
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

    def __call__(self, parameters: Sequence[Any], dtype: np.dtype) -> Any:
        """Uses only the parameters that it depends on, so that `vmap` batches it only for those."""
        with np.errstate(over="ignore"):
            total, start = self.offset.astype(dtype), 0
        for values in parameters:
            terms, start = self.table[:, start : start + len(values)].tocoo(), start + len(values)
            if terms.nnz:
                weighted = picked(values, terms.col) * terms.data.astype(dtype)
                total = total + summed(weighted, terms.row, self.size)
        return total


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

    def times(self, factors: np.ndarray | float) -> "AffineMatrix":
        """With a factor for each row, or one for all."""
        by_row = np.broadcast_to(factors, self.shape[0])[self.rows]
        return self._replace(values=self.values.times(by_row))

    @property
    def is_diagonal(self) -> bool:
        return np.array_equal(self.rows, self.columns)

    def by_row(self) -> Affine:
        """The entry of each row, which has one at most."""
        return self.values.placed(self.rows, self.shape[0])

    def occupancy(self, axis: int) -> np.ndarray:
        """The number of entries in each column (axis 0) or each row (axis 1)."""
        return np.bincount((self.columns, self.rows)[axis], minlength=self.shape[1 - axis])

    def dense(self, parameters: Sequence[Any], dtype: np.dtype) -> Any:
        m, n = self.shape
        return self.values.placed(self.rows * n + self.columns, m * n)(parameters, dtype).reshape(
            m, n
        )

    def sparse(self, parameters: Sequence[Any], dtype: np.dtype) -> Sparse:
        places: Any = (index.astype(np.int32) for index in (self.rows, self.columns))
        return Sparse(self.values(parameters, dtype), next(places), next(places), self.shape)


class ConeRows(NamedTuple):
    """Cones of one kind and size. `rows` has the shape of their v."""

    kind: Any  # a class of `spinjax.cones`
    rows: np.ndarray
    alpha: np.ndarray | None = None


class Program(NamedTuple):
    """minimise ½ x'Px + q'x + constant subject to A x = b and h - G x ≥ 0.

    In the last rows of G, which `cones` lists, h - G x lies in those cones instead.
    """

    P: AffineMatrix
    q: Affine
    constant: Affine
    A: AffineMatrix
    b: Affine
    G: AffineMatrix
    h: Affine
    cones: tuple[ConeRows, ...]

    @property
    def inequalities(self) -> int:
        return self.h.size - sum(own.rows.size for own in self.cones)


class Gather(NamedTuple):
    """An array of multiples of a vector's entries: factor·vector[places] + rest + i·imaginary.

    A factor of NaN marks an entry that cannot be recovered.
    """

    places: np.ndarray
    factor: np.ndarray
    imaginary: "Gather | None" = None
    rest: "Gather | None" = None

    def __call__(self, vector: Array) -> Array:
        factor = np.nan_to_num(self.factor).astype(vector.dtype)
        real: Any = np.where(np.isnan(self.factor), np.nan, 0).astype(vector.dtype)
        if factor.any():
            entries = picked(vector, self.places.ravel()).reshape(self.places.shape)
            real = jnp.where(factor == 0, real, entries * factor)
        real = jnp.asarray(real) if self.rest is None else real + self.rest(vector)
        return real if self.imaginary is None else lax.complex(real, self.imaginary(vector))

    def written(self, vector: Array, array: Any) -> Array:
        """The inverse: `vector`, with those entries set that `array` is a multiple of."""
        if self.imaginary is not None:
            vector = self.imaginary.written(vector, jnp.imag(array))
        known = np.flatnonzero(np.nan_to_num(self.factor))
        if self.rest is not None or not len(known):
            return vector
        entries = picked(jnp.real(array).astype(vector.dtype).ravel(), known)
        factor = self.factor.ravel()[known].astype(vector.dtype)
        return vector.at[self.places.ravel()[known]].set(entries / factor)
