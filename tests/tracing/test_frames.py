"""Calls outside `jit`, for which small dense problems are padded to a standard size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import spinjax
from benchmarks import workloads
from tests.helpers import (
    assert_close,
    compilations,
    full_problem,
    reference_x,
    solve,
    take,
    thorough,
)

BLOCKS = ("A", "b"), ("G", "h", "h_lower"), ("h_lower",), ("lb",), ("ub",), ("l1",)


def without(problem, *names):
    return {name: value for name, value in problem.items() if name not in names}


def some_blocks(seed):
    rng = np.random.default_rng(seed)
    absent = [name for block in BLOCKS if rng.random() < 0.5 for name in block]
    return without(full_problem(seed, n=int(rng.integers(3, 33))), *absent)


def padded(problem):
    return spinjax.solve_qp(**problem)


def gradient(solver, problem):
    """Of the sum of x, the multipliers and the objective."""
    solution, pullback = jax.vjp(lambda problem: jax.tree.leaves(solver(problem))[:5], problem)
    return pullback([np.ones(leaf.shape, leaf.dtype) for leaf in solution])[0]


def test_any_shapes_and_blocks_share_one_program_and_one_for_their_gradients():
    gradient(padded, full_problem())
    problems = [some_blocks(seed) for seed in range(30)]
    with compilations() as found:
        solutions = list(map(padded, problems))
        warm = [
            padded({**p, "init": s, "tol": 1e-7}) for p, s in zip(problems, solutions, strict=True)
        ]
        slopes = [gradient(padded, problem) for problem in problems[:5]]
        sparse = padded({**problems[0], "P": scipy.sparse.csr_array(problems[0]["P"])})
        batch = jax.vmap(padded)(workloads.layer(5, 7))
        nearest = spinjax.project(np.array([2.0, -1.0, 0.5]), lb=0.0, ub=1.0)
    assert not found
    assert_close([s.x for s in solutions + warm], [reference_x(p) for p in problems] * 2, 1e-6)
    assert all(own.stats.pivots == 0 for own in warm) and batch.success.all()
    assert_close((sparse.x, nearest), (solutions[0].x, np.array([1, 0, 0.5])), 1e-12)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((solutions, batch, slopes)))


@pytest.mark.parametrize("absent", [(), ("lb", "ub", "l1", "h_lower")], ids=["all", "rows"])
@thorough
def test_results_counts_and_gradients_are_those_under_jit(absent):
    for seed in range(25):
        rng, problem = np.random.default_rng(seed), without(full_problem(seed), *absent)
        if seed % 3 == 1:  # a singular Hessian takes several iterations, and may be unbounded
            problem["P"] = np.outer(*[rng.normal(size=6)] * 2)
        if seed % 5 == 2:
            problem["G"][0], problem["h"][0] = problem["A"][0], problem["b"][0] - 1
        found, expected = padded(problem), solve(problem)
        assert found.status == expected.status
        assert found.stats == expected.stats
        assert_close(np.nan_to_num(found.x), np.nan_to_num(expected.x), 1e-9)
        if seed < 5:
            assert_close(gradient(padded, problem), gradient(solve, problem), 1e-7)


def test_a_shared_parameter_gets_the_sum_of_its_members_gradients():
    problem, qs = full_problem(), np.random.default_rng(0).normal(size=(2, 3, 6))

    def loss(P, weight, q):
        return jnp.sum(padded({**problem, "P": P, "l1": weight, "q": q}).x ** 2)

    def total(P, weight):
        return jax.vmap(jax.vmap(lambda q: loss(P, weight, q)), in_axes=1)(qs).sum()

    each = [jax.grad(loss, (0, 1))(problem["P"], 0.3, q) for q in qs.reshape(6, 6)]
    expected = jax.tree.map(lambda *parts: sum(parts), *each)
    assert_close(jax.grad(total, (0, 1))(problem["P"], 0.3), expected, 1e-12)


@thorough
def test_a_large_batch_gets_a_program_of_its_own():
    batch = workloads.layer(2, 65)
    small = jax.vmap(padded)(take(batch, slice(64)))
    with compilations() as found:
        large = jax.vmap(padded)(batch)
    assert len(found) == 1
    assert_close(large.x[:64], small.x, 1e-12)


@thorough
def test_off_a_cpu_only_a_single_problem_takes_the_shared_program(monkeypatch):
    batch = workloads.layer(3, 5)
    expected = jax.vmap(padded)(batch)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with compilations() as found:
        padded(take(batch, 0))
        assert len(found) == 1  # not the CPU's, which is compiled without optimisation
        padded(full_problem())
        assert len(found) == 1
        assert_close(jax.vmap(padded)(batch).x, expected.x, 1e-12)
    assert len(found) == 2


@thorough
def test_results_lie_on_the_device_that_the_data_is_committed_to():
    device, problem = jax.devices()[2], full_problem()
    solution = padded({**problem, "q": jax.device_put(problem["q"], device)})
    assert all(leaf.devices() == {device} for leaf in jax.tree.leaves(solution))
    assert_close(solution.x, reference_x(problem), 1e-6)
