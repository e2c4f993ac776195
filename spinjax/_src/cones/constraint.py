"""What the public classes of `spinjax.cones` share."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np
import scipy.sparse
from jax.tree_util import GetAttrKey

from spinjax._src.cones.term import Cones
from spinjax._src.storage import export
from spinjax._src.tracing.fingerprint import Identity


@dataclasses.dataclass(frozen=True)
class _Snapshot:
    """The present contents of a SciPy matrix. `jit` compares these, since a matrix can change."""

    kind: type
    shape: tuple[int, ...]
    dtype: np.dtype
    values: bytes = dataclasses.field(repr=False)
    indices: bytes = dataclasses.field(repr=False)

    @classmethod
    def of(cls, matrix: Any) -> "_Snapshot":
        entries = matrix.tocoo()
        indices = np.array(entries.coords, np.int64).tobytes()
        return cls(type(matrix), matrix.shape, matrix.dtype, entries.data.tobytes(), indices)

    @property
    def item(self) -> Any:
        indices = np.frombuffer(self.indices, np.int64).reshape(len(self.shape), -1)
        stored = np.frombuffer(self.values, self.dtype), tuple(indices)
        return self.kind(scipy.sparse.coo_array(stored, self.shape, copy=True))


def _static(F: Any) -> _Snapshot | Identity | None:
    """A SciPy matrix or a plain function, which JAX cannot trace, is part of the structure."""
    if scipy.sparse.issparse(F):
        return _Snapshot.of(F)
    return Identity(F) if callable(F) and jax.tree_util.all_leaves([F]) else None


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """F x + g lies in a cone. Its arguments are checked when it is solved."""

    F: Any
    g: Any = None

    term: ClassVar[type[Cones]]

    def __init_subclass__(cls) -> None:
        def flatten(self: Any) -> tuple[list[Any], Any]:
            fixed = _static(self.F)
            fields = [item for item in vars(self).items() if item[0] != "F" or fixed is None]
            return [(GetAttrKey(name), value) for name, value in fields], fixed

        def unflatten(fixed: Any, values: Any) -> Any:
            return cls(*values) if fixed is None else cls(fixed.item, *values)

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        if Constraint in cls.__bases__:  # a user's subclass is theirs to name
            export.register(cls, f"spinjax.cones.{cls.__name__}")
