"""Opens files of format 1 whose reader goes by the order or the paths of the leaves."""

import collections
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from spinjax._src.api.constrain_state import ConstrainState
from spinjax._src.solution import Solution, Stats
from spinjax._src.storage.record import Record

T = TypeVar("T")


class _FirstState(NamedTuple):
    solution: Solution


def _has_changed(node: Any) -> bool:
    return isinstance(node, ConstrainState | Record)


def _in_format_1(node: Any) -> Any:
    if isinstance(node, ConstrainState):
        solution = _with_arrays(node).solution
        return _FirstState(replace(solution, stats=_in_format_1(solution.stats)))
    if isinstance(node, Record):
        named_tuple: Any = collections.namedtuple
        return named_tuple(type(node).__name__, node._fields)(*node)
    return node


def _with_arrays(state: ConstrainState) -> ConstrainState:
    """A template may hold shapes in the place of arrays."""
    return jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf,
        state,
    )


def _upgraded(like: Any, loaded: Any) -> Any:
    if isinstance(like, ConstrainState):
        stats = Stats(*loaded.solution.stats)
        return ConstrainState(replace(loaded.solution, stats=stats))
    return type(like)(*loaded) if isinstance(like, Record) else loaded


def load_format_1(load: Callable[[Any], Any], like: T) -> T:
    """Opens an Equinox file, an Orbax checkpoint or a list of leaves that has stored format 1.

    Counts that the format lacks, such as `stats.pivots`, are zero. Save the result again, and it
    opens without this function. Pickles and Flax bytes never need it.

    Args:
        load: Reads the file into the template that it is given, as in
            `lambda like: equinox.tree_deserialise_leaves(path, like)`.
        like: The template that you would give the reader: any pytree, which may hold solutions
            and states of `constrain` at any depth.

    >>> like = spinjax.solve_qp([[2.0]], [-4.0], ub=1.0)
    >>> leaves = jax.tree.leaves(like)[:-1]  # format 1 has no pivots
    >>> def load(like):
    ...     return jax.tree.unflatten(jax.tree.structure(like), leaves)
    >>> int(spinjax.load_format_1(load, like).stats.pivots)
    0
    """
    loaded = load(jax.tree.map(_in_format_1, like, is_leaf=_has_changed))
    return jax.tree.map(_upgraded, like, loaded, is_leaf=_has_changed)
