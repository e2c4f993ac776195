import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import spinjax
from spinjax import Status, cones
from tests.cones.problems import every_cone
from tests.helpers import (
    assert_close,
    central_difference,
    inner,
    random_like,
    solve_eagerly,
    stack,
    thorough,
)


def outputs(problem):
    sol = solve_eagerly(problem)
    return sol.x, sol.y, sol.z, sol.z_cones, sol.objective


@thorough
def test_both_modes_match_finite_differences_in_all_data():
    problem = every_cone()[0]
    direction = random_like(problem)
    values, forward = jax.jvp(outputs, (problem,), (direction,))
    assert_close(forward, central_difference(outputs, problem, direction, 1e-6), 1e-4)
    weights = random_like(values, 1)
    (backward,) = jax.vjp(outputs, problem)[1](weights)
    assert_close(inner(backward, direction), inner(weights, forward), 1e-9)


@thorough
def test_second_derivatives_match_finite_differences():
    problem = every_cone()[0]
    first, second, weights = (
        random_like(problem),
        random_like(problem, 1),
        random_like(outputs(problem)),
    )

    def slope(problem):
        change = jax.jvp(outputs, (problem,), (first,))[1]
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, change, weights)))

    found = inner(jax.grad(slope)(problem), second)
    assert_close(found, central_difference(slope, problem, second, 1e-6), 1e-4)


@thorough
def test_smoothing_gives_the_derivatives_of_the_barrier_problem():
    weight, alpha, n = 0.05, 0.3, 13

    def parts(x):
        return x[:3], x[3:6], x[6:9], x[9:].reshape(2, 2)

    def barrier(x):
        (t, a, b), (u, v, w), (p, q, r), M = parts(x)
        terms = [
            jnp.sqrt(t**2 - a**2 - b**2),
            (v * jnp.log(w / v) - u) * v * w,
            (p ** (2 * alpha) * q ** (2 - 2 * alpha) - r**2) * p ** (1 - alpha) * q**alpha,
            jnp.linalg.det(M + M.T),
        ]
        return -weight * sum(map(jnp.log, terms))

    # A smoothed projection is x with x + ∇barrier(x) = v, so its Jacobian is known at any x.
    x = np.array([1, 0.6, 0.7, 0.5, 1, 1.8, 1, 2, -1.5, 1, 0.7, 1.1, 1])
    v, expected = x + jax.grad(barrier)(x), np.linalg.inv(np.eye(n) + jax.hessian(barrier)(x))
    kinds = cones.SecondOrder, cones.Exponential, cones.Power, cones.Semidefinite
    given = [
        kind(F, None, *[alpha] * (kind is cones.Power))
        for kind, F in zip(kinds, (np.eye(n)[rows] for rows in parts(np.arange(n))), strict=True)
    ]
    found = jax.jacrev(lambda v: spinjax.project(v, cones=given, smoothing=weight))(v)
    assert_close(found, expected, 1e-7)


@thorough
def test_a_bad_member_of_a_sharded_batch_harms_no_other():
    """The largest x below aᵅ, for each a and α, with one matrix for all."""
    F, bases = np.array([[0.0], [0], [1]]), np.array([4, np.nan, 4, -1, 9, 2, 2, 2.0])
    alphas = np.array([0.5, 0.5, 1.5, 0.5, 0.5, 0.2, 0.4, 0.9])

    def total(F, bases, alphas):
        def member(base, alpha):
            cone = cones.Power(F, base * np.eye(3)[0] + np.eye(3)[1], alpha)
            return spinjax.solve_qp(None, [-1.0], cones=[cone])

        sol = jax.vmap(member)(bases, alphas)
        return jnp.sum(jnp.where(sol.success, sol.x[:, 0], 0)), sol.status

    mesh = jax.make_mesh((4,), ("batch",))
    sharded = jax.device_put((bases, alphas), NamedSharding(mesh, PartitionSpec("batch")))
    (by_matrix, by_alpha), status = jax.jit(jax.grad(total, (0, 2), has_aux=True))(F, *sharded)
    status = np.asarray(status)
    assert status[1:4].tolist() == [Status.INVALID_DATA, Status.INVALID_DATA, Status.INFEASIBLE]
    assert np.count_nonzero(status) == 3
    good = status == 0
    bases = np.where(good, bases, 1)
    assert_close(by_alpha, bases**alphas * np.log(bases), 1e-8)
    assert_close(np.asarray(by_matrix)[2, 0], -np.sum(good * bases**alphas), 1e-8)


@thorough
@pytest.mark.parametrize(("smoothing", "manual"), [(0.01, False), (0.0, True)])
def test_the_gradient_through_every_cone_lowers_on_a_mesh(smoothing, manual):
    problem, mesh = every_cone()[0], jax.make_mesh((4,), ("batch",))
    spec = PartitionSpec("batch")
    batch = jax.device_put(stack([problem] * 4), NamedSharding(mesh, spec))
    sums = jax.vmap(lambda own: spinjax.solve_qp(**own, smoothing=smoothing).z_cones[-1].sum())

    mapped = jax.shard_map(sums, mesh=mesh, in_specs=spec, out_specs=spec) if manual else sums
    lowered = jax.jit(jax.grad(lambda batch: mapped(batch).sum())).lower(batch)
    assert lowered.out_info["q"].shape == batch["q"].shape


@thorough
def test_a_batch_with_its_gradient_lowers_for_cuda_without_a_callback():
    batch = stack([every_cone(seed)[0] for seed in range(2)])
    gradient = jax.jit(jax.vmap(jax.grad(lambda problem: outputs(problem)[0].sum())))
    text = gradient.trace(batch).lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text and "lapack" not in text and "callback" not in text
