"""P x + q with some digits more than the precision has, by Ozaki's error-free splitting.

With P = P₁ + P₂ and x = x₁ + x₂, where the leading parts lie on coarse grids, P₁x₁ has no rounding
error in any order of summation. It cancels with q, and only the small rest is rounded:

    P x + q = (P₁x₁ + q) + (P₂x₁ + P x₂)
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Dense, Operator, Sparse, SymmetricPart
from spinjax._src.linalg.vectors import by_precision, largest, positive_or, power_of_two

# The spacing of the grids, for float64 and float32, and so the factor by which the error shrinks.
# Two leading parts then leave six or seven bits for the growth of a sum.
GRID = 2.0**-23, 2.0**-9


def _leading(values: Array, spacing: Array) -> Array:
    return jnp.where(spacing > 0, jnp.round(values / spacing) * spacing, 0)


def _split(P: Operator, rows: Array, columns: Array) -> tuple[Operator, Operator] | None:
    """P₁, whose entries are multiples of rows[i]·columns[j], and P₂. None if P stores no entries."""
    if isinstance(P, Dense):
        head = _leading(P.entries, rows[:, None] * columns[None])
        return Dense(head), Dense(P.entries - head)
    if isinstance(P, Sparse):
        head = _leading(P.values, rows[P.rows] * columns[P.columns])
        return replace(P, values=head), replace(P, values=P.values - head)
    parts = _split(P.inner, rows, columns) if isinstance(P, SymmetricPart) else None
    return parts and (SymmetricPart(parts[0]), SymmetricPart(parts[1]))


def affine(P: Operator, diagonal: Array, x: Array, q: Array) -> Array:
    """P x + q, for a semidefinite P with this diagonal, which bounds |Pᵢⱼ| by √(Pᵢᵢ·Pⱼⱼ)."""
    root, grid = power_of_two(jnp.sqrt(diagonal)), by_precision(x, *GRID)
    parts = _split(P, grid * root, root)
    if parts is None:
        return P.apply(x) + q
    head = _leading(x, positive_or(grid * power_of_two(largest(root * x)) / root, 0))
    return (parts[0].apply(head) + q) + (parts[1].apply(head) + P.apply(x - head))
