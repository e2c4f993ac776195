import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spinjax._src.linalg import cholesky, refinement
from spinjax._src.linalg.gram import Nonzeros
from spinjax._src.linalg.operators import Dense
from spinjax._src.linalg.sparse_saddle import saddle_of
from spinjax._src.linalg.vectors import highest, power_of_two, typical
from spinjax._src.tracing.kernels import library_free
from tests.helpers import assert_close, first_by_default, random_like, thorough
from tests.linalg.test_krylov import SIDES, with_spectra


@pytest.mark.parametrize("n", [1, 7, 131])
def test_factors_match_numpys(n):
    (matrix,) = with_spectra(np.logspace(-3, 0, n)[None])
    lower = np.linalg.cholesky(matrix)
    run = jax.jit(lambda matrix: (cholesky.factor(matrix).entries, cholesky.whitening(matrix)))
    assert_close(run(matrix), (lower, np.linalg.inv(lower)), 1e-10)
    assert all(np.isnan(np.diag(part)).any() for part in run(matrix - 0.01 * np.eye(n)))


@pytest.mark.parametrize("way", ["rows", "columns"])
@thorough
def test_both_eliminations_solve_the_kkt_system(way):
    (H,), weights = with_spectra(np.exp(SIDES[:1])), np.array([1e4, 1.0, 0.0])
    C, top, load = random_like([np.zeros((3, 10)), np.zeros(10), np.zeros(3)])
    system, load = saddle_of(Dense(H), np.ones(10), Dense(C), way), weights * load
    dx = np.linalg.solve(H + np.eye(10) + C.T * weights @ C, top + load @ C)
    found = system.solve(system.factor(np.ones(10), weights, 0.0), top, load)
    assert_close(found, (dx, weights * (C @ dx) - load), 1e-9)


@pytest.mark.parametrize("m", first_by_default(23, 1, 8))
def test_a_product_that_skips_zeros_is_numpys_at_every_density(m):
    gram = jax.jit(lambda C, w: Nonzeros.of(abs(jax.numpy.sign(C))).gram(Dense(C), w))
    rng = np.random.default_rng(m)
    for density in np.linspace(0, 1, 21):
        C, weights = rng.normal(size=(m, 6)) * (rng.random((m, 6)) < density), rng.random(m)
        assert_close(gram(C, weights), C.T * weights @ C, 1e-13)


@jax.jit
@jax.vmap
def refined(matrix, inverse, side):
    return refinement.solve(lambda x: matrix @ x, lambda r: inverse @ r, side)


@pytest.mark.parametrize("least", [1e-3, 1e-8, 1e-13, 0.0])
def test_only_what_is_singular_to_working_precision_is_left_out(least):
    spectrum = np.geomspace(least, 1, 10) if least else np.linspace(-1, 1, 10).clip(0)
    matrices = with_spectra(np.tile(spectrum, (20, 1)))
    found = refined(matrices, np.linalg.inv(matrices + 1e-7 * np.eye(10)), SIDES)
    expected = (np.linalg.pinv(matrices, rcond=1e-15) @ SIDES[..., None])[..., 0]
    assert_close(found, expected, 2e-15 / least if least else 1e-5)


@pytest.mark.parametrize("dtype", first_by_default(np.float32, np.float64))
def test_the_cheap_maximum_and_mean_are_right(dtype):
    for values in np.exp(8 * SIDES).astype(dtype):
        assert (
            int(highest(np.append(values, np.array([np.nan, -1e30], dtype)))[0]) == values.argmax()
        )
        mean = typical(np.append(values, np.array([0, np.inf], dtype)), 0.0)
        np.testing.assert_allclose(mean, np.exp(np.log(values).mean()), rtol=0.07)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_power_of_two_is_zero_only_for_zero(dtype):
    info = np.finfo(dtype)
    given = np.array([0, info.smallest_subnormal, info.tiny / 3, info.tiny, 0.75, 5, np.inf], dtype)
    assert jax.jit(power_of_two)(given).tolist() == [0, *[info.tiny] * 3, 0.5, 4, np.inf]


@pytest.mark.parametrize("is_library_free", [False, True])
def test_each_type_of_factor_solves_alike_and_knows_when_it_failed(is_library_free):
    M = np.random.default_rng(0).normal(size=(7, 7))
    matrix, side = M @ M.T + np.eye(7), np.arange(7.0)
    with library_free(is_library_free):
        factor, indefinite = (cholesky.factor(jnp.asarray(a)) for a in (matrix, M + M.T))
    assert isinstance(factor, cholesky.Inverted if is_library_free else cholesky.Triangular)
    assert indefinite.failed and not factor.failed
    assert_close(factor.forward(side), np.linalg.solve(np.linalg.cholesky(matrix), side), 1e-12)
    assert_close(factor.solve(side), np.linalg.solve(matrix, side), 1e-12)
