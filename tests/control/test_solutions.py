import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import spinjax
from benchmarks.workloads import control_workloads
from spinjax import NonlinearConstraint, Status, control
from tests.control import problems
from tests.control.problems import N, linear_data, linear_under_jit
from tests.helpers import assert_close, first_by_default, thorough


@pytest.mark.parametrize("weight", [np.inf, 0.0, 0.5, 1e6])
def test_linear_dynamics_with_every_kind_of_row_give_clarabels_answer(weight):
    for seed in range(3):
        data = linear_data(seed) | {"weight": np.array(weight)}
        plan, expected = linear_under_jit(data), problems.linear_by_cvxpy(data)
        assert plan.success
        assert_close((plan.x, plan.u, plan.objective), expected, 2e-5)


def test_the_multipliers_make_the_documented_lagrangian_stationary():
    data = linear_data()
    plan = jax.device_get(linear_under_jit(data))
    (mixed,), (wall,), (goal,) = (getattr(plan, f"z_{name}") for name in control_workloads.LISTS)
    assert (mixed.shape, wall.shape, goal.shape) == ((N,), (N,), (1,))
    assert min(np.abs(z).max() for z in (plan.z_u, plan.z_x, mixed, wall, goal)) > 1e-3
    in_u = 2 * data["r"] * plan.u + plan.costates @ data["B"] + plan.z_u + mixed[:, None]
    later = 2 * (plan.x[1:-1] - data["reference"][1:]) + plan.costates[1:] @ data["F"]
    last = 2 * plan.x[-1] + np.r_[goal, 0]
    in_x = np.vstack([later, last]) + plan.z_x + np.outer(wall, [1, 0.5]) - plan.costates
    assert np.abs(np.r_[in_u, in_x]).max() <= plan.dual_residual + 1e-12 <= 1e-6


def test_failures_have_their_statuses_and_say_what_helps():
    data = linear_data()
    far = linear_under_jit(data | {"goal": np.array(50.0)})
    assert far.status == Status.LOCALLY_INFEASIBLE and far.iterations < 60
    assert far.objective == np.inf and np.all(np.abs(far.u) <= data["u_ub"][None])
    assert far.conflicts()["final_constraints"].tolist() == [0] and "u_ub" in far.conflicts()
    with pytest.raises(spinjax.SolveError, match=r"longer horizon[\s\S]*final_constraints\[0\]"):
        far.raise_on_failure()

    crossed = linear_under_jit(data | {"u_ub": -data["u_ub"]})
    assert crossed.status == Status.INFEASIBLE and "interval is empty" in repr(crossed)
    assert np.isnan(crossed.u).all()
    for name in data:
        broken = linear_under_jit(data | {name: np.nan * data[name]})
        assert broken.status == Status.INVALID_DATA, name
    assert linear_under_jit(data | {"weight": np.array(-1.0)}).status == Status.INVALID_DATA


@thorough
def test_without_rows_it_is_the_riccati_solution_and_its_gain():
    data, R, P, gains = linear_data(), 0.1 * np.eye(2), np.eye(2), []
    F, B = data["F"], data["B"]
    for _ in range(N):
        gains.append(-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ F))
        P = np.eye(2) + F.T @ P @ (F + B @ gains[-1])

    def solve(x0):
        functions = lambda x, u, t: F @ x + B @ u, lambda x, u, t: x @ x + u @ R @ u
        return control.solve(*functions, x0, jnp.zeros((N, 2)), final_cost=lambda x: x @ x)

    plan = solve(data["x0"])
    assert plan.success and plan.iterations == 1
    assert_close(
        (plan.u[0], plan.objective), (gains[-1] @ plan.x[0], plan.x[0] @ P @ plan.x[0]), 1e-9
    )
    assert_close(jax.jacfwd(lambda x0: solve(x0).u[0])(data["x0"]), gains[-1], 1e-9)
    assert_close(jax.hessian(lambda x0: solve(x0).objective)(data["x0"]), 2 * P, 1e-9)
    assert solve(np.zeros(2)).success


