"""Pytree helpers used by every layer."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

T = TypeVar("T")

# mypy cannot see the methods of what JAX declares these to return.
flatten: Callable[[Any], tuple[list[Any], Any]] = jax.tree.flatten
structure_of: Callable[[Any], Any] = jax.tree.structure


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` class as part of its structure."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` a frozen dataclass that JAX can trace."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure. A NumPy flag chooses at once."""
    if isinstance(condition, np.bool_):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def first_that_holds(*cases: tuple[Array, int], otherwise: Array | int) -> Array:
    """The value that goes with the first condition that holds."""
    found = count(otherwise)
    for condition, value in reversed(cases):
        found = jnp.where(condition, count(value), found)
    return found


def take(tree: T, index: Array) -> T:
    """Entry `index` of each array in `tree`. The index must be in range."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(
            leaf, index, keepdims=False, allow_negative_indices=False
        ),
        tree,
    )


def absent(tree: Any) -> Any:
    """None for each leaf, which in a tangent or a cotangent stands for zero."""
    return jax.tree.map(lambda _: None, tree)


def ones_like(shapes: T) -> T:
    """Arrays in the place of the shapes that `jax.eval_shape` gives."""
    return jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)


def zeros_like(shapes: T) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def numbered(structure: PyTreeDef) -> Any:
    """The tree whose leaves are their own positions."""
    return structure.unflatten(range(structure.num_leaves))


def restricted(tree: Any, structure: PyTreeDef) -> Any:
    """`tree`, with None wherever `structure` has it."""
    return jax.tree.map(
        lambda own, node: None if own is None else node,
        numbered(structure),
        tree,
        is_leaf=lambda node: node is None,
    )


def count(value: Array | int = 0) -> Array:
    """An iteration counter, 32 bits wide whether or not x64 is enabled."""
    return jnp.asarray(value, jnp.int32)
