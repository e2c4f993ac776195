"""Tells Flax how to store a class, if Flax is installed."""

from collections.abc import Callable
from typing import Any

serialization: Any
try:
    from flax import serialization
except Exception:  # it is absent, or does not suit this JAX; then nobody stores anything with it
    serialization = None


def register(
    cls: type, entries: Callable[[Any], dict[str, Any]], optional: tuple[str, ...] = ()
) -> None:
    """Flax stores `entries(value)`, the keywords of `cls`. A file may lack the `optional` ones."""

    def restore(like: Any, stored: dict[str, Any]) -> Any:
        wanted = {k: v for k, v in entries(like).items() if k in stored or k not in optional}
        return cls(**serialization.from_state_dict(wanted, stored))

    if serialization is not None:
        serialization.register_serialization_state(
            cls, lambda value: serialization.to_state_dict(entries(value)), restore
        )
