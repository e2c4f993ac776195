"""Steers which operations XLA puts in one kernel. Only the order of a sum can change.

For small problems the number of kernels is the cost, at compile time and at run time. On a CPU, XLA
gives each kernel one result, and repeats in each whatever cheap work leads up to it.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spinjax._src.tracing.trees import flatten

T = TypeVar("T")

# Beyond this length, a kernel's own work outweighs the cost of having it.
SHORT = 1024
# XLA makes three kernels of a longer reduction, unless that has several operands.
_UNSPLIT = 32

# On a CPU, each operand of a reduction adds about a microsecond to every call of the program, since
# the runtime allocates its scalars anew. What is traced under `sparing(True)` has few operands, at
# the price of more kernels.
sparing = jax.make_user_context(False)
# Whether the program is to be one CPU kernel, which can call no library. Products of matrices,
# factorisations and eigenvalues are then written as loops.
library_free = jax.make_user_context(False)


def once(tree: T) -> T:
    """Keeps XLA from computing these values again inside each kernel that uses them."""
    return lax.optimization_barrier(tree)


def reduced(arrays: Sequence[Array], ways: Sequence[Callable[..., Array]]) -> list[Array]:
    """Reduces arrays of one shape along their first axis, from zero, in one kernel."""
    if sparing.value:
        return _stacked(arrays, ways)
    if len(arrays) == 1 and _UNSPLIT < len(arrays[0]) <= SHORT:
        even = lax.pad(arrays[0], _zero(arrays[0]), [(0, len(arrays[0]) % 2, 0)])
        return [ways[0](*reduced(lax.split(even, [len(even) // 2] * 2), [*ways, *ways]))]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [way(a, b) for way, a, b in zip(ways, left, right, strict=True)]

    return lax.reduce(list(arrays), list(map(_zero, arrays)), combine, (0,))


def _stacked(arrays: Sequence[Array], ways: Sequence[Callable[..., Array]]) -> list[Array]:
    """The same with one kernel for each of the ways."""
    found: dict[int, Array] = {}
    for way in dict.fromkeys(ways):
        own = [index for index, other in enumerate(ways) if other is way]
        rows = jnp.stack([arrays[index] for index in own])
        if way is lax.add and rows.size > _UNSPLIT:  # a product has no such operand at all
            totals = jnp.matmul(rows, jnp.ones_like(rows[0]), precision=lax.Precision.HIGHEST)
        else:
            totals = lax.reduce(rows, _zero(rows), way, (1,))
        found |= zip(own, totals, strict=True)
    return [found[index] for index in range(len(arrays))]


def _zero(like: Array) -> np.ndarray:
    """The one that changes no number when it is added, not even the sign of a zero."""
    return np.array(-0.0).astype(like.dtype)


def together(tree: T) -> T:
    """Has one kernel compute all the scalars in `tree`, and one all short vectors of a length.

    Only a reduction can have several results, so each is summed with a zero. They have no
    derivative.
    """
    if sparing.value:
        return tree
    leaves, structure = flatten(tree)
    groups: dict[Any, dict[int, Array]] = {}
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer) and leaf.ndim <= 1 and 0 < leaf.size <= SHORT:
            groups.setdefault(leaf.shape, {})[id(leaf)] = leaf
    found: dict[int, Array] = {}
    for group in groups.values():
        if len(group) > 1:
            arrays = list(group.values())
            if arrays[0].ndim:
                arrays = lax.platform_dependent(arrays, cpu=_in_one_kernel, default=list)
            else:
                arrays = _in_one_kernel(arrays)
            found |= zip(group, arrays, strict=True)
    return structure.unflatten([found.get(id(leaf), leaf) for leaf in leaves])


def _in_one_kernel(arrays: list[Array]) -> list[Array]:
    edges = [(0, 1, 0)] + [(0, 0, 0)] * arrays[0].ndim
    padded = [lax.pad(lax.expand_dims(array, [0]), _zero(array), edges) for array in arrays]
    return reduced(padded, [lax.bitwise_or if array.dtype == bool else lax.add for array in arrays])
