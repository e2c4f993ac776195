"""Reductions that accept empty vectors, and products in full precision."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Beyond this length, separate reductions are faster than a joint one.
_VECTORISED = 1024


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which GPUs lower by default in float32."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def reductions(sums: Sequence[Array] = (), peaks: Sequence[Array] = ()) -> list[Array]:
    """The sum of each of `sums`, then the largest magnitude in each of `peaks` (infinite for NaN).

    For small problems the number of kernels is the cost, at compile time and at run time. XLA
    makes up to three kernels of an ordinary reduction, but one of any number of joint reductions.
    The results have no derivative.
    """
    return _reductions(list(sums), list(peaks))


@functools.partial(jax.jit, inline=True)
def _reductions(sums: list[Array], peaks: list[Array]) -> list[Array]:
    # Maxima do not propagate NaN on every backend.
    sizes = [lax.select(lax.ne(a, a), lax.full_like(a, np.inf), lax.abs(a)) for a in peaks]
    arrays = [array.ravel() for array in lax.stop_gradient([*sums, *sizes])]
    width = max(array.size for array in arrays)
    zero = np.zeros((), arrays[0].dtype)
    if not 0 < width <= _VECTORISED:
        totals = map(jnp.sum, arrays[: len(sums)])
        return [*totals, *(jnp.max(array, initial=0) for array in arrays[len(sums) :])]
    operations = [lax.add] * len(sums) + [lax.max] * len(peaks)
    operands = [
        a if a.size == width else lax.pad(a, zero, [(0, width - a.size, 0)]) for a in arrays
    ]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]

    return lax.reduce(operands, [zero] * len(operands), combine, (0,))


def highest(values: Array) -> tuple[Array, Array]:
    """The largest entry that is not NaN, or -inf, and its index."""

    def combine(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        better = lax.gt(right[0], left[0])
        return lax.select(better, right[0], left[0]), lax.select(better, right[1], left[1])

    start = np.array(-np.inf, values.dtype), np.int32(0)
    return lax.reduce((values, lax.iota(np.int32, len(values))), start, combine, (0,))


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


def _integers(like: Array) -> type:
    return np.int64 if like.dtype == np.float64 else np.int32


def typical(values: Array, default: Array | float) -> Array:
    """The geometric mean of the positive, finite entries, to 6%, or `default` if there are none.

    The bits of a positive number, read as an integer, are close to an affine function of its
    logarithm, and far cheaper to compile.
    """
    usable = (values > 0) & (values < jnp.inf)
    bits = lax.bitcast_convert_type(values, _integers(values)).astype(values.dtype)
    total, number = reductions([jnp.where(usable, bits, 0), usable.astype(values.dtype)])
    mean = lax.bitcast_convert_type((total / number).astype(_integers(values)), values.dtype)
    return jnp.where(number > 0, mean, default)


def power_of_two(values: Array) -> Array:
    """Rounds positive numbers down to powers of two, by which a product has no rounding error."""
    exponent: np.ndarray = np.array(-1 << jnp.finfo(values.dtype).nmant, _integers(values))
    bits = lax.bitcast_convert_type(values, exponent.dtype) & exponent
    return lax.bitcast_convert_type(bits, values.dtype)


@functools.partial(jax.jit, inline=True)
def positive_or(values: Array, default: Array | float) -> Array:
    """`values` where they are positive and finite, and `default` elsewhere."""
    return jnp.where((values > 0) & (values < jnp.inf), values, default)


def epsilon(like: Array) -> float:
    """The spacing of floating-point numbers near 1, in the precision of `like`."""
    return float(jnp.finfo(like.dtype).eps)


def by_precision(like: Array, double: float, single: float) -> float:
    """Chooses a constant for the precision of `like`."""
    return double if like.dtype == jnp.float64 else single


def probes(number: int, like: Array) -> Array:
    """A fixed set of standard normal vectors shaped like `like`, drawn when the solve is traced."""
    return jnp.asarray(np.random.default_rng(0).normal(size=(number, *like.shape)), like.dtype)
