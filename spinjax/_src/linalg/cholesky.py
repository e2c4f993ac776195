"""Cholesky factors of symmetric matrices that may be singular to working precision."""

import abc

import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax

from spinjax._src.linalg.vectors import epsilon, matmul, positive_or
from spinjax._src.tracing.kernels import library_free, once
from spinjax._src.tracing.loops import by_platform, repeat
from spinjax._src.tracing.trees import pytree, take

# OpenBLAS wakes its threads to factor 128 rows or more, or to solve for 1024 entries or more. They
# then spin, and take cores from XLA's own products. Blocks of this size stay below both limits.
_THREADED, _BLOCK = 128, 31
# Beyond this size a factorisation outlasts the spinning, and repays its threads.
_WORTH_THREADS = 600
# Without a library, a factor that is made many times clears this many columns in a pass.
_SWEEP_WIDTH = 4
# In rounding errors of the diagonal: what carries a semidefinite matrix through a factorisation.
JITTER = 16.0
# Before this version, two large batches of library calls side by side can hang on two cores.
BATCHES_CAN_HANG = tuple(map(int, jaxlib.__version__.split(".")[:2])) < (0, 12)


@pytree
class Cholesky(abc.ABC):
    """The factorisation L L' of a matrix. Each right side b is a vector or a matrix."""

    entries: Array

    @abc.abstractmethod
    def forward(self, b: Array) -> Array:
        """L⁻¹b."""

    @abc.abstractmethod
    def backward(self, b: Array) -> Array:
        """L⁻ᵀb."""

    def solve(self, b: Array) -> Array:
        return self.backward(self.forward(b))

    @property
    def failed(self) -> Array:
        """Whether the matrix was not positive definite."""
        return ~jnp.isfinite(self.entries[-1:, -1:]).all()


@pytree
class Triangular(Cholesky):
    """Keeps L."""

    def forward(self, b: Array) -> Array:
        return lax.linalg.triangular_solve(self.entries, b, left_side=True, lower=True)

    def backward(self, b: Array) -> Array:
        L = self.entries
        return lax.linalg.triangular_solve(L, b, left_side=True, lower=True, transpose_a=True)


@pytree
class Inverted(Cholesky):
    """Keeps L⁻¹, since a program without libraries can only multiply quickly."""

    def forward(self, b: Array) -> Array:
        return matmul(self.entries, b)

    def backward(self, b: Array) -> Array:
        return matmul(b.T, self.entries).T


def _grid(size: int) -> tuple[Array, Array]:
    return lax.broadcasted_iota(np.int32, (size, size), 0), lax.broadcasted_iota(
        np.int32, (size, size), 1
    )


def add_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    rows, columns = _grid(len(matrix))
    return matrix + jnp.where(rows == columns, jnp.reshape(diagonal, (1, -1)), 0)


def _raised(matrix: Array, jitter: Array | float) -> Array:
    rows, columns = _grid(len(matrix))
    return jnp.where(rows == columns, matrix * (1 + jitter * epsilon(matrix)), matrix)


