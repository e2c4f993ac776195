"""What a solve with nonlinear constraints finds, against closed forms and other solvers."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spinjax
from benchmarks.checks import nonlinear_checks
from benchmarks.workloads import nonlinear_workloads, planted_nonlinear
from spinjax import NonlinearConstraint, SpinAPG, Status
from tests.helpers import assert_close, clarabel, first_by_default, take, thorough
from tests.sqp.problems import I, circle, disc, posed, solve, solve_eagerly

precisions = pytest.mark.parametrize("dtype", first_by_default(np.float32, np.float64))


def error_of(dtype):
    return 1e-8 if dtype == np.float64 else 2e-5


@precisions
def test_a_projection_on_a_disc_and_its_derivative_are_right_in_any_units(dtype):
    normal = np.array([0.6, 0.8])
    for r in np.logspace(-5, 6, 23):
        for x0 in 0 * normal, 5 * r * normal:
            found, slopes = solve(posed(-5 * r * normal, disc(r), P=I, x0=x0, dtype=dtype))
            assert found.success and found.x.dtype == dtype
            expected = normal, np.array([2.0, 0]), (np.outer(normal, normal) - I) / 5
            assert_close(
                (found.x / dtype(r), *found.z_constraints, slopes), expected, error_of(dtype)
            )


@precisions
@pytest.mark.parametrize("x0", [(1, 0), (0, 0), (0, 1), (30, 1e-3)])
def test_a_maximum_on_a_circle_is_left(x0, dtype):
    for r in 1.0, 1e-3, 1e4:
        found, _ = solve(posed([1, 0], circle(r), x0=r * np.array(x0), dtype=dtype))
        assert found.success
        assert_close(
            (found.x / dtype(r), found.z_constraints[0][0] * r),
            (np.array([-1.0, 0]), 0.5),
            error_of(dtype),
        )


@precisions
def test_a_saddle_is_left_for_a_minimum(dtype):
    found, _ = solve(posed([0, 0], P=[[0, 1], [1, 0]], lb=-1, ub=1, dtype=dtype))
    assert found.success and found.objective == -1
    found, _ = solve(posed([0, 0], disc(2), P=np.diag([1, -1]), dtype=dtype))
    assert found.success
    assert_close(abs(found.x), np.array([0, 2]), error_of(dtype))


@precisions
def test_negative_curvature_without_end_is_never_solved(dtype):
    found, _ = solve(posed([0, 0], disc(1, inside=False, outside=True), P=-I, dtype=dtype))
    assert found.status == Status.MAX_ITER


@precisions
def test_the_derivative_holds_where_the_hessian_is_indefinite(dtype):
    """On x₀·x₁ = 1, q'x is least at (s, 1/s) for s² = q₁/q₀. The Hessian is z·[[0, 1], [1, 0]]."""
    hyperbola = I[::-1], np.zeros(2), 1, 1
    found, slopes = solve(posed([1, 4], hyperbola, x0=(1, 3), dtype=dtype))
    expected = np.array([2, 0.5]), np.array([-2.0, 0]), np.array([[-1, 1 / 4], [1 / 4, -1 / 16]])
    assert_close((found.x, *found.z_constraints, slopes), expected, error_of(dtype))


@precisions
def test_an_inconsistent_linearisation_is_relaxed(dtype):
    """At (0.1, 0.1) the tangent of the ring's inner edge lies outside the box."""
    ring = disc(1, inside=False, outside=True)
    found, _ = solve(posed([1, 2], ring, x0=(0.1, 0.1), lb=0, ub=1.5, dtype=dtype))
    assert found.success
    assert min(np.abs(found.x - end).max() for end in I.astype(dtype)) < error_of(dtype)


