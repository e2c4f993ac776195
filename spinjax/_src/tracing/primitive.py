"""The one primitive under every solve, with all its rules.

It stands for a `Job`. `vmap` only adds an axis to it, so the whole batch is known when a platform's
program is chosen, and a program that no platform needs is never traced. Its derivative is a rule of
the primitive because `jax.custom_jvp` is dropped when a differentiated `lax.scan` hoists its loop
invariants, which breaks second derivatives.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.interpreters.batching import fancy_primitive_batchers
from jax.tree_util import PyTreeDef

from spinjax._src.tracing import batching, devices, frames, meshes, single_kernel
from spinjax._src.tracing.closure import full_precision
from spinjax._src.tracing.job import Job, Levels, batch_shape, mapped
from spinjax._src.tracing.linear import Linear
from spinjax._src.tracing.trees import flatten, numbered, structure_of

_primitive = Primitive("spinjax")
_primitive.multiple_results = True


class _Call:
    """A job with the types of one member's inputs. Equal ones are the same object, while cached."""

    def __init__(self, job: Job, tree: PyTreeDef, types: Sequence[Any], x64: bool) -> None:
        self.job, self.tree, self.types, self.x64 = job, tree, types, x64
        inputs = tree.unflatten(types)
        functions = meshes.typed_parts(inputs)
        self.bound = any(function.on_mesh for function in functions)
        self.has_reverse_rule = any(function.has_reverse_rule for function in functions)
        outline, self.results = jax.make_jaxpr(job.outline, return_shape=True)(inputs)
        self.effects, frame = outline.effects, job.frame(inputs)
        self.embedding = frame and frames.Embedding(frame, tree, self.results)

    def __repr__(self) -> str:
        return type(self.job).__name__

    def is_framed(self, operands: Sequence[Any], levels: Levels) -> bool:
        """Whether, outside `jit`, it runs in a program that it shares with others."""
        return bool(self.embedding) and frames.is_small_batch(operands, levels)


_call = functools.lru_cache(maxsize=256)(_Call)


def run(job: Job, inputs: Any) -> Any:
    """`job(inputs)`, under any transformation."""
    leaves, tree = flatten(inputs)
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    call = _call(job, tree, tuple(map(jax.typeof, leaves)), x64)
    results = _primitive.bind(*leaves, call=call, levels=())
    return structure_of(call.results).unflatten(results)


@_primitive.def_effectful_abstract_eval
def _types(*operands: Any, call: _Call, levels: Levels) -> tuple[list[Any], Any]:
    return devices.result_types(operands, levels, jax.tree.leaves(call.results)), call.effects


def _batch(_: Any, operands: Any, axes: Any, *, call: _Call, levels: Levels) -> tuple[Any, Any]:
    level = tuple(axis is not None for axis in axes)
    leaves = [
        jnp.moveaxis(a, axis, 0) if axis else a for a, axis in zip(operands, axes, strict=True)
    ]
    results = _primitive.bind(*leaves, call=call, levels=(level, *levels) if any(level) else levels)
    return results, [0 if any(level) else None] * len(results)


def _program(on_a_cpu: bool, call: _Call, levels: Levels, *operands: Array) -> list[Array]:
    if 0 in (shape := batch_shape(operands, levels)):
        return [jnp.zeros(shape + kind.shape, kind.dtype) for kind in jax.tree.leaves(call.results)]

    def by(way: Callable[..., Any]) -> Callable[[list[Array]], Any]:
        return lambda leaves: jax.tree.leaves(way(call.job, call.tree, levels, leaves))

    own = batching.on_a_cpu if on_a_cpu else batching.in_lock_step
    leaves = jax.tree.leaves(meshes.vary(call.tree.unflatten(operands)))
    return devices.spread(by(own), by(batching.in_lock_step), levels, call.bound, leaves)


def _lower(on_a_cpu: bool, context: Any, *operands: Any, call: _Call, levels: Levels) -> Any:
    call.job.announce_compilation()
    # Inside `shard_map`, JAX may have let an operand vary that a traced function takes as shared.
    pairs = zip(context.avals_in, call.types, strict=True)
    inner = context.replace(avals_in=[now.update(manual_axis_type=was.mat) for now, was in pairs])
    module = context.module_context
    has_one_device = getattr(module.axis_context, "num_devices", None) == 1
    # A program that is exported for one device may come to run on several.
    is_pinned = on_a_cpu and has_one_device and module.lowering_parameters.for_export
    pinned = single_kernel.replicated if is_pinned else list
    with jax.enable_x64(call.x64), full_precision(), single_kernel.partitioned(not has_one_device):
        program = mlir.lower_fun(functools.partial(_program, on_a_cpu, call, levels))
        results = pinned(program(inner, *pinned(operands)))
    context.set_tokens_out(inner.tokens_out)
    return results


