"""Pytree and control-flow helpers used by every layer."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` class as part of its structure."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` a frozen dataclass that JAX can trace."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def loop(proceed: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`; the one place where the solver's loops are made."""
    return lax.while_loop(proceed, body, state)


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """Applies `update` if `condition` holds.

    Under `vmap`, `lax.cond` always runs both branches. A loop of at most one pass runs only if
    some member of the batch needs it.
    """
    _, state = loop(
        lambda c: c[0], lambda c: (jnp.zeros_like(c[0]), update(c[1])), (condition, state)
    )
    return state


def count(value: int = 0) -> Array:
    """An iteration counter, 32 bits wide whether or not x64 is enabled."""
    return jnp.asarray(value, jnp.int32)
