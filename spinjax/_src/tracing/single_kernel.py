"""Asks XLA for one CPU kernel, which runs a small solve about three times as fast as separate ones.

A call that is marked `xla_cpu_small_call` is compiled as one function, with its loops and branches.
XLA marks some loops itself, by limits that change from release to release. The mark is a hint:
where it is ignored, the results are the same. But a marked call may not compile if it needs a
library or another device. So each is checked against a list of operations that XLA writes itself.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jax.extend.mlir.dialects import sdy

from spinjax._src.tracing import meshes
from spinjax._src.tracing.fingerprint import bare
from spinjax._src.tracing.kernels import library_free, once
from spinjax._src.tracing.rewriting import rewritten
from spinjax._src.tracing.trees import flatten

_LOOPS = {"while", "scan"}
_CALLS = {"jit", "cond", *_LOOPS}
_REDUCTIONS = {"reduce", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}
_NATIVE = """
    abs add add_any and bitcast_convert_type broadcast_in_dim ceil clamp concatenate
    convert_element_type copy cos custom_jvp_call div dynamic_slice dynamic_update_slice eq exp exp2
    expm1 floor gather ge gt integer_pow iota is_finite le log log1p logistic lt max min mul ne neg
    not optimization_barrier or pad platform_index pow pvary rem reshape rev round rsqrt select_n
    sign sin slice split sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack
    xor"""
_PLAIN = frozenset(_NATIVE.split()) | _CALLS
# XLA gives a reduction of this many entries to a library, and may make one of a product.
_LIBRARY_ENTRIES = 4096

# Whether the program is for several devices. XLA may then add communication anywhere outside a
# `shard_map`.
partitioned = jax.make_user_context(False)


def _is_short(length: Any) -> bool:
    return not jax.export.is_symbolic_dim(length) and length < _LIBRARY_ENTRIES


def _is_plain_array(kind: Any) -> bool:
    """Not a key, a token or a `Ref`, and neither complex nor of half precision."""
    name = str(kind.dtype) if isinstance(kind, jax.core.ShapedArray) else ""
    return name.startswith(("bool", "int", "uint", "float32", "float64"))


def _needs_no_library(equation: JaxprEqn) -> bool:
    name, params = equation.primitive.name, equation.params
    operands: list[Any] = [atom.aval for atom in equation.invars]
    if not all(map(_is_plain_array, operands)):
        return False
    if name == "dot_general":  # a product with a vector
        lengths = (length for operand in operands for length in operand.shape)
        return min(operand.ndim for operand in operands) <= 1 and all(map(_is_short, lengths))
    if name in _REDUCTIONS:
        return _is_short(operands[0].size)
    if equation.effects or name not in _PLAIN:
        return False
    inner = list(jaxprs_in_params(params))
    if platforms := params.get("branches_platforms"):  # only one of these branches is lowered
        inner = [next(b for b, on in zip(inner, platforms, strict=True) if not on or "cpu" in on)]
    return all(_needs_no_library(own) for jaxpr in inner for own in jaxpr.eqns)


def _marked(function: Callable[..., list[Any]], *operands: Any) -> list[Any]:
    """`function(*operands)`, in a call with the mark. Without `inlineable`, XLA would inline it.

    jaxlib 0.10 aborts on an operand that such a call does not read, as any may come to be once the
    call is optimised. So a further result reads an entry of each; a barrier keeps XLA from moving a
    constant one inside; and an empty one is made inside.
    """
    types = [jax.typeof(operand) for operand in operands]

    def call(passed: list[Any]) -> tuple[Any, list[Any]]:
        source = iter(passed)
        every = (
            meshes.vary(jnp.zeros(kind.shape, kind.dtype), kind.mat.varying)
            if 0 in kind.shape
            else next(source)
            for kind in types
        )
        entries = (array[(0,) * array.ndim].astype(bool) for array in passed)
        return functools.reduce(jnp.logical_xor, entries, jnp.array(False)), function(*every)

    passed = [operand for operand, kind in zip(operands, types, strict=True) if 0 not in kind.shape]
    witness, results = jax.jit(call)(once(passed))
    witness = set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
    return once((witness, results))[1]  # the mark is on what made the witness, which must stay


def _with_marks(equation: JaxprEqn) -> JaxprEqn | None:
    """Marks the outermost loops that can be."""
    name, params = equation.primitive.name, equation.params
    if name in _LOOPS and equation.outvars and _needs_no_library(equation):
        loop = functools.partial(equation.primitive.bind, **params)
        call = jax.jit(functools.partial(_marked, loop))
        (wrapped,) = jax.make_jaxpr(call)(*(atom.aval for atom in equation.invars)).eqns
        return wrapped.replace(invars=equation.invars, outvars=equation.outvars)
    return None if name in _CALLS else equation


def replicated(values: Sequence[Any]) -> list[Any]:
    """Pins lowered values whole on each device, so that XLA puts no communication between them."""

    def pinned(value: Any) -> Any:
        whole = [sdy.DimensionShardingAttr.get([], is_closed=True)] * value.type.rank
        return sdy.sharding_constraint(
            value, sdy.TensorShardingAttr.get(sdy.MeshAttr.get([]), whole)
        )

    return list(map(pinned, values))


def can_be_marked() -> bool:
    is_manual = meshes.manual_axes() and jax.sharding.get_abstract_mesh().are_all_axes_manual
    return bool(is_manual) or not partitioned.value


def in_one_kernel(function: Callable[[Any], Any], operand: Any) -> Any:
    """`function(operand)`, as one kernel; or if it needs a library, those loops that do not."""
    if not can_be_marked():
        return function(operand)
    with library_free(True):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(operand)
    jaxpr, leaves = bare(traced), jax.tree.leaves(operand)
    closed_over = [own for own in traced.consts if isinstance(own, jax.core.Tracer)]

    def call(*operands: Any) -> list[Any]:
        source = iter(operands)
        consts = [next(source) if isinstance(c, jax.core.Tracer) else c for c in traced.consts]
        return jax.core.eval_jaxpr(jaxpr, consts, *source)

    types = map(jax.typeof, [*closed_over, *leaves])
    if all(map(_is_plain_array, types)) and all(map(_needs_no_library, jaxpr.eqns)):
        results = _marked(call, *closed_over, *leaves)
    else:
        results = jax.core.eval_jaxpr(rewritten(jaxpr, _with_marks), traced.consts, *leaves)
    return flatten(shapes)[1].unflatten(results)
