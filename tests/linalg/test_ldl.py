from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.sparse

from spinjax._src.linalg.ldl import analysis, numeric, ordering, symbolic
from tests.helpers import assert_close, thorough


def quasi_definite(seed, n, m, density, dense_row=False):
    rng = np.random.default_rng(seed)
    root, C = (rng.random((rows, n)) * (rng.random((rows, n)) < density) for rows in (n, m))
    C[:dense_row] = 1
    return np.block([[root.T @ root + np.eye(n), C.T], [C, -np.eye(m)]])


@pytest.mark.parametrize("has_metis", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_column_counts_are_those_of_a_dense_factor(seed, has_metis, monkeypatch):
    if not has_metis:
        monkeypatch.setattr(ordering, "pymetis", None)
    K = quasi_definite(seed, 30, 17, 0.01 * seed)
    pattern = symbolic.graph(*np.nonzero(K), len(K))
    tree = symbolic.eliminate(pattern, ordering.nested_dissection(pattern))
    filled = (K != 0)[tree.order][:, tree.order]
    for k in range(len(K)):
        filled[k + 1 :, k + 1 :] |= np.outer(filled[k + 1 :, k], filled[k + 1 :, k])
    np.testing.assert_array_equal(tree.counts, np.tril(filled, -1).sum(axis=0))


@pytest.mark.parametrize("shape", [(4000, 1), (1000, 6), (70, 70)])
def test_without_metis_a_grid_has_the_fill_and_the_depth_of_nested_dissection(shape, monkeypatch):
    monkeypatch.setattr(ordering, "pymetis", None)
    grid = scipy.sparse.kronsum(*(scipy.sparse.eye_array(side, k=1) for side in shape)).tocoo()
    size, width = grid.shape[0], min(shape)
    shuffled = np.random.default_rng(0).permutation(size)
    pattern = symbolic.graph(shuffled[grid.row], shuffled[grid.col], size)
    tree = symbolic.eliminate(pattern, ordering.nested_dissection(pattern))
    assert sorted(tree.order) == list(range(size))
    depth = np.zeros(size + 1, int)
    for node in reversed(range(size)):
        depth[node] = depth[tree.parent[node]] + 1
    # George's bound on the fill of a square grid. A band's tree would have the depth `size`.
    assert tree.counts.sum() <= 7.75 * size * max(np.log2(width), 1)
    assert depth.max() <= size / 10


@jax.jit
def solve(pattern, values, side):
    factor, failed = numeric.factor(pattern, values)
    return numeric.solve(pattern, factor, side), failed


@pytest.mark.parametrize(
    ("sizes", "side", "has_tail"),
    [
        ((5, 0, 0.0), 4, False),
        ((150, 41, 0.004, True), 4, False),
        ((200, 90, 0.02), 4, True),
        ((40, 30, 1.0), 4, True),
        pytest.param((300, 90, 0.005), 8, None, marks=thorough),
        pytest.param((300, 90, 0.005), 16, None, marks=thorough),
    ],
)
def test_solutions_match_a_dense_solve_and_wrong_signs_are_seen(sizes, side, has_tail, monkeypatch):
    monkeypatch.setattr(analysis, "_OPERATION", {side: 35.0})
    K = quasi_definite(0, *sizes)
    rows, columns = np.nonzero(np.tril(K))
    pattern = numeric.Pattern(*analysis.Analysis(rows, columns, len(K), sizes[0]).plan)
    assert has_tail in (None, pattern.shape.positive + pattern.shape.negative > 0)
    right = np.random.default_rng(1).normal(size=len(K))
    x, failed = solve(pattern, K[rows, columns], right)
    assert not failed
    assert_close(x, np.linalg.solve(K, right), 1e-11)
    assert solve(pattern, -K[rows, columns], right)[1]


def test_a_pattern_is_analysed_once():
    rows, columns = np.nonzero(np.tril(quasi_definite(0, 9, 4, 0.2)))
    first = analysis.analyse(rows, columns, 13, 9)
    assert analysis.analyse(rows.copy(), columns.copy(), 13, 9) is first
    assert analysis.analyse(rows[1:], columns[1:], 13, 9) is not first


def test_threads_that_ask_for_one_pattern_at_once_get_one_analysis():
    for seed in range(3):
        rows, columns = np.nonzero(np.tril(quasi_definite(seed, 400, 100, 0.01)))
        with ThreadPoolExecutor(8) as pool:
            asked = [pool.submit(analysis.analyse, rows, columns, 500, 400) for _ in range(8)]
        assert len({id(future.result()) for future in asked}) == 1
