"""Turns a user's function into a pytree whose leaves are the arrays it closes over.

Derivative and batching rules see only their explicit arguments, so closed-over values have to
become arguments. The function is traced anew on every call, which picks up changed globals, and
equal traces compare equal, which lets `jit` reuse its compiled program.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from spinjax._src.trees import pytree, static


def _embedded_values(item: Any) -> Iterator[Hashable]:
    """The constants inside a jaxpr, which its printed form abbreviates or leaves out."""
    if isinstance(item, tuple | list):
        for part in item:
            yield from _embedded_values(part)
    elif isinstance(item, Literal):
        yield np.asarray(item.val).tobytes()
    elif isinstance(item, Jaxpr | ClosedJaxpr):
        # Identities are safe to compare: the program that holds these arrays keeps them alive.
        yield from map(id, getattr(item, "consts", ()))
        for equation in item.eqns:
            yield from _embedded_values([*equation.invars, *equation.params.values()])


class _Program:
    """A jaxpr that is compared by what it computes."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._key = (str(jaxpr), *_embedded_values([jaxpr, jaxpr.outvars]))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


@pytree
class Closure:
    """A function from arrays to one array, with its closed-over values as leaves."""

    values: tuple[Array, ...]
    program: _Program = static()

    def __call__(self, *args: Array) -> Array:
        return jaxpr_as_fun(ClosedJaxpr(self.program.jaxpr, ()))(*self.values, *args)[0]


def close(function: Callable[..., Any], *args: jax.ShapeDtypeStruct) -> tuple[Closure, Any]:
    """Traces `function`. Returns its closure and the shapes of its result."""
    with jax.default_matmul_precision("highest"):
        traced, result = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*args)
    jaxpr = traced.jaxpr
    opened = Jaxpr(
        (),
        [*jaxpr.constvars, *jaxpr.invars],
        jaxpr.outvars,
        jaxpr.eqns,
        jaxpr.effects,
        jaxpr.debug_info._replace(arg_names=None),
    )
    return Closure(tuple(traced.consts), _Program(opened)), result
