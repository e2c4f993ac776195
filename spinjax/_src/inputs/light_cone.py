"""States second-order cones in light-cone coordinates: (v₀ + vᵢ)·(v₀ - vᵢ) ≥ ‖the rest‖².

A square x² ≤ t is written as ‖(t - 1, 2x)‖ ≤ t + 1. With t = 1e8, float32 cannot hold the
difference of those two entries, on which the cone depends. So that difference is taken in F and g,
where it is exact. The axis i is the row of F whose magnitudes are most like those of the first. It
changes places with row 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO

from spinjax._src.inputs.sparse_input import coordinates, is_concrete, module_of
from spinjax._src.linalg.operators import Dense, Function, Operator, Sparse
from spinjax._src.tracing import meshes
from spinjax._src.tracing.trees import pytree

# A function is made a matrix to find its axes, up to this many entries. Beyond, each axis is 1.
_PROBED_ENTRIES = 1_000_000


def _mismatch(first: Any, other: Any) -> Any:
    """What an entry adds to Σ ||a| - |b||/(|a| + |b|), beyond what a zero would."""
    xp, total = module_of(first, other), abs(first) + abs(other)
    ratio = abs(abs(first) - abs(other)) / xp.where(total > 0, total, 1)
    return xp.where(first == 0, ratio, ratio - 1)


def _axes(F: Any) -> Any:
    """For an array of shape (cones, size, n)."""
    return _mismatch(F[:, :1], F[:, 1:]).sum(axis=2).argmin(axis=1).astype(np.int32) + 1


def _rows_of(v: Any, axes: Any) -> tuple[Any, Any]:
    """The index along v's second axis, and whether it is the cone's axis."""
    index = np.arange(v.shape[1], dtype=np.int32).reshape(1, -1, *[1] * (v.ndim - 2))
    return index, index == axes.reshape(-1, *[1] * (v.ndim - 1))


def _into(v: Any, axes: Any) -> Any:
    xp, (index, is_axis) = module_of(v, axes), _rows_of(v, axes)
    partner = xp.where(is_axis, v, 0).sum(axis=1, keepdims=True)
    pair = v[:, :1] + xp.where(index == 0, partner, -partner)
    return xp.where(index < 2, pair, xp.where(is_axis, v[:, 1:2], v))


def _dense(F: Any) -> tuple[Any, Any]:
    axes = _axes(jax.lax.stop_gradient(F) if isinstance(F, jax.Array) else F)
    return _into(F, axes), axes


def _run(function: Any, *arrays: Any) -> Any:
    """In NumPy if it can be, and otherwise as one program."""
    if module_of(*arrays) is not np:
        return jax.jit(function)(*arrays)
    with np.errstate(all="ignore"):
        return function(*arrays)


def vectors(v: Any, axes: Any) -> Any:
    """Points with one row for each cone."""
    return _run(_into, v, axes)


def multipliers(z: Any, axes: Any) -> Any:
    """The z̃ with z̃'ṽ = z'v."""
    return vectors(z, axes) * np.where(np.arange(z.shape[1]) < 2, 0.5, 1).astype(z.dtype)[None]


@jax.jit
def restored_multipliers(z: Array, axes: Array) -> Array:
    """The inverse of `multipliers`."""
    index, is_axis = _rows_of(z, axes)
    displaced = jnp.where(is_axis, z, 0).sum(axis=1, keepdims=True)
    rest = jnp.where(is_axis, z[:, :1] - z[:, 1:2], jnp.where(index == 1, displaced, z))
    return jnp.where(index == 0, z[:, :1] + z[:, 1:2], rest)


def _sparse_axes(F: Sparse, size: int) -> np.ndarray:
    """Where the values are traced, the pattern decides."""
    values = np.asarray(F.values) if is_concrete(F.values) else np.ones(len(F.rows))
    keys = F.rows.astype(np.int64) // size * F.shape[1] + F.columns
    found, meeting = np.unique(keys, return_inverse=True)
    first = np.bincount(meeting, np.where(F.rows % size == 0, values, 0), len(found))
    with np.errstate(all="ignore"):
        scores = np.bincount(F.rows, _mismatch(first[meeting], values), F.shape[0])
    return scores.reshape(-1, size)[:, 1:].argmin(axis=1).astype(np.int32) + 1


def _sparse(F: Sparse, size: int) -> tuple[Sparse, np.ndarray]:
    """Rows 0 and 1 both get the patterns of the first row and of the axis."""
    axes, (cone, row) = _sparse_axes(F, size), np.divmod(F.rows, size)
    paired = (row == 0) | (row == axes[cone])
    source = np.r_[np.arange(len(row)), np.flatnonzero(paired)]
    target = np.r_[
        np.where(paired, 0, np.where(row == 1, axes[cone], row)), np.ones(paired.sum(), int)
    ]
    sign = np.where((target == 1) & (row[source] > 0), -1, 1).astype(F.values.dtype)
    keys = (cone[source].astype(np.int64) * size + target) * F.shape[1] + F.columns[source]
    keys, slots = np.unique(keys, return_inverse=True)
    values: Any
    if is_concrete(F.values):
        values = np.bincount(slots, sign * np.asarray(F.values)[source], len(keys)).astype(
            sign.dtype
        )
    else:
        values = jax.ops.segment_sum(sign * F.values[source], slots.astype(np.int32), len(keys))
    rows, columns = (index.astype(np.int32) for index in np.divmod(keys, F.shape[1]))
    return Sparse(values, rows, columns, F.shape), axes


@pytree
class _Product:
    """With an operator whose entries are not at hand."""

    operator: Operator
    axes: Any

    def __call__(self, x: Array) -> Array:
        return _into(self.operator.apply(x).reshape(len(self.axes), -1), self.axes).ravel()


@jax.jit
def _probed_axes(F: Operator, like: Array) -> Array:
    columns = jax.vmap(F.apply, out_axes=1)(meshes.vary(jnp.eye(F.shape[1], dtype=like.dtype)))
    return _axes(jax.lax.stop_gradient(columns).reshape(*like.shape, -1))


def matrix(F: Operator, offset: Any) -> tuple[Operator, Any]:
    """F in these coordinates, and each cone's axis. `offset` has one row for each cone."""
    (number, size), n = offset.shape, F.shape[1]
    if isinstance(F, Dense):
        entries = np.asarray(F.entries) if is_concrete(F.entries) else F.entries
        entries, axes = _run(_dense, entries.reshape(number, size, n))
        return Dense(entries.reshape(F.shape)), axes
    if isinstance(F, Sparse) and is_concrete(F.rows) and is_concrete(F.columns):
        return _sparse(Sparse(F.values, np.asarray(F.rows), np.asarray(F.columns), F.shape), size)
    axes = np.ones(number, np.int32)
    if n * max(n, number * size) <= _PROBED_ENTRIES:
        axes = _probed_axes(F, np.zeros(offset.shape, offset.dtype))
    if isinstance(F, Sparse):
        return _traced_sparse(F, size, axes), axes
    return Function(_Product(F, axes), F.shape), axes


def _traced_sparse(F: Sparse, size: int, axes: Any) -> Sparse:
    """Every entry is stored twice, since those of the two paired rows have two places."""
    rows = jnp.asarray(F.rows)
    row, axis = rows % size, jnp.asarray(axes)[rows // size]
    paired, start = (row == 0) | (row == axis), rows - row
    moved = start + jnp.where(paired, 0, jnp.where(row == 1, axis, row))
    values = F.values, jnp.where(paired, jnp.where(row == 0, F.values, -F.values), 0)
    places = jnp.stack([jnp.concatenate([moved, start + 1]), jnp.tile(F.columns, 2)], axis=1)
    return Sparse(*coordinates(BCOO((jnp.concatenate(values), places), shape=F.shape)), F.shape)
