"""Runs the tables of an `Analysis`: K = L S L', where S holds the signs of the pivots.

A quasi-definite matrix has this factor in any order, so nothing is pivoted. The program is a few
loops, whatever the size of the matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.cholesky import Cholesky
from spinjax._src.linalg.ldl.analysis import Shape, Tables
from spinjax._src.linalg.vectors import all_finite, matmul
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.loops import repeat
from spinjax._src.tracing.trees import pytree, static, take

_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
# Products of tiles up to this side are written out, which lets XLA fuse them.
_UNROLLED = 8


@pytree
class Pattern:
    tables: Tables
    shape: Shape = static()


class _Tail(NamedTuple):
    """[[A, B'], [B, -C]] by the Cholesky factors of A and of C + B A⁻¹B'."""

    first: Cholesky
    coupling: Array  # first⁻¹ B'
    second: Cholesky

    @classmethod
    def of(cls, lower: Array, cut: int) -> "_Tail":
        def factor(part: Array) -> Cholesky:
            return cholesky.factor(jnp.tril(part) + jnp.tril(part, -1).T, 0.0)

        first = factor(lower[:cut, :cut])
        coupling = first.forward(lower[cut:, :cut].T)
        return cls(first, coupling, factor(matmul(coupling.T, coupling) - lower[cut:, cut:]))

    def solve(self, side: Array) -> Array:
        cut = len(self.coupling)
        halfway = self.first.forward(side[:cut])
        rest = self.second.solve(matmul(halfway, self.coupling) - side[cut:])
        return jnp.concatenate([self.first.backward(halfway - matmul(self.coupling, rest)), rest])


class Factor(NamedTuple):
    multipliers: Array  # for each of `panels`: its tile times the inverse of its diagonal tile
    whitening: Array  # the inverses of L's diagonal tiles
    tail: _Tail | None


def _get(array: Array, index: ArrayLike) -> Array:
    return array.at[index].get(**_IN_RANGE)


def _product(left: Array, right: Array) -> Array:
    """left·right' for stacks of tiles."""
    if left.shape[-1] > _UNROLLED:
        return matmul(left, right.mT)
    first, *rest = (left[..., :, None, k] * right[..., None, :, k] for k in range(left.shape[-1]))
    return sum(rest, first)


def _times(tiles: Array, vectors: Array) -> Array:
    first, *rest = (tiles[..., k] * vectors[..., None, k] for k in range(tiles.shape[-1]))
    return sum(rest, first)


def _whiten(tiles: Array, signs: Array, is_definite: Array | bool) -> Array:
    """W with W·T·W' = diag(signs), from the lower triangle of each T."""
    side = tiles.shape[-1]
    index = lax.iota(np.int32, side)
    inverse, scales = jnp.broadcast_to(jnp.eye(side, dtype=tiles.dtype), tiles.shape), []
    for k in range(side):
        pivot, column = tiles[:, k, k], tiles[:, :, k]
        pivot = jnp.where(is_definite, signs[:, k] * jnp.abs(pivot), pivot)
        scales.append(pivot)
        if k < side - 1:
            ratios = jnp.where(index[None] > k, column / pivot[:, None], 0)[:, :, None]
            tiles, inverse = (
                tiles - ratios * column[:, None],
                inverse - ratios * inverse[:, k, None],
            )
    return inverse * lax.rsqrt(jnp.stack(scales, axis=1) * signs)[:, :, None]


def factor(
    pattern: Pattern, values: Array, is_definite: Array | bool = False
) -> tuple[Factor, Array]:
    """The factor of the matrix with these stored values, and whether a pivot had the wrong sign.

    If the matrix is known to be quasi-definite, such a pivot is rounding, which a jitter on the
    whole diagonal would have to be huge to outweigh. It is turned round instead.
    """
    tables, (head, size, positive, negative) = pattern.tables, pattern.shape
    signs, side = jnp.asarray(tables.signs, values.dtype), tables.signs.shape[1]
    flat = jnp.zeros(size * side * side, values.dtype).at[tables.entries].add(values, **_IN_RANGE)
    flat = flat.at[tables.padding[0]].set(tables.padding[1].astype(values.dtype), **_IN_RANGE)

    def scale(index: Array, tiles: Array) -> Array:
        tile, _, column = take(tables.panels, index)
        whitening = once(_whiten(_get(tiles, column), _get(signs, column), is_definite))
        scaled = _product(_get(tiles, tile), whitening)
        return tiles.at[tile].set(
            jnp.where((tile < size - 1)[:, None, None], scaled, 0), **_IN_RANGE
        )

    def update(index: Array, tiles: Array) -> Array:
        target, left, right, column = take(tables.updates, index)
        left, right = once((_get(tiles, left) * -_get(signs, column)[:, None], _get(tiles, right)))
        return tiles.at[target].add(_product(left, right), **_IN_RANGE)

    def level(index: Array, tiles: Array) -> Array:
        bounds = take(tables.levels, index)
        tiles = lax.fori_loop(bounds[0], bounds[1], scale, tiles)
        return lax.fori_loop(bounds[2], bounds[3], update, tiles)

    tiles = repeat(len(tables.levels), level, flat.reshape(size, side, side))
    whitening = _whiten(tiles[:head], signs[:head], is_definite)
    tail, blocks = None, positive + negative
    failed = ~all_finite(whitening)
    if blocks:
        grid = tiles[-1 - blocks**2 : -1].reshape(blocks, blocks, side, side)
        tail = _Tail.of(grid.swapaxes(1, 2).reshape(blocks * side, -1), positive * side)
        failed |= tail.first.failed | tail.second.failed
    # Padding gets a zero tile times a finite one.
    inverses = jnp.concatenate([whitening, jnp.zeros_like(tiles[:1])])
    tile, column = tables.panels[:, 0], jnp.minimum(tables.panels[:, 2], head)
    signed = _get(tiles, tile) * _get(signs, column)[..., None, :]
    return Factor(_product(signed, _get(inverses, column).mT), whitening, tail), failed


def solve(pattern: Pattern, factor: Factor, right_side: Array) -> Array:
    tables, head = pattern.tables, pattern.shape.head

    def forward(index: Array, x: Array) -> Array:
        (_, row, column), tiles = take((tables.panels, factor.multipliers), index)
        return x.at[row].add(-_times(tiles, _get(x, column)), **_IN_RANGE)

    def backward(index: Array, x: Array) -> Array:
        (_, row, column), tiles = take((tables.panels, factor.multipliers), rows - 1 - index)
        return x.at[column].add(-_times(tiles.mT, _get(x, row)), **_IN_RANGE)

    x = jnp.zeros(tables.signs.size, right_side.dtype).at[tables.place].set(right_side, **_IN_RANGE)
    rows = len(tables.panels)
    x = repeat(rows, forward, x.reshape(tables.signs.shape))
    signed = tables.signs[:head].astype(x.dtype) * _times(factor.whitening, x[:head])
    rest = x[head:-1] if factor.tail is None else factor.tail.solve(x[head:-1].ravel())
    x = jnp.concatenate([_times(factor.whitening.mT, signed), rest.reshape(-1, x.shape[1]), x[-1:]])
    return _get(repeat(rows, backward, x).ravel(), tables.place)
