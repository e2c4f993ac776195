import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.workloads import control_workloads
from spinjax import Status, control
from tests.control import problems
from tests.control.problems import linear_data
from tests.helpers import (
    assert_close,
    central_difference,
    inner,
    random_like,
    stack,
    take,
    thorough,
)


def _outputs(plan):
    return {
        k: v
        for k, v in vars(plan).items()
        if k in ("x", "u", "objective", "costates") or k[0] == "z"
    }


def _linear(data):
    return _outputs(problems.linear(data, tol=1e-9))


@thorough
def test_both_modes_match_finite_differences_in_all_data():
    solve = jax.jit(_linear)
    forward = jax.jit(lambda data, direction: jax.jvp(_linear, (data,), (direction,))[1])
    backward = jax.jit(lambda data, weights: jax.vjp(_linear, data)[1](weights)[0])
    for weight in 0.5, 1e3:
        data = linear_data() | {"weight": np.array(weight)}
        direction = random_like(data)
        change = forward(data, direction)
        assert_close(change, central_difference(solve, data, direction), 1e-4)
        weights = random_like(change)
        assert inner(backward(data, weights), direction) == pytest.approx(inner(weights, change))


@thorough
def test_second_derivatives_of_a_nonlinear_problem_match_finite_differences():
    def loss(x0):
        plan = problems.pendulum(x0, tol=1e-9)
        return jnp.sum(jnp.sin(plan.u)) + plan.objective + jnp.sum(plan.costates**2) / 100

    x0, direction, gradient = np.array([0.3, 0.0]), np.array([0.6, 0.8]), jax.jit(jax.grad(loss))
    assert_close(gradient(x0) @ direction, central_difference(jax.jit(loss), x0, direction), 1e-5)
    hessian = jax.jit(jax.hessian(loss))(x0)
    assert_close(hessian @ direction, central_difference(gradient, x0, direction), 1e-4)


@thorough
def test_the_feedback_gain_is_the_same_in_float32_and_in_any_units():
    def gain(x0, change):
        return jax.jacfwd(lambda x0: problems.pendulum(x0, change).u / change["u"])(x0)

    x0 = np.array([0.3, 0.0])
    expected = jax.jit(gain)(x0, problems.UNCHANGED)
    changes = {}, {"x": np.array([1e3, 1e-3]), "u": 1e2, "cost": 1e-4}, {"twice": 3.0, "loose": 1e6}
    with jax.enable_x64(False):
        for change in changes:
            assert_close(jax.jit(gain)(x0, problems.UNCHANGED | change), expected, 1e-2)


@thorough
def test_float32_tells_barely_active_rows_from_barely_idle_ones(optimised, lenient):
    """Along a limit of the car's grip, some of either kind are within 1e-4."""

    def change(x0):
        solve = functools.partial(control_workloads.solve, "car-50")
        return jax.jvp(lambda x0: solve(x0).u, (x0,), (jnp.ones_like(x0),))[1]

    starts, changes = control_workloads.first_states("car-50", 40), jax.jit(jax.vmap(change))
    expected = np.asarray(changes(starts))
    errors = np.abs(np.asarray(changes(starts.astype(np.float32))) - expected).max(axis=(1, 2))
    assert np.sum(errors > 1e-2 * np.abs(expected).max(axis=(1, 2))) <= 1


@thorough
def test_a_failed_member_harms_neither_its_batch_nor_a_shared_gradient(every_batching):
    data = linear_data()
    own = [{"x0": linear_data(seed)["x0"], "goal": data["goal"]} for seed in range(4)]
    own[1]["x0"], own[2]["goal"] = np.full(2, np.nan), np.array(50.0)

    def loss(F, own):
        plans = jax.vmap(lambda own: problems.linear(data | own | {"F": F}))(own)
        return jnp.sum(jnp.where(plans.success[:, None, None], plans.u, 0) ** 2), plans

    gradient, plans = jax.jit(jax.grad(loss, has_aux=True))(data["F"], stack(own))
    assert plans.status.tolist() == [0, Status.INVALID_DATA, Status.LOCALLY_INFEASIBLE, 0]
    assert [bool(found) for found in plans.conflicts()] == [False, False, True, False]
    assert "2 of 4 SOLVED" in repr(plans)
    assert_close(take(plans.shifted(), 3), take(plans, 3).shifted(), 0)

    def expected(F):
        return sum(
            np.sum(problems.linear_by_cvxpy(data | own[i] | {"F": F})[1] ** 2) for i in (0, 3)
        )

    direction = random_like(data["F"])
    assert_close(
        inner(gradient, direction), central_difference(expected, data["F"], direction), 2e-3
    )


