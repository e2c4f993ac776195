import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import spinjax
from benchmarks import checks, workloads
from tests.helpers import (
    assert_close,
    central_difference,
    full_problem,
    inner,
    random_like,
    reference_x,
    solve,
)

FORMS = {
    "scipy": scipy.sparse.csc_array,
    "padded bcoo": lambda matrix: sparse.BCOO.fromdense(matrix, nse=matrix.size + 3),
    "bcsr": sparse.BCSR.fromdense,
    "function": lambda matrix: lambda x: matrix @ x,
}


@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
def test_every_form_of_matrix_gives_the_dense_answer(linear_solver):
    problem = full_problem()
    for forms in list(FORMS.values())[:3], list(FORMS.values())[:0:-1]:
        matrices = {name: form(problem[name]) for name, form in zip("PAG", forms, strict=True)}
        solution = solve(
            problem, **matrices, method=spinjax.SpinAPG(linear_solver=linear_solver), tol=1e-8
        )
        assert solution.success
        assert (solution.stats.cg_iterations > 0) == (linear_solver == "cg")
        assert_close(solution.x, reference_x(problem), 1e-6)


def test_a_large_problem_is_solved_and_differentiated_without_a_dense_matrix():
    problem = workloads.sparse(2000)
    P, G = (sparse.BCOO.from_scipy_sparse(problem[name]) for name in "PG")

    def loss(values):
        matrices = [
            sparse.BCOO((v, M.indices), shape=M.shape) for v, M in zip(values, (P, G), strict=True)
        ]
        solution = spinjax.solve_qp(
            matrices[0], problem["q"], G=matrices[1], h=problem["h"], tol=1e-9
        )
        return jnp.sum(jnp.sin(solution.x)), solution

    values = P.data, G.data
    run = jax.jit(jax.value_and_grad(loss, has_aux=True)).lower(values).compile()
    assert run.memory_analysis().temp_size_in_bytes < 8 * 2000**2 / 4
    (_, solution), gradient = run(values)
    assert solution.success and checks.worst_residual(problem, solution) < 1e-8
    direction = random_like(values)
    expected = central_difference(lambda values: run(values)[0][0], values, direction, 1e-6)
    assert_close(inner(gradient, direction), expected, 1e-4)


def test_an_affine_function_is_invalid_data():
    solution = spinjax.solve_qp(np.eye(2), np.ones(2), G=lambda x: x + 1, h=np.zeros(2))
    assert solution.status == spinjax.Status.INVALID_DATA
