"""Turns a user's function into a pytree whose leaves are the arrays and numbers it closes over.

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
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerArrayConversionError
from jax.extend.core import Jaxpr, Literal, Var
from jax.interpreters import partial_eval

from spinjax._src.tracing import context, meshes
from spinjax._src.tracing.fingerprint import bare, fingerprint
from spinjax._src.tracing.trees import pytree, static

# A GPU's products have three digits in float32, unless they ask for more.
full_precision = functools.partial(jax.default_matmul_precision, "highest")


class _Program:
    """A jaxpr that is compared by what it, and its derivative rules, compute."""

    def __init__(self, function: Callable[..., Array], values: list[Any], args: Any) -> None:
        # Dead code may call a custom rule, which would then be differentiated for nothing.
        whole = bare(jax.make_jaxpr(function)(*values, *args))
        live, _ = partial_eval.dce_jaxpr(whole, [True], instantiate=True)
        self.call = functools.partial(jax.core.eval_jaxpr, live, ())
        self.effects, self.shapes = live.effects, [(arg.shape, arg.dtype) for arg in args]
        self.key = fingerprint(live, values, args)
        self._hash = hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


@pytree
class Closure(meshes.Typed):
    """A function from arrays to one array, with its closed-over values as leaves."""

    values: tuple[Array, ...]
    program: _Program = static()
    on_mesh: bool = static()

    def __call__(self, *args: Array) -> Array:
        return self.program.call(*self.values, *meshes.vary(args))[0]

    @property
    def has_reverse_rule(self) -> bool:
        return self.program.key.has_reverse_rule

    def declare_effects(self) -> None:
        if self.program.effects:
            self(*(jnp.zeros(*shape) for shape in self.program.shapes))


def linear_part(function: Callable[[Array], Array], x: Array) -> Callable[[Array], Array]:
    """The derivative of `function` at x. Unlike JAX's, it takes a constant inside `shard_map`."""
    _, product = jax.linearize(function, x)
    return jax.tree_util.Partial(
        lambda product, x, u: product(meshes.vary(u, meshes.varying_axes(x))), product, x
    )


def _opened(jaxpr: Jaxpr) -> tuple[Callable[..., Array], list[np.ndarray]]:
    """The jaxpr as a function of its floating-point literals, its constants and its arguments.

    Also returns those literals. A Python number in the function has become one of them.
    """
    variables, numbers = [], []

    def lifted(atom: Any) -> Any:
        kind = atom.aval
        if not isinstance(atom, Literal) or not jnp.issubdtype(kind.dtype, jnp.floating):
            return atom
        numbers.append(np.asarray(atom.val, kind.dtype))
        variables.append(Var(kind))
        return variables[-1]

    equations = [own.replace(invars=list(map(lifted, own.invars))) for own in jaxpr.eqns]
    inputs = [*variables, *jaxpr.constvars, *jaxpr.invars]
    unnamed = jaxpr.debug_info._replace(arg_names=None)
    whole = Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, unnamed)
    return lambda *inputs: jax.core.eval_jaxpr(whole, (), *inputs)[0], numbers


def close(
    function: Callable[..., Any], *shapes: jax.ShapeDtypeStruct, name: str = "the function"
) -> tuple[Closure, Any]:
    """Traces `function`. Returns its closure and the shapes of its result."""
    args = meshes.vary([jnp.zeros(shape.shape, shape.dtype) for shape in shapes])

    def trace() -> tuple[Jaxpr, list[Any], Any]:
        try:
            traced, result = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*args)
        except (TracerArrayConversionError, ConcretizationTypeError) as error:
            raise TypeError(
                f"{name} needs a concrete value, but JAX must trace it. Write it with jax.numpy:"
                " jnp.exp(x) for np.exp(x) or math.exp(x), jnp.array for np.array, jax.scipy for"
                " scipy, and jnp.where for an if. The error above shows the line."
            ) from error
        return bare(traced), list(traced.consts), result

    with full_precision():
        jaxpr, arrays, result = trace()
        if context.needs_its_caller(jaxpr):
            with jax.disable_jit():  # which shows the operations inside a jitted helper
                jaxpr, arrays, result = trace()
            jaxpr, arrays = context.resolved(name, jaxpr, arrays)
        if meshes.mesh_of(arrays).explicit_axes and meshes.mesh_of(()).empty:
            with meshes.assumed(arrays):
                return close(function, *shapes, name=name)
        opened, numbers = _opened(jaxpr)
        values: list[Any] = [*numbers, *arrays]
        on_mesh = not meshes.mesh_of(arrays).empty
        return Closure(tuple(values), _Program(opened, values, args), on_mesh), result
