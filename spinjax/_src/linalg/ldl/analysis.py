"""Turns the pattern of a KKT matrix into tables of tile operations. Runs in NumPy, when tracing.

The factor is covered with square tiles. Block columns that do not depend on each other form a
*level*, and a level's operations are cut into *rows* of one width, which JAX runs in a loop. The
last columns are often nearly full: that *tail* is left to one dense factorisation.
"""

import functools
import hashlib
import threading
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spinjax._src.linalg.ldl import ordering, symbolic

# Nanoseconds on one core, for the choices below. For each side of a tile: one tile operation.
_OPERATION = {4: 35.0, 8: 160.0, 16: 900.0}
# A multiplication in a dense factorisation, and an entry of a factor in one solve.
_DENSE_PRODUCT, _SOLVE_ENTRY = 0.12, 1.2
_SOLVES_FOR_A_FACTOR = 4
# A pass of a loop costs as much as this many operations.
_PASS = 12
# Tiles cover this much more of a column than its entries do.
_PADDING = 1.4
# Larger tiles are taken only to keep the tables below this many operations.
_MOST_OPERATIONS = 6e6
_LEAST_TAIL = 48
# In blocks.
_LARGE_SUBTREE = 4


class Tables(NamedTuple):
    """The last tile, and the last block of a vector, are spare: they pad the rows."""

    place: np.ndarray  # of each unknown in the padded vector
    signs: np.ndarray  # (blocks, side): +1 for a variable or padding, -1 for a row
    entries: np.ndarray  # where each stored value goes, in the tiles laid end to end
    padding: (
        np.ndarray
    )  # (2, number): likewise the diagonal entries of the padding, and their signs
    levels: np.ndarray  # (levels, 4): its first and end rows in `panels`, then in `updates`
    panels: np.ndarray  # (rows, 3, width): tile, block row, block column
    updates: np.ndarray  # (rows, 4, width): target, left, right, block column


class Shape(NamedTuple):
    """Tiles are the head's diagonal ones, its others, the tail's in a full grid, and the spare."""

    head: int  # block columns
    tiles: int
    positive: int  # block columns of the tail that hold variables
    negative: int


class Cost(NamedTuple):
    seconds: float  # for one factorisation and its solves
    numbers: float  # in the factor
    indices: float  # in the tables

    def bytes(self, itemsize: int) -> float:
        """A solve keeps about three copies of the factor."""
        return 3 * self.numbers * itemsize + 4 * self.indices


def _choose(tree: symbolic.Elimination) -> tuple[int, np.ndarray, Cost]:
    """The side of the tiles, the columns of the tail, and what they will cost."""
    reach = [*tree.counts.tolist(), 0]  # the longest column in each subtree
    for node, parent in enumerate(tree.parent.tolist()):
        reach[parent] = max(reach[parent], reach[node])
    longest = np.array(reach[:-1])
    by_reach = np.argsort(longest, kind="stable")
    tail = np.arange(len(longest), -1, -1.0)
    for side, operation in _OPERATION.items():
        below = _PADDING * tree.counts[by_reach] / side + 1
        operations = np.r_[0, np.cumsum(below * (below + 1) / 2 / side)]
        numbers = np.r_[0, np.cumsum((below + 1) * side)] + tail**2
        time = operation * operations + _DENSE_PRODUCT * tail**3 / 3
        time += _SOLVES_FOR_A_FACTOR * _SOLVE_ENTRY * numbers
        cut = np.argmin(np.where((tail > 0) & (tail < _LEAST_TAIL), np.inf, time))
        if operations[cut] <= _MOST_OPERATIONS:
            break
    in_tail = np.zeros(len(longest), bool)
    in_tail[by_reach[cut:]] = True
    return side, in_tail, Cost(1e-9 * time[cut], numbers[cut], 4 * operations[cut])


def _positions(
    tree: symbolic.Elimination, nodes: np.ndarray, side: int, in_tail: np.ndarray
) -> np.ndarray:
    """Consecutive places, but a new block after each large subtree of the head.

    A block that it shared with the next subtree would make that one wait for it.
    """
    ends = (tree.parent[nodes[:-1]] != nodes[1:]) & (
        tree.sizes[nodes[:-1]] >= _LARGE_SUBTREE * side
    )
    firsts = np.r_[0, 1 + np.flatnonzero(ends & ~in_tail[nodes[:-1]])]
    lengths = np.diff(np.r_[firsts, len(nodes)])
    padding = -lengths % side
    return np.arange(len(nodes)) + np.repeat(np.cumsum(padding) - padding, lengths)


