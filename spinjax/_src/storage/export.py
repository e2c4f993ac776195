"""Lets `jax.export` serialise functions that take or return our pytrees.

The name under which a class is registered is in users' files, and must never change.
"""

import json
from typing import Any

import jax


def _serialised(structure: Any) -> bytes:
    try:
        return json.dumps(structure).encode()
    except TypeError:
        raise TypeError(
            "jax.export cannot serialise a cone whose F is a function or a SciPy matrix: make the"
            " cone inside the exported function, or give F as an array"
        ) from None


def _deserialised(stored: bytes) -> Any:
    structure = json.loads(stored)
    return tuple(structure) if isinstance(structure, list) else structure


def register(cls: type, name: str) -> None:
    """For a named tuple, or a pytree class whose static part is None or a tuple of strings."""
    if issubclass(cls, tuple):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=name,
            serialize_auxdata=_serialised,
            deserialize_auxdata=_deserialised,
        )
