"""Reads the arrays and operators that users pass, and refuses those that make no sense.

Only shapes, types and concrete values can be refused here. What is wrong with traced values
becomes a status.
"""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse

from spinjax._src.linalg.operators import Dense, Diagonal, Function, Operator, Sparse
from spinjax._src.problem.sparse_input import coordinates, is_concrete
from spinjax._src.tracing.closure import close
from spinjax._src.tracing.meshes import gathered

_BATCH_HELP = (
    "To solve a batch, map over its leading axis: jax.vmap(lambda {0}: spinjax.{1}(...))({0}_batch)"
)


def on_the_host(value: Any) -> Any:
    """A concrete array in NumPy, where operations on it stay concrete inside `jit`."""
    return np.asarray(value) if is_concrete(value) else value


def is_sparse(value: Any) -> bool:
    return isinstance(value, sparse.JAXSparse) or hasattr(value, "tocoo")


def _is_python(value: Any) -> bool:
    return type(value) in (bool, int, float, list, tuple, range)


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
        if value.dtype == object and all(type(entry) in (int, float) for entry in value.flat):
            value = value.astype(float)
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


class Reader:
    """Converts the arguments of the public function `caller` to one precision."""

    def __init__(self, caller: str, dtype: np.dtype) -> None:
        self.caller, self.dtype = caller, dtype

    def cast(self, array: Any) -> Array:
        with np.errstate(over="ignore"):  # a bound of 1e300 is meant to become infinite
            return (
                array
                if array.dtype == self.dtype and not getattr(array, "weak_type", False)
                else array.astype(self.dtype)
            )

    def _batch_help(self, name: str) -> str:
        return _BATCH_HELP.format(name, self.caller)

    def flat(self, name: str, value: Any) -> Array:
        """A scalar, a vector, or a matrix of one row or one column, as a scalar or a vector."""
        array = as_array(name, value)
        if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape and array.size):
            raise ValueError(
                f"{name} must be a vector, but has shape {array.shape}. {self._batch_help(name)}"
            )
        return self.cast(array.reshape(-1) if array.ndim == 2 else array)

    def vector(self, name: str, value: Any, length: int, because: str) -> Array:
        """A vector of the given length, from one or from a scalar."""
        array = self.flat(name, value)
        if array.ndim and array.shape != (length,):
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but {because}, so it must have shape"
                f" ({length},)"
            )
        if array.ndim:
            return array
        return (np if is_concrete(array) else jnp).broadcast_to(array, (length,))

    def scalar(self, name: str, value: Any) -> Array:
        array = on_the_host(as_array(name, value))
        if array.ndim:
            raise ValueError(f"{name} must be a scalar, but has shape {array.shape}")
        return self.cast(array)

    def operator(self, name: str, value: Any, columns: int, because: str) -> Operator:
        """A dense or sparse matrix or a linear function, with the given number of columns."""
        if isinstance(value, Operator):
            return value
        if callable(value):
            return self._function(name, value, columns, because)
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
        return self._sparse(name, matrix) if is_sparse(matrix) else Dense(matrix)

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
        argument = jax.ShapeDtypeStruct((columns,), self.dtype)
        if result.ndim != 1:
            raise ValueError(f"{name}(x) must return a vector, but returns shape {result.shape}")
        try:
            jax.eval_shape(lambda y: jax.linear_transpose(closure, argument)(y), result)
        except Exception as error:  # JAX reports a missing transpose in several ways
            raise ValueError(
                f"{name} must be a linear function, but JAX cannot transpose it"
            ) from error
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
        warnings.warn(
            f"P is {'upper' if upper else 'lower'} triangular, and spinjax uses its symmetric part"
            " (P + P.T) / 2. If P holds one triangle of a symmetric matrix, as OSQP expects, pass"
            " P + P.T - np.diag(np.diag(P)) instead.",
            stacklevel=5,
        )