def _changes(precision):
    random, far = np.random.default_rng(0), 1e9 if precision == "float64" else 1e3
    yield from ({"loose": bound} for bound in (1e2, 1e6, 1e18, 1e20))
    yield from ({"twice": 3.0}, {"origin": np.array([far, -far])})
    for _ in range(8):
        x, rest = 10 ** random.uniform(-4, 4, 2), 10 ** random.uniform(-5, 5, 3)
        yield {"x": x, **dict(zip(("u", "cost", "row"), rest.tolist(), strict=True))}


@pytest.mark.parametrize("precision", first_by_default("float32", "float64"))
def test_units_origin_and_idle_rows_do_not_change_the_answer(precision):
    with jax.enable_x64(precision == "float64"):
        solve, x0 = jax.jit(problems.pendulum), jnp.array([0.3, 0.0])
        first, tolerance = solve(x0, problems.UNCHANGED), 2e-5 if precision == "float64" else 5e-3
        assert first.success and np.abs(first.z_state_constraints[0]).max() > 1e-2
        for change in _changes(precision):
            change = problems.UNCHANGED | change
            plan = solve(x0, change)
            assert plan.success, change
            assert_close(np.asarray(plan.u) / change["u"], first.u, tolerance)
            out_of_reach = solve(x0, change | {"torque": 0.3})
            assert out_of_reach.status == Status.LOCALLY_INFEASIBLE, change
            assert out_of_reach.iterations < 100


@thorough
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_no_start_changes_the_answer_and_a_good_one_saves_iterations(precision):
    with jax.enable_x64(precision == "float64"):
        data, solve = linear_data(), jax.jit(lambda data, init: problems.linear(data, init=init))
        blank = control.Trajectory.blank(jax.eval_shape(problems.linear, data))
        cold, (_, u, _) = solve(data, blank), problems.linear_by_cvxpy(data)
        assert not blank.success and "blank" in repr(blank)
        assert 2 * solve(data, cold).iterations <= cold.iterations
        other = solve(linear_data(1) | {"r": np.array(1e4)}, blank)
        huge = replace(other, x=1e4 * other.x, costates=1e6 * other.costates)
        failed = solve(data | {"goal": np.array(50.0)}, blank)
        for init in blank, other, huge, failed, replace(cold, x=np.nan * cold.x):
            plan = solve(data, init)
            assert plan.success
            assert_close(plan.u, u, 2e-5 if precision == "float64" else 3e-3)


@thorough
def test_single_iterations_stay_within_the_bounds_and_add_up_to_a_solution():
    x0 = jnp.array([0.3, 0.0])
    step = jax.jit(lambda init: problems.pendulum(x0, init=init, max_iter=1))
    plan = control.Trajectory.blank(jax.eval_shape(step, None))
    for count in range(150):
        plan = step(plan)
        assert np.all(np.abs(plan.u) <= 3) and plan.iterations <= 1
        assert count or plan.status == Status.MAX_ITER
    assert plan.success


@thorough
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_conflict_in_the_first_stage_is_found_before_the_rest_has_settled(precision):
    with jax.enable_x64(precision == "float64"):
        starts = jnp.stack([jnp.linspace(-1, 1, 12), jnp.linspace(4.2, 6, 12)], axis=1)
        plans = jax.jit(jax.vmap(lambda x0: problems.pendulum(x0, final_constraints=())))(starts)
        assert np.all(plans.status == Status.LOCALLY_INFEASIBLE) and plans.iterations.max() < 100
        assert all(found["state_constraints"].tolist() == [0] for found in plans.conflicts())


