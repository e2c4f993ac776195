"""The random sparse QPs of Section 4.2."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import matmul

DENSITY = 0.15
ROWS_PER_VARIABLE = 10
RIDGE = 0.01


def _sparse_normal(key: Array, shape: tuple[int, ...]) -> Array:
    pattern, values = jax.random.split(key)
    return jnp.where(
        jax.random.bernoulli(pattern, DENSITY, shape), jax.random.normal(values, shape), 0
    )


@functools.partial(jax.jit, static_argnames="n")
def random_qp(key: Array, n: int) -> tuple[Array, Array, Array, Array]:
    """The paper's problem min ½ x'Px + q'x subject to G x ≤ h, as dense arrays `P, q, G, h`.

    P = M M' + 0.01·I and h = G v + δ. The n×n matrix M, the 10n×n matrix G and the vector v have
    15% standard normal entries, q is standard normal, and δ is uniform on [0, 1].

    >>> [array.shape for array in spinjax.paper.random_qp(jax.random.key(0), 5)]
    [(5, 5), (5,), (50, 5), (50,)]
    """
    if n < 1:
        raise ValueError(f"n must be at least 1, got {n}")
    keys, m = jax.random.split(key, 5), ROWS_PER_VARIABLE * n
    M, G = _sparse_normal(keys[0], (n, n)), _sparse_normal(keys[1], (m, n))
    h = matmul(G, _sparse_normal(keys[2], (n,))) + jax.random.uniform(keys[3], (m,))
    return matmul(M, M.T) + RIDGE * jnp.eye(n), jax.random.normal(keys[4], (n,)), G, h
