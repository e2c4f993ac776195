"""The library-free linear algebra of a single kernel, against NumPy's."""

import jax
import numpy as np
import pytest

from spinjax._src.linalg import cholesky, eigen
from spinjax._src.linalg.vectors import matmul
from spinjax._src.tracing.kernels import library_free
from tests.helpers import assert_close, first_by_default


def without_a_library(function, *arrays):
    with library_free(True):
        traced = jax.jit(function).lower(*arrays)
    assert "custom_call" not in traced.as_text()
    return jax.device_get(traced.compile()(*arrays))


@pytest.mark.parametrize("order", first_by_default(5, 1, 2, 8))
def test_jacobis_method_finds_repeated_graded_and_zero_eigenvalues(order):
    rng = np.random.default_rng(order)
    spectra = rng.normal(size=(40, order))
    spectra[:10], spectra[10:20] = spectra[:10].round(), spectra[10:20] ** 9
    spectra[0] = 0
    Q = np.linalg.qr(rng.normal(size=(40, order, order)))[0]
    matrices = Q * spectra[:, None] @ Q.mT
    (values, vectors), bound = without_a_library(
        lambda A: (eigen.eigh(A), eigen.least_eigenvalue_bound(A)), matrices
    )
    assert_close(np.sort(values), np.sort(spectra), 1e-13)
    assert_close(vectors * values[:, None] @ vectors.mT, matrices, 1e-13)
    assert_close(vectors @ vectors.mT - np.eye(order), 0 * Q, 1e-13)
    lack = (spectra.min(axis=1) - bound) / np.maximum(np.abs(bound), 1)
    assert lack.min() > -1e-9 and lack.max() < 0.03


@pytest.mark.parametrize("n", first_by_default(7, 1, 8))
def test_products_and_factors_are_numpys(n):
    M, side = np.random.default_rng(n).normal(size=(2, 13, n))

    def found(M, shift):
        gram = cholesky.add_diagonal(matmul(M.T, M), shift)
        factor = cholesky.factor(gram)
        return factor.solve(side[0]), cholesky.of_stack(gram[None])[0], factor.failed

    expected = np.linalg.solve(M.T @ M, side[0]), np.linalg.cholesky(M.T @ M)
    assert_close(without_a_library(found, M, np.zeros(n))[:2], expected, 1e-12)
    assert without_a_library(found, M, -100 * np.eye(n)[0])[2]
