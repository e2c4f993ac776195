"""P x + q with some digits more than the precision has, by Ozaki's error-free splitting.

P = P₁ + P₂ + … and x = x₁ + x₂ + … are cut into slices of a few bits, on ever finer grids. A
product of two slices has no rounding error, in any order of summation. The largest cancels with q,
and only the small rest is rounded. With one slice of each:

    P x + q = (P₁x₁ + q) + (P₁(x - x₁) + (P - P₁)x)
"""

import functools
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Dense, Operator, Sparse, SymmetricPart
from spinjax._src.linalg.vectors import by_precision, largest, positive_or, power_of_two

# For float64 and float32: the factor from one grid to the next, by which each slice shrinks the
# error. A product of two then leaves six or seven bits for the growth of a sum.
_GRID, _SLICES = (2.0**-23, 2.0**-9), (1, 2)


def _leading(values: Array, spacing: Array) -> Array:
    return jnp.where(spacing > 0, jnp.round(values / spacing) * spacing, 0)


def _split(P: Operator, rows: Array, columns: Array) -> tuple[Operator, Operator]:
    """A slice whose entries are multiples of rows[i]·columns[j], and the rest."""
    if isinstance(P, SymmetricPart):
        head, rest = _split(P.inner, rows, columns)
        return SymmetricPart(head), SymmetricPart(rest)
    if isinstance(P, Sparse):
        values = _leading(P.values, rows[P.rows] * columns[P.columns])
        return replace(P, values=values), replace(P, values=P.values - values)
    entries = P.matrix(rows.dtype)
    leading = _leading(entries, rows[:, None] * columns[None])
    return Dense(leading), Dense(entries - leading)


def affine(P: Operator, diagonal: Array, x: Array, q: Array) -> Array:
    """P x + q, for a stored semidefinite P with this diagonal, which bounds |Pᵢⱼ| by √(Pᵢᵢ·Pⱼⱼ)."""
    root, count = power_of_two(jnp.sqrt(diagonal)), int(by_precision(x, *_SLICES))
    unit = positive_or(power_of_two(largest(root * x)) / root, 0)
    matrices, vectors, rests = [], [], [x]
    for level in range(1, count + 1):
        spacing = by_precision(x, *_GRID) ** level
        head, P = _split(P, spacing * root, root)
        matrices.append(head)
        vectors.append(_leading(rests[-1], spacing * unit))
        rests.append(rests[-1] - vectors[-1])

    def products(parts: list[Array]) -> Array:
        """Σ Pᵢ·parts[last - i], whose terms have one order of size."""
        pairs = zip(matrices, reversed(parts), strict=False)
        return functools.reduce(jnp.add, (matrix.apply(part) for matrix, part in pairs))

    exact = sum((products(vectors[:order]) for order in range(1, count + 1)), q)
    return exact + (products(rests[1:]) + P.apply(x))
