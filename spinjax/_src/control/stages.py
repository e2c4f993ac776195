"""Arithmetic on the small matrices of all stages at once, in the form that XLA runs fastest."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Var

from spinjax._src.tracing.kernels import library_free, once
from spinjax._src.tracing.trees import structure_of

T = TypeVar("T")

_VIEWS = {"slice", "squeeze", "broadcast_in_dim", "reshape", "unstack", "split"}
# Up to this many variables in a stage, products that are written out outrun a library's.
_SMALL = 32
# The same for the terms of a product in the user's functions, which spans all stages.
_SHORT_SUM = 8


def are_small(size: int) -> bool:
    return size <= _SMALL


def contracted(left: Array, right: Array) -> Array:
    """Σₖ left[k]·right[k], with broadcasting. Written out, a CPU adds whole vectors at a time."""
    if not library_free.value:
        return jnp.sum(left * right, axis=0)
    return functools.reduce(jnp.add, [left[k] * right[k] for k in range(len(left))])


def product(left: Array, right: Array) -> Array:
    """left'·right, for one stage."""
    if not library_free.value:
        return left.T @ right
    return once(contracted(left[:, :, None], right[:, None]))


def _dot_general(operands: Sequence[Array], dimension_numbers: Any) -> Array:
    """Written out, over one axis. A library call would break up the kernel."""
    (summed, batch), (rank, other) = dimension_numbers, map(jnp.ndim, operands)
    first = 1 + len(batch[0])
    left, right = (
        jnp.moveaxis(array, (*axis, *shared), range(first))
        for array, axis, shared in zip(operands, summed, batch, strict=True)
    )
    left = jnp.expand_dims(left, range(rank, rank + other - first))
    return contracted(left, jnp.expand_dims(right, range(first, rank)))


def _is_short_product(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general" or not library_free.value:
        return False
    (summed, _), _ = equation.params["dimension_numbers"]
    kinds: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    is_plain = len({kind.dtype for kind in kinds}) == 1
    return is_plain and len(summed) == 1 and 0 < kinds[0].shape[summed[0]] <= _SHORT_SUM


def _evaluated(traced: Any, operands: Sequence[Any]) -> list[Any]:
    jaxpr = traced.jaxpr
    uses = (atom for equation in jaxpr.eqns for atom in equation.invars if isinstance(atom, Var))
    reads = collections.Counter(uses)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *operands], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        primitive, arguments = equation.primitive, list(map(read, equation.invars))
        if primitive.name == "jit":
            results = _evaluated(equation.params["jaxpr"], arguments)
        elif _is_short_product(equation):
            results = [once(_dot_general(arguments, equation.params["dimension_numbers"]))]
        else:
            results = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        for variable, value in zip(equation.outvars, results, strict=True):
            rank = getattr(variable.aval, "ndim", 0)
            is_kept = rank and primitive.name not in _VIEWS and reads[variable] > 1 + (rank == 1)
            known[variable] = once(value) if is_kept else value
    return list(map(read, jaxpr.outvars))


def stored(function: Callable[[Array], T], operand: Array) -> T:
    """`function(operand)`, keeping what is read often. XLA would compute it again for each use."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(operand)
    return structure_of(shapes).unflatten(_evaluated(traced, [operand]))


def in_turn(function: Callable[[Array], T], directions: Array) -> T:
    """`jax.vmap`. A CPU is several times as fast with one direction at a time, for all stages."""
    if not library_free.value:
        return jax.vmap(function)(directions)
    return lax.map(functools.partial(stored, function), directions)