@thorough
def test_a_maximum_and_a_path_through_an_obstacles_centre_are_left():
    hill = control.solve(
        lambda x, u, t: x + u, lambda x, u, t: u @ u + jnp.cos(x[0]), [0.0], jnp.zeros((10, 1))
    )
    assert hill.success and abs(hill.x[-1, 0]) > 3
    around = control.solve(
        lambda x, u, t: x + u,
        lambda x, u, t: u @ u,
        [-2.0, 0.0],
        jnp.zeros((20, 2)),
        x=jnp.linspace(jnp.array([-2.0, 0]), jnp.array([2.0, 0]), 21),
        state_constraints=[NonlinearConstraint(lambda x, t: x @ x, lb=1.0)],
        final_constraints=[NonlinearConstraint(lambda x: x, [2, 0], [2, 0])],
    )
    shortest = 2 * np.sqrt(3) + np.pi / 3
    assert around.success and around.objective == pytest.approx(shortest**2 / 20, rel=5e-3)


@thorough
def test_a_unicycle_at_rest_finds_its_way_sideways():
    """There the violation is stationary, but has no minimum."""
    plan = control.solve(
        lambda x, u, t: x + 0.1 * jnp.stack([u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[1]]),
        lambda x, u, t: u @ u,
        [0.0, 0.5, 0.0],
        jnp.zeros((30, 2)),
        final_constraints=[NonlinearConstraint(lambda x: x, 0.0, 0.0)],
    )
    assert plan.success and np.abs(plan.x[-1]).max() < 1e-6


@thorough
def test_functions_may_have_a_domain_a_kink_at_rest_and_a_library_call():
    mass = np.array([[2.0, 0.3], [0.3, 1.0]])

    def dynamics(v, u, t):
        return v + 0.3 * jnp.linalg.solve(mass, u - jnp.linalg.norm(v) * v)

    def cost(v, u, t):
        return u @ u - 3 * jnp.log(0.2 - v[0]) + (v[1] - 1) ** 2 - 20 * v[0]

    def total(u):
        v, value = np.zeros(2), 0
        for t, push in enumerate(u.reshape(5, 2)):
            v, value = dynamics(v, push, t), value + cost(v, push, t)
        return jnp.nan_to_num(value, nan=1e9)

    plan = control.solve(dynamics, cost, jnp.zeros(2), jnp.zeros((5, 2)))
    expected = scipy.optimize.minimize(
        jax.jit(total),
        np.zeros(10),
        method="Nelder-Mead",
        tol=1e-12,
        options={"adaptive": True, "maxfev": 20_000},
    )
    assert plan.success and plan.objective == pytest.approx(expected.fun, abs=1e-7)


@thorough
def test_a_guess_at_the_edge_of_a_domain_gives_the_answer_of_one_inside():
    def fill(guess):
        return control.solve(
            lambda x, u, t: x + 0.1 * (u - jnp.sqrt(x)),
            lambda x, u, t: (x - 1) ** 2 + u * jnp.log(u),
            0.0,
            jnp.full(9, guess),
            x=jnp.full(10, guess),
            u_lb=0,
            x_lb=0,
        )

    plans = jax.vmap(fill)(jnp.array([0.0, -1.0, 0.5]))
    assert plans.success.all()
    assert_close(plans.u, np.tile(plans.u[2], (3, 1)), 1e-6)


@thorough
@pytest.mark.parametrize("weight", [1e2, 1e4, 1e6])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_heavy_weights_on_violated_rows_are_paid_in_full(weight, precision):
    for seed in range(6):
        start = {"x0": np.array([1, -1.6 - 0.1 * seed]), "wall": np.array(-9.0)}
        data = linear_data(seed) | start | {"weight": np.array(weight)}
        with jax.enable_x64(precision == "float64"):
            plan = jax.device_get(linear_under_jit(data))
        assert plan.success and plan.z_x[0, 1] == pytest.approx(-weight, rel=1e-4)
        assert_close(plan.u, problems.linear_by_cvxpy(data)[1], 2e-3)


