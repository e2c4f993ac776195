import jax
import numpy as np

from spinjax._src.linalg import krylov
from spinjax._src.linalg.vectors import reductions
from tests.helpers import assert_close, random_like


def with_spectra(spectra):
    rotations = np.linalg.qr(random_like(np.zeros((*spectra.shape, spectra.shape[1]))))[0]
    return rotations * spectra[:, None] @ rotations.transpose(0, 2, 1)


SIDES = random_like(np.zeros((20, 10)), 1)


def test_conjugate_gradient_matches_a_direct_solve():
    matrices = with_spectra(np.exp(SIDES))
    found, _ = jax.vmap(
        lambda M, b: krylov.conjugate_gradient(
            lambda x: M @ x, b, lambda r: r / M.diagonal(), 1e-12, 50
        )
    )(matrices, SIDES)
    assert_close(found, np.linalg.solve(matrices, SIDES[..., None])[..., 0], 1e-9)


def test_minres_gives_a_least_squares_answer_to_singular_indefinite_systems():
    matrices = with_spectra((np.sign(SIDES) + SIDES) / 3 * (np.arange(10) > 1))
    found = jax.vmap(lambda M, b: krylov.minres(lambda x: M @ x, b, 1e-12, 50))(matrices, SIDES)
    best = np.linalg.pinv(matrices, rcond=1e-10) @ SIDES[..., None]
    assert_close(matrices @ np.asarray(found)[..., None], matrices @ best, 1e-6)


def test_lanczos_finds_both_ends_of_the_spectrum():
    found = jax.vmap(lambda M: krylov.extreme_eigenvalues(lambda x: M @ x, M[0]))(
        with_spectra(SIDES)
    )
    assert_close(found, (SIDES.min(axis=1), SIDES.max(axis=1)), 1e-6)


def test_joint_reductions_match_numpy_at_every_length():
    for length in 0, 5, 100, 2000:
        values = random_like(np.zeros(length))
        found = reductions([values], [values[1:], np.append(values, np.nan)])
        assert_close(found[:2], [values.sum(), np.abs(values[1:]).max(initial=0)], 1e-12)
        assert found[2] == np.inf
