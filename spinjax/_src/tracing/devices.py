"""Splits a batch between the devices of a mesh, so that their loops never wait for each other."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import AbstractMesh, PartitionSpec

from spinjax._src.tracing.job import Levels, batch_axes, batch_shape, depths
from spinjax._src.tracing.meshes import manual_axes

_Program = Callable[[list[Array]], Any]


def _mesh(types: Sequence[Any]) -> AbstractMesh:
    meshes = [kind.sharding.mesh for kind in types]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def _explicit_parts(types: Sequence[Any], levels: Levels) -> list[Any]:
    """For each level, the explicit axes of the mesh that it is sharded over."""
    parts = ([kind.sharding.spec[at] for kind, at in own] for own in batch_axes(types, levels))
    return [next(filter(None, own), None) for own in parts]


def result_types(types: Sequence[Any], levels: Levels, members: Sequence[Any]) -> list[Any]:
    """Those of a batch of results, given the types of the operands and of one member's results."""
    like, varying = types[0], frozenset().union(*(kind.mat.varying for kind in types))
    mesh, parts, batch = _mesh(types), _explicit_parts(types, levels), batch_shape(types, levels)
    return [
        like.update(
            shape=(*batch, *member.shape),
            dtype=member.dtype,
            weak_type=False,
            manual_axis_type=like.mat.update(varying=varying),
            sharding=jax.NamedSharding(mesh, PartitionSpec(*parts, *[None] * member.ndim)),
        )
        for member in members
    ]


def spread(
    program: _Program, lock_step: _Program, levels: Levels, bound: bool, leaves: list[Array]
) -> Any:
    """Runs `program` on each device's share of the batch, or else leaves `lock_step` to XLA.

    A job is `bound` if it holds a function that was traced on the mesh, and so cannot be run inside
    `shard_map`. Automatic axes then leave the split to XLA; explicit ones gather the batch.
    """
    types = [jax.typeof(leaf) for leaf in leaves]
    mesh, parts = _mesh(types), _explicit_parts(types, levels)
    if mesh.empty or not levels or manual_axes():
        return (lock_step if any(parts) else program)(leaves)
    if not mesh.explicit_axes:  # the types do not say how the batch is sharded: use the whole mesh
        even = [size % mesh.size == 0 for size in batch_shape(leaves, levels)]
        if bound or not any(even):
            return lock_step(leaves)
        parts[even.index(True)] = mesh.axis_names

    def sharding(*spec: Any) -> jax.NamedSharding:
        return jax.NamedSharding(mesh, PartitionSpec(*spec))

    if bound or not any(parts):
        gathered = [
            jax.reshard(leaf, sharding(*[None] * depth, *kind.sharding.spec[depth:]))
            for leaf, kind, depth in zip(leaves, types, depths(leaves, levels), strict=True)
        ]
        return jax.reshard(program(gathered), sharding(*parts))
    shares = [
        sharding(*(part for part, flag in zip(parts, flags, strict=True) if flag))
        for flags in zip(*levels, strict=True)
    ]
    return jax.shard_map(
        program,
        mesh=mesh,
        in_specs=([share.spec for share in shares],),
        out_specs=PartitionSpec(*parts),
        check_vma=False,
    )(jax.reshard(leaves, shares) if mesh.explicit_axes else leaves)
