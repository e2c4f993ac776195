"""Keeps the NaN of a failed member out of the derivatives of its batch."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.linalg.operators import Dense, Sparse
from spinjax._src.linalg.vectors import all_finite
from spinjax._src.status import Status
from spinjax._src.tracing.closure import linear_part
from spinjax._src.tracing.meshes import Typed, varying_axes
from spinjax._src.tracing.trees import flatten

T = TypeVar("T")


def only_if(keep: Array, tree: Any) -> Any:
    """Zeros unless `keep`. Unlike a product, `where` stops NaN in both directions."""
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, 0), tree)


def _within(kind: Any, tree: Any) -> list[bool]:
    """For each leaf, whether it belongs to a node of this kind."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [isinstance(node, kind) for node in nodes for _ in jax.tree.leaves(node)]


def varying_part(
    inputs: T, tangent: T, keep: Array
) -> tuple[Callable[[list[Array]], T], list[Array], list[Array]]:
    """The inputs as a function of their perturbed leaves, with their values and tangents.

    A failed member's data may hold NaN, which must not reach a parameter that the batch shares.
    Stored matrix entries are safe, since they only multiply vectors that are masked; masking them
    too would copy a shared matrix for every member.
    """
    leaves, structure = flatten(inputs)
    changes = structure.flatten_up_to(tangent)
    stored, typed = _within(Dense | Sparse, inputs), _within(Typed, inputs)
    moving = [i for i, change in enumerate(changes) if change is not None]

    def rebuild(values: list[Array]) -> T:
        given = dict(zip(moving, values, strict=True))
        for i, value in given.items():
            # A closure's value that all devices share cannot be masked by one of them.
            if not stored[i] and (not typed[i] or varying_axes(keep) <= varying_axes(value)):
                given[i] = jnp.where(keep, value, lax.stop_gradient(value))
        return jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    return rebuild, [leaves[i] for i in moving], [changes[i] for i in moving]


def linear_solve(
    conditions: Callable[[Array], Array],
    at: Array,
    right_side: Array,
    solve: Callable[[bool, Array], Array],
    status: Array,
) -> Array:
    """With the Jacobian of `conditions`, by `solve(transposed, side)`. It can be differentiated."""
    # JAX cannot differentiate a solve whose product holds values that its transpose does not.
    jacobian, keep = linear_part(conditions, at), status <= Status.MAX_ITER.value

    def product(direction: Array) -> Array:
        return only_if(keep, jacobian(only_if(keep, direction)))

    def solved(transposed: bool, _: Any, side: Array) -> Array:
        usable = all_finite(side)
        answer = jnp.where(usable, solve(transposed, only_if(keep & usable, side)), jnp.nan)
        # Only a solution may pass on what is not finite, and it must.
        return only_if((status == Status.SOLVED.value) | (keep & jnp.isfinite(answer)), answer)

    solvers = (functools.partial(solved, transposed) for transposed in (False, True))
    return lax.custom_linear_solve(product, right_side, *solvers)
