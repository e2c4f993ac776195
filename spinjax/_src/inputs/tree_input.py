"""Reads arguments in the structure of a pytree x, and lays them out as x is raveled."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spinjax._src.inputs import labels
from spinjax._src.inputs.arrays import Reader, is_concrete, is_number_list
from spinjax._src.inputs.terms import ABSENT, Terms
from spinjax._src.tracing import meshes


def _children(node: Any) -> dict[Any, Any] | None:
    """None for a leaf. A list has the keys of a tuple, and any dictionary those of another."""
    found, _ = jax.tree.flatten_with_path(node, is_leaf=lambda other: other is not node)
    return None if found and not found[0][0] else {path[0]: child for path, child in found}


def _leaves(x: Any) -> list[Any]:
    return jax.tree.leaves(x, is_leaf=is_number_list)


def _shape(value: Any) -> tuple[int, ...] | None:
    """That of an array, or of nested lists that make one. Any other pytree has none."""
    if type(value) in (list, tuple):
        first, *others = set(map(_shape, value)) or [()]
        return None if first is None or others else (len(value), *first)
    is_array = value is None or hasattr(value, "shape") or _children(value) is None
    return np.shape(value) if is_array else None


def _is_flat(value: Any, x: Any) -> bool:
    """Whether it is meant for the raveled x, even if its length is wrong."""
    shape, n = _shape(value), sum(map(np.size, _leaves(x)))
    if shape in ((), (n,), (n, 1), (1, n)):
        return True
    if is_number_list(x) or _children(x) is None:
        return np.ndim(x) < 2
    return shape is not None and not (type(value) in (list, tuple) and isinstance(x, list | tuple))


def _for_a_leaf(reader: Reader, absent: float, name: str, value: Any, leaf: Any) -> Any:
    for pair in zip(labels.axes("its part of x", leaf), labels.axes(name, value), strict=False):
        labels.warn_if_reordered(pair[::-1])
    return reader.raveled(name, value, np.shape(leaf), "its part of x has shape", absent)


def parts(
    name: str, value: Any, x: Any, read: Callable[[str, Any, Any], Any], x_name: str = "x"
) -> Iterator[Any]:
    """`read(name, value, leaf)` for each leaf of x. A leaf of `value` holds for all below it."""
    wanted = None if is_number_list(x) else _children(x)
    given = None if value is None else _children(value)
    if wanted is None or given is None:
        yield from (read(name, value, leaf) for leaf in _leaves(x))
        return
    lacking = [key for key in wanted if key not in given and _leaves(wanted[key])]
    extra = [key for key in given if key not in wanted]
    if _leaves(x) and (lacking or extra):
        faults = [f"{x_name} has no place for {name}{key}" for key in extra]
        faults += [f"{name}{key} is missing" for key in lacking]
        raise ValueError(
            f"{name} must have the structure of {x_name}, but {' and '.join(faults)}. Give None"
            " where there is to be none."
        )
    for key, child in wanted.items():
        yield from parts(f"{name}{key}", given.get(key), child, read, x_name)


def arrays(reader: Reader, name: str, tree: Any) -> Any:
    """A list of plain numbers is one array."""
    return jax.tree.map_with_path(
        lambda path, leaf: reader.array(name + jax.tree_util.keystr(path), leaf),
        tree,
        is_leaf=is_number_list,
    )


def joined(parts: list[Any]) -> Any:
    """Along the last axis. What is concrete stays in NumPy."""
    if len(parts) == 1:
        return parts[0]
    if all(map(is_concrete, parts)):
        return np.concatenate(parts, axis=-1)
    return jnp.concatenate(meshes.placed(list(map(jnp.asarray, parts))), axis=-1)


def _flat(reader: Reader, name: str, value: Any, x: Any, absent: float) -> Any:
    """One that is flat already stays as it is."""
    if _is_flat(value, x):
        return value
    with meshes.assumed(value):
        found = list(parts(name, value, x, functools.partial(_for_a_leaf, reader, absent)))
        return joined(found or [np.zeros(0, reader.dtype)])


def raveled(reader: Reader, terms: Terms, x: Any) -> Terms:
    """With flat `lb`, `ub` and `l1`."""
    names = "lb", "ub", "l1"
    lb, ub, l1 = (_flat(reader, name, getattr(terms, name), x, ABSENT[name]) for name in names)
    return terms._replace(lb=lb, ub=ub, l1=l1)


def point(reader: Reader, name: str, value: Any, x: Any, because: str) -> Any:
    """A start, raveled. It is not among the reader's arguments, since a NaN in it is no fault."""
    leaves = jax.tree.leaves(value, is_leaf=lambda node: node is None)
    if any(leaf is None or isinstance(leaf, bool | str) for leaf in leaves):
        raise TypeError(
            f"{name} must be the Solution of an earlier solve, or a point in the structure of x;"
            f" got {value!r:.80}"
        )
    reader, n = Reader(reader.caller, reader.dtype), sum(map(np.size, _leaves(x)))
    return reader.vector(name, _flat(reader, name, value, x, 0.0), n, because)
