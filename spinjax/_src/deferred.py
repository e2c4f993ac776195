"""Calls that are traced only if a program that holds them is lowered.

JAX traces every branch of `lax.platform_dependent`, and drops all but one when it lowers. Tracing
a GPU's branch of a solve would add about a second to a CPU user's first answer.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

_Function = Callable[[list[Array]], Any]

_call = Primitive("spinjax_deferred")
_call.multiple_results = True
_call.def_impl(lambda *operands, function, types: function(*operands))
_call.def_abstract_eval(lambda *operands, function, types: types)
mlir.register_lowering(
    _call,
    lambda context, *operands, function, types: mlir.lower_fun(function)(context, *operands),
)


def deferred(function: _Function, like: _Function) -> _Function:
    """`function`, whose results have the types of those of `like`. It has no derivative."""

    def call(operands: list[Array]) -> Any:
        traced, shapes = jax.make_jaxpr(like, return_shape=True)(operands)
        double = jax.dtypes.canonicalize_dtype(float).itemsize == 8

        def flat(*operands: Array) -> list[Array]:
            with jax.enable_x64(double):
                return jax.tree.leaves(function(list(operands)))

        results = _call.bind(*operands, function=flat, types=tuple(traced.out_avals))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call