@precisions
@pytest.mark.parametrize("r", [1e-3, 1.0, 1e3])
def test_two_disjoint_discs_are_locally_infeasible(r, dtype):
    rows = disc(r, (-2 * r, 0)), disc(r, (2 * r, 0))
    found, slopes = solve(posed([0.3, 1], *rows, x0=(r, 5 * r), dtype=dtype))
    assert found.status == Status.LOCALLY_INFEASIBLE and found.objective == np.inf
    (z,), x = found.z_constraints, np.asarray(found.x) / r
    assert (
        np.isclose(z.max(), 1, 2e-7, 0) and z.min() > 0 and abs(x[0]) < 1.001 and not slopes.any()
    )
    assert_close(np.asarray(z) @ (x[None] - [[-2, 0], [2, 0]]), np.zeros(2), 1e-2)
    assert "LOCALLY_INFEASIBLE: the violation" in repr(found)


@precisions
def test_proofs_and_bad_data_keep_their_statuses(dtype):
    def status(*rows, **others):
        return solve(posed([1, 0], *rows, dtype=dtype, **others))[0].status

    assert status((I, [0, 0], 2, 1)) == status(disc(1), lb=1, ub=0) == Status.INFEASIBLE
    assert status(disc(np.nan)) == status((np.nan * I, [0, 0], 0, 1)) == Status.INVALID_DATA
    assert status(disc(1), lb=2) == status((I, [0, 0], -2, -1)) == Status.LOCALLY_INFEASIBLE


@pytest.mark.parametrize("oracle", ["auto", "newton"])
@pytest.mark.parametrize("precision", ["float32", "float64"])
@thorough
def test_planted_problems_are_right_in_any_units(precision, oracle):
    seeds = [*range(37), 552, 880, 946]  # in the last three, residuals hide the error in x
    for is_convex, least in (True, 39), (False, 35):
        found = planted_nonlinear.verdicts(seeds, precision, is_convex, oracle)
        verdicts = [verdict for *_, verdict in found]
        assert not {"false", "wrong x", "wrong gradient"} & set(verdicts)
        assert verdicts.count("right") >= least


@pytest.mark.parametrize(("name", "least"), [("ellipsoids-20", 32), ("arm-7", 28)])
@thorough
def test_the_workloads_are_solved_and_a_warm_start_is_short(name, least):
    model, batch, moved = nonlinear_workloads.BATCHES[name](32)
    run, judge = jax.jit(jax.vmap(model.solve)), nonlinear_checks.judge(model)
    found = run(batch)
    solved = np.flatnonzero(found.success)
    assert len(solved) >= least
    assert all(nonlinear_checks.is_a_minimum(judge(found.x[i], take(batch, i))) for i in solved)
    warm = run(batch | {moved: 1.001 * batch[moved]}, init=found)
    assert warm.success[solved].all() and np.median(warm.stats.outer_iterations) <= 3


@thorough
def test_the_judge_refuses_a_maximum_and_a_point_that_is_not_stationary():
    line = np.full(2, np.inf)
    model = nonlinear_workloads.Model(
        lambda x, _: x[0], np.zeros(2), -line, line, lambda x, _: (x @ x - 1)[None]
    )
    judge, points = nonlinear_checks.judge(model), ([-1, 0], [1, 0], [0, 1], [-1.1, 0])
    assert [nonlinear_checks.is_a_minimum(judge(x, None)) for x in points] == [1, 0, 0, 0]


@precisions
@thorough
def test_a_kink_at_the_start_is_ordinary(dtype):
    @jax.jit
    def nearest(v):
        ball = NonlinearConstraint(jnp.linalg.norm, ub=1.0)
        x = spinjax.minimize(lambda x: jnp.sum((x - v) ** 2), 0 * v, constraints=[ball]).x
        return x, x

    for v, x, slopes in (
        ([2, 0], [1, 0], np.diag([0, 0.5])),
        ([0.3, 0.4], [0.3, 0.4], I),
        ([0, 0], [0, 0], I),
    ):
        found = jax.jacrev(nearest, has_aux=True)(np.array(v, dtype))
        assert_close(found, (slopes, np.array(x)), error_of(dtype))


