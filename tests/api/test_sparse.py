import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import spinjax
from benchmarks import checks, workloads
from benchmarks.workloads import planted
from spinjax._src.api import planning
from spinjax._src.inputs.sparse_input import coordinates
from tests.helpers import (
    assert_close,
    central_difference,
    first_by_default,
    full_problem,
    inner,
    needs_data,
    random_like,
    reference_x,
    solve_eagerly,
    take,
    thorough,
)

FORMS = {
    "scipy": scipy.sparse.csc_array,
    "padded bcoo": lambda matrix: sparse.BCOO.fromdense(matrix, nse=matrix.size + 3),
    "bcsr": sparse.BCSR.fromdense,
    "function": lambda matrix: lambda x: matrix @ x,
}


@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
@thorough
def test_every_form_of_matrix_gives_the_dense_answer(linear_solver):
    problem = full_problem()
    for forms in list(FORMS.values())[:3], list(FORMS.values())[:0:-1]:
        matrices = {name: form(problem[name]) for name, form in zip("PAG", forms, strict=True)}
        solution = solve_eagerly(
            problem, **matrices, method=spinjax.SpinAPG(linear_solver=linear_solver), tol=1e-8
        )
        assert solution.success
        assert (solution.stats.cg_iterations > 0) == (linear_solver == "cg")
        assert_close(solution.x, reference_x(problem), 1e-6)


@thorough
def test_a_large_problem_is_solved_and_differentiated_without_a_dense_matrix(optimised):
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


@pytest.mark.parametrize("traced", first_by_default(True, False))
def test_indices_mean_what_they_mean_to_jax(traced):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        indices = rng.integers([-3, -4], [4, 5], (14, 2))  # negative, repeated, out of range
        indices[1], values = indices[0], np.r_[2.0**60, -(2.0**60), rng.normal(size=12)]
        indices[2:] = np.where(
            (indices[2:] % [3, 4] == indices[0] % [3, 4]).all(1)[:, None], 9, indices[2:]
        )
        matrix = sparse.BCOO((values, indices), shape=(3, 4))
        dense = np.asarray(matrix.todense())
        forms = [
            matrix,
            *(kind.fromdense(dense, nse=13) for kind in (sparse.COO, sparse.CSR, sparse.CSC)),
        ]
        for form in forms:
            entries, rows, columns = (read_traced if traced else coordinates)(form)
            found = np.zeros((3, 4))
            np.add.at(found, (np.asarray(rows), np.asarray(columns)), np.abs(entries))
            assert min(rows.min(initial=0), columns.min(initial=0)) >= 0
            assert_close(found, np.abs(dense), 1e-12)


read_traced = jax.jit(coordinates)


def test_numpy_indices_stay_concrete_inside_jit():
    @jax.jit
    def run(values):
        _, rows, _ = coordinates(sparse.BCOO((values, np.array([[1, 0], [0, 1]])), shape=(2, 2)))
        return values[rows.tolist()[0]]

    assert run(np.array([3.0, 4.0])) == 4


def test_a_long_horizon_is_factored_mapped_and_differentiated(every_batching):
    own, shared = workloads.horizon(60, batch=3)
    pattern = sparse.BCOO.from_scipy_sparse(shared["P"])
    own["b"][1, 0] = 1e3

    def loss(weights):
        P = sparse.BCOO((weights, pattern.indices), shape=pattern.shape)
        solution = jax.vmap(lambda b: solve_eagerly(shared, P=P, b=b))(own["b"])
        return jnp.sum(jnp.where(solution.success[:, None], jnp.sin(solution.x), 0)), solution

    run = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, solution), gradient = run(pattern.data)
    assert solution.status.tolist() == [0, spinjax.Status.INFEASIBLE, 0]
    assert not solution.stats.cg_iterations.any()
    for i in 0, 2:
        assert checks.worst_residual({**shared, "b": own["b"][i]}, take(solution, i)) < 1e-8
    direction = random_like(pattern.data)
    expected = central_difference(lambda weights: run(weights)[0][0], pattern.data, direction, 1e-6)
    assert_close(inner(gradient, direction), expected, 1e-5)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@thorough
def test_the_sparse_factor_gives_the_planted_statuses(precision):
    method = spinjax.SpinAPG(linear_solver="ldl")
    run, verdicts = jax.jit(lambda problem: solve_eagerly(problem, method=method)), []
    for seed in range(60):
        case = planted.plant(seed, planted.SHAPES[1], precision)
        solution = jax.device_get(run(jax.tree.map(lambda a: a.astype(precision), case.problem)))
        status = spinjax.Status(int(solution.status)).name
        assert status in (case.outcome, "MAX_ITER"), seed
        verdicts.append(planted.is_right(case, status, solution))
    assert sum(verdicts) >= 58
    bent = jax.tree.map(lambda a: a.astype(precision), {**case.problem, "P": -np.eye(8)})
    assert run(bent).status == spinjax.Status.NONCONVEX


@needs_data
@thorough
@pytest.mark.parametrize("name", ["CONT-201", "DTOC3", "LISWET2", "QFFFFF80", "STADAT2"])
def test_hard_sparse_maros_meszaros_problems_are_solved(name, optimised):
    problem = workloads.maros_meszaros(workloads.DATA / f"maros_meszaros/sparse/{name}.mat", False)
    solution = solve_eagerly(problem, rtol=0)
    assert solution.success and checks.worst_residual(problem, solution) <= 1e-6


@thorough
def test_the_size_of_the_program_does_not_follow_that_of_the_problem():
    def lines(steps):
        own, shared = workloads.horizon(steps, batch=1)
        return (
            jax.jit(lambda b: solve_eagerly(shared, b=b)).lower(own["b"][0]).as_text().count("\n")
        )

    assert lines(1000) < 1.2 * lines(100)


def test_a_factor_needs_a_pattern_and_must_fit(monkeypatch):
    problem, method = workloads.sparse(2000), spinjax.SpinAPG(linear_solver="ldl")
    with pytest.raises(ValueError, match=r"needs the pattern of G .* closing over"):
        jax.eval_shape(
            lambda G: solve_eagerly(problem, G=G, method=method),
            sparse.BCOO.from_scipy_sparse(problem["G"]),
        )
    monkeypatch.setattr(planning, "_MOST_BYTES", 1e7)
    with pytest.raises(ValueError, match="GB of memory"):
        solve_eagerly(problem, method=method)


def test_a_traced_array_that_cannot_fit_is_refused_before_its_pattern_is_made():
    def solve(P):
        return spinjax.solve_qp(P, np.zeros(14_000), method=spinjax.SpinAPG(linear_solver="ldl"))

    tracemalloc.start()
    with pytest.raises(ValueError, match="GB of memory"):
        jax.eval_shape(solve, jax.ShapeDtypeStruct((14_000, 14_000), float))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1e7
