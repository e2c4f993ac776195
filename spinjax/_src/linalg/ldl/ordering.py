"""The order of elimination of a sparse factorisation. Runs in NumPy, when tracing.

Nested dissection gives a shallow elimination tree, so that many columns can be eliminated at once.
METIS finds it where pymetis is installed. That has no wheel for Windows or for Linux on ARM, where
the order is made from SciPy's breadth-first search and SuperLU's minimum degree.
"""

import importlib
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph, linalg

try:
    pymetis: Any = importlib.import_module("pymetis")
except ImportError:
    pymetis = None

# A node with this many times √size neighbours is a dense row or column, and is eliminated last.
_DENSE_DEGREE = 10
# A level of a search is a separator if it has at most this share of its component's nodes...
_SEPARATOR_SHARE = 0.05
# ...and leaves at least this share on each side.
_LEAST_SIDE = 0.3
# Minimum degree takes time in proportion to the fill, which is some seconds at worst for a part of
# this size without a separator. A larger one gets COLAMD, whose order is poorer.
_MINIMUM_DEGREE_NODES = 15_000


def nested_dissection(pattern: scipy.sparse.csr_array) -> np.ndarray:
    """The nodes of a symmetric pattern without a diagonal, in their order of elimination."""
    dense = np.diff(pattern.indptr) > _DENSE_DEGREE * len(pattern.indptr) ** 0.5
    rest = np.flatnonzero(~dense)
    part = _subgraph(pattern, rest)
    if part.nnz:
        rest = rest[_by_level_sets(part) if pymetis is None else _by_metis(part)]
    return np.r_[rest, np.flatnonzero(dense)]


def _subgraph(pattern: scipy.sparse.csr_array, nodes: np.ndarray) -> scipy.sparse.csr_array:
    part = pattern[nodes][:, nodes]
    indices = part.indices.astype(np.int32), part.indptr.astype(np.int32)
    return scipy.sparse.csr_array((np.ones(part.nnz), *indices), part.shape)


def _by_metis(graph: scipy.sparse.csr_array) -> np.ndarray:
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


def _by_level_sets(graph: scipy.sparse.csr_array) -> np.ndarray:
    """George and Liu's automatic nested dissection, for as long as it finds small separators.

    What is left, and each separator, is in the order of minimum degree.
    """
    nodes, depth = np.arange(graph.shape[0]), np.full(graph.shape[0], np.inf)
    level = 0
    while len(nodes):
        separator, is_split = _separators(_subgraph(graph, nodes))
        depth[nodes[separator]], level = level, level + 1
        nodes = nodes[is_split & ~separator]
    _, part = csgraph.connected_components(_subgraph(graph, np.flatnonzero(np.isinf(depth))))
    method = "MMD_AT_PLUS_A" if np.bincount(part).max() <= _MINIMUM_DEGREE_NODES else "COLAMD"
    return np.lexsort((_by_superlu(graph, method), -depth))


def _separators(graph: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """For each node: whether it separates its component, and whether that has a separator."""
    _, component = csgraph.connected_components(graph, directed=False)
    sizes, distance = np.bincount(component), np.zeros(len(component), int)
    ends = np.cumsum(sizes)
    for _ in range(2):  # the second search starts from a pseudo-peripheral node
        farthest = np.lexsort((distance, component))[ends - 1]
        found = csgraph.dijkstra(graph, indices=farthest, unweighted=True, min_only=True)
        distance = found.astype(int)

    # Each component has its own range of level numbers.
    level = (ends - sizes)[component] + distance
    widths, size = np.bincount(level), sizes[component]
    width, beyond = widths[level], ends[component] - np.cumsum(widths)[level]
    side = np.minimum(beyond, size - width - beyond)
    is_usable = (side >= _LEAST_SIDE * size) & (width <= _SEPARATOR_SHARE * size)
    best = np.lexsort((side, -width, is_usable, component))[ends - 1][component]
    return is_usable[best] & (level == level[best]), is_usable[best]


def _by_superlu(graph: scipy.sparse.csr_array, method: str) -> np.ndarray:
    """Each node's place in SuperLU's order. Its incomplete factor keeps nothing but a diagonal."""
    degrees = np.diff(graph.indptr)
    dominant = (graph + scipy.sparse.diags_array(2.0 * degrees + 2)).tocsc()
    return linalg.spilu(
        dominant,
        drop_tol=1.0,
        fill_factor=1.0,
        permc_spec=method,
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    ).perm_c