@precisions
@thorough
def test_a_function_may_be_nan_outside_its_domain(dtype):
    """min q'x with Σ log x ≥ 0 has x = (geometric mean of q)/q."""

    @jax.jit
    def solution(q, x0):
        product = NonlinearConstraint(lambda x: jnp.sum(jnp.log(x)), 0.0)
        return spinjax.minimize(lambda x: q @ x, x0, constraints=[product])

    q = np.array([100, 1, 0.01], dtype)
    for x0 in [1, 1, 1], [50, 50, 50], [1e-3, 1e-3, 1e-3], [0, 0, 0], [-1, 2, 3]:
        found = solution(q, np.array(x0, dtype))
        assert found.success
        assert_close(found.x * q, np.ones(3), 10 * error_of(dtype))


@thorough
def test_a_solution_may_lie_at_the_edge_of_a_domain():
    """The slope of √x is infinite at 0, where x₁ ends."""
    budget = NonlinearConstraint(lambda x: jnp.sum(x**1.5), ub=8.0)
    found = spinjax.minimize(lambda x: x[1] - x[0], jnp.ones(2), lb=0.0, constraints=[budget])
    assert found.success
    assert_close(found.x, np.array([4.0, 0]), 1e-8)


@precisions
@thorough
def test_entries_that_an_entropy_drives_below_rounding_stop_near_their_bound(dtype):
    """The least cost at a given entropy is a softmax, whose rate is -1/z."""

    @jax.jit
    def solution(costs):
        entropy = NonlinearConstraint(lambda p: -jnp.sum(p * jnp.log(p)), lb=0.3)
        simplex = {"A": costs**0, "b": 1.0, "lb": 0.0}
        return spinjax.solve_qp(None, costs, **simplex, constraints=[entropy])

    for costs in np.array([[0, 1, 2, 3], [0, 1, 20, 40], [0, 1, 6, 300]], dtype):
        found = solution(costs)
        assert found.success
        assert_close(found.x, jax.nn.softmax(costs / found.z_constraints[0]), error_of(dtype))


@precisions
@thorough
def test_a_sharp_soft_maximum_is_right_in_any_units_of_cost(dtype):
    """Its Jacobian has entries of 1e-25 on the way, and at the end is in proportion to q."""

    @jax.jit
    def solution(q):
        norm = NonlinearConstraint(lambda x: jax.nn.logsumexp(100 * jnp.r_[x, -x]), ub=300.0)
        return spinjax.solve_qp(None, q, constraints=[norm])

    q = np.array([1, -2, 0.5])
    for unit in 1e-8, 1, 1e8:
        found = solution((unit * q).astype(dtype))
        assert found.success
        assert_close(found.x, -np.sign(q) * (3 + np.log(abs(q) / 3.5) / 100), error_of(dtype))


@thorough
def test_the_nearly_dependent_rows_of_a_long_trajectory_are_resolved_in_float32(optimised):
    def swing_up(steps, dtype):
        def defects(v):
            before = jnp.pad(v["state"][:-1], [(1, 0), (0, 0)])
            rates = jnp.stack([v["state"][:, 1], v["torque"] - 5 * jnp.sin(before[:, 0])], 1)
            return v["state"] - before - 5 / steps * rates

        top = np.array([np.pi, 0], dtype)
        rows = [
            NonlinearConstraint(defects, 0, 0),
            NonlinearConstraint(lambda v: v["state"][-1], top, top),
            NonlinearConstraint(lambda v: v["torque"], -3, 3),
        ]
        x0 = {"state": np.zeros((steps, 2), dtype), "torque": np.zeros(steps, dtype)}
        return spinjax.minimize(lambda v: jnp.mean(v["torque"] ** 2), x0, constraints=rows)

    single, double = (swing_up(100, dtype) for dtype in (np.float32, np.float64))
    assert single.success and double.success and single.stats.outer_iterations < 30
    assert_close(single.x, double.x, 1e-3)


