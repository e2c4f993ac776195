"""Reads the arguments of `control.solve`, and refuses those that make no sense."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.control.problem import Rows
from spinjax._src.control.trajectory import LISTS
from spinjax._src.inputs import function_input, tree_input
from spinjax._src.inputs.arrays import Reader, check_not_negative, is_concrete, on_the_host
from spinjax._src.inputs.function_input import as_scalar
from spinjax._src.tracing.closure import Closure, close
from spinjax._src.tracing.trees import structure_of

Shape = tuple[int, ...]


def shapes(tree: Any) -> Any:
    return jax.tree.map(np.shape, tree)


class Layout(NamedTuple):
    """How one state or one input lies in a vector."""

    name: str
    stage: Any  # a pytree of shapes

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.stage))

    def raveled(self, name: str, tree: Any, lead: Shape = ()) -> Any:
        """A matrix with a row for each time, if `lead` has their number."""
        wanted = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(lead + leaf.shape, float), self.stage
        )
        leaves = jax.tree.leaves(tree)
        pairs = zip(leaves, jax.tree.leaves(wanted), strict=False)
        if structure_of(tree) != structure_of(wanted) or any(
            np.shape(a) != b.shape for a, b in pairs
        ):
            times = f", with a time axis of {lead[0]} before each" if lead else ""
            raise ValueError(
                f"{name} must have the structure and the shapes of {self.name}{times}: that is"
                f" {shapes(wanted)}, and not {shapes(tree)}"
            )
        sizes = (leaf.size for leaf in jax.tree.leaves(self.stage))
        parts = [a.reshape(*lead, size) for a, size in zip(leaves, sizes, strict=True)]
        return tree_input.joined(parts)

    def unraveled(self, array: Array) -> Any:
        leaves, lead = jax.tree.leaves(self.stage), array.shape[:-1]
        ends = list(itertools.accumulate(leaf.size for leaf in leaves))[:-1]
        parts = zip(jnp.split(array, ends, axis=-1) if ends else [array], leaves, strict=True)
        return structure_of(self.stage).unflatten(a.reshape(lead + b.shape) for a, b in parts)


class Stages(NamedTuple):
    """Reads what is given for each stage."""

    reader: Reader
    state: Layout
    input: Layout
    horizon: int

    @classmethod
    def of(cls, reader: Reader, x0: Any, u: Any) -> "Stages":
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(u)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ValueError(
                "u must be a guess of the inputs with one time axis on every leaf, as"
                f" jnp.zeros((horizon, inputs)) has, but has the shapes {shapes(u)}"
            )

        def layout(name: str, tree: Any, skipped: int) -> Layout:
            stage = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[skipped:], a.dtype), tree)
            if not Layout(name, stage).size:
                raise ValueError(f"{name} must have at least one entry, but is {shapes(stage)}")
            return Layout(name, stage)

        return cls(reader, layout("x0", x0, 0), layout("a stage of u", u, 1), lengths.pop()[0])

    def closed(self, name: str, function: Callable[[Any, Any, Array], Array]) -> Closure:
        """As a function of the raveled state and input, and the time."""

        def of_vectors(x: Array, u: Array, t: Array) -> Array:
            return function(self.state.unraveled(x), self.input.unraveled(u), t)

        x, u = (jax.ShapeDtypeStruct((part.size,), self.reader.dtype) for part in self[1:3])
        try:
            return close(of_vectors, x, u, jax.ShapeDtypeStruct((), np.int32), name=name)[0]
        except Exception as error:
            signature = {"final": "(x)", "state": "(x, t)"}.get(name[:5], "(x, u, t)")
            error.add_note(
                f"This happened in {name}{signature}, which JAX must trace. x is one state, with"
                f" the shapes {shapes(self.state.stage)}. The time t is traced too, so what it"
                " indexes must be a JAX array."
            )
            raise

    def dynamics(self, function: Any) -> Closure:
        def following(x: Any, u: Any, t: Array) -> Array:
            result = function(x, u, t)
            if isinstance(x, Array) and isinstance(result, list):
                result = jnp.asarray(result)
            result = jax.tree.map(lambda leaf: self.reader.cast(jnp.asarray(leaf)), result)
            return self.state.raveled("the result of dynamics", result)

        return self.closed("dynamics", following)

    def cost(self, name: str, function: Callable[[Any, Any, Array], Any]) -> Closure:
        return self.closed(name, lambda *at: as_scalar(self.reader, name, function(*at)))

    def timed(self, name: str, value: Any, shape: Shape, absent: float, first_node: int) -> Any:
        """A scalar, one stage's, or with a time axis; as a matrix with a row for each node.

        Rows of states may have one for x₀ too, which is left out.
        """
        N = 1 if first_node == self.horizon + 1 else self.horizon
        array = on_the_host(self.reader.array(name, value, absent))
        given, times = array.shape, {N} | ({N + 1} if first_node == 1 else set())
        if first_node <= 1 and math.prod(shape) == 1 and array.ndim == 1 and len(array) in times:
            array = array.reshape(-1, *shape)
        if array.ndim == len(shape) + 1 and len(array) in times:
            array = array[len(array) - N :]
        try:
            whole = (np if is_concrete(array) else jnp).broadcast_to(array, (N, *shape))
        except (TypeError, ValueError):
            timed = f", or {(N, *shape)} for a horizon of {N}" if first_node <= 1 else ""
            raise ValueError(
                f"{name} has shape {given}, but must be a scalar or have the shape {shape}{timed}"
            ) from None
        return whole.reshape(N, math.prod(shape))

    def _in_a_layout(self, name: str, value: Any, layout: Layout, absent: float) -> Any:
        def read(name: str, value: Any, leaf: Any) -> Any:
            return self.timed(name, value, leaf.shape, absent, int(layout is self.state))

        parts = tree_input.parts(name, value, layout.stage, read, layout.name)
        return tree_input.joined(list(parts))

    def bounds(self, name: str, lb: Any, ub: Any, weight: tuple[str, Any]) -> Rows | None:
        if lb is None and ub is None:
            return None
        layout, places = (self.state, (1, self.input.size)) if name == "x" else (self.input, (0, 0))
        lower = self._in_a_layout(f"{name}_lb", lb, layout, -np.inf)
        upper = self._in_a_layout(f"{name}_ub", ub, layout, np.inf)
        weights = None if weight[1] is None else self._in_a_layout(*weight, layout, np.inf)
        check_not_negative(weight[0], weights)
        return Rows(None, lower, upper, weights, *places)

    def rows(self, kind: str, index: int, item: Any, weight: tuple[str, Any]) -> tuple[Rows, Shape]:
        """An item of one of the three lists, and the shape of its result."""
        name, found, place = f"{kind}[{index}]", [], LISTS.index(kind)

        def values(x: Any, u: Any, t: Array) -> Array:
            result = function_input.as_result(name, item.fun(*[(x, u, t), (x, t), (x,)][place]))
            found.append(result.shape)
            return self.reader.cast(result).reshape(-1)

        function, node = self.closed(f"{name}.fun", values), [0, 1, self.horizon + 1][place]
        lower = self.timed(f"{name}.lb", item.lb, found[0], -np.inf, node)
        upper = self.timed(f"{name}.ub", item.ub, found[0], np.inf, node)
        weights = None if weight[1] is None else self.timed(*weight, found[0], np.inf, node)
        check_not_negative(weight[0], weights)
        return Rows(function, lower, upper, weights, min(node, self.horizon)), found[0]
