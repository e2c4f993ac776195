import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spinjax._src.linalg.sparse_saddle import saddle_of
from spinjax._src.model import kkt
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.tracing.kernels import library_free
from tests.helpers import assert_close
from tests.model.problems import M, N, planted

# Of rows that are active, soft and free.
ACTIVE = np.array([1, 1, 1, 0.7, 0.01, 0, 0, 0])


def system_of(problem, way="columns", active=ACTIVE):
    form, P, ridge = SlackForm.of(problem), problem.objective.P, jnp.full(N, 1e-7)
    rows, saddle = kkt.Rows(active, 1 - active, 1e-7), saddle_of(P, ridge, form.C, way)
    return kkt.System(P, 0.0, rows, kkt.factor_with_retries(form, saddle, ridge, rows.weights))


@pytest.mark.parametrize("in_one_kernel", [False, True])
@pytest.mark.parametrize("way", ["columns", "rows"])
def test_refinement_removes_the_regularisation(way, in_one_kernel):
    @jax.jit
    def solve(problem, side):
        system = system_of(problem, way)
        return system.precondition(side), system.least_squares(side)

    for seed in range(10):
        problem, side = planted(seed)[0], np.random.default_rng(seed).normal(size=N + M)
        side[N:] *= ACTIVE
        with library_free(in_one_kernel):
            rough, refined = solve(problem, side)
        P, K = problem.objective.P.entries, problem.C.entries
        matrix = np.block([[P, K.T], [ACTIVE[:, None] * K, np.diag(ACTIVE - 1)]])
        expected = np.linalg.solve(matrix, side)
        assert 1e-9 < np.abs(rough - expected).max() < 1e-3
        assert_close(refined, expected, 1e-12)


def test_too_many_active_rows_give_the_least_squares_point():
    problem, active = planted(0)[0], np.ones(M)
    side = np.random.default_rng(0).normal(size=N + M)
    found = jax.jit(lambda side: system_of(problem, active=active).least_squares(side))(side)
    assert_close(found[:N], np.linalg.lstsq(problem.C.entries, side[N:])[0], 1e-6)
