"""What the built-in penalties share."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.storage import export

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def penalty(non_negative: tuple[str, ...] = ()) -> Callable[[type[T]], type[T]]:
    """Makes a frozen dataclass a pytree whose constructor refuses concrete negative weights."""

    def check(self: Any) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, list | tuple):
                traced = any(isinstance(entry, jax.core.Tracer) for entry in value)
                value = jnp.asarray(value) if traced else np.asarray(value)
                object.__setattr__(self, field.name, value)
            concrete = not isinstance(value, jax.core.Tracer)
            if field.name in non_negative and concrete and np.any(np.asarray(value) < 0):
                raise ValueError(
                    f"{type(self).__name__}'s {field.name} must be non-negative, got {value}"
                )

    def decorate(cls: Any) -> Any:
        cls.__post_init__, cls._non_negative = check, non_negative
        cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
        names = [field.name for field in dataclasses.fields(cls)]

        def unflatten(_: None, values: Any) -> Any:
            # Gradients and other stand-ins for the fields are not weights: skip the check.
            instance = object.__new__(cls)
            vars(instance).update(zip(names, values, strict=True))
            return instance

        jax.tree_util.register_pytree_node(
            cls, lambda instance: ([getattr(instance, name) for name in names], None), unflatten
        )
        export.register(cls, f"spinjax.prox.{cls.__name__}")
        return cls

    return decorate


def parameter(owner: Any, name: str, like: Array) -> Array:
    """A field, broadcast to `like`. A traced negative weight becomes NaN, hence `INVALID_DATA`."""
    value = jnp.asarray(getattr(owner, name), jnp.result_type(like, float))
    if value.shape not in ((), like.shape):
        raise ValueError(
            f"{type(owner).__name__}'s {name} must be a scalar or have shape {like.shape},"
            f" but has shape {value.shape}"
        )
    if name in owner._non_negative:
        value = jnp.where(value < 0, jnp.nan, value)
    return jnp.broadcast_to(value, like.shape)
