"""Cholesky factors of symmetric matrices that may be singular to working precision."""

import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.linalg.vectors import epsilon


def add_diagonal(matrix: Array, diagonal: Array) -> Array:
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal, 0)


def factor(matrix: Array, jitter: Array | float = 16.0) -> Array:
    """The lower factor, or NaN if there is none.

    The diagonal grows by `jitter` rounding errors, which carries a semidefinite matrix through.
    """
    raised = jnp.where(jnp.eye(len(matrix), dtype=bool), 1 + jitter * epsilon(matrix), 1)
    # The transpose of a symmetric matrix is already in LAPACK's column order: no copy is made.
    return lax.linalg.cholesky((matrix * raised.astype(matrix.dtype)).T, symmetrize_input=False)


def solve(lower: Array, right_side: Array) -> Array:
    """Solves L L' x = b for a vector or a matrix b."""
    options = {"left_side": True, "lower": True}
    halfway = lax.linalg.triangular_solve(lower, right_side, **options)
    return lax.linalg.triangular_solve(lower, halfway, transpose_a=True, **options)


def inverse(matrix: Array) -> Array:
    return solve(factor(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))
