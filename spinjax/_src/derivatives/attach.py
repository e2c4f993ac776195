"""Attaches a derivative rule to values that were computed without one.

This does the job of `jax.custom_jvp`. That rule is dropped when a differentiated `lax.scan` hoists
its loop invariants, so second derivatives through a scan would fail. A primitive keeps its rule.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")
_Tangents = list[Array | None]
_Rule = Callable[[list[Array], list[Array], _Tangents], _Tangents]

# Takes `size` values and then their inputs, and returns the values unchanged.
_attach = Primitive("spinjax_attach")
_attach.multiple_results = True
_attach.def_impl(lambda *operands, size, rule: operands[:size])
_attach.def_abstract_eval(lambda *operands, size, rule: operands[:size])
mlir.register_lowering(_attach, lambda _, *operands, size, rule: operands[:size])


def _differentiate(operands: Any, tangents: Any, *, size: int, rule: _Rule) -> tuple[Any, Any]:
    values = _attach.bind(*operands, size=size, rule=rule)
    changes = [
        None if isinstance(change, ad.Zero) or change.dtype == jax.dtypes.float0 else change
        for change in tangents[size:]
    ]
    found: _Tangents = [None] * size
    if any(change is not None for change in changes):
        found = rule(values, list(operands[size:]), changes)
    zeros = (ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values)
    return values, [zero if own is None else own for own, zero in zip(found, zeros, strict=True)]


def _batch(axis: Any, operands: Any, axes: Any, *, size: int, rule: _Rule) -> tuple[Any, Any]:
    if all(at is None for at in axes):
        return _attach.bind(*operands, size=size, rule=rule), [None] * size
    values = [
        jnp.broadcast_to(value, (axis.size, *value.shape))
        if at is None
        else jnp.moveaxis(value, at, 0)
        for value, at in zip(operands[:size], axes[:size], strict=True)
    ]
    mapped = jax.vmap(rule, in_axes=(0, list(axes[size:]), list(axes[size:])))
    return _attach.bind(*values, *operands[size:], size=size, rule=mapped), [0] * size


ad.primitive_jvps[_attach] = _differentiate
batching.fancy_primitive_batchers[_attach] = _batch


def tangent_leaves(structure: Any, tangent: Any) -> list[Any]:
    """One entry for each leaf of `structure`, with None where the tangent is zero."""
    return structure.flatten_up_to(tangent)


def attach(rule: Callable[[T, Any, Any], Any], values: T, inputs: Any) -> T:
    """Returns `values`, whose tangent is `rule(values, inputs, tangents of the inputs)`.

    None stands for a zero tangent, in both directions. The values that `rule` receives carry the
    rule themselves, so it can be differentiated again.
    """
    value_leaves, value_tree = jax.tree.flatten(values)
    input_leaves, input_tree = jax.tree.flatten(inputs)

    def flat_rule(values: list[Array], inputs: list[Array], changes: _Tangents) -> _Tangents:
        given = (jax.tree.unflatten(input_tree, leaves) for leaves in (inputs, changes))
        found = rule(jax.tree.unflatten(value_tree, values), *given)
        return tangent_leaves(value_tree, found)

    return jax.tree.unflatten(
        value_tree,
        _attach.bind(*value_leaves, *input_leaves, size=len(value_leaves), rule=flat_rule),
    )
