"""Reads the arrays and operators that users pass, and refuses those that make no sense.

Only shapes, types and concrete values can be refused here. What is wrong with traced values
becomes a status.
"""

import decimal
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse

from spinjax._src.inputs.sparse_input import coordinates, is_concrete
from spinjax._src.linalg.operators import Dense, Diagonal, Function, Operator, Sparse
from spinjax._src.tracing.closure import close
from spinjax._src.tracing.meshes import gathered

_BATCH_HELP = (
    "To solve a batch, map over its leading axis: jax.vmap(lambda {0}: spinjax.{1}(...))({0}_batch)"
)
_NUMBERS = numbers.Real, decimal.Decimal, np.bool_


def warn(message: str) -> None:
    """A warning at the line that called spinjax."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("spinjax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def on_the_host(value: Any) -> Any:
    """A concrete array in NumPy, where operations on it stay concrete inside `jit`."""
    return np.asarray(value) if is_concrete(value) else value


def is_sparse(value: Any) -> bool:
    return isinstance(value, sparse.JAXSparse) or hasattr(value, "tocoo")


def _is_python(value: Any) -> bool:
    return type(value) in (bool, int, float, list, tuple, range)


def is_number_list(node: Any) -> bool:
    """A list of plain numbers, however nested, is one array and not a pytree of scalars."""
    return (
        type(node) is list
        and bool(node)
        and all(type(entry) in (int, float) or is_number_list(entry) for entry in node)
    )


def _without_none(value: Any, absent: float) -> Any:
    """With `absent` for None, in lists too, and in the arrays of objects that those become."""
    if getattr(value, "dtype", None) == np.dtype(object) or hasattr(value, "columns"):
        value = np.asarray(value).tolist()
    if type(value) in (list, tuple):
        return [_without_none(entry, absent) for entry in value]
    return absent if value is None else value


def as_array(name: str, value: Any) -> Any:
    """The `real_array` of one problem, which no mesh splits."""
    return gathered(real_array(name, value))


def real_array(name: str, value: Any) -> Any:
    """A NumPy or JAX array of real numbers. Nothing that is an array already is copied."""
    if is_sparse(value):
        value = value.toarray() if hasattr(value, "tocoo") else value.todense()
    if not isinstance(value, Array):
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        try:
            value = jnp.asarray(value) if traced else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
        if value.dtype == object and all(isinstance(entry, _NUMBERS) for entry in value.flat):
            value = value.astype(float)
        elif value.dtype == object:
            stranger = next(entry for entry in value.flat if not isinstance(entry, _NUMBERS))
            raise NotRealError(f"{name} must be numeric and real, but it holds {stranger!r:.80}")
    _check_real(name, value.dtype)
    return value


def _check_real(name: str, dtype: Any) -> None:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise NotRealError(f"{name} must be real, but it is complex ({dtype})")
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise NotRealError(f"{name} must be numeric, but its entries have the type {dtype}")


class NotRealError(TypeError, ValueError):
    """Complex or non-numeric data: a wrong type and a wrong value alike."""


def working_dtype(values: Iterable[Any]) -> np.dtype:
    """The widest precision among the floating-point arrays, and at least float32.

    Python numbers, lists and integer arrays have no say. If nothing has, JAX's default decides.
    """
    floats = [
        value.dtype
        for value in values
        if not _is_python(value)
        and not getattr(value, "weak_type", False)
        and isinstance(getattr(value, "dtype", None), np.dtype)
        and jnp.issubdtype(value.dtype, jnp.floating)
    ]
    single = floats and all(dtype.itemsize <= 4 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64)


def has_transpose(function: Callable[[Array], Array], x: Any) -> bool:
    """A linear function has one, and an affine one may."""
    try:
        jax.eval_shape(lambda x: jax.linear_transpose(function, x)(function(x)), x)
    except Exception:  # JAX reports a missing transpose in several ways
        return False
    return True


class Argument(NamedTuple):
    name: str
    value: Any  # an array or an operator
    is_bound: bool  # whether it may be infinite


class Reader:
    """Converts the arguments of the public function `caller` to one precision.

    It keeps them in `arguments`, so that `INVALID_DATA` can be traced to one.
    """

    def __init__(self, caller: str, dtype: np.dtype) -> None:
        self.caller, self.dtype = caller, dtype
        self.arguments: list[Argument] = []

    def note(self, name: str, value: Any, is_bound: bool = False) -> Any:
        self.arguments.append(Argument(name, value, is_bound))
        return value

    def array(self, name: str, value: Any, absent: float | None = None) -> Array:
        """Of any shape. If `absent` is given, None stands for it."""
        value = value if absent is None else _without_none(value, absent)
        return self.note(name, self.cast(as_array(name, value)), absent in (-np.inf, np.inf))

    def cast(self, array: Any) -> Array:
        with np.errstate(over="ignore"):  # a bound of 1e300 is meant to become infinite
            return (
                array
                if array.dtype == self.dtype and not getattr(array, "weak_type", False)
                else array.astype(self.dtype)
            )

    def _batch_help(self, name: str) -> str:
        return _BATCH_HELP.format(name, self.caller)

    def flat(self, name: str, value: Any, absent: float | None = None) -> Array:
        """A scalar, a vector, or a matrix of one row or one column, as a scalar or a vector."""
        array = self.array(name, value, absent)
        if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape and array.size):
            raise ValueError(
                f"{name} must be a vector, but has shape {array.shape}. {self._batch_help(name)}"
            )
        return array.reshape(-1) if array.ndim == 2 else array

    def vector(
        self, name: str, value: Any, length: int, because: str, absent: float | None = None
    ) -> Array:
        """A vector of the given length, from one or from a scalar."""
        array = self.flat(name, value, absent)
        if name in ("lb", "ub") and array.shape == (1,):  # a scalar, as SciPy's `Bounds` keeps it
            array = array.reshape(())
        if array.ndim and array.shape != (length,):
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but {because}, so it must have shape"
                f" ({length},)"
            )
        if array.ndim:
            return array
        return (np if is_concrete(array) else jnp).broadcast_to(array, (length,))

    def raveled(
        self, name: str, value: Any, shape: tuple[int, ...], because: str, absent: float | None
    ) -> Array:
        """Broadcast to the given shape, and then flat."""
        array = on_the_host(self.array(name, value, absent))
        if not shape and array.size == 1:
            array = array.reshape(())
        try:
            return (np if is_concrete(array) else jnp).broadcast_to(array, shape).reshape(-1)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} has shape {array.shape}, but {because} {shape}, so it must be a scalar or"
                " broadcast to that"
            ) from None

    def scalar(self, name: str, value: Any) -> Array:
        array = on_the_host(as_array(name, value))
        if array.ndim:
            raise ValueError(f"{name} must be a scalar, but has shape {array.shape}")
        return self.note(name, self.cast(array))

    def operator(self, name: str, value: Any, columns: int, because: str) -> Operator:
        """A dense or sparse matrix or a linear function, with the given number of columns."""
        if isinstance(value, Operator):
            return value
        if callable(value):
            return self.note(name, self._function(name, value, columns, because))
        matrix = value if is_sparse(value) and value.ndim > 1 else as_array(name, value)
        shape = tuple(matrix.shape)
        if len(shape) > 2:
            raise ValueError(
                f"{name} must be a matrix, but has shape {shape}. {self._batch_help(name)}"
            )
        if len(shape) < 2 or shape == (0, 0):
            matrix = matrix.reshape((1, -1) if matrix.size else (0, columns))
        if matrix.shape[1] != columns:
            raise ValueError(
                f"{name} has shape {shape}, but {because}, so it must have {columns} columns"
            )
        # A dense matrix is cast later, once its size has been accepted.
        return self.note(name, self._sparse(name, matrix) if is_sparse(matrix) else Dense(matrix))

    def finished(self, operator: Any) -> Any:
        """Casts the entries of a matrix from `operator`, which may copy them."""
        if isinstance(operator, Sparse):
            return replace(operator, values=self.cast(operator.values))
        return Dense(self.cast(operator.entries)) if isinstance(operator, Dense) else operator

    def quadratic(self, P: Any, q: Any) -> tuple[Operator, Array, str]:
        """P and q, and the reason to give for the number of variables."""
        linear, because = self.flat("q", q).reshape(-1), f"q has shape {np.shape(q)}"
        n = len(linear)
        if P is None:
            return Diagonal(np.zeros(n, self.dtype)), linear, because  # type: ignore[arg-type]
        matrix = self.operator("P", P, n, because)
        if matrix.shape != (n, n):
            shape = matrix.shape if callable(P) else np.shape(P)
            raise ValueError(f"P has shape {shape}, but {because}, so it must have shape {(n, n)}")
        return matrix, linear, because

    def _sparse(self, name: str, matrix: Any) -> Operator:
        _check_real(name, matrix.dtype)
        m, n = map(int, matrix.shape)
        if m == 0:
            return Dense(self.cast(np.zeros((0, n))))
        values, rows, columns = coordinates(matrix)
        return Sparse(self.cast(values), rows, columns, (m, n))

    def traced(self, name: str, function: Any, columns: int, because: str) -> tuple[Any, Any]:
        """A function of x as a closure, and the shape of its value, which has at least one axis."""

        def product(x: Array) -> Array:
            return self.cast(jnp.atleast_1d(as_array(f"{name}(x)", function(x))))

        try:
            return close(product, jax.ShapeDtypeStruct((columns,), self.dtype), name=name)
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"{name} must be a JAX function of a vector of shape ({columns},), since {because},"
                f" but calling it failed: {error}"
            ) from error

    def _function(self, name: str, function: Any, columns: int, because: str) -> Operator:
        closure, result = self.traced(name, function, columns, because)
        if result.ndim != 1:
            raise ValueError(f"{name}(x) must return a vector, but returns shape {result.shape}")
        if not has_transpose(closure, jax.ShapeDtypeStruct((columns,), self.dtype)):
            raise ValueError(f"{name} must be a linear function, but JAX cannot transpose it")
        return Function(closure, (result.shape[0], columns))


def check_not_negative(name: str, value: Array | None) -> None:
    if value is not None and is_concrete(value) and np.any(np.asarray(value) < 0):
        raise ValueError(
            f"{name} must be non-negative, but it holds the negative value {np.nanmin(value)}"
        )


def warn_if_triangular(P: Operator) -> None:
    """OSQP takes P by its upper triangle. Here that would silently halve the off-diagonal."""
    if not all(map(is_concrete, jax.tree.leaves(P))):
        return
    if isinstance(P, Dense):
        present = np.asarray(P.entries) != 0
        upper, lower = np.triu(present, 1).any(), np.tril(present, -1).any()
    elif isinstance(P, Sparse):
        offset = (np.asarray(P.columns) - np.asarray(P.rows))[np.asarray(P.values) != 0]
        upper, lower = (offset > 0).any(), (offset < 0).any()
    else:
        return
    if upper != lower:
        warn(
            f"P is {'upper' if upper else 'lower'} triangular, and spinjax uses its symmetric part"
            " (P + P.T) / 2. If P holds one triangle of a symmetric matrix, as OSQP expects, pass"
            " P + P.T - np.diag(np.diag(P)) instead."
        )
