"""Says when two traced functions compute the same, so that they can share a compiled program.

A fingerprint holds the objects that a jaxpr is made of, and never their printed form, which
abbreviates arrays and names Python functions. What cannot be looked into is compared by its own
equality, at worst by identity: that may cost a compilation, but cannot give a wrong answer.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal

# Newton's method differentiates a function once more, and second derivatives of a solve twice more.
_ORDERS = 3
# Beyond this size, a JAX array is told from another by its identity instead of its contents.
_COMPARED_ENTRIES = 1024
# Python functions that JAX makes anew in each trace. The traces of the derivatives stand in for
# those of custom rules, and a reduction has its jaxpr too.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "jvp_rule", "fwd", "bwd", "out_trees"}
_TRACED_ELSEWHERE = {
    "custom_jvp_call": _RULES,
    "custom_vjp_call": _RULES,
    "CustomJVPTraced": _RULES,
    "CustomVJPTraced": _RULES,
    "reduce": {"computation"},
}

_Function = Callable[..., Array]


def bare(traced: Any) -> Jaxpr:
    """JAX 0.10 wraps a jaxpr and its constants in a class that later versions do without."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


class Identity:
    """Holds its object, so that no other can come to have that address."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.item is other.item


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return Identity(value)
    if np.size(value) > _COMPARED_ENTRIES:
        if isinstance(value, Array):
            return Identity(value)
        array = np.asarray(value)  # NumPy's can change in place
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _of_array(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _of_parameter(item: Any, seen: set[str]) -> Any:
    if hasattr(item, "eqns"):
        return _of_jaxpr(item, seen)
    if isinstance(item, jax.stages.Traced):
        return _of_jaxpr(item.jaxpr, seen)
    if hasattr(item, "in_avals") and isinstance(getattr(item, "params", None), dict):
        # With `jax_custom_vjp3` or `jax_remat3`, an operation is an object with its parameters.
        return type(item), _of_parameters(type(item).__name__, item.params, seen)
    if isinstance(item, tuple | list):
        return type(item), *(_of_parameter(part, seen) for part in item)
    if isinstance(item, Array | np.ndarray | float):
        return _of_array(item)
    try:
        hash(item)
    except TypeError:
        return Identity(item)
    return type(item), item


def _of_parameters(operation: str, parameters: dict[str, Any], seen: set[str]) -> Hashable:
    """Adds to `seen` the names of those that it leaves out."""
    left_out = _TRACED_ELSEWHERE.get(operation, set())
    seen |= left_out & parameters.keys()
    return tuple(
        (name, _of_parameter(value, seen))
        for name, value in parameters.items()
        if name not in left_out
    )


def _of_jaxpr(traced: Any, seen: set[str]) -> Hashable:
    jaxpr, numbers = bare(traced), dict[Any, int]()

    def atom(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return variable.aval, _of_array(variable.val)
        return variable.aval, numbers.setdefault(variable, len(numbers))

    parts: list[Hashable] = [tuple(map(_of_array, getattr(traced, "consts", ())))]
    parts.append(tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars])))
    for equation in jaxpr.eqns:
        kept = _of_parameters(equation.primitive.name, equation.params, seen)
        parts.append((equation.primitive, kept, *map(atom, [*equation.invars, *equation.outvars])))
    return *parts, tuple(map(atom, jaxpr.outvars))


def _derivative(function: _Function, places: list[int], reverse: bool, *inputs: Array) -> Array:
    """A scalar that calls on every rule which a derivative in the inputs at `places` needs."""

    def total(chosen: list[Array]) -> Array:
        moved = dict(zip(places, chosen, strict=True))
        return jnp.sum(function(*(moved.get(place, own) for place, own in enumerate(inputs))))

    chosen = [inputs[place] for place in places]
    if not reverse:
        return jax.jvp(total, (chosen,), (chosen,))[1]
    dtype = inputs[places[-1]].dtype
    return sum(
        (jnp.sum(part).astype(dtype) for part in jax.grad(total)(chosen)), jnp.zeros((), dtype)
    )


class Fingerprint(NamedTuple):
    parts: Hashable
    has_reverse_rule: bool  # that is, a `jax.custom_vjp`


def fingerprint(jaxpr: Jaxpr, values: Sequence[Array], args: Sequence[Array]) -> Fingerprint:
    """Of a jaxpr of the closed-over `values` and then `args`, and of its custom derivative rules.

    JAX traces such a rule only when it is first needed, and then keeps the result. Asking for it
    now shows what it closes over, and gives it the caller's precision.
    """
    inputs, seen = [*values, *args], set[str]()
    every = [i for i, own in enumerate(inputs) if jnp.issubdtype(own.dtype, jnp.floating)]
    ways = [(places, reverse) for places in (every, [len(values)]) for reverse in (True, False)]
    function: _Function = lambda *inputs: jax.core.eval_jaxpr(jaxpr, (), *inputs)[0]  # noqa: E731
    parts = [_of_jaxpr(jaxpr, seen)]
    has_reverse_rule = "bwd" in seen
    for _ in range(_ORDERS):
        for places, reverse in ways if seen & _RULES else ():
            derivative = functools.partial(_derivative, function, places, reverse)
            # A solve that needs a derivative reports its absence itself.
            with contextlib.suppress(Exception):
                traced = jax.make_jaxpr(derivative)(*inputs)
                break
        else:
            break
        function, seen = derivative, set()
        # Rules that only the values reach have not been seen, unless they moved too.
        parts += [_of_jaxpr(traced, seen), places == every or Identity(traced)]
    return Fingerprint(tuple(parts), has_reverse_rule)
