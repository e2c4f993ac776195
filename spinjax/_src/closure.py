"""Turns a user's function into a pytree whose leaves are the arrays it closes over.

Derivative and batching rules see only their explicit arguments, so closed-over values have to
become arguments. The function is traced anew on every call, which picks up changed globals, and
equal traces compare equal, which lets `jit` reuse its compiled program.

`jax.closure_convert` cannot serve: it caches by the function's identity, and leaves concrete
arrays inside the program, so that new data would recompile. Equinox's version does not look into
custom derivative rules.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import partial_eval

from spinjax._src import meshes
from spinjax._src.fingerprint import bare, fingerprint
from spinjax._src.trees import pytree, static


class _Program:
    """A jaxpr that is compared by what it, and its derivative rules, compute."""

    def __init__(self, function: Callable[..., Array], values: list[Any], args: Any) -> None:
        # Dead code may call a custom rule, which would then be differentiated for nothing.
        whole = bare(jax.make_jaxpr(function)(*values, *args))
        live, _ = partial_eval.dce_jaxpr(whole, [True], instantiate=True)
        self.call = functools.partial(jax.core.eval_jaxpr, live, ())
        self._key = fingerprint(live, values, args)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


@pytree
class Closure(meshes.Typed):
    """A function from arrays to one array, with its closed-over values as leaves."""

    values: tuple[Array, ...]
    program: _Program = static()
    on_mesh: bool = static()

    def __call__(self, *args: Array) -> Array:
        return self.program.call(*self.values, *meshes.vary(args, meshes.manual_axes()))[0]


def linear_part(function: Callable[[Array], Array], x: Array) -> Callable[[Array], Array]:
    """The derivative of `function` at x. Unlike JAX's, it takes a constant inside `shard_map`."""
    _, product = jax.linearize(function, x)
    return jax.tree_util.Partial(
        lambda product, x, u: product(meshes.vary(u, meshes.varying_axes(x))), product, x
    )


def close(function: Callable[..., Any], *shapes: jax.ShapeDtypeStruct) -> tuple[Closure, Any]:
    """Traces `function`. Returns its closure and the shapes of its result."""
    args = meshes.vary(
        [jnp.zeros(shape.shape, shape.dtype) for shape in shapes], meshes.manual_axes()
    )
    with jax.default_matmul_precision("highest"):
        traced, result = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*args)
        values = list(traced.consts)
        if meshes.mesh_of(values).explicit_axes and meshes.mesh_of(()).empty:
            with meshes.assumed(values):
                return close(function, *shapes)

        def opened(*inputs: Array) -> Array:
            return jax.core.eval_jaxpr(bare(traced), inputs[: len(values)], *inputs[len(values) :])[
                0
            ]

        return Closure(
            tuple(values), _Program(opened, values, args), not meshes.mesh_of(values).empty
        ), result
