"""Closed forms whose cones have entries of very different sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spinjax
from benchmarks import statuses
from benchmarks.workloads import planted_cones
from spinjax import Status, cones
from tests.helpers import first_by_default, solve_eagerly, thorough

every_precision = pytest.mark.parametrize("dtype", first_by_default(np.float32, np.float64))
E = np.eye(3)


def assert_right(solve, closed_form, parameters, dtype, tolerance=None):
    """x and its derivative, each relative to its own size."""
    parameters = np.asarray(parameters, dtype)

    def member(parameter):
        def x(parameter):
            solution = solve(parameter, lambda value: jnp.asarray(value, dtype))
            return solution.x[0], solution.status

        (value, status), slope = jax.value_and_grad(x, has_aux=True)(parameter)
        return value, slope, status

    *found, status = jax.jit(jax.vmap(member))(parameters)
    assert status.tolist() == [Status.SOLVED] * len(parameters)
    expected = jax.vmap(jax.value_and_grad(closed_form))(parameters.astype(float))
    tolerance = tolerance or (2e-3 if dtype == np.float32 else 1e-6)
    for name, own, right in zip(("x", "its derivative"), found, expected, strict=True):
        np.testing.assert_allclose(own, right, rtol=tolerance, err_msg=f"{name}: {own}")


def least(sign, cone, cast):
    return spinjax.solve_qp(None, cast([sign]), cones=[cone])


@every_precision
def test_the_least_square_above_a_number(dtype):
    def solve(a, cast):
        return least(
            1, cones.SecondOrder(cast([[1], [0], [1]]), cast([1, 0, -1]) + 2 * a * cast(E[1])), cast
        )

    assert_right(solve, jnp.square, np.logspace(-5, 7, 25), dtype)


@thorough
@every_precision
def test_a_logarithm(dtype):
    def solve(p, cast):
        return least(-1, cones.Exponential(cast(E[:, :1]), cast(E[1]) + p * cast(E[2])), cast)

    assert_right(solve, jnp.log, np.logspace(-12, 12, 24), dtype)


@thorough
@every_precision
def test_an_exponential(dtype):
    def solve(a, cast):
        return least(1, cones.Exponential(cast(E[:, 2:]), cast(E[1]) + a * cast(E[0])), cast)

    assert_right(solve, jnp.exp, np.arange(-24, 25, 2), dtype)


@thorough
@every_precision
def test_the_least_entropy_less_a_large_reward(dtype):
    def solve(a, cast):
        F = cast([[0, -1], [1, 0], [0, 0]])
        return spinjax.solve_qp(
            None, jnp.stack([-a, cast(1)]), cones=[cones.Exponential(F, cast(E[2]))]
        )

    assert_right(solve, lambda a: jnp.exp(a - 1), np.arange(-15, 22, 3), dtype)


@thorough
@every_precision
def test_a_power(dtype):
    def solve(p, cast):
        cone = cones.Power(cast(E[:, 2:]), cast(E[1]) + p * cast(E[0]), cast(0.3))
        return least(-1, cone, cast)

    assert_right(solve, lambda p: p**0.3, np.logspace(-12, 12, 25), dtype)


@thorough
@every_precision
@pytest.mark.parametrize("d", [(1, 100), (100, 0.1), (1e-4, 1e3)])
def test_the_largest_eigenvalue_under_a_congruence(dtype, d):
    D = np.outer(d, d)

    def solve(m, cast):
        g = -cast(D) * (cast(np.diag([1, 2])) + m * cast(1 - np.eye(2)))
        return least(1, cones.Semidefinite(cast(D * np.eye(2))[..., None], g), cast)

    assert_right(solve, lambda m: 1.5 + jnp.sqrt(0.25 + m**2), [0.1, 1, 30], dtype)


@thorough
@every_precision
def test_a_projection_on_a_matrix_inequality_under_a_congruence(dtype):
    def solve(d, cast):
        D = jnp.outer(*[jnp.stack([d, cast(0.1)])] * 2)
        cone = cones.Semidefinite((D * cast([[1, 1], [1, -1]]))[..., None], D * cast(np.eye(2)))
        return spinjax.solve_qp(cast([[1]]), cast([-3]), cones=[cone])

    found = jax.jit(jax.vmap(lambda d: solve(d, lambda v: jnp.asarray(v, dtype))))(
        np.logspace(-6, 6, 13, dtype=dtype)
    )
    assert found.success.all()
    np.testing.assert_allclose(found.x, 0.5**0.5, rtol=1e-5)


@thorough
@every_precision
def test_discs_that_miss_each_other_by_about_the_tolerance_are_solved_or_infeasible(dtype):
    tol = 1e-4 if dtype == np.float32 else 1e-6

    def solve(gap):
        F = np.array([[[0, 0], [1, 0], [0, 1]]] * 2, dtype)
        g = jnp.array([[1, 1, 0], [1, -1 - gap, 0]], dtype)
        return spinjax.solve_qp(None, np.array([1, 0], dtype), cones=[cones.SecondOrder(F, g)])

    shares = np.array([-1, 0, 0.01, 0.1, 0.5, 1, 1.5, 2, 3, 5, 10, 100])
    found = jax.jit(jax.vmap(solve))((tol * shares).astype(dtype))
    is_solved = np.asarray(found.status == Status.SOLVED)
    assert np.all(is_solved | (found.status == Status.INFEASIBLE))
    assert is_solved[shares < 1].all() and not is_solved[shares > 4].any()
    assert np.abs(found.x[is_solved, 0]).max() <= 3 * tol


@thorough
def test_bounds_and_radii_that_stand_for_no_limit_do_no_harm(float32):
    c, far = np.array([3.0, -4.0, 1.0]), np.array([1e3, 1e9, 1e20, 1e30])

    def solve(curvature, bound, radius):
        ball = cones.SecondOrder(np.eye(4, 3, -1), radius * np.eye(4)[0])
        return spinjax.solve_qp(curvature * E, -c, lb=-bound, ub=bound, cones=[ball])

    one = np.ones_like(far)
    found = jax.vmap(solve)(np.r_[0 * one, one], np.r_[far, np.inf * one], np.r_[one, far])
    assert found.success.all()
    np.testing.assert_allclose(found.x, [c / np.linalg.norm(c)] * 4 + [c] * 4, atol=1e-5)


@thorough
@every_precision
def test_planted_problems_in_any_units(dtype):
    found = statuses.conic_verdicts(range(60), dtype.__name__, any_units=True)
    verdicts = [verdict for *_, verdict in found]
    assert set(verdicts) <= {"right", statuses.FINITE, "MAX_ITER"}
    assert verdicts.count("MAX_ITER") <= 3


@thorough
def test_a_ray_is_found_that_leaves_some_rows_very_slowly():
    solve = jax.jit(solve_eagerly)
    for seed in 14, 365, 419, 455, 515, 590, 677, 689, 893, 923, 926, 974:
        case = planted_cones.plant(seed, any_units=True)
        sol = jax.device_get(solve(case.problem))
        assert planted_cones.is_right(case, Status(int(sol.status)).name, sol), seed
