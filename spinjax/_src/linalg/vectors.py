"""Reductions that accept empty vectors, and products in full precision."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which GPUs lower by default in float32."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def dot(left: Array, right: Array) -> Array:
    return jnp.sum(left * right)


def norm(*vectors: Array) -> Array:
    """The Euclidean norm of the vectors laid end to end."""
    return jnp.sqrt(jnp.sum(jnp.concatenate(vectors) ** 2))


def largest(*vectors: Array) -> Array:
    """The largest magnitude among all entries; infinite if any is NaN."""
    sizes = jnp.abs(jnp.concatenate(vectors))
    # Vectorised maxima do not propagate NaN on every backend.
    return jnp.max(jnp.where(jnp.isnan(sizes), jnp.inf, sizes), initial=0)


def all_finite(*vectors: Array) -> Array:
    return jnp.all(jnp.isfinite(jnp.concatenate([jnp.ravel(v) for v in vectors])))


def typical(values: Array, default: Array | float) -> Array:
    """The geometric mean of the positive, finite entries, or `default` if there are none."""
    usable = (values > 0) & jnp.isfinite(values)
    terms = jnp.stack([jnp.log(jnp.where(usable, values, 1)), usable.astype(values.dtype)])
    total, number = jnp.sum(terms, axis=1)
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
