"""The program of a job for a batch on one device.

On a CPU, a batch in lock step falls out of cache and waits for its slowest member, so it is cut
into small chunks that run one after another. A job that can be one kernel takes its members in
turn instead, a block of them in each call. Everywhere else a batch runs in lock step.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef

from spinjax._src.tracing.job import Job, Levels, batch_shape, finish, mapped, member_types, prepare
from spinjax._src.tracing.kernels import library_free, sparing
from spinjax._src.tracing.loops import computed_if
from spinjax._src.tracing.rewriting import with_plain_products
from spinjax._src.tracing.single_kernel import can_be_marked, in_one_kernel

# Beyond this many matrix entries, a problem alone outweighs the cost of launching its kernels.
_LOCK_STEP_ENTRIES = 1_500
# The matrix entries of a whole chunk, which with their temporaries fill a core's cache.
_CACHED_ENTRIES = 40_000
# The bytes of a block's inputs and results. From jaxlib 0.12.2 on, XLA makes no single kernel of a
# loop in which two independent operations have 256 KiB of operands each, as a batch's slices would.
_BLOCK_BYTES = 128_000


def chunk_size(variables: int, rows: int) -> int:
    """How many problems to solve in lock step on a CPU."""
    entries = variables * (variables + rows)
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


def _in_blocks(member: Callable[[list[Array]], Any], batch: list[Array], most: int) -> Any:
    """One call of a kernel for each block.

    If no length near `most` divides the batch, the last block skips its overlap with the others.
    """
    size = batch[0].shape[0]
    length = next((own for own in range(most, most // 2, -1) if size % own == 0), most)
    blocks = math.ceil(size / length)
    overlap = blocks * length - size

    def in_turn(block: tuple[Array, list[Array]]) -> Any:
        def if_new(own: tuple[Array, list[Array]]) -> Any:
            return computed_if(own[0], lambda: member(own[1]))

        return lax.map(if_new, block) if overlap else lax.map(member, block[1])

    def solved(first: Array) -> Any:
        start = jnp.minimum(first, size - length)
        block = [lax.dynamic_slice_in_dim(leaf, start, length) for leaf in batch]
        return in_one_kernel(in_turn, (start + lax.iota(jnp.int32, length) >= first, block))

    def joined(leaf: Array) -> Array:
        flat = leaf.reshape(blocks * length, *leaf.shape[2:])
        return jnp.concatenate([flat[:-length], leaf[-1, overlap:]]) if overlap else flat

    return jax.tree.map(joined, lax.map(solved, length * lax.iota(jnp.int32, blocks)))


def _block_size(results: Any, levels: Levels, leaves: list[Array]) -> int:
    """How many members of the first level fit in a block. `results` has the types of one's."""
    size, *inner = shape = batch_shape(leaves, levels)
    if any(map(jax.export.is_symbolic_dim, shape)):
        return 0
    total = math.prod(inner) * sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(results))
    for leaf, is_outer, *others in zip(leaves, *levels, strict=True):
        if is_outer or any(others):
            total += leaf.size * leaf.dtype.itemsize // (size if is_outer else 1)
    return min(_BLOCK_BYTES // max(total, 1), size)


def in_lock_step(job: Job, tree: PyTreeDef, levels: Levels, leaves: list[Array]) -> Any:
    return mapped(lambda leaves: job.in_lock_step()(tree.unflatten(leaves)), levels)(leaves)


def on_a_cpu(job: Job, tree: PyTreeDef, levels: Levels, leaves: list[Array]) -> Any:
    types = tree.unflatten(member_types(leaves, levels))
    size, chunk = math.prod(batch_shape(leaves, levels)), job.chunk(types)
    if chunk is None:
        return mapped(lambda leaves: job(tree.unflatten(leaves)), levels)(leaves)
    is_fused = job.fused(types) and can_be_marked()
    results = jax.eval_shape(job.outline, types) if is_fused and levels else None

    def over(levels: Levels, prepared: list[Any], to_mark: bool, leaves: list[Array]) -> Any:
        """`prepared` is empty until no level is left that the common part has."""
        block = _block_size(results, levels, leaves) if to_mark and levels else 0
        if to_mark and (not levels or (block and block == batch_shape(leaves, levels)[0])):
            return in_one_kernel(functools.partial(over, levels, prepared, False), leaves)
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
            return over(inner, prepared, to_mark and block < 2, merged)

        batch = [leaf for leaf, flag in zip(leaves, level, strict=True) if flag]
        if block >= 2:
            return _in_blocks(member, batch, block)
        return _in_chunks(member, batch, 1 if inner else chunk)

    is_brief = not jax.export.is_symbolic_dim(size) and job.is_brief(types, size)
    with sparing(is_brief), library_free(is_fused):
        return with_plain_products(functools.partial(over, levels, [], is_fused), leaves)
