"""The state of `constrain`: a `Solution` to programs, and a dictionary of arrays to checkpoints."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey

from spinjax._src.solution import Solution, Stats
from spinjax._src.storage import export, flax


def _padded(multipliers: Any) -> Any:
    """Orbax cannot save an empty array, so these have one entry more."""
    library = jnp if isinstance(multipliers, jax.Array) else np
    return library.pad(multipliers, [(0, 0)] * (multipliers.ndim - 1) + [(0, 1)])


class _Entries(dict[str, Any]):
    """The stored fields of a solution. Optax's `tree_get` and `tree_set` also see "solution"."""

    @classmethod
    def of(cls, solution: Solution) -> "_Entries":
        fields = {name: value for name, value in vars(solution).items() if name != "history"}
        return cls(
            fields, y=_padded(solution.y), z=_padded(solution.z), stats=dict(vars(solution.stats))
        )

    def __contains__(self, key: object) -> bool:
        return key == "solution" or super().__contains__(key)

    def __missing__(self, key: str) -> Solution:
        if key != "solution":
            raise KeyError(key)
        trimmed = {name: self[name][..., :-1] for name in "yz"}
        return Solution(**{**self, **trimmed, "stats": Stats(**self["stats"])})

    def items(self) -> Any:
        """`tree_set` makes a plain dictionary of these, in which None says that it set another."""
        return [*super().items(), ("solution", None)]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


jax.tree_util.register_pytree_with_keys(
    _Entries,
    lambda entries: ([(DictKey(k), entries[k]) for k in sorted(entries)], tuple(sorted(entries))),
    lambda keys, values: _Entries(zip(keys, values, strict=True)),
)
flax.register(_Entries, dict)


class _Layout(NamedTuple):
    last: Any


class ConstrainState(_Layout):
    """`solution` is the last projection: the next warm start, and the place to read its status."""

    __slots__ = ()

    def __new__(cls, last: Any = None, *, solution: Solution | None = None) -> "ConstrainState":
        if type(last) is dict:
            solution = last.get("solution")
            last = _Entries({name: value for name, value in last.items() if name != "solution"})
        last = last if solution is None else solution
        return super().__new__(cls, _Entries.of(last) if isinstance(last, Solution) else last)

    @property
    def solution(self) -> Solution:
        return self.last["solution"]

    def _replace(self, **changes: Any) -> "ConstrainState":
        return ConstrainState(**changes) if changes else self


export.register(ConstrainState, "spinjax.ConstrainState")
export.register(_Entries, "spinjax.ConstrainState.last")
