"""The program of a job for a batch on one device.

On a CPU, a batch in lock step falls out of cache and waits for its slowest member, so it is cut
into small chunks that run one after another. Everywhere else it runs in lock step.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef

from spinjax._src.tracing.job import Job, Levels, batch_shape, finish, mapped, member_types, prepare
from spinjax._src.tracing.kernels import sparing
from spinjax._src.tracing.single_kernel import in_one_kernel

# Beyond this many matrix entries, a problem alone outweighs the cost of launching its kernels.
_LOCK_STEP_ENTRIES = 1_500
# The matrix entries of a whole chunk, which with their temporaries fill a core's cache.
_CACHED_ENTRIES = 40_000
# With cones, launches cost more than leaving that cache up to this size, in chunks this long.
_BUSY_ENTRIES, _BUSY_CHUNK = 6_000, 32


def chunk_size(variables: int, rows: int, busy: bool = False) -> int:
    """How many problems to solve in lock step on a CPU. A `busy` step has many more kernels."""
    entries = variables * (variables + rows)
    if busy and _LOCK_STEP_ENTRIES < entries <= _BUSY_ENTRIES:
        return _BUSY_CHUNK
    return _CACHED_ENTRIES // entries if entries <= _LOCK_STEP_ENTRIES else 1


def _in_chunks(member: Callable[[list[Array]], Any], batch: list[Array], chunk: int) -> Any:
    size = batch[0].shape[0]
    if not jax.export.is_symbolic_dim(size):
        chunk = math.ceil(size / math.ceil(size / chunk))  # the same number of chunks, but even
    if chunk == 1:
        return lax.map(member, batch)
    # Padding with copies of the last member spares the compiler a second, shorter chunk.
    chunks = (size + chunk - 1) // chunk

    def resized(leaf: Array, length: int) -> Array:
        return leaf.at[lax.iota(jnp.int32, length)].get(mode="clip")

    def cut(leaf: Array) -> Array:
        whole = leaf if chunks * chunk == size else resized(leaf, chunks * chunk)
        return whole.reshape(chunks, chunk, *leaf.shape[1:])

    results = lax.map(jax.vmap(member), [cut(leaf) for leaf in batch])
    return jax.tree.map(
        lambda leaf: resized(leaf.reshape(chunks * chunk, *leaf.shape[2:]), size), results
    )


def in_lock_step(job: Job, tree: PyTreeDef, levels: Levels, leaves: list[Array]) -> Any:
    return mapped(lambda leaves: job.in_lock_step()(tree.unflatten(leaves)), levels)(leaves)


def on_a_cpu(job: Job, tree: PyTreeDef, levels: Levels, leaves: list[Array]) -> Any:
    types = tree.unflatten(member_types(leaves, levels))
    size = math.prod(batch_shape(leaves, levels))

    def program(leaves: list[Array]) -> Any:
        if levels:
            return _in_turn(job, tree, levels, leaves, job.chunk(types))
        return job(tree.unflatten(leaves))

    with sparing(not jax.export.is_symbolic_dim(size) and job.is_brief(types, size)):
        return in_one_kernel(program, leaves) if job.fused(types) else program(leaves)


def _in_turn(
    job: Job, tree: PyTreeDef, levels: Levels, leaves: list[Array], chunk: int | None
) -> Any:
    if chunk is None:
        return mapped(lambda leaves: job(tree.unflatten(leaves)), levels)(leaves)

    def over(levels: Levels, leaves: list[Array], prepared: list[Any]) -> Any:
        """`prepared` is empty until no level is left that the common part has."""
        inputs = tree.unflatten(leaves)
        varies = [jax.tree.leaves(job.common(tree.unflatten(level))) for level in levels]
        if not prepared and not any(map(any, varies)):
            prepared = [prepare(job, job.common(inputs))]
        if not levels:
            return finish(job, prepared[0], inputs)
        level, inner = levels[0], levels[1:]

        def member(own: list[Array]) -> Any:
            source = iter(own)
            merged = [next(source) if f else leaf for leaf, f in zip(leaves, level, strict=True)]
            return over(inner, merged, prepared)

        batch = [leaf for leaf, flag in zip(leaves, level, strict=True) if flag]
        return _in_chunks(member, batch, 1 if inner else chunk)

    return over(levels, leaves, [])
