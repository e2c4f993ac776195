"""What the types of values on a device mesh ask of a solve."""

import contextlib
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh

T = TypeVar("T")


class Typed:
    """A pytree whose leaves must keep their types, because a traced program expects them."""

    on_mesh: bool  # whether those types name a mesh

    @property
    def has_reverse_rule(self) -> bool:
        """Whether the program holds a `jax.custom_vjp`."""
        return False

    def declare_effects(self) -> None:
        """Tells JAX of the program's effects, such as printing."""


def typed_parts(tree: Any) -> list[Typed]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Typed))
    return [node for node in nodes if isinstance(node, Typed)]


def declare_effects(tree: Any) -> None:
    """Tells JAX of those of its functions, without calling them."""
    for function in typed_parts(tree):
        function.declare_effects()


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh that is set, or else the one that some array lies on. It may be empty."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    found = jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in arrays)
    return next((mesh for mesh in found if not mesh.empty), found[0])


def assumed(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """Sets the mesh of the arrays if it has explicit axes, on which JAX needs it to transpose."""
    mesh = mesh_of(tree)
    if mesh.explicit_axes and jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def placed(tree: T) -> T:
    """Puts constants on the explicit mesh that is set. Without one, `vmap` cannot batch them."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(
        lambda leaf: jax.reshard(leaf, jax.P()) if jax.typeof(leaf).sharding.mesh.empty else leaf,
        tree,
    )


def gathered(array: T) -> T:
    """The whole array on each device, if its type says that it is split between them.

    A solve works on whole matrices and vectors. Only the axes of a `vmap` stay split.
    """
    if not isinstance(array, Array) or not any(jax.typeof(array).sharding.spec):
        return array
    is_traced = isinstance(array, jax.core.Tracer)
    sharding: Any = jax.typeof(array).sharding if is_traced else array.sharding
    return jax.reshard(array, jax.NamedSharding(sharding.mesh, jax.P()))


def manual_axes() -> frozenset[str]:
    """The mesh axes of the `shard_map` around this call, if there is one."""
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> frozenset[str]:
    """The mesh axes over which a value differs, inside `shard_map`."""
    if not manual_axes():
        return frozenset()
    return frozenset().union(*(jax.typeof(leaf).mat.varying for leaf in jax.tree.leaves(tree)))


def vary(tree: T, axes: frozenset[str] | None = None) -> T:
    """Declares that the leaves may differ over `axes`, or over all those of the `shard_map`."""
    axes = manual_axes() if axes is None else axes

    def cast(leaf: Any) -> Any:
        missing = () if isinstance(leaf, Typed) else tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree, is_leaf=lambda node: isinstance(node, Typed)) if axes else tree


def agree(tree: T, axes: frozenset[str]) -> T:
    """Undoes `vary` for values that are in fact the same over `axes`."""

    def first(leaf: Array) -> Array:
        for axis in sorted(axes & varying_axes(leaf)):
            leaf = lax.psum(jnp.where(lax.axis_index(axis) == 0, leaf, 0), axis)
        return leaf

    return jax.tree.map(first, tree)
