"""A record of counts that can gain fields without breaking programs or stored data."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey

from spinjax._src.storage import export, flax


def _zeros_like(count: Any) -> Any:
    if isinstance(count, jax.Array):
        return jnp.zeros_like(count)
    return np.zeros_like(count) if isinstance(count, np.ndarray | np.generic) else 0


class Record:
    """A frozen pytree of its annotated fields. One that is not given is zero, shaped as the first.

    It unpacks into the fields that were not `added` later. It cannot be a named tuple: Flax stores
    only the fields that one unpacks into, and opens no file with others.
    """

    _names: ClassVar[tuple[str, ...]]
    _fields: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls, added: tuple[str, ...]) -> None:
        cls._names = tuple(cls.__annotations__)
        cls._fields = tuple(name for name in cls._names if name not in added)
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda self: ([(GetAttrKey(name), value) for name, value in vars(self).items()], None),
            lambda _, values: cls(*values),
        )
        flax.register(cls, vars, optional=added)
        export.register(cls, f"spinjax.{cls.__name__}")

    def __new__(cls, *values: Any, **named: Any) -> Self:  # unpickling calls no `__init__`
        given = dict(zip(cls._names[: len(values)], values, strict=True), **named)
        if unknown := given.keys() - set(cls._names):
            raise TypeError(f"{cls.__name__} has no field {unknown.pop()!r}")
        record, first = super().__new__(cls), given.get(cls._names[0])
        for name in cls._names:
            vars(record)[name] = given[name] if name in given else _zeros_like(first)
        return record

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(vars(self).values())

    def __setstate__(self, added: dict[str, Any]) -> None:
        """Format 2 pickled these apart, and as a plain 0 where it had read them from format 1."""
        vars(self).update({k: v for k, v in added.items() if not (type(v) is int and v == 0)})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is frozen: use _replace({name}=...)")

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record) and vars(self) == vars(other)

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**vars(self), **changes})

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"
