"""Reads the sparse formats of SciPy and JAX into coordinates, and converts between stored forms."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

from spinjax._src.linalg.operators import Dense, Diagonal, Sparse


def is_concrete(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer)


def _on_the_host(indices: Any) -> Any:
    """The indices in NumPy if they are known, and otherwise as they are."""
    if not isinstance(indices, jax.core.Tracer):
        return np.asarray(indices)
    # Inside `jit`, JAX's constructors wrap NumPy indices in a tracer. JAX does not promise this way
    # back; without it they count as traced, which is slower but right.
    constant = getattr(indices, "get_const", lambda: None)()
    return indices if constant is None else _on_the_host(constant)


def module_of(*arrays: Any) -> Any:
    """NumPy, unless one of them is JAX's."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _stored(matrix: Any) -> tuple[Any, Any, Any]:
    """A JAX matrix's values with their rows and columns, in NumPy where those are concrete."""
    if isinstance(matrix, sparse.BCOO | sparse.BCSR) and (matrix.n_batch or matrix.n_dense):
        with jax.ensure_compile_time_eval():
            matrix = matrix.to_bcoo() if isinstance(matrix, sparse.BCSR) else matrix
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
    if isinstance(matrix, sparse.COO):
        return matrix.data, _on_the_host(matrix.row), _on_the_host(matrix.col)
    indices = _on_the_host(matrix.indices)
    if isinstance(matrix, sparse.BCOO):
        return matrix.data, indices[:, 0], indices[:, 1]
    starts = _on_the_host(matrix.indptr)
    xp = module_of(starts)
    places = xp.arange(len(indices), dtype=starts.dtype)
    compressed = xp.searchsorted(starts, places, side="right") - 1
    if isinstance(matrix, sparse.CSC):
        return matrix.data, indices, compressed
    return matrix.data, compressed, indices


def coordinates(matrix: Any) -> tuple[Any, Any, Any]:
    """Values, rows and columns, with indices in range and at most one nonzero in a place.

    Indices mean what they do to JAX: a negative one wraps around, one out of range is padding, and
    entries in the same place add up. Concrete indices stay concrete.
    """
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocsr(copy=True)
        entries.sum_duplicates()
        entries = entries.tocoo()
        return entries.data, entries.row.astype(np.int32), entries.col.astype(np.int32)

    (m, n), (values, rows, columns) = matrix.shape, _stored(matrix)
    xp = module_of(rows, columns)
    rows, columns = (xp.asarray(index).astype(np.int32) for index in (rows, columns))
    rows, columns = xp.where(rows < 0, rows + m, rows), xp.where(columns < 0, columns + n, columns)
    stored = (rows >= 0) & (rows < m) & (columns >= 0) & (columns < n)
    values = values.astype(np.int32) if values.dtype == bool else values
    if xp is np:
        keys, slots = np.unique((rows.astype(np.int64) * n + columns)[stored], return_inverse=True)
        if len(keys) < len(rows):
            values = jax.ops.segment_sum(values[np.flatnonzero(stored)], slots, len(keys))
            rows, columns = (index.astype(np.int32) for index in np.divmod(keys, n))
        return values, rows, columns

    values, rows, columns = (jnp.where(stored, part, 0) for part in (values, rows, columns))
    if getattr(matrix, "unique_indices", False) or not len(rows):
        return values, rows, columns
    # Each run of equal places gives its sum to its first entry.
    place = jnp.arange(len(rows), dtype=np.int32)
    rows, columns, order = jax.lax.sort((rows, columns, place), num_keys=2)
    new = (rows != jnp.roll(rows, 1)) | (columns != jnp.roll(columns, 1))
    first = jax.lax.cummax(jnp.where(new, place, 0))
    return jax.ops.segment_sum(values[order], first, len(rows)), rows, columns


def as_sparse(matrix: Any) -> Any:
    """A matrix in coordinate form. A traced array has a full pattern."""
    if isinstance(matrix, Diagonal):
        index = np.arange(matrix.shape[0], dtype=np.int32)
        return Sparse(matrix.entries, index, index, matrix.shape)
    if not isinstance(matrix, Dense):
        return matrix
    concrete = is_concrete(matrix.entries)
    entries = np.asarray(matrix.entries) if concrete else matrix.entries
    stored = entries != 0 if concrete else np.ones(matrix.shape, bool)
    rows, columns = (index.astype(np.int32) for index in np.nonzero(stored))
    return Sparse(entries[stored] if concrete else entries.ravel(), rows, columns, matrix.shape)


def as_dense(matrix: Any, dtype: np.dtype) -> Any:
    """A small sparse or diagonal matrix as an array, which is concrete if that was."""
    if not isinstance(matrix, Sparse | Diagonal):
        return matrix
    if not all(map(is_concrete, jax.tree.leaves(matrix))):
        return Dense(matrix.matrix(dtype))
    stored = jax.tree.map(np.asarray, as_sparse(matrix))
    entries: Any = np.zeros(matrix.shape, dtype)
    np.add.at(entries, (stored.rows, stored.columns), stored.values)
    return Dense(entries)