def _regulated(x0, weight=1.0, **options):
    def dynamics(x, u, t):
        rate = x["rate"] + 0.1 * (u + jnp.sin(x["angle"]))
        return {"angle": x["angle"] + 0.1 * rate, "rate": rate}

    def cost(x, u, t):
        return weight * x["angle"] ** 2 + 0.1 * x["rate"] ** 2 + 0.1 * u**2

    bounds = {"u_lb": -1.5, "u_ub": 1.5, "x_lb": {"angle": None, "rate": -0.6}}
    return control.solve(dynamics, cost, x0, jnp.zeros(30), **bounds, **options)


@thorough
def test_a_closed_loop_of_a_pytree_is_warm_and_can_be_differentiated():
    x0 = {"angle": jnp.array(1.0), "rate": jnp.array(0.0)}

    def flight(weight):
        def step(carry, _):
            plan = _regulated(carry[0], weight, init=carry[1], tol=1e-8)
            return (take(plan.x, 1), plan.shifted()), plan

        blank = control.Trajectory.blank(jax.eval_shape(_regulated, x0))
        (last, _), plans = jax.lax.scan(step, (x0, blank), length=20)
        return last["angle"], plans

    slope, plans = jax.jit(jax.grad(flight, has_aux=True))(1.0)
    assert plans.success.all() and plans.x["rate"].shape == (20, 31)
    assert 2 * np.mean(np.asarray(plans.iterations[1:])) <= int(plans.iterations[0])
    assert_close(slope, central_difference(jax.jit(lambda w: flight(w)[0]), 1.0, 1.0, 1e-4), 1e-5)


@thorough
def test_a_loop_goes_on_when_its_plan_can_no_longer_be_met(optimised):
    """The plant is heavier than the model, so a plan with saturated inputs ends in a fall."""

    def following(x, u, t, gravity=4.0):
        rate = x[1] + 0.1 * (u - gravity * jnp.sin(x[0]))
        return jnp.stack([x[0] + 0.1 * rate, rate])

    def solve(x0, init=None):
        def cost(x, u, t):
            return (x[0] - np.pi) ** 2 + 0.1 * x[1] ** 2 + 0.1 * u**2

        return control.solve(following, cost, x0, jnp.zeros(50), u_lb=-2.5, u_ub=2.5, init=init)

    def flight(gravity):
        def step(carry, _):
            plan = solve(*carry)
            return (following(carry[0], plan.u[0], 0, gravity), plan.shifted()), plan

        blank = control.Trajectory.blank(jax.eval_shape(solve, np.zeros(2)))
        return jax.lax.scan(step, (jnp.zeros(2), blank), length=60)[1]

    plans = jax.jit(jax.vmap(flight))(np.linspace(4, 4.8, 10))
    assert plans.success.all() and np.mean(np.asarray(plans.iterations)) < 10


@thorough
@pytest.mark.parametrize("kind", ["Auto", "Explicit", "Manual"])
def test_a_batch_is_split_over_a_mesh(kind):
    def total(weight, angles):
        plans = jax.vmap(lambda a: _regulated({"angle": a, "rate": 0 * a}, weight))(angles)
        return plans.u[:, 5]

    def with_gradient(function, angles):
        return jax.jit(jax.value_and_grad(lambda w, a: jnp.sum(function(w, a) ** 2)))(1.0, angles)

    angles, spec = np.linspace(0.1, 0.8, 8), jax.P("batch")
    expected = with_gradient(total, angles)
    axis = getattr(jax.sharding.AxisType, kind.replace("Manual", "Auto"))
    mesh = jax.make_mesh((4,), ("batch",), (axis,))
    if kind == "Manual":
        total = jax.shard_map(total, mesh=mesh, in_specs=(jax.P(), spec), out_specs=spec)
    found = with_gradient(total, jax.device_put(angles, jax.NamedSharding(mesh, spec)))
    assert_close(found, expected, 1e-7)


@thorough
def test_history_and_progress_have_an_entry_for_each_iteration(capsys):
    plan = _regulated({"angle": 1.0, "rate": 0.0}, history=True, progress=True)
    jax.effects_barrier()
    count, objectives = int(plan.iterations), np.asarray(plan.history.objective)
    assert np.isfinite(objectives).sum() == count and objectives[count - 1] == plan.objective
    assert capsys.readouterr().out.splitlines()[-1].split()[:2] == ["iteration", str(count)]


@thorough
def test_nodes_that_all_but_touch_a_floor_are_not_held_on_it(optimised):
    starts, signs = problems.in_the_air(16), np.sin(np.arange(80)).reshape(40, 2)

    def total(x0, tol):
        return jnp.sum(signs * problems.landed(x0, tol).u)

    both, step = jax.jit(jax.vmap(jax.value_and_grad(total), (0, None))), 2e-5 * np.eye(6)[1]
    differences = (both(starts + step, 1e-8)[0] - both(starts - step, 1e-8)[0]) / 4e-5
    errors = np.abs(both(starts, 1e-6)[1][:, 1] - differences) / np.median(np.abs(differences))
    assert np.quantile(errors, 0.75) < 2e-3
