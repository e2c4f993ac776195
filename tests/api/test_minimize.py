import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spinjax
from benchmarks import workloads
from spinjax import SpinAPG, Status
from spinjax._src.tracing.closure import close
from tests.helpers import assert_close, central_difference, clarabel, inner, random_like, thorough


def logistic_loss(w, X, y):
    return jnp.sum(jax.nn.softplus(-y * (X @ w)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": SpinAPG(metric="diagonal")},
        {"method": SpinAPG(metric="diagonal"), "lipschitz": 100.0},
    ],
    ids=["dense", "diagonal", "lipschitz"],
)
@thorough
def test_constrained_logistic_regression_agrees_with_clarabel(options):
    for seed in range(3):
        X, y, G, h = workloads.logistic(20, seed).values()
        w = cp.Variable(20)
        best = clarabel(cp.sum(cp.logistic(-cp.multiply(y, X @ w))) + cp.norm1(w), G @ w <= h)
        solution = spinjax.minimize(
            logistic_loss, np.zeros(20), args=(X, y), G=G, h=h, l1=1.0, **options
        )
        assert solution.success
        assert_close((solution.x, solution.objective), (w.value, best), 1e-5)


@thorough
def test_derivatives_reach_args_closures_constraints_and_weights():
    data = {**workloads.logistic(5), "l1": np.float64(0.5), "ridge": np.float64(0.3)}

    def loss(data):
        def fun(params, X):
            w = jnp.concatenate([params["head"], params["tail"].ravel()])
            return logistic_loss(w, X, data["y"]) + data["ridge"] * jnp.sum(w**4)

        x0 = {"head": jnp.zeros(1), "tail": jnp.zeros((2, 2))}
        solution = spinjax.minimize(
            fun, x0, args=(data["X"],), G=data["G"], h=data["h"], l1=data["l1"], tol=1e-11
        )
        assert solution.x["tail"].shape == (2, 2)
        return jnp.sum(jnp.sin(solution.x["tail"])) + solution.objective + jnp.sum(solution.z**2)

    run = jax.jit(lambda data, d: jax.jvp(jax.value_and_grad(loss), (data,), (d,)))
    for name in data:
        direction = {**jax.tree.map(np.zeros_like, data), name: random_like(data[name])}
        (_, gradient), (_, second) = run(data, direction)
        slope, bend = central_difference(lambda data, d=direction: run(data, d)[0], data, direction)
        assert abs(slope) > 1e-4
        assert_close((inner(gradient, direction), second), (slope, bend), 1e-5)


def entropy_with_cost(x, cost):
    return jnp.sum(x * (cost + jnp.log(x)))


@pytest.mark.parametrize("metric", ["dense", "diagonal"])
@thorough
def test_iterates_recover_from_leaving_the_domain(metric):
    options = {"A": np.ones(6), "b": 1.0, "lb": 0.0, "method": SpinAPG(metric=metric)}
    for spread, x0 in (1, 0.2), (5, 3.0), (3, 0.0), (2, -1.0):
        cost = spread * random_like(np.zeros(6), spread)
        solution = spinjax.minimize(entropy_with_cost, np.full(6, x0), args=(cost,), **options)
        assert solution.success
        np.testing.assert_allclose(solution.x, jax.nn.softmax(-cost), rtol=1e-4)


def test_a_failed_member_spoils_neither_its_batch_nor_a_shared_gradient():
    def total(weight, costs, sums):
        def member(cost, b):
            return spinjax.minimize(
                lambda x: entropy_with_cost(x, weight * cost), np.ones(3), A=np.ones(3), b=b, lb=0.0
            )

        solution = jax.vmap(member)(costs, sums)
        return jnp.sum(solution.x[:, 0]), solution.status

    costs = np.array([[0.0, 1, 2], [np.nan, 1, 2], [0, 1, 2]])
    slope, status = jax.jit(jax.grad(total, has_aux=True))(1.0, costs, np.array([1.0, 1, -1]))
    assert status.tolist() == [Status.SOLVED, Status.INVALID_DATA, Status.INFEASIBLE]
    assert_close(slope, jax.grad(lambda w: jax.nn.softmax(-w * costs[0])[0])(1.0), 1e-6)


@thorough
def test_statuses_are_honest_on_functions_without_a_minimum():
    functions = {
        Status.UNBOUNDED: lambda x: x[0] ** 2 - x[1],
        Status.NONCONVEX: lambda x: x[0] ** 2 - x[1] ** 2,
        Status.MAX_ITER: lambda x: x[0] ** 2 - jnp.log(x[1]),
        Status.INVALID_DATA: lambda x: jnp.log(-1 - x @ x),
        Status.SOLVED: lambda x: jnp.sqrt(1 + (x[0] - 50) ** 2) + jnp.exp(30 * x[1]) - x[1],
    }
    for index, status in enumerate(functions):
        solution = spinjax.minimize(
            lambda x, i: jax.lax.switch(i, list(functions.values()), x),
            np.ones(2),
            args=(jnp.array(index),),
            max_iter=100,
        )
        assert Status(int(solution.status)) == status
    assert_close(solution.x, np.array([50, -np.log(30) / 30]), 1e-7)


