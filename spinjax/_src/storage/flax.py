"""Tells Flax how to store a class, without importing Flax or depending on it."""

import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MODULE = "flax.serialization"


class _Waiting:
    """An import finder that hands its tasks the module once that has run, and then retires."""

    def __init__(self) -> None:
        self.tasks: list[Callable[[ModuleType], None]] = []

    def add(self, task: Callable[[ModuleType], None]) -> None:
        if _MODULE in sys.modules:
            return task(sys.modules[_MODULE])
        if not self.tasks:
            sys.meta_path.insert(0, self)
        self.tasks.append(task)

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name != _MODULE:
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_tell(module: ModuleType) -> None:
            execute(module)
            while self.tasks:
                self.tasks.pop()(module)

        spec.loader.exec_module = execute_and_tell
        return spec


_waiting = _Waiting()


def register(
    cls: type, entries: Callable[[Any], dict[str, Any]], optional: tuple[str, ...] = ()
) -> None:
    """Flax stores `entries(value)`, the keywords of `cls`. A file may lack the `optional` ones."""

    def task(flax: ModuleType) -> None:
        def restore(like: Any, stored: dict[str, Any]) -> Any:
            wanted = {k: v for k, v in entries(like).items() if k in stored or k not in optional}
            return cls(**flax.from_state_dict(wanted, stored))

        flax.register_serialization_state(
            cls, lambda value: flax.to_state_dict(entries(value)), restore
        )

    _waiting.add(task)
