"""What the public classes of `spinjax.cones` share."""

import dataclasses
from typing import Any, ClassVar

import jax
from jax.tree_util import GetAttrKey

from spinjax._src.cones.term import Cones
from spinjax._src.tracing.fingerprint import Identity


def _is_static(F: Any) -> bool:
    """A plain function or a SciPy matrix, which JAX cannot trace, is part of the structure."""
    return hasattr(F, "tocoo") or (callable(F) and jax.tree_util.all_leaves([F]))


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """F x + g lies in a cone. Its arguments are checked when it is solved."""

    F: Any
    g: Any = None

    term: ClassVar[type[Cones]]

    def __init_subclass__(cls) -> None:
        def flatten(self: Any) -> tuple[list[Any], Any]:
            fields = dict(vars(self))
            fixed = Identity(fields.pop("F")) if _is_static(self.F) else None
            return [(GetAttrKey(name), value) for name, value in fields.items()], fixed

        def unflatten(fixed: Any, values: Any) -> Any:
            return cls(*values) if fixed is None else cls(fixed.item, *values)

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