@thorough
def test_equality_rows_fixed_inputs_and_a_single_stage():
    plan = control.solve(
        lambda x, u, t: x + u[:1],
        lambda x, u, t: u @ u,
        [0.0],
        jnp.zeros((1, 3)),
        u_lb=[None, None, 2.0],
        u_ub=[None, None, 2.0],
        constraints=[NonlinearConstraint(lambda x, u, t: [u[0] * u[1]] * 2, 4.0, 4.0)],
        x_lb=0.0,
    )
    assert plan.success and plan.u[0, 2] == 2
    assert_close(plan.u, np.full((1, 3), 2.0), 1e-6)


@thorough
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    "name, by_ipopt",
    [("rocket-100", -1.012837), ("catalyst-100", -0.0480556), ("chain-100", 5.068505)],
)
def test_classical_problems_reach_ipopts_value(name, by_ipopt, precision):
    with jax.enable_x64(precision == "float64"):
        plan = control_workloads.solve(
            name, jnp.asarray(control_workloads.first_states(name, 1)[0])
        )
        assert plan.success
        assert plan.objective == pytest.approx(
            by_ipopt, abs=1e-6 if precision == "float64" else 2e-4
        )


@thorough
@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(
    "name, by_ipopt",
    [
        ("steering-100", [0.5568017, 0.5546935, 0.5656767, 0.5767326]),
        ("epidemic-100", [21.965608, 22.062914, 21.720787, 21.583934]),
        ("landing-40", [-1676.9343, -1673.7042, -1676.0373, -1675.1667]),
    ],
)
def test_idle_inputs_unstable_guesses_and_rows_without_an_interior(name, by_ipopt, precision):
    with jax.enable_x64(precision == "float64"):
        solve = jax.jit(jax.vmap(lambda x0: control_workloads.solve(name, x0)))
        plans = jax.device_get(solve(jnp.asarray(control_workloads.first_states(name, 4))))
    assert plans.success.all()
    assert plans.objective == pytest.approx(by_ipopt, rel=1e-6 if precision == "float64" else 1e-3)


@thorough
def test_a_cost_that_is_summed_in_a_state_is_not_lowered_by_breaking_the_dynamics():
    given = control_workloads.arguments("chain-100", jnp.array([1.0, 0, 0]))
    solve = jax.jit(jax.vmap(lambda slope: control.solve(**given | {"u": slope * given["u"]})))
    plans = jax.device_get(solve(jnp.linspace(0, 2, 24)))
    assert plans.success.all() and np.median(plans.iterations) < 50
    assert_close(plans.objective, np.full(24, 5.068505), 1e-6)


@thorough
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_steady_solutions_and_linear_costs_are_right_from_any_guess(precision):
    """Neither has a motion or a curvature from which to take its units."""

    @jax.jit
    def solve(x0, guess, slope, curvature, loose):
        return control.solve(
            lambda x, u, t: 0.5 * x + u,
            lambda x, u, t: slope * u + curvature * u**2,
            x0,
            jnp.full(20, guess),
            x_lb=2.0,
            u_lb=-loose,
            u_ub=loose,
        )

    costs = (1.0, 0.0), (1.0, 1e-12), (0.0, 1.0), (1e-6, 0.0), (1e6, 1e6)
    with jax.enable_x64(precision == "float64"):
        for case in itertools.product((2.0, 0.0), (0.0, 1.0, 100.0), costs, (5.0, 1e15, np.inf)):
            x0, guess, (slope, curvature), loose = case
            plan = solve(x0, guess, slope, curvature, loose)
            assert plan.success, case
            assert np.abs(plan.x[1:] - 2).max() < (1e-6 if precision == "float64" else 2e-3), case


