"""An answer depends neither on the origin, nor on the start, nor on how a constraint is stated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spinjax
from benchmarks.workloads import families
from spinjax import NonlinearConstraint, Status
from tests.helpers import assert_close, thorough

pytestmark = [thorough, pytest.mark.usefixtures("lenient")]
precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def disc(centre, factor=1.0):
    return NonlinearConstraint(lambda x: factor * jnp.sum((x - centre) ** 2), ub=factor)


def nearest(point, **terms):
    return spinjax.minimize(lambda x: jnp.sum((x - point) ** 2), point, **terms)


def jacobian(point, **terms):
    return jax.jacobian(lambda v: spinjax.project(v, **terms))(point)


@pytest.mark.parametrize("place", [1e3, 2.9e4, 3e4, 3.1e4])
@pytest.mark.parametrize("start", [0, 1])
def test_distant_discs_that_are_apart_have_no_common_point(place, start):
    c = np.full(2, place, np.float32)
    rows = [disc(c), disc(c + np.float32([2.5, 0]))]
    found = spinjax.minimize(lambda x: jnp.sum((x - c - 1) ** 2), start * c, constraints=rows)
    assert found.status == Status.LOCALLY_INFEASIBLE


@pytest.mark.parametrize("place", [0, 1e4, 1e8, 1.7e9])
def test_the_derivative_of_a_distant_projection_is_that_of_a_near_one(place):
    c, tangent, slack = np.full(2, place), np.array([0.8, 0.6]), 1e-9 + 1e-15 * place
    far = np.array([-3.0, 4.0])
    expected = jacobian(far, constraints=[disc(np.array([0.5, 0]))])
    assert_close(np.trace(expected), 1 / np.hypot(3.5, 4), 1e-9)
    assert_close(
        jacobian(c + far, constraints=[disc(c), disc(np.add(c, [0.5, 0]))]), expected, slack
    )
    cone = spinjax.cones.SecondOrder(np.eye(3, 2, -1), np.r_[1, -c])
    assert_close(jacobian(c + far, cones=[cone]), np.outer(tangent, tangent) / 5, slack)


@precisions
@pytest.mark.parametrize("factor", [1e3, 1e4, 1.1e4])
def test_the_solution_of_another_problem_is_a_harmless_start(dtype, factor):
    c, v, factor = np.full(2, 100, dtype), np.array([3, 4], dtype), dtype(factor)

    def solve(weight, c, factor, init):
        loss = lambda x: weight * jnp.sum((x - c - v) ** 2)  # noqa: E731
        return spinjax.minimize(loss, 0 * v, constraints=[disc(c, factor)], init=init)

    found = solve(1 / factor, c, factor, solve(factor, 0 * c, dtype(1), None))
    assert found.success
    assert_close(found.x - c, np.array([0.6, 0.8]), 1e-3)


@pytest.mark.parametrize("bend", [1e-3, 1e-7, 1e-9])
def test_a_faint_curvature_decides_the_solution(bend):
    row = NonlinearConstraint(lambda x: x[0] + 2 * x[1] + bend * jnp.sum((x - 1) ** 2), ub=3.0)
    found = spinjax.minimize(lambda x: -x[0] - 2 * x[1], np.array([-2.4, 1.7]), constraints=[row])
    assert found.success
    assert_close(found.x, np.ones(2), 1e-8 + 1e-14 / bend)


@precisions
@pytest.mark.parametrize("height", [1.0, 1e-6, 1.1e-6, 1e6])
def test_a_fit_does_not_depend_on_the_unit_of_its_height(dtype, height):
    t, unit = np.linspace(3, 5, 40, dtype=dtype), np.array([height, 1, 1], dtype)
    right = np.array([1, 3.8, 0.25], dtype)

    def bell(p):
        return p[0] * jnp.exp(-((t - p[1]) ** 2) / (2 * p[2] ** 2))

    data, start = bell(right * unit), np.array([1.3, 4.1, 0.4], dtype) * unit
    found = spinjax.minimize(lambda p: jnp.sum((bell(p) - data) ** 2), start, local=True)
    assert found.success
    assert_close(abs(found.x) / unit, right, 1e-4)


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e11])
@pytest.mark.parametrize("n", [6, 50])
def test_a_penalty_that_does_not_bind_leaves_the_free_minimum(condition, n):
    rng = np.random.default_rng(0)
    Q, x = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=n)
    P = Q * np.geomspace(1, 1 / condition, n) @ Q.T
    found = spinjax.solve_qp(P, -P @ x, penalty=spinjax.prox.Ball(100.0))
    assert found.success
    assert_close(found.x, x, 1e-8 + 1e-14 * condition)


@precisions
def test_a_saddle_is_nonconvex_in_any_units_and_a_rounded_covariance_is_not(dtype):
    for P in [[1, 0], [0, -1]], [[1, 2], [2, 1]], [[1, 1], [1, 0]]:
        for unit in (1, 316, 1e4, 1e-4, *[1e7, 1e-7] * bool(P[1][1])):
            scaled = np.array(P * np.outer([unit, 1], [unit, 1]), dtype)
            assert spinjax.solve_qp(scaled, dtype([1, 0])).status == Status.NONCONVEX
    rng = np.random.default_rng(0)
    returns = (rng.normal(size=(5, 12)) * np.geomspace(1e-3, 1, 12)).astype(np.float32)
    P = (returns.T @ returns).astype(dtype)
    assert np.linalg.eigvalsh(P.astype(float))[0] < 0
    assert spinjax.solve_qp(P, 0 * P[0], A=np.ones(12, dtype), b=1.0, lb=0.0).success
    for constant in rng.uniform(0.1, 2, 8):  # whose row of the covariance is only rounding
        X = np.c_[rng.normal(size=(50, 3)), np.full(50, constant)].astype(dtype)
        for P in np.cov(X.T, dtype=dtype), X.T @ X / 50 - np.outer(X.mean(0), X.mean(0)):
            assert spinjax.solve_qp(P, 0 * P[0], A=np.ones(4, dtype), b=1.0, lb=0.0).success


def unit_balls(dtype):
    cone = spinjax.cones.SecondOrder(np.eye(3, 2, -1, dtype), np.eye(3, dtype=dtype)[0])
    ball, diagonal = spinjax.prox.Ball(1.0), spinjax.SpinAPG(metric="diagonal")
    return {
        "cone": {"cones": [cone]},
        "function": {"constraints": [disc(0.0)]},
        "penalty": {"penalty": ball},
        "diagonal cone": {"cones": [cone], "method": diagonal},
        "diagonal penalty": {"penalty": ball, "method": diagonal},
        "circle": {"constraints": [NonlinearConstraint(lambda x: x @ x, 1.0, 1.0)]},
        "cone and circle": {
            "cones": [cone],
            "constraints": [NonlinearConstraint(jnp.linalg.norm, 1, 1)],
        },
    }


@pytest.mark.parametrize("ball", unit_balls(float))
@precisions
def test_a_row_that_touches_a_ball_leaves_the_slope_of_their_common_set(ball, dtype):
    @jax.jit
    def slopes(v, normal, lower):
        return jacobian(v, G=normal, h_lower=lower, h=1.0, **unit_balls(dtype)[ball])

    for normal in dtype([1, 0]), dtype([0.6, 0.8]):
        along, error = np.eye(2) - np.outer(normal, normal), 1e-6 if dtype == np.float64 else 5e-3
        if ball != "circle":
            assert_close(slopes(2 * normal, normal, -np.inf), along / 2, error)  # the ball
        assert_close(slopes(2 * normal, normal, 1.0), 0 * along, error)  # one point


@precisions
def test_a_maximum_of_the_violation_is_left(dtype):
    row = NonlinearConstraint(lambda x: x @ x, lb=100.0)
    found = spinjax.minimize(lambda x: x @ x, np.zeros(3, dtype), constraints=[row])
    assert found.success
    assert_close(np.linalg.norm(found.x), 10, 1e-5)


@precisions
@pytest.mark.parametrize("radius", [1.0, 100.0])
def test_a_saddle_on_a_sphere_is_left(dtype, radius):
    d, row = dtype([3, 2, 1, 4]), NonlinearConstraint(lambda x: x @ x, radius**2, radius**2)
    found = spinjax.minimize(lambda x: d @ x**2, np.eye(4, dtype=dtype)[0], constraints=[row])
    assert found.success
    assert_close(abs(found.x), radius * np.eye(4)[2], 1e-4)


@precisions
def test_a_circle_may_be_stated_twice(dtype):
    rows = [NonlinearConstraint(fun, 1.0, 1.0) for fun in (lambda x: x @ x, jnp.linalg.norm)]
    assert_close(spinjax.project(dtype([3, 4]), constraints=rows), np.array([0.6, 0.8]), 1e-6)
    tangent = np.array([0.8, -0.6])
    assert_close(jacobian(dtype([3, 4]), constraints=rows), np.outer(tangent, tangent) / 5, 1e-4)


@precisions
def test_the_nearest_rotation_is_found_under_redundant_equations(dtype):
    eye = np.eye(3, dtype=dtype)
    rows = [
        NonlinearConstraint(lambda R: R.T @ R, eye, eye),
        NonlinearConstraint(jnp.linalg.det, 1, 1),
    ]
    M = (eye + 0.5 * np.random.default_rng(0).normal(size=(100, 3, 3))).astype(dtype)
    solve = lambda M: spinjax.minimize(lambda R: jnp.sum((R - M) ** 2), eye, constraints=rows)  # noqa: E731
    found, (U, _, Vt) = jax.jit(jax.vmap(solve))(M), np.linalg.svd(M.astype(float))
    U[:, :, 2] *= np.linalg.det(U @ Vt)[:, None]
    assert found.status.tolist() == [Status.SOLVED] * len(M)
    assert_close(found.x, U @ Vt, 1e-7 if dtype == np.float64 else 1e-3)


@precisions
def test_a_fixed_variable_may_have_an_infinite_slope(dtype):
    row = NonlinearConstraint(lambda x: jnp.sqrt(x[0]) + x[1] ** 2, ub=1.0)
    bounds = {"lb": dtype([0, -np.inf]), "ub": dtype([0, np.inf])}
    found = spinjax.minimize(
        lambda x: jnp.sum((x - 2) ** 2), dtype([0, 0.5]), constraints=[row], **bounds
    )
    assert found.success
    assert_close(found.x, np.array([0, 1]), 1e-6)


@precisions
def test_the_best_sharpe_ratio_at_a_vertex_has_no_slope(dtype):
    covariance = dtype([[4, 1, 0], [1, 9, 3], [0, 3, 36]]) / 100

    def weights(returns):
        loss = lambda w: -returns @ w / jnp.sqrt(w @ covariance @ w)  # noqa: E731
        ones = np.ones(3, dtype)
        x = spinjax.minimize(loss, ones / 3, A=ones, b=1.0, lb=0.0, local=True).x
        return x, x

    slopes, x = jax.jacobian(weights, has_aux=True)(dtype([-0.1, -0.08, -0.05]))
    assert_close(
        (x, slopes), (np.eye(3)[2], np.zeros((3, 3))), 1e-6 if dtype == np.float64 else 1e-4
    )


def test_wide_costs_beside_a_cone_that_does_not_bind_give_no_wrong_x():
    ball = spinjax.cones.SecondOrder(np.eye(16, 15, -1), 100 * np.eye(16)[0])
    solve = jax.jit(lambda problem: spinjax.solve_qp(None, **problem, cones=[ball]))
    solved = 0
    for seed in 523, 1392, 2170, *range(7):
        case = families.case(families.FAMILIES["wide-costs"]["transport"], seed, "float64")
        if (found := solve(case.problem)).success:
            assert_close(found.x, case.x, 1e-6)
            solved += 1
    assert solved >= 7


@pytest.mark.parametrize("weight", [1e3, 1e5])
def test_a_heavy_elastic_weight_is_solved_in_float32(weight):
    rng = np.random.default_rng(0)
    data = [rng.normal(size=(200, *shape)).astype(np.float32) for shape in ([7], [20, 7], [20])]

    @jax.jit
    @jax.vmap
    def solve(q, G, h):
        return spinjax.solve_qp(jnp.eye(7, dtype=q.dtype), q, G=G, h=h, elastic=weight)

    found, exact = solve(*data), solve(*map(np.float64, data))
    assert found.success.all() and exact.success.all()
    assert_close(found.x, exact.x, 1e-3)
