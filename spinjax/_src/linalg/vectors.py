"""Reductions that accept empty vectors, and products in full precision."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

# An ordinary reduction is one kernel up to the first length, and faster beyond the second.
_ONE_KERNEL, _VECTORISED = 32, 1024


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which GPUs lower by default in float32."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def reductions(sums: Sequence[Array] = (), peaks: Sequence[Array] = ()) -> list[Array]:
    """The sum of each of `sums`, then the largest magnitude in each of `peaks` (infinite for NaN).

    For small problems the number of kernels is the cost, at compile time and at run time. XLA
    makes three kernels of an ordinary reduction, but one of any number of joint reductions. The
    results have no derivative.
    """
    # Maxima do not propagate NaN on every backend.
    arrays = [*sums, *(jnp.where(jnp.isnan(array), jnp.inf, jnp.abs(array)) for array in peaks)]
    arrays = lax.stop_gradient(arrays)
    width = max(array.size for array in arrays)
    if not _ONE_KERNEL < width <= _VECTORISED:
        return [*map(jnp.sum, sums), *(jnp.max(array, initial=0) for array in arrays[len(sums) :])]
    operations = [lax.add] * len(sums) + [lax.max] * len(peaks)
    operands = [jnp.pad(array.ravel(), (0, width - array.size)) for array in arrays]
    if len(operands) == 1:
        operations, operands = operations * 2, operands * 2

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]

    zeros = [jnp.zeros((), operand.dtype) for operand in operands]
    return lax.reduce(operands, zeros, combine, (0,))[: len(arrays)]


def dot(left: Array, right: Array) -> Array:
    return reductions(sums=[left * right])[0]


def norm(*vectors: Array) -> Array:
    """The Euclidean norm of the vectors laid end to end."""
    return jnp.sqrt(functools.reduce(jnp.add, reductions(sums=[vector**2 for vector in vectors])))


def largest(*arrays: Array) -> Array:
    """The largest magnitude among all entries; infinite if any is NaN."""
    return functools.reduce(jnp.maximum, reductions(peaks=arrays))


def all_finite(*arrays: Array) -> Array:
    return largest(*arrays) < jnp.inf


def typical(values: Array, default: Array | float) -> Array:
    """The geometric mean of the positive, finite entries, or `default` if there are none."""
    usable = (values > 0) & jnp.isfinite(values)
    total, number = reductions([jnp.log(jnp.where(usable, values, 1)), usable.astype(values.dtype)])
    return jnp.where(number > 0, jnp.exp(total / jnp.maximum(number, 1)), default)


def positive_or(values: Array, default: Array | float) -> Array:
    """`values` where they are positive and finite, and `default` elsewhere."""
    return jnp.where((values > 0) & jnp.isfinite(values), values, default)


def epsilon(like: Array) -> float:
    """The spacing of floating-point numbers near 1, in the precision of `like`."""
    return float(jnp.finfo(like.dtype).eps)


def by_precision(like: Array, double: float, single: float) -> float:
    """Chooses a constant for the precision of `like`."""
    return double if like.dtype == jnp.float64 else single


def probes(number: int, like: Array) -> Array:
    """A fixed set of standard normal vectors shaped like `like`."""
    return jax.random.normal(jax.random.key(0), (number, *like.shape), like.dtype)