def _rows(
    levels: np.ndarray, operations: list[np.ndarray], spare: list[int], depth: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of one width, each within one level; and the row at which each level begins."""
    counts = np.bincount(levels, minlength=depth)
    width = min(2 ** np.arange(9), key=lambda w: np.ceil(counts / w).sum() * (w + _PASS))
    bounds = np.r_[0, np.cumsum(-(-counts // width))]
    by_level = np.argsort(levels, kind="stable")
    shift = bounds[:-1] * width - (np.cumsum(counts) - counts)
    table = np.repeat(np.array(spare, np.int32)[:, None], max(bounds[-1], 1) * width, axis=1)
    places = np.arange(len(levels)) + shift[levels[by_level]]
    for line, operation in zip(table, operations, strict=True):
        line[places] = operation[by_level]
    return np.ascontiguousarray(table.reshape(len(spare), -1, width).swapaxes(0, 1)), bounds


@dataclass(eq=False)
class Analysis:
    """Of the pattern with values at (rows, columns), whose first `variables` pivots are positive.

    The cost is known at once. The tables, which can be large, are made when first asked for.
    """

    rows: np.ndarray
    columns: np.ndarray
    size: int
    variables: int
    cost: Cost = field(init=False)

    def __post_init__(self) -> None:
        pattern = symbolic.graph(self.rows, self.columns, self.size)
        self._tree = symbolic.eliminate(pattern, ordering.nested_dissection(pattern))
        self._side, self._in_tail, self.cost = _choose(self._tree)

    @functools.cached_property
    def plan(self) -> tuple[Tables, Shape]:
        tree, side, in_tail = self._tree, self._side, self._in_tail
        # The tail's variables come before its rows, and each of the three parts fills its blocks.
        is_row, position, starts = tree.order >= self.variables, np.zeros(self.size, int), [0]
        for part in ~in_tail, in_tail & ~is_row, in_tail & is_row:
            own = _positions(tree, np.flatnonzero(part), side, in_tail)
            position[part] = starts[-1] * side + own
            starts.append(starts[-1] + int(own.max(initial=-1)) // side + 1)
        _, head, middle, blocks = starts
        column, row = symbolic.tiles(tree, position // side, ~in_tail)
        keys, tail = np.r_[column * blocks + row, -1], blocks - head
        spare = head + len(row) + tail**2

        def tile(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            at = np.searchsorted(keys[:-1], j * blocks + i)
            below = np.where(keys[at] == j * blocks + i, head + at, spare)
            in_grid = head + len(row) + (i - head) * tail + j - head
            return np.where(j >= head, in_grid, np.where(i == j, j, below))

        def entry(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            i, j = np.maximum(i, j), np.minimum(i, j)
            return (tile(i // side, j // side) * side + i % side) * side + j % side

        first, level = np.searchsorted(column, np.arange(head + 1)), np.zeros(blocks, int)
        for block in range(head):
            below = row[first[block] : first[block + 1]]
            level[below] = np.maximum(level[below], level[block] + 1)
        depth, index = level[:head].max(initial=0) + 1, np.arange(len(row))
        panels, panel_bounds = _rows(
            level[column], [head + index, row, column], [spare, blocks, blocks], depth
        )

        partners = index - first[column] + 1
        left = np.repeat(index, partners)
        right = np.arange(len(left)) - np.repeat(
            np.cumsum(partners) - partners - first[column], partners
        )
        target = tile(row[left], row[right])
        left, right, target = (a[target != spare] for a in (left, right, target))  # else zero
        updates, update_bounds = _rows(
            level[column[left]],
            [target, head + left, head + right, column[left]],
            [spare, spare, spare, blocks],
            depth,
        )

        place, signs = position[np.argsort(tree.order)], np.ones((blocks + 1) * side, np.int8)
        signs[position[is_row]], signs[middle * side : blocks * side] = -1, -1
        unused = np.setdiff1d(np.arange(blocks * side), position)
        bounds = panel_bounds[:-1], panel_bounds[1:], update_bounds[:-1], update_bounds[1:]
        tables = Tables(
            place.astype(np.int32),
            signs.reshape(-1, side),
            entry(place[self.rows], place[self.columns]).astype(np.int32),
            np.stack([entry(unused, unused), signs[unused]]).astype(np.int32),
            np.stack(bounds, axis=1).astype(np.int32),
            panels,
            updates,
        )
        return tables, Shape(head, spare + 1, middle - head, blocks - middle)


_CACHED_PATTERNS = 8
_cache: dict[tuple[bytes, int, int], Analysis] = {}
_cache_lock = threading.Lock()


def analyse(rows: np.ndarray, columns: np.ndarray, size: int, variables: int) -> Analysis:
    """The analysis of a pattern, from a cache of the last few."""
    key = hashlib.sha256(np.array([rows, columns], np.int32).tobytes()).digest(), size, variables
    with _cache_lock:  # held throughout, since METIS keeps its random state in a global
        _cache[key] = found = _cache.pop(key, None) or Analysis(rows, columns, size, variables)
        if len(_cache) > _CACHED_PATTERNS:
            del _cache[next(iter(_cache))]
    return found
