"""`NonlinearConstraint`, and the checks that turn a list of them into `Functions`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.inputs.arrays import Reader, as_array
from spinjax._src.model.functions import Entry, Functions
from spinjax._src.tracing import meshes
from spinjax._src.tracing.closure import close
from spinjax._src.tracing.trees import pytree, static

# Why a bound or a weight must have some shape.
RESULT = "its function returns the shape"


@pytree
class NonlinearConstraint:
    """The constraint lb ≤ fun(x) ≤ ub, entry by entry. With lb = ub it is an equality.

    Attributes:
        fun: A JAX function of x, in the structure of `x0`, that returns an array of any shape. It
            must be twice differentiable near the solution, and need not be convex. Outside its
            domain it must return NaN or infinity.
        lb: A scalar, or an array that broadcasts to the shape of that result.
        ub: The same.

    >>> disc = spinjax.NonlinearConstraint(lambda x: x @ x, ub=25.0)
    >>> spinjax.project(jnp.array([6.0, 8.0]), constraints=[disc]).round(3).tolist()
    [3.0, 4.0]
    """

    fun: Callable[[Any], Any] = static()
    lb: Any = -np.inf
    ub: Any = np.inf


def listed(constraints: Any, name: str = "constraints") -> tuple[NonlinearConstraint, ...]:
    """From None, one constraint or a list. SciPy's class has the same attributes."""
    if constraints is None:
        return ()
    items = constraints if isinstance(constraints, list | tuple) else (constraints,)
    for index, item in enumerate(items):
        if not all(hasattr(item, name) for name in ("fun", "lb", "ub")):
            raise TypeError(
                f"{name} must be a list of spinjax.NonlinearConstraint(fun, lb, ub), but"
                f" {name}[{index}] is of type {type(item).__name__}. Linear constraints go in"
                " A, G, lb and ub, and cones in cones, if the call has those."
            )
        if not callable(item.fun):
            raise TypeError(
                f"{name}[{index}].fun must be a function, got {type(item.fun).__name__}"
            )
    return tuple(NonlinearConstraint(item.fun, item.lb, item.ub) for item in items)


def composed(constraints: Any, unravel: Callable[[Array], Any]) -> tuple[NonlinearConstraint, ...]:
    """As functions of the flat vector."""

    def of_the_vector(item: NonlinearConstraint) -> NonlinearConstraint:
        return replace(item, fun=lambda x: item.fun(unravel(x)))

    return tuple(map(of_the_vector, listed(constraints)))


def as_scalar(reader: Reader, name: str, result: Any) -> Array:
    """The result of an objective."""
    if not isinstance(result, Array | np.generic | float | int) or jnp.size(result) != 1:
        shapes = jax.tree.map(np.shape, result)
        raise ValueError(f"{name} must return a scalar, but returns a result of shape {shapes}")
    return reader.cast(jnp.asarray(as_array(f"the result of {name}", result))).reshape(())


def as_result(name: str, result: Any) -> Array:
    """What a constraint's function returns, as one array."""
    if isinstance(result, list | tuple) and len(set(map(np.shape, result))) == 1:
        result = jnp.asarray(result)
    if not isinstance(result, Array | np.ndarray | np.generic | float | int):
        raise ValueError(
            f"{name}.fun must return one array, or a list of values of one shape, but returns a"
            f" {type(result).__name__}. Join other values with jnp.hstack."
        )
    result = jnp.asarray(as_array(f"the result of {name}.fun", result))
    if not jnp.issubdtype(result.dtype, jnp.floating):
        raise ValueError(
            f"{name}.fun must return floating-point numbers, but returns {result.dtype}."
            " Write g(x) <= 1 as NonlinearConstraint(g, ub=1)."
        )
    return result


def _entry(
    reader: Reader, name: str, item: NonlinearConstraint, n: int
) -> tuple[Entry, tuple[int, ...]]:
    shapes = []

    def values(x: Array) -> Array:
        result = as_result(name, item.fun(x))
        shapes.append(result.shape)
        return reader.cast(result).reshape(-1)

    def forces(x: Array, z: Array) -> Array:
        return jax.grad(lambda x: jnp.sum(z * values(x)))(x)

    x = jax.ShapeDtypeStruct((n,), reader.dtype)
    try:
        function, result = close(values, x, name=f"{name}.fun")
        with meshes.assumed(function):
            derivative, _ = close(forces, x, result, name=f"{name}.fun")
    except Exception as error:
        error.add_note(f"This happened in {name}.fun, which JAX must trace and differentiate.")
        raise
    lower = reader.raveled(f"{name}.lb", item.lb, shapes[0], RESULT, -np.inf)
    upper = reader.raveled(f"{name}.ub", item.ub, shapes[0], RESULT, np.inf)
    return Entry(function, derivative, lower, upper), shapes[0]


def read(
    reader: Reader, constraints: Any, n: int
) -> tuple[Functions | None, tuple[tuple[int, ...], ...]]:
    """The functions, if there are any, and the shape of each one's result."""
    items = enumerate(listed(constraints))
    found = [_entry(reader, f"constraints[{index}]", item, n) for index, item in items]
    if not found:
        return None, ()
    entries, shapes = zip(*found, strict=True)
    return Functions(entries), shapes
