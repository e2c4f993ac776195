"""Reductions that accept empty vectors, and products in full precision."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spinjax._src.tracing.kernels import SHORT, library_free, reduced
from spinjax._src.tracing.loops import repeat
from spinjax._src.tracing.trees import take

_OUTER_PRODUCTS = 4


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which GPUs lower by default in float32."""
    if library_free.value and left.ndim == right.ndim == 2:
        return _by_outer_products(left, right)
    if library_free.value and left.ndim == right.ndim == 3:
        return written_out(left, right)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _by_outer_products(left: Array, right: Array) -> Array:
    """Adds a few of them in each pass over the result."""

    def in_groups(rows: Array) -> Array:
        padded = jnp.pad(rows, [(0, -len(rows) % _OUTER_PRODUCTS), (0, 0)])
        return padded.reshape(len(padded) // _OUTER_PRODUCTS, _OUTER_PRODUCTS, rows.shape[1])

    def add(index: Array, total: Array) -> Array:
        a, b = take(groups, index)
        return total + written_out(a.T, b)

    groups, total = (
        (in_groups(left.T), in_groups(right)),
        jnp.zeros_like(left, shape=(len(left), right.shape[1])),
    )
    return repeat(len(groups[0]), add, total) if len(right) else total


def written_out(left: Array, right: Array) -> Array:
    """The product of two stacks of small matrices, as a sum that XLA can fuse."""
    first, *rest = (left[..., k, None] * right[..., None, k, :] for k in range(left.shape[-1]))
    return sum(rest, first)


def stacked(parts: Sequence[Any]) -> Array:
    """Nested lists of arrays as one. Under `vmap`, `jnp.stack` loses the batch's sharding."""
    arrays = (stacked(part) if isinstance(part, list) else part for part in parts)
    return jnp.concatenate([array[None] for array in arrays])


def reductions(sums: Sequence[Array] = (), peaks: Sequence[Array] = ()) -> list[Array]:
    """The sum of each of `sums`, then the largest magnitude in each of `peaks` (infinite for NaN).

    Short arrays of one length share a kernel. The results have no derivative.
    """
    return _reductions(list(sums), list(peaks))


@functools.partial(jax.jit, inline=True)
def _reductions(sums: list[Array], peaks: list[Array]) -> list[Array]:
    arrays = [array.ravel() for array in lax.stop_gradient([*sums, *peaks])]
    dtype, integers = arrays[0].dtype, _integers(arrays[0])
    # As integers, magnitudes keep their order and NaN is the largest, on every backend.
    for i in range(len(sums), len(arrays)):
        arrays[i] = lax.bitcast_convert_type(arrays[i], integers) & np.iinfo(integers).max
    found: dict[int, Array] = {}
    for length in dict.fromkeys(map(len, arrays)):
        own = [index for index, array in enumerate(arrays) if len(array) == length]
        for group in [own] if length <= SHORT else [[index] for index in own]:
            ways = [lax.add if index < len(sums) else lax.max for index in group]
            found |= zip(group, reduced([arrays[index] for index in group], ways), strict=True)
    infinity: np.ndarray = np.array(np.inf, dtype).view(integers)
    return [
        found[i] if i < len(sums) else lax.bitcast_convert_type(lax.min(found[i], infinity), dtype)
        for i in range(len(arrays))
    ]


def highest(*vectors: Array) -> list[Array]:
    """For each vector, the index of its largest entry, if that is positive.

    The last few bits of the entries do not count. They make way for the index, so that a plain
    integer maximum finds it, without a branch.
    """
    integers, length = _integers(vectors[0]), len(vectors[0])
    mask, index = (1 << length.bit_length()) - 1, lax.iota(integers, length)
    bits = (lax.bitcast_convert_type(jnp.where(own > 0, own, 0), integers) for own in vectors)
    keys = reduced([(own & ~mask) | index for own in bits], [lax.max] * len(vectors))
    return [(key & mask).astype(np.int32) for key in keys]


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


def logarithms(*vectors: Array) -> list[Array]:
    """Two vectors, from whose sums `geometric_mean` finds that of the positive, finite entries.

    The bits of a positive number, read as an integer, are close to an affine function of its
    logarithm, and far cheaper to compile.
    """
    dtype, integers = vectors[0].dtype, _integers(vectors[0])

    def terms(values: Array) -> tuple[Array, Array]:
        usable = (values > 0) & (values < jnp.inf)
        bits = lax.bitcast_convert_type(values, integers).astype(dtype)
        return jnp.where(usable, bits, 0), usable.astype(dtype)

    return [functools.reduce(jnp.add, own) for own in zip(*map(terms, vectors), strict=True)]


def geometric_mean(total: Array, number: Array, default: Array | float) -> Array:
    """To 6%, from the sums of `logarithms`; or `default` if there were no entries."""
    mean = lax.bitcast_convert_type((total / number).astype(_integers(total)), total.dtype)
    return jnp.where(number > 0, mean, default)


def typical(values: Array, default: Array | float) -> Array:
    """The `geometric_mean` of the positive, finite entries."""
    total, number = reductions(logarithms(values))
    return geometric_mean(total, number, default)


def power_of_two(values: Array) -> Array:
    """Rounds positive numbers down to powers of two, by which a product has no rounding error.

    A denormal, which CUDA keeps, goes up to the least normal number, whose reciprocal is finite.
    """
    least: np.ndarray = np.array(1 << jnp.finfo(values.dtype).nmant, _integers(values))
    bits = lax.bitcast_convert_type(values, least.dtype)
    bits = jnp.where(bits > 0, jnp.maximum(bits, least), bits) & -least
    return lax.bitcast_convert_type(bits, values.dtype)


@functools.partial(jax.jit, inline=True)
def positive_or(values: Array, default: Array | float) -> Array:
    """`values` where they are positive and finite, and `default` elsewhere."""
    return jnp.where((values > 0) & (values < jnp.inf), values, default)


def safe_sqrt(square: Array) -> Array:
    """A square root whose derivatives at zero are zero instead of NaN."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def epsilon(like: Array) -> float:
    """The spacing of floating-point numbers near 1, in the precision of `like`."""
    return float(jnp.finfo(like.dtype).eps)


def by_precision(like: Array, double: float, single: float) -> float:
    """Chooses a constant for the precision of `like`."""
    return double if like.dtype == jnp.float64 else single


def probes(number: int, like: Array) -> Array:
    """A fixed set of standard normal vectors shaped like `like`, drawn when the solve is traced."""
    return jnp.asarray(np.random.default_rng(0).normal(size=(number, *like.shape)), like.dtype)
