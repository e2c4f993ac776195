import pickle

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import spinjax
from benchmarks import statuses
from benchmarks.checks import conic_checks
from benchmarks.workloads import conic_workloads
from spinjax import SpinAPG, Status, cones
from tests.cones.problems import every_cone
from tests.helpers import assert_close, solve_eagerly, take, thorough


def in_a_disc(radius=1.0, n=3):
    return cones.SecondOrder(np.eye(n + 1, n, -1), radius * np.eye(n + 1)[0])


@pytest.mark.parametrize("seed", range(3))
def test_a_solution_and_its_multipliers_are_exact(seed):
    problem, x, multipliers = every_cone(seed)
    sol = solve_eagerly(problem)
    assert sol.status == Status.SOLVED
    assert_close((sol.x, (sol.y, sol.z, sol.z_cones)), (x, multipliers), 1e-9)
    assert max(conic_checks.residuals(problem, sol)) < 1e-9


def test_a_solution_with_cones_is_stored_whole():
    sol = solve_eagerly(every_cone()[0])
    blank = jax.tree.map(np.zeros_like, sol)
    assert_close(pickle.loads(pickle.dumps(sol)), sol, 0)
    assert_close(flax.serialization.from_bytes(blank, flax.serialization.to_bytes(sol)), sol, 0)


def test_without_cones_a_solution_has_no_further_field():
    sol = spinjax.solve_qp(None, [1.0, -1.0], lb=-2.0, ub=3.0, cones=[])
    assert sol.z_cones == () and "z_cones" not in vars(sol)
    assert_close(sol.x, np.array([-2.0, 3.0]), 1e-12)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@thorough
def test_planted_outcomes_are_found_and_none_is_false(precision):
    verdicts = [verdict for *_, verdict in statuses.conic_verdicts(range(60), precision)]
    assert set(verdicts) <= {"right", statuses.FINITE, "MAX_ITER"}
    assert verdicts.count("MAX_ITER") <= 3


@thorough
def test_a_warm_start_needs_no_path_and_a_forged_one_is_not_believed():
    problem = take(conic_workloads.contact(1), 0)
    cold = solve_eagerly(problem)
    moved = {**problem, "q": 1.01 * problem["q"]}
    warm = solve_eagerly(moved, init=cold, history=5)
    assert warm.success and warm.stats.start_iterations == 0 and warm.history.kkt[0] < 1e-9
    assert_close(warm.x, solve_eagerly(moved).x, 1e-9)
    # The minimiser without the cones meets every condition but theirs.
    free = solve_eagerly(problem, cones=None)
    forged = spinjax.Solution(
        **{**vars(cold), "x": free.x, "y": free.y, "z_cones": (0 * cold.z_cones[0],)}
    )
    assert_close(solve_eagerly(problem, init=forged, history=5).x, cold.x, 1e-9)


@thorough
def test_softmax_has_its_closed_form_in_float32():
    problem = take(conic_workloads.softmax(1), 0)
    problem["h"], weights = np.ones(20), np.exp(-problem["q"][:20])
    sol = solve_eagerly(jax.tree.map(np.float32, problem))
    assert sol.success and sol.z_cones[0].dtype == np.float32
    assert_close(sol.x[:20], weights / weights.sum(), 1e-5)


def test_a_list_of_second_order_cones_of_any_form_shares_one_block():
    target = jnp.array([3.0, 4.0, -2.0, 9.0, 1.0])
    given = [
        cones.SecondOrder(lambda x: jnp.append(1.0, x[:2])),
        cones.SecondOrder([[0, 0, 1, 0, 0]], [0.0]),
        cones.SecondOrder(lambda x: jnp.stack([0 * x[3:], x[3:]], 1), np.array([[2.0, 0]] * 2)),
        cones.Exponential(np.zeros((0, 3, 5)), np.zeros((0, 3))),
    ]
    sol, change = jax.jvp(
        lambda q: spinjax.solve_qp(np.eye(5), q, cones=given), (-target,), (-np.eye(5)[0],)
    )
    assert_close(change.x, np.array([0.128, -0.096, 0, 0, 0]), 1e-9)
    assert_close(sol.x, np.array([0.6, 0.8, 0, 2, 1]), 1e-10)
    expected = [4, -2.4, -3.2], [2], [[7, -7], [0, 0]], np.zeros((0, 3))
    assert [z.shape for z in sol.z_cones] == list(map(np.shape, expected))
    assert_close(sol.z_cones, tuple(map(np.array, expected)), 1e-10)


@thorough
def test_an_optimum_that_is_not_attained_has_no_certificate():
    def solve(q, F, g):
        return spinjax.solve_qp(None, np.array(q, float), cones=[cones.Semidefinite(F, g)])

    F, off = np.zeros((2, 2, 2)), 1 - np.eye(2)
    F[0, 0, 0] = F[1, 1, 1] = 1
    # The infimum of x₀ with x₀·x₁ ≥ 1.
    sol = solve([1, 0], F, off)
    assert sol.status == Status.MAX_ITER or (sol.success and abs(sol.objective) < 1e-5)
    # [[x₀, x₁], [x₁, 0]] allows only x₁ = 0, but almost has a ray.
    F[..., 1] = off
    sol = solve([0, 1], F, 0 * off)
    assert sol.status == Status.MAX_ITER or (sol.success and abs(sol.objective) < 1e-3)
    assert solve([-1, 0], F, 0 * off).status == Status.UNBOUNDED
    assert solve([1, 0], F, -np.eye(2)).status == Status.INFEASIBLE


@thorough
def test_minimize_takes_cones_beside_l1_and_bounds():
    centre = np.array([4.0, -5.0, 0.5])

    def solve(radius):
        def loss(x):
            return jnp.sum(jnp.cosh(x - centre))

        disc = cones.SecondOrder(lambda x: jnp.append(radius, x))
        return spinjax.minimize(loss, np.zeros(3), l1=1.0, lb=-0.5, cones=[disc])

    sol, change = jax.jvp(solve, (1.0,), (1.0,))
    assert_close(sol.x, np.array([0.75**0.5, -0.5, 0]), 1e-9)
    assert_close(change.x, np.array([0.75**-0.5, 0, 0]), 1e-8)


@thorough
@pytest.mark.parametrize(
    "options",
    [
        {"penalty": spinjax.prox.ElasticNet(0.0, 1.0)},
        {"method": SpinAPG(metric="diagonal")},
        {"method": SpinAPG(linear_solver="ldl", cold_start=False)},
    ],
    ids=["penalty", "diagonal", "ldl"],
)
def test_the_other_oracles_take_cones(options):
    v = np.array([2.0, -4.0, 4.0])

    def nearest(v):
        return spinjax.project(v, cones=[in_a_disc()], tol=1e-9, **options)

    x, change = jax.jvp(nearest, (v,), (np.array([2.0, 1.0, 0.0]),))
    assert_close((x, change), (v / 6, np.array([2.0, 1.0, 0.0]) / 6), 1e-7)


@thorough
def test_constrain_keeps_parameters_in_a_cone(lenient):
    optimiser = optax.chain(optax.sgd(1.0), spinjax.constrain(cones=[in_a_disc()]))

    def step(carry, _):
        params, state = carry
        updates, state = optimiser.update(params - jnp.array([2.0, -4.0, 4.0]), state, params)
        return (optax.apply_updates(params, updates), state), None

    start = jnp.zeros(3)
    (params, state), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=2)
    assert_close(params, np.array([1, -2, 2]) / 3, 1e-10)
    assert_close(state[1].solution.z_cones[0][0], 5.0, 1e-9)
    assert state[1].solution.stats.start_iterations == 0
