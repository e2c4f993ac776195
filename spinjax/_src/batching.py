"""The `vmap` rule of a solve.

On a CPU, a batch in lock step falls out of cache and waits for its slowest member, so it is cut
into small chunks that run one after another. Everywhere else it runs in lock step. A batch on a
mesh is first split between the devices, so that their loops never wait for each other.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

from spinjax._src.deferred import deferred
from spinjax._src.meshes import manual_axes, typed_parts
from spinjax._src.trees import anchored, in_lock_step, in_one_loop

_Member = Callable[[list[Array]], Any]

# Beyond this many matrix entries, a problem alone outweighs the cost of launching its kernels.
_LOCK_STEP_ENTRIES = 1_500
# The matrix entries of a whole chunk, which with their temporaries fill a core's cache.
_CACHED_ENTRIES = 40_000


def chunk_size(variables: int, rows: int) -> int:
    """How many problems to solve in lock step on a CPU."""
    entries = variables * (variables + rows)
    return _CACHED_ENTRIES // entries if entries <= _LOCK_STEP_ENTRIES else 1


def _in_chunks(member: _Member, batch: list[Array], chunk: int) -> Any:
    size = len(batch[0])
    chunk = math.ceil(size / math.ceil(size / chunk))  # the same number of chunks, but even
    if chunk == 1:
        return lax.map(member, batch)
    # Padding with copies of the last member spares the compiler a second, shorter chunk.
    padding = -size % chunk

    def cut(leaf: Array) -> Array:
        padded = jnp.concatenate([leaf, jnp.repeat(leaf[-1:], padding, axis=0)])
        return padded.reshape((size + padding) // chunk, chunk, *leaf.shape[1:])

    results = lax.map(jax.vmap(member), [cut(leaf) for leaf in batch])
    return jax.tree.map(lambda leaf: leaf.reshape(size + padding, *leaf.shape[2:])[:size], results)


def _placed(leaves: list[Array], flags: list[bool]) -> list[Any]:
    """The types of the batched leaves that lie on a mesh, outside any `shard_map`."""
    types = [jax.typeof(leaf) for leaf, flag in zip(leaves, flags, strict=True) if flag]
    return [kind for kind in types if not kind.sharding.mesh.empty and not manual_axes()]


def _on_each_device(function: _Member, leaves: list[Array], flags: list[bool], bound: bool) -> Any:
    """Calls `function` on each device's share of the batch, if the batch lies on a mesh.

    A problem is `bound` if it holds a function that was traced on the mesh, and so cannot be run
    inside `shard_map`. Automatic axes then leave the split to XLA; explicit ones gather the batch.
    """
    placed = _placed(leaves, flags)
    if not placed:
        return function(leaves)
    mesh = placed[0].sharding.mesh
    if mesh.explicit_axes:
        axes = next((kind.sharding.spec[0] for kind in placed if kind.sharding.spec[0]), None)
    else:  # the types do not say how the batch is sharded: spread it over the whole mesh
        axes = mesh.axis_names if placed[0].shape[0] % mesh.size == 0 else None
    if axes is None or (bound and not mesh.explicit_axes):
        return function(leaves)
    if bound:
        whole, split = (jax.NamedSharding(mesh, PartitionSpec(part)) for part in (None, axes))
        gathered = [jax.reshard(a, whole) if f else a for a, f in zip(leaves, flags, strict=True)]
        return jax.reshard(function(gathered), split)
    specs = [PartitionSpec(axes) if flag else PartitionSpec() for flag in flags]
    if mesh.explicit_axes:
        leaves = jax.reshard(leaves, [jax.NamedSharding(mesh, spec) for spec in specs])
    return jax.shard_map(
        function, mesh=mesh, in_specs=(specs,), out_specs=PartitionSpec(axes), check_vma=False
    )(leaves)


class Stages(NamedTuple):
    """`solve(prepare(common), own)`. If `common` is shared, `prepare` runs once for a batch."""

    prepare: Callable[[Any], Any]
    solve: Callable[[Any, Any], Any]

    def traced_once(self) -> "Stages":
        return Stages(*(jax.jit(anchored(stage)) for stage in self))


class Strategy(NamedTuple):
    chunk: int | None  # members in lock step on a CPU; None for all, as on other platforms
    fused: bool = False  # whether XLA should make one kernel of a single call
    lock_step: Stages | None = None  # other stages, for a whole batch in lock step


def batched(stages: Stages, strategy: Strategy) -> Callable[[Any, Any], Any]:
    """The function of `common` and `own` that the stages make, with its `vmap` rule."""
    return _with_rule(
        stages.traced_once(), strategy._replace(lock_step=strategy.lock_step or stages)
    )


def _on_one_device(
    stages: Stages, strategy: Strategy, structure: Any, flags: list[bool], leaves: list[Array]
) -> Any:
    """Solves the members in `leaves`, of which those with a flag are batched."""

    def mapped(
        stages: Stages, over: Callable[[_Member, list[Array]], Any], leaves: list[Array]
    ) -> Any:
        common = jax.tree.unflatten(structure, leaves)[0]
        shared = not any(flags[: len(jax.tree.leaves(common))])
        prepared = stages.prepare(common) if shared else None

        def member(own_leaves: list[Array]) -> Any:
            source = iter(own_leaves)
            merged = [
                next(source) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)
            ]
            common, own = jax.tree.unflatten(structure, merged)
            return stages.solve(prepared if shared else stages.prepare(common), own)

        return over(member, [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag])

    def all_at_once(leaves: list[Array]) -> Any:
        with in_lock_step():
            own = (strategy.lock_step or stages).traced_once()
            return mapped(own, lambda member, batch: jax.vmap(member)(batch), leaves)

    chunk, empty = strategy.chunk, not len(leaves[flags.index(True)])
    if chunk is None or empty or _placed(leaves, flags):
        return all_at_once(leaves)
    in_chunks = jax.jit(
        lambda leaves: mapped(stages, functools.partial(_in_chunks, chunk=chunk), leaves)
    )
    # Progress output is an effect, which JAX must see when it traces.
    lazy = not jax.make_jaxpr(in_chunks)(leaves).effects
    elsewhere = deferred(all_at_once, like=in_chunks) if lazy else all_at_once
    return lax.platform_dependent(leaves, cpu=in_chunks, default=elsewhere)


def _with_rule(stages: Stages, strategy: Strategy) -> Callable[[Any, Any], Any]:
    @custom_vmap
    def call(common: Any, own: Any) -> Any:
        def both() -> Any:
            return stages.solve(stages.prepare(common), own)

        return in_one_loop(both) if strategy.fused else both()

    @call.def_vmap
    def rule(_: int, in_batch: list[Any], common: Any, own: Any) -> tuple[Any, Any]:
        structure, flags = jax.tree.structure((common, own)), jax.tree.leaves(in_batch)
        local = functools.partial(_on_one_device, stages, strategy, structure, flags)
        bound = any(part.on_mesh for part in typed_parts((common, own)))
        spread = jax.jit(lambda _, leaves: _on_each_device(local, leaves, flags, bound))
        # A further `vmap` around this one takes the inner batches one at a time on a CPU.
        whole = _with_rule(Stages(lambda _: None, spread), Strategy(chunk=1))
        result = whole(None, jax.tree.leaves((common, own)))
        return result, jax.tree.map(lambda _: True, result)

    return call