@thorough
def test_an_arm_that_is_caught_on_its_obstacle_does_not_cycle(optimised, lenient):
    model, data, _ = nonlinear_workloads.arm(2048)
    counts = np.bincount(jax.jit(jax.vmap(model.solve))(data).status)
    assert counts[Status.MAX_ITER] <= 1 and counts[Status.SOLVED] >= 1990


RNG = np.random.default_rng(0)
V, M, F = 2 * RNG.normal(size=5), RNG.normal(size=(4, 5)), RNG.normal(size=(3, 5))
TERMS = {
    "rows and l1": (
        {"A": np.ones(5), "b": 0.3, "G": F, "h": 0.2, "lb": -0.8, "l1": 0.4},
        lambda x: (0.4 * cp.norm1(x), [cp.sum(x) == 0.3, F @ x <= 0.2, x >= -0.8]),
    ),
    "penalty": (
        {"penalty": spinjax.prox.GroupLasso(1.0, np.array([0, 0, 1, 1, 1]))},
        lambda x: (cp.norm(x[:2]) + cp.norm(x[2:]), []),
    ),
    "second-order": (
        {"cones": [spinjax.cones.SecondOrder(F, np.array([1.33, 0, 0]))]},
        lambda x: (0, [cp.norm(F[1:] @ x) <= F[0] @ x + 1.33]),
    ),
    "exponential": (
        {"cones": [spinjax.cones.Exponential(F * [[1], [0], [1]], np.array([3, 1.0, 0]))]},
        lambda x: (0, [cp.exp(F[0] @ x + 3) <= F[2] @ x]),
    ),
}


@pytest.mark.parametrize("name", TERMS)
@thorough
def test_functions_go_beside_every_other_term(name, lenient):
    terms, in_cvxpy = TERMS[name]

    def reference(v):
        x = cp.Variable(5)
        cost, rules = in_cvxpy(x)
        clarabel(cp.sum_squares(x - v) / 2 + cost, cp.log_sum_exp(M @ x) <= 1.2, *rules)
        return x.value

    def solution(v):
        softmax = NonlinearConstraint(lambda x: jax.nn.logsumexp(M @ x), ub=1.2)
        return spinjax.solve_qp(np.eye(5), -v, constraints=[softmax], **terms)

    found, change = jax.jit(lambda v: jax.jvp(solution, (v,), (M[0],)))(V)
    assert found.success and found.z_constraints[0] > 0.01
    assert all(z.any() for z in found.z_cones)
    assert_close(found.x, reference(V), 2e-5)
    assert_close(change.x, (reference(V + 1e-2 * M[0]) - reference(V - 1e-2 * M[0])) / 2e-2, 3e-3)


@pytest.mark.parametrize("term", ["l1", "penalty"])
@thorough
def test_a_penalty_alone_is_an_objective(term):
    """The point of least norm in a small disc around (3, 0) has the multiplier weight/(2r)."""

    @jax.jit
    def solution(weight, r):
        terms = {"l1": weight, "penalty": spinjax.prox.GroupLasso(weight, np.zeros(2, int))}
        rows = [NonlinearConstraint(lambda x: jnp.sum((x - 3 * I[0]) ** 2), ub=r * r)]
        return spinjax.solve_qp(None, np.zeros(2), constraints=rows, **{term: terms[term]})

    for weight, r in itertools.product([1e-4, 1.0, 1e4], [1e-2, 1.0]):
        found = solution(weight, r)
        assert found.success
        assert_close((found.x, 2 * r * found.z_constraints[0] / weight), ((3 - r) * I[0], 1), 1e-5)


