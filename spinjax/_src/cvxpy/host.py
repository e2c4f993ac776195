"""Operations that stay in NumPy while their operands do.

So a layer works out its constants while it is traced, and `Solver` compiles nothing but the solve.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from spinjax._src.inputs.sparse_input import module_of
from spinjax._src.linalg.operators import Dense, Diagonal, diagonal_of
from spinjax._src.linalg.vectors import matmul
from spinjax._src.tracing.meshes import placed


def is_range(index: np.ndarray, size: int) -> bool:
    return np.array_equal(index, np.arange(size))


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return module_of(condition, if_true, if_false).where(condition, if_true, if_false)


def product(left: Any, right: Any) -> Any:
    return left @ right if module_of(left, right) is np else matmul(left, right)


def diagonal(matrix: Any) -> Any:
    return np.diagonal(matrix) if module_of(matrix) is np else diagonal_of(matrix)


def frozen(values: Any) -> Any:
    """Without a derivative."""
    return values if module_of(values) is np else lax.stop_gradient(values)


def with_value(value: Any, values: Any) -> Any:
    """`value`, with the derivative of the finite `values`."""
    return frozen(value) + (values - frozen(values))


def picked(values: Any, index: np.ndarray) -> Any:
    return values if is_range(index, len(values)) else values[index]


def summed(values: Any, places: np.ndarray, size: int) -> Any:
    """A vector of this size, with each value added at its place."""
    if is_range(places, size):
        return values
    if module_of(values) is np:
        return np.bincount(places, values, size).astype(values.dtype)
    return jnp.zeros(size, values.dtype).at[places].add(values)


def least_of_each(values: Any, groups: np.ndarray, size: int) -> Any:
    """For each group, the index of its first least value or NaN; `len(values)` if it has none."""
    index, xp = np.arange(len(values), dtype=np.int32), module_of(values)
    none = np.full(size, len(values), np.int32)

    def least(start: np.ndarray, values: Any) -> Any:
        if module_of(values) is not np:
            return jnp.asarray(start).at[groups].min(values)
        np.minimum.at(start, groups, values)
        return start

    if np.bincount(groups).max() == 1:
        return least(none, index)
    keys = xp.where(xp.isnan(values), -np.inf, frozen(values))
    is_least = keys == least(np.full(size, np.inf, keys.dtype), keys)[groups]
    return least(none, xp.where(is_least, index, np.int32(len(values))))


def concatenated(parts: Sequence[Any]) -> Any:
    if module_of(*parts) is np:
        return np.concatenate(parts)
    return jnp.concatenate(placed([jnp.asarray(part) for part in parts]))


def joined(parts: list[tuple[np.ndarray, Any]]) -> Any:
    """The vector that has these values at these places, which cover it."""
    places, values = zip(*parts, strict=True)
    return picked(concatenated(values), np.argsort(np.concatenate(places)))


def adjoint(matrix: Any, y: Any) -> Any:
    if isinstance(matrix, Diagonal):
        return matrix.entries * y
    if isinstance(matrix, Dense):
        return product(y, matrix.entries)
    return summed(matrix.values * y[matrix.rows], matrix.columns, matrix.shape[1])