@thorough
def test_changed_closures_are_seen_and_warm_starts_help():
    target = np.zeros(2)

    def fun(x):
        return jnp.sum(jnp.cosh(x - target))

    first = spinjax.minimize(fun, [5.0, 5.0], ub=1.0)
    target = np.array([0.5, 2.0])
    second = spinjax.minimize(fun, [5.0, 5.0], ub=1.0)
    assert_close((first.x, second.x), (np.zeros(2), np.array([0.5, 1])), 1e-6)
    warm = spinjax.minimize(fun, [5.0, 5.0], ub=1.0, init=second)
    assert warm.success and warm.stats.outer_iterations == 1 < second.stats.outer_iterations


@thorough
def test_a_warm_start_outside_the_domain_gives_way_to_x0():
    def solve(b, init):
        return spinjax.minimize(lambda x: -10 * x - jnp.log(b - x), 0.0, init=init)

    wider = solve(2.0, jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, 2.0, None)))
    assert_close((wider.x, solve(1.0, wider).x), (1.9, 0.9), 1e-7)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
@thorough
def test_a_custom_rule_that_closes_over_new_values_is_seen(kind):
    def nearest(centre):
        def square(x):
            return jnp.sum(x**2) - 2 * x @ centre

        if kind == "jvp":
            fun = jax.custom_jvp(square)
            fun.defjvp(lambda xs, ts: (fun(*xs), 2 * (xs[0] - centre) @ ts[0]))
        else:
            fun = jax.custom_vjp(square)
            fun.defvjp(lambda x: (fun(x), x), lambda x, g: (2 * g * (x - centre),))
        return spinjax.minimize(fun, np.zeros(2)).x

    centres = np.array([[1.0, 2], [5, 7]])
    assert_close([nearest(centre) for centre in centres], list(centres), 1e-9)
    assert_close(jax.jit(jax.vmap(nearest))(centres), centres, 1e-9)
    text = jax.jit(nearest).trace(centres[0]).lower(lowering_platforms=("cuda",)).as_text()
    assert "dot_general" in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


def test_a_rule_that_only_second_derivatives_reach_is_seen():
    def program(scale):
        grow = jax.custom_jvp(jnp.exp)
        grow.defjvp(lambda xs, ts: (grow(*xs), scale * grow(*xs) * ts[0]))
        return close(lambda x: grow(x), jax.ShapeDtypeStruct((2,), float))[0].program

    assert program(np.ones(2)) == program(np.ones(2)) != program(np.full(2, 2.0))


def through_the_host(value, slope, bend):
    def called(function, *xs):
        return jax.pure_callback(function, xs[0], *xs, vmap_method="sequential")

    fun, derivative = (jax.custom_jvp(functools.partial(called, f)) for f in (value, slope))
    fun.defjvp(lambda xs, ts: (fun(*xs), derivative(*xs) * ts[0]))
    derivative.defjvp(lambda xs, ts: (derivative(*xs), called(bend, *xs) * ts[0]))
    return lambda x: jnp.sum(fun(x))


@thorough
def test_objectives_that_differ_only_in_a_callback_have_their_own_answers():
    def parabola(centre):
        return lambda x: np.square(x - centre), lambda x: 2 * (x - centre), lambda x: 2 + 0 * x

    for centre in 1.0, 5.0:
        solution = spinjax.minimize(through_the_host(*parabola(centre)), np.zeros(2))
        assert_close(solution.x, np.full(2, centre), 1e-9)


def test_programs_are_equal_exactly_if_they_compute_the_same():
    def program(fun):
        return close(fun, jax.ShapeDtypeStruct((2,), float))[0].program

    parts = np.sin, np.cos, np.negative
    assert program(through_the_host(*parts)) == program(through_the_host(*parts))
    for index in range(3):
        other = *parts[:index], np.tan, *parts[index + 1 :]
        assert program(through_the_host(*parts)) != program(through_the_host(*other))

    def with_a_rule_for_the_data(scale):
        same = jax.custom_jvp(lambda u: u)
        same.defjvp(lambda us, ts: (us[0], scale * ts[0]))
        return program(lambda x: x @ same(jnp.asarray(np.ones(2))))

    assert with_a_rule_for_the_data(1) == with_a_rule_for_the_data(1) != with_a_rule_for_the_data(2)
    for fun in jax.nn.relu, jax.nn.softplus, jnp.sort, jax.checkpoint(jnp.sin), jnp.cumsum:
        assert program(lambda x, f=fun: f(x).sum()) == program(lambda x, f=fun: f(x).sum())


@thorough
def test_float32_logistic_regression(float32):
    X, y, G, h = workloads.logistic(20).values()
    w = cp.Variable(20)
    clarabel(cp.sum(cp.logistic(-cp.multiply(y, X @ w))) + cp.norm1(w), G @ w <= h)
    solution = spinjax.minimize(logistic_loss, np.zeros(20), args=(X, y), G=G, h=h, l1=1.0)
    assert solution.success and solution.x.dtype == np.float32
    assert_close(solution.x, w.value, 1e-3)


@pytest.mark.parametrize("fun", [lambda x: x, lambda x: x[:0], lambda x: (x[0], x[1])])
def test_fun_must_return_a_scalar(fun):
    with pytest.raises(ValueError, match="fun must return a scalar"):
        spinjax.minimize(fun, np.ones(2))
