"""Where the factor has entries, for an order of elimination. Runs in NumPy, when tracing."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree


class Elimination(NamedTuple):
    """A postordered elimination tree. Roots have the parent `size`."""

    order: np.ndarray
    parent: np.ndarray
    sizes: np.ndarray  # of the subtrees
    counts: np.ndarray  # entries below the diagonal in each column of the factor
    # The factor's entries lie on these paths of the tree: in `rows`, from `starts` up to `ends`.
    rows: np.ndarray
    starts: np.ndarray
    ends: np.ndarray


def graph(rows: np.ndarray, columns: np.ndarray, size: int) -> scipy.sparse.csr_array:
    """The symmetric pattern, without its diagonal."""
    rows, columns = rows[rows != columns], columns[rows != columns]
    # SciPy's graph routines before 1.17, and its SuperLU, take only 32-bit indices.
    places = np.r_[rows, columns].astype(np.int32), np.r_[columns, rows].astype(np.int32)
    return scipy.sparse.csr_array((np.ones(2 * len(rows), bool), places), shape=(size, size))


def _tree(lower: scipy.sparse.coo_array) -> np.ndarray:
    """The parents. A spanning tree that takes early rows first has the same elimination tree."""
    size = lower.shape[0]
    places = lower.row.astype(np.int32), lower.col.astype(np.int32)
    weights = scipy.sparse.csr_array((lower.row.astype(float), places), lower.shape)
    edges = minimum_spanning_tree(weights).tocoo()
    late, early = np.maximum(edges.row, edges.col), np.minimum(edges.row, edges.col)
    by_row, parent, root = np.argsort(late), [size] * size, list(range(size))
    for row, node in zip(late[by_row].tolist(), early[by_row].tolist(), strict=True):
        while root[node] != node:
            root[node], node = row, root[node]
        parent[node] = root[node] = row
    return np.array(parent)


def _postorder(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's new place, and the size of its subtree."""
    size, parents = len(parent), parent.tolist()
    weight = [1] * (size + 1)
    for node in range(size):
        weight[parents[node]] += weight[node]
    place, free = [0] * size, [0] * size + [size]
    for node in reversed(range(size)):
        place[node] = free[node] = free[parents[node]] - 1
        free[parents[node]] -= weight[node]
    return np.array(place), np.array(weight[:size])


def _meeting_points(parent: np.ndarray, nodes: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Lowest common ancestors: in a postorder, the first ancestors that are not before `later`."""
    jumps = [np.r_[parent, len(parent)]]
    while jumps[-1].min() < len(parent):
        jumps.append(jumps[-1][jumps[-1]])
    for jump in reversed(jumps):
        ahead = jump[nodes]
        nodes = np.where(ahead < later, ahead, nodes)
    return parent[nodes]


def eliminate(pattern: scipy.sparse.csr_array, order: np.ndarray) -> Elimination:
    """Predicts the factor, in time and memory that do not depend on its fill."""
    size, lower = len(order), scipy.sparse.tril(pattern[order][:, order]).tocoo()
    parent = _tree(lower)
    place, weight = _postorder(parent)
    node = np.argsort(place)
    parent, weight = np.r_[place, size][parent[node]], weight[node]

    # A row of the factor is the union of the paths from that row's entries up to its diagonal.
    rows, starts = np.divmod(np.sort(place[lower.row] * size + place[lower.col]), size)
    followed = rows == np.r_[rows[1:], -1][: len(rows)]
    ends = _meeting_points(parent, starts, np.where(followed, np.roll(starts, -1), rows))
    total = np.r_[
        0, np.cumsum(np.bincount(starts, minlength=size) - np.bincount(ends, minlength=size))
    ]
    counts = total[1:] - total[np.arange(1, size + 1) - weight]
    return Elimination(order[node], parent, weight, counts, rows, starts, ends)


def tiles(tree: Elimination, block: np.ndarray, head: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The block columns and rows of the tiles below the diagonal, in the columns of `head`."""
    blocks, found = int(block.max()) + 1, [np.zeros(0, np.int64)]
    rows, nodes, ends, last = block[tree.rows], tree.starts, tree.ends, np.full(len(tree.rows), -1)
    going = head[nodes]
    while going.any():
        rows, nodes, ends, last = rows[going], nodes[going], ends[going], last[going]
        columns = block[nodes]
        new = (columns != last) & (columns != rows)
        found.append(np.unique(columns[new] * blocks + rows[new]))
        nodes, last = tree.parent[nodes], columns
        going = (nodes != ends) & head[nodes]
    return np.divmod(np.unique(np.concatenate(found)), blocks)
