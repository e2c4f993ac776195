"""The `vmap` rule of a solve.

On a CPU, a batch in lock step falls out of cache and waits for its slowest member, so it is cut
into small chunks that run one after another. Everywhere else it runs in lock step.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

import os


def chunk_size(variables: int, rows: int) -> int:
    """How many problems to solve in lock step on a CPU."""
    if "CH" in os.environ:
        return int(os.environ["CH"])
    return 8 if variables * (variables + rows) <= 600 else 1


def _in_chunks(function: Callable[[list[Any]], Any], members: list[Any], chunk: int) -> Any:
    size = len(members[0])
    if chunk == 1:
        return lax.map(function, members)
    chunk = min(chunk, size)
    # Padding with copies of the last member spares the compiler a second, shorter chunk.
    padding = -size % chunk

    def cut(leaf: Any) -> Any:
        padded = jnp.concatenate([leaf, jnp.repeat(leaf[-1:], padding, axis=0)])
        return padded.reshape((size + padding) // chunk, chunk, *leaf.shape[1:])

    results = lax.map(jax.vmap(function), [cut(leaf) for leaf in members])
    return jax.tree.map(lambda leaf: leaf.reshape(size + padding, *leaf.shape[2:])[:size], results)


def batched(
    prepare: Callable[[Any], Any], solve: Callable[[Any, Any], Any], chunk: int
) -> Callable[[Any, Any], Any]:
    """Gives `solve(prepare(common), own)` its `vmap` rule.

    If no part of `common` is batched, `prepare` runs once for the whole batch.
    """
    # Both stages are traced once for each platform's branch; `jit` makes that one trace.
    prepare, solve = jax.jit(prepare), jax.jit(solve)

    @custom_vmap
    def call(common: Any, own: Any) -> Any:
        return solve(prepare(common), own)

    @call.def_vmap
    def rule(size: int, in_batch: list[Any], common: Any, own: Any) -> tuple[Any, Any]:
        shared = not any(jax.tree.leaves(in_batch[0]))
        structure, flags = jax.tree.structure((common, own)), jax.tree.leaves(in_batch)

        def whole_batch(_: None, leaves: list[Any]) -> Any:
            prepared = prepare(structure.unflatten(leaves)[0]) if shared else None

            def member(own_leaves: list[Any]) -> Any:
                source = iter(own_leaves)
                mixed = [
                    next(source) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)
                ]
                common, own = structure.unflatten(mixed)
                return solve(prepared if shared else prepare(common), own)

            members = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
            if size == 0:
                return jax.vmap(member)(members)
            return lax.platform_dependent(
                members, cpu=lambda m: _in_chunks(member, m, chunk), default=jax.vmap(member)
            )

        # A further `vmap` around this one takes the inner batches one at a time.
        result = batched(lambda _: None, whole_batch, 1)(None, jax.tree.leaves((common, own)))
        return result, jax.tree.map(lambda _: True, result)

    return call