def _by_library(matrix: Array) -> Array:
    # The transpose of a symmetric matrix is already in LAPACK's column order: no copy is made.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _by_blocks(matrix: Array) -> Array:
    """Left-looking, on the transpose of the factor, whose rows replace the matrix's."""
    n = len(matrix)
    blocks = -(-n // _BLOCK)
    width = -(-n // blocks)
    index = lax.iota(np.int32, blocks * width)
    padded = add_diagonal(jnp.pad(matrix, (0, len(index) - n)), (index >= n).astype(matrix.dtype))

    def eliminate(block: Array, upper: Array) -> Array:
        start = block * width
        above = lax.dynamic_slice_in_dim(upper, start, width, axis=1)
        panel = lax.dynamic_slice_in_dim(padded, start, width) - matmul(above.T, upper)
        corner = _by_library(lax.dynamic_slice_in_dim(panel, start, width, axis=1))
        corner = jnp.broadcast_to(corner, (blocks, width, width))
        panel = Triangular(corner).forward(panel.reshape(width, blocks, width).swapaxes(0, 1))
        panel = panel.swapaxes(0, 1).reshape(width, -1)
        panel = jnp.where(index[None] >= start + index[:width, None], panel, 0)
        return lax.dynamic_update_slice_in_dim(upper, panel, start, 0)

    return repeat(blocks, eliminate, jnp.zeros_like(padded))[:n, :n].T


def factor(matrix: Array, jitter: Array | float = JITTER) -> Cholesky:
    """The diagonal grows by `jitter` rounding errors, which carries a semidefinite one through."""
    raised = _raised(matrix, jitter)
    if library_free.value:
        return Inverted(_whiten_by_sweeps(raised, _SWEEP_WIDTH))
    if _THREADED <= len(matrix) <= _WORTH_THREADS:
        return Triangular(by_platform(_by_blocks, _by_library, raised))
    return Triangular(_by_library(raised))


def of_stack(matrices: Array) -> Array:
    """The lower factor itself of each small matrix, or NaN."""
    if not library_free.value:
        return jnp.linalg.cholesky(matrices)
    index = lax.iota(np.int32, matrices.shape[1])[None]

    def eliminate(k: Array, table: Array) -> Array:
        row = lax.dynamic_index_in_dim(table, k, 1, False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        row = once(jnp.where(index >= k, row * lax.rsqrt(pivot), 0))
        return jnp.where(
            (index == k)[..., None], row[:, None], table - row[:, None] * row[..., None]
        )

    return repeat(index.size, eliminate, matrices).mT


def _whiten_by_sweeps(matrix: Array, width: int = 2) -> Array:
    """Gaussian elimination that stores the inverse's columns where it clears the matrix's.

    One pass over the matrix eliminates `width` columns, which is faster but a larger program.
    """
    n, spare = len(matrix), -len(matrix) % width
    index = lax.iota(np.int32, n + spare)
    if spare:
        matrix = add_diagonal(jnp.pad(matrix, (0, spare)), (index >= n).astype(matrix.dtype))

    def sweep(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (table, pivots), first = state, block * width
        updates: list[tuple[Array, Array]] = []
        for offset in range(width):
            k = first + offset
            row = take(table, k)
            for earlier, (ratios, source) in enumerate(updates):
                row = jnp.where(index == first + earlier, 0, row) - take(ratios, k) * source
            row = once(row)
            ratios = row * (1 / positive_or(take(row, k), jnp.nan))
            updates.append((jnp.where(index > k, ratios, 0), jnp.where(index == k, 1, row)))
            pivots = jnp.where(index == k, row, pivots)
        # A column of the block is cleared in its turn, and with it what earlier updates left there.
        in_block = (index >= first) & (index < first + width)
        table = jnp.where(in_block[None], 0, table)
        for offset, (ratios, source) in enumerate(updates):
            source = jnp.where(in_block & (index > first + offset), 0, source)
            ratios, source = once((ratios, source))
            table -= ratios[:, None] * source[None]
        return table, pivots

    table, pivots = repeat(len(index) // width, sweep, (matrix, matrix[0]))
    rows, columns = _grid(n)
    unit = jnp.where(columns < rows, table[:n, :n], (columns == rows).astype(table.dtype))
    return unit * once(lax.rsqrt(pivots[:n]))[:, None]


def whitening(matrix: Array, jitter: Array | float = JITTER) -> Array:
    """The inverse W of the lower factor, so that W·matrix·W' = I; not finite if there is none.

    On a CPU it calls no library, so that XLA can make one kernel of the loops around it.
    """

    def by_library(matrix: Array) -> Array:
        return Triangular(_by_library(matrix)).forward(jnp.eye(len(matrix), dtype=matrix.dtype))

    return by_platform(_whiten_by_sweeps, by_library, _raised(matrix, jitter))