def _bind(operands: Sequence[Array], call: _Call, levels: Levels) -> list[Array]:
    return _primitive.bind(*operands, call=call, levels=levels)


_optimised = jax.jit(_bind, static_argnums=(1, 2))
_shared = jax.jit(run, static_argnums=0)
_shared_on_a_cpu = jax.jit(run, static_argnums=0, compiler_options=frames.QUICK)


@_primitive.def_impl
def _evaluate(*operands: Array, call: _Call, levels: Levels) -> list[Array]:
    # With `jit` disabled, or to locate a NaN, JAX would come back here without end.
    with (
        jax.enable_x64(call.x64),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),  # options are in NumPy, and a frame is filled on the host
    ):
        if call.embedding and call.is_framed(operands, levels):
            program = _shared_on_a_cpu if frames.is_on_a_cpu(operands) else _shared
            return call.embedding.run(program, operands, levels)
        return _optimised(operands, call, levels)


_tangent = jax.jit(lambda job, *args: job.tangent(*args), static_argnums=0)


def _is_change(tangent: Any) -> bool:
    return not isinstance(tangent, ad.Zero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def _differentiate(operands: Any, tangents: Any, *, call: _Call, levels: Levels) -> tuple[Any, Any]:
    job, results = call.job, _bind(operands, call, levels)
    structure, size = structure_of(call.results), len(operands)
    moving, read = job.moving(numbered(structure), numbered(call.tree))
    read = set(jax.tree.leaves(read))
    changes = [own if i in read and _is_change(own) else None for i, own in enumerate(tangents)]
    # A derivative stays one operation if it may share a program; or if it has a `jax.custom_vjp`,
    # which JAX could not batch, and would transpose in the caller's precision. Any other is traced
    # in place, where the sum over a batch that a shared parameter needs is a matrix product.
    whole = call.has_reverse_rule or call.is_framed(operands, levels)
    whole &= not isinstance(job, Linear)

    def member(leaves: list[Any]) -> list[Any]:
        point = structure.unflatten(leaves[2 * size :]), call.tree.unflatten(leaves[:size])
        change = call.tree.unflatten(leaves[size : 2 * size])
        if whole:
            found = run(Linear(job, True, structure_of(moving)), (point, change))
        else:
            found = _tangent(job, *point, change)
        return structure.flatten_up_to(found)

    found = [None] * len(results)
    if any(change is not None for change in changes):
        every = tuple((*level, *level, *[True] * len(results)) for level in levels)
        # Outside `jit` this runs at once, and keeps absent bounds as infinities for the way back.
        with (
            meshes.assumed(operands),
            full_precision(),
            jax.debug_infs(False),
            jax.debug_nans(False),
        ):
            found = mapped(member, every)([*operands, *changes, *results])
    zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
    return results, [zero if own is None else own for own, zero in zip(found, zeros, strict=True)]


def _transpose(cotangents: Any, *operands: Any, call: _Call, levels: Levels) -> list[Any]:
    """Only a `Linear` job is linear, in the vector that ends its operands."""
    assert isinstance(call.job, Linear)
    point, vector = call.tree.children()
    fixed, linear = list(operands[: point.num_leaves]), operands[point.num_leaves :]
    wanted = vector.unflatten([0 if ad.is_undefined_primal(own) else None for own in linear])
    job = Linear(call.job.job, not call.job.forward, structure_of(wanted))
    given = [None if isinstance(own, ad.Zero) else own for own in cotangents]
    if all(own is None for own in given):
        return [None] * len(operands)

    def member(leaves: list[Any]) -> list[Any]:
        back = structure_of(call.results).unflatten(leaves[len(fixed) :])
        return vector.flatten_up_to(run(job, (point.unflatten(leaves[: len(fixed)]), back)))

    every = tuple((*level[: len(fixed)], *[True] * len(given)) for level in levels)
    found: list[Any] = [None] * len(fixed) + mapped(member, every)([*fixed, *given])
    for i, own in enumerate(found):
        shared = [depth for depth, level in enumerate(levels) if not level[i]]
        if own is not None and shared:
            found[i] = jnp.sum(own, axis=shared)
    return found


fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
mlir.register_lowering(_primitive, functools.partial(_lower, False))
mlir.register_lowering(_primitive, functools.partial(_lower, True), platform="cpu")
