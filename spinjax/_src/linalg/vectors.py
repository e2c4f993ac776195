"""Reductions that accept empty vectors, and products in full precision."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# An ordinary sum is one kernel up to the first length. Beyond the second, separate reductions are
# faster than a joint one.
_ONE_KERNEL, _JOINT = 32, 1024


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which GPUs lower by default in float32."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def reductions(sums: Sequence[Array] = (), peaks: Sequence[Array] = ()) -> list[Array]:
    """The sum of each of `sums`, then the largest magnitude in each of `peaks` (infinite for NaN).

    For small problems the number of kernels is the cost, at compile time and at run time, so
    arrays of one length are reduced together. The results have no derivative.
    """
    return _reductions(list(sums), list(peaks))


@functools.partial(jax.jit, inline=True)
def _reductions(sums: list[Array], peaks: list[Array]) -> list[Array]:
    sums, peaks = lax.stop_gradient((sums, peaks))

    def total(rows: Array) -> Array:
        joint = len(rows) > 1 or _ONE_KERNEL < rows.size <= _JOINT
        return matmul(rows, jnp.ones_like(rows[0])) if joint else jnp.sum(rows, axis=1)

    found = _by_length(sums, total)
    if not peaks:
        return found
    # As integers, magnitudes keep their order and NaN is the largest, on every backend.
    integers, dtype = _integers(peaks[0]), peaks[0].dtype
    infinity: np.ndarray = np.array(np.inf, dtype).view(integers)

    def peak(rows: Array) -> Array:
        bits = lax.bitcast_convert_type(rows, integers) & np.iinfo(integers).max
        most = lax.reduce(bits, integers(0), lax.max, (1,))
        return lax.bitcast_convert_type(lax.min(most, infinity), dtype)

    return [*found, *_by_length(peaks, peak)]


def _by_length(arrays: list[Array], reduce_rows: Callable[[Array], Array]) -> list[Array]:
    found: dict[int, Array] = {}
    for length in dict.fromkeys(array.size for array in arrays):
        own = [index for index, array in enumerate(arrays) if array.size == length]
        for group in [own] if length <= _JOINT else [[index] for index in own]:
            rows = jnp.concatenate([arrays[index].reshape(1, length) for index in group])
            results = reduce_rows(rows) if length else jnp.zeros(len(group), rows.dtype)
            found |= zip(group, results, strict=True)
    return [found[index] for index in range(len(arrays))]


def highest(values: Array) -> Array:
    """The index of the largest entry, if it is positive. Its last few bits do not count.

    They make way for the index, so that a plain integer maximum finds it, without a branch.
    """
    integers, mask = _integers(values), (1 << len(values).bit_length()) - 1
    bits = lax.bitcast_convert_type(jnp.where(values > 0, values, 0), integers)
    keys = (bits & ~mask) | lax.iota(integers, len(values))
    return (lax.reduce(keys, integers(0), lax.max, (0,)) & mask).astype(np.int32)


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