@thorough
def test_many_states_go_through_matrix_products():
    random = np.random.default_rng(0)
    F, B, x0 = (
        0.9 * np.linalg.qr(random.normal(size=(40, 40)))[0],
        random.normal(size=(40, 10)),
        np.ones(40),
    )
    plan = control.solve(
        lambda x, u, t: F @ x + B @ u,
        lambda x, u, t: u @ u,
        x0,
        np.zeros((2, 10)),
        final_cost=lambda x: x @ x,
    )
    reach = np.c_[F @ B, B]
    expected = -np.linalg.solve(np.eye(20) + reach.T @ reach, reach.T @ F @ F @ x0)
    assert_close(plan.u.ravel(), expected, 1e-8)


@thorough
def test_a_goal_on_a_bound_is_neither_a_conflict_nor_a_stall(optimised):
    plans = jax.device_get(jax.jit(jax.vmap(problems.landed))(problems.in_the_air(200)))
    assert plans.success.all() and plans.iterations.max() < 50
    assert plans.x[:, :, 1].min() > -1e-6 and np.abs(plans.x[:, -1]).max() < 1e-6


@thorough
def test_restoration_does_not_begin_again_and_again_at_one_point(optimised):
    solve = jax.jit(jax.vmap(lambda x0: control_workloads.solve("landing-40", x0)))
    assert solve(control_workloads.first_states("landing-40", 200)).success.sum() >= 198


@thorough
def test_limits_on_norms_are_met_in_float32_in_any_of_their_units(float32, optimised):
    """From rest, where neither limit has a gradient. Full thrust reaches full speed at a node."""

    def steered(start, unit):
        def limit(vector):
            return unit * (vector @ vector)

        return control.solve(
            lambda x, u, t: x + 0.1 * jnp.concatenate([x[2:] + 0.05 * u, u]),
            lambda x, u, t: x[:2] @ x[:2] + 0.01 * u @ u,
            jnp.pad(start, (0, 2)),
            jnp.zeros((50, 2)),
            constraints=[NonlinearConstraint(lambda x, u, t: limit(u), ub=unit)],
            state_constraints=[NonlinearConstraint(lambda x, t: limit(x[2:]), ub=unit)],
        )

    # The problem is the same in every direction, so the optimum is that of a line, which is a QP.
    angles, units = np.linspace(0.1, 1.4, 25), np.logspace(-8, 8, 25)
    starts = 3 * np.c_[np.cos(angles), np.sin(angles)]
    plans = jax.device_get(jax.jit(jax.vmap(steered))(starts, units))
    assert plans.success.all() and np.median(plans.iterations) < 35

    speeds = 0.1 * np.tri(50)
    places = 0.1 * np.tri(50, k=-1) @ (speeds - 0.05 * np.eye(50))
    line = scipy.optimize.minimize(
        lambda u: np.sum((3 + places @ u) ** 2) + 0.01 * u @ u,
        np.zeros(50),
        method="SLSQP",
        bounds=[(-1, 1)] * 50,
        constraints=scipy.optimize.LinearConstraint(speeds, -1, 1),
        tol=1e-10,
    )
    assert plans.objective == pytest.approx(np.full(25, line.fun), rel=1e-4)


@thorough
def test_the_unit_of_an_input_that_bears_no_cost_at_the_guess_changes_nothing(optimised):
    given = control_workloads.arguments(
        "landing-40", control_workloads.first_states("landing-40", 1)[0]
    )
    (thrust,) = given["constraints"]

    def first_step(unit):
        changed = {
            "dynamics": lambda x, u, t: given["dynamics"](x, u * unit, t),
            "constraints": [replace(thrust, fun=lambda x, u, t: thrust.fun(x, u * unit, t))],
        }
        return control.solve(**given | changed, max_iter=1).x

    usual, other = jax.jit(jax.vmap(first_step))(np.array([[1, 1, 1], [1e4, 1e-3, 1]]))
    assert np.abs(usual - given["x0"][None]).max() > 100
    np.testing.assert_allclose(other[:, [2, 5, 6]], usual[:, [2, 5, 6]], rtol=1e-3)