@thorough
def test_linear_rows_beside_a_function_conflict_only_beyond_the_tolerance():
    G = np.array([I[1], -I[1]])
    run = jax.jit(
        lambda gap: solve_eagerly(posed([1, 0], disc(1)), G=G, h=0.6 * G[:, 1] - gap * I[0])
    )
    assert run(1e-3).status == Status.INFEASIBLE and not run(1e-3).z_constraints[0].any()
    assert run(1e-9).success
    assert_close(run(1e-9).x, np.array([-0.8, 0.6]), 1e-8)


@thorough
def test_a_cone_supplies_the_curvature_that_the_objective_lacks():
    """On the unit disc, x₀ - x₁²/4 is least at (-1, 0), though it is concave along the edge."""
    unit_disc = spinjax.cones.SecondOrder(np.eye(3, 2, -1), np.array([1.0, 0, 0]))
    run = jax.jit(lambda P: spinjax.solve_qp(P, I[0], cones=[unit_disc], local=True))
    assert run(np.diag([0, -0.5])).success
    assert_close(run(np.diag([0, -0.5])).x, -I[0], 1e-7)
    assert_close(abs(run(np.diag([0, -2.0])).x), np.array([0.5, 0.75**0.5]), 1e-7)


@thorough
def test_elastic_relaxes_the_functions():
    """With a weight w below 2, the projection of (5, 0) on the unit disc stops at 5/(1 + 2w)."""
    run = jax.jit(lambda data, weight: solve_eagerly(data, elastic=weight))
    for weight, x in (0.5, 2.5), (1.5, 1.25), (100.0, 1.0):
        found = run(posed([-5, 0], disc(1), P=I), weight)
        assert found.success
        expected = x * I[0], min(weight, 2), x * x / 2 - 5 * x + weight * (x * x - 1)
        assert_close((found.x, found.z_constraints[0][0], found.objective), expected, 1e-8)
    apart = run(posed([0, 0], disc(1, (-2, 0)), disc(1, (2, 0)), x0=(1, 1)), 3.0)
    assert apart.success and np.abs(apart.x).max() < 1e-8


@pytest.mark.parametrize("oracle", ["auto", "newton"])
@thorough
def test_a_local_qp_may_be_indefinite(oracle):
    @jax.jit
    def solution(P, q, ub):
        return spinjax.solve_qp(P, q, lb=-1.0, ub=ub, local=True, method=SpinAPG(oracle=oracle))

    P, ones = np.diag([1.0, -1]), np.ones(2)
    assert spinjax.solve_qp(P, ones, lb=-1.0, ub=1.0).status == Status.NONCONVEX
    found = solution(P, np.array([-0.5, 0]), ones)
    assert found.success and found.z_constraints == ()
    assert_close(abs(found.x), np.array([0.5, 1]), 1e-8)
    assert solution(P * [0, 1], -I[0], np.array([np.inf, 1])).status == Status.UNBOUNDED
    assert not solution(P, -I[1], np.array([1, np.inf])).success


@precisions
@thorough
def test_a_local_minimum_of_rosenbrocks_function(dtype):
    def banana(x, a):
        return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    def solution(a):
        return spinjax.minimize(banana, np.array([-1.2, 1], dtype), args=(a,), local=True).x

    found = jax.jit(lambda a: jax.jvp(solution, (a,), (a**0,)))(dtype(1.5))
    assert_close(found, (np.array([1.5, 2.25]), np.array([1.0, 3])), 50 * error_of(dtype))


@thorough
def test_a_system_of_equations_needs_no_objective():
    def equations(x):
        return jnp.stack([x @ x - 5, jnp.exp(x[0] - 1) + x[1] ** 3 - 9])

    rows = [NonlinearConstraint(equations, 0.0, 0.0)]
    found = spinjax.minimize(lambda x: 0.0, jnp.array([2.0, 3.0]), constraints=rows)
    assert found.success
    assert_close(found.x, np.array([1.0, 2]), 1e-8)
