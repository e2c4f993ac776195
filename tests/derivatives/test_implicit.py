import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import spinjax
from tests.api.test_statuses import infeasible, unbounded, with_entry
from tests.helpers import (
    assert_close,
    central_difference,
    first_by_default,
    full_problem,
    inner,
    random_like,
    reference_x,
    solve,
    solve_eagerly,
    stack,
    take,
    thorough,
)


def outputs(problem):
    solution = solve(problem, tol=1e-11)
    return solution.x, solution.y, solution.z, solution.z_box, solution.objective


def loss(problem):
    return sum(jnp.sum(jnp.sin(part + 1)) for part in outputs(problem))


def slope(problem, direction):
    value, gradient = jax.value_and_grad(loss)(problem)
    return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, direction))), (value, gradient)


forward = jax.jit(lambda problem, direction: jax.jvp(outputs, (problem,), (direction,)))
reverse_over_reverse = jax.jit(jax.grad(slope, has_aux=True))


def along(problem, name, seed=0):
    return {**jax.tree.map(np.zeros_like, problem), name: random_like(problem[name], seed)}


@pytest.mark.parametrize("name", full_problem())
@thorough
def test_first_and_second_derivatives_match_finite_differences(name):
    moved = 0
    for seed in range(6):
        problem = full_problem(seed)
        direction = along(problem, name, seed)
        expected = central_difference(lambda p, d=direction: forward(p, d)[0], problem, direction)
        assert_close(forward(problem, direction)[1], expected, 1e-6)
        second, (_, gradient) = reverse_over_reverse(problem, direction)
        differences = central_difference(
            lambda p, d=direction: reverse_over_reverse(p, d)[1], problem, direction
        )
        assert_close((inner(gradient, direction), second), differences, 1e-5)
        moved += inner(expected, expected)
    assert moved > 1e-2


@thorough
def test_hessians_under_vmap_and_scan_match_the_closed_form():
    problem = {name: full_problem()[name] for name in "PqAb"}
    P, A = problem["P"], problem["A"]
    reduced = np.linalg.inv(np.block([[P, A.T], [A, np.zeros((2, 2))]]))[:6, :6]

    def total(q):
        def step(total, scale):
            return total + solve(problem, q=scale * q).objective, None

        return jax.lax.scan(step, 0.0, jnp.array([1.0, 2.0]))[0]

    hessians = jax.jit(jax.vmap(jax.hessian(total)))(random_like(np.zeros((3, 6))))
    assert_close(hessians, np.broadcast_to(-5 * reduced, (3, 6, 6)), 1e-8)


@thorough
def test_degenerate_solutions_have_finite_derivatives_that_are_right_where_they_exist():
    rows = np.array([[1.0, 1, 0], [1, 1, 0], [2, 2, 0], [0, 0, 0]])

    @jax.jit
    def jacobians(P, q, G, h):
        def x(P, q, G, h):
            return spinjax.solve_qp(P, q, G=G, h=h, lb=-jnp.inf).x

        return [mode(x, argnums=(0, 1, 2, 3))(P, q, G, h) for mode in (jax.jacfwd, jax.jacrev)]

    on_plane = -np.array([[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 1]])
    two_sided = rows * [[1], [-1], [1], [1]]
    cases = [
        (np.eye(3), [-2.0, -1, 1], rows, [1.0, 1, 2, np.inf], on_plane),  # dependent rows
        (np.eye(3), [-0.5, -0.5, 1], two_sided, [1.0, -1, 9, 0], on_plane),  # zero multipliers
        (np.diag([1.0, 1, 0]), [-2.0, -1, 0], rows, [1.0, 5, 9, 1], on_plane * [1, 1, 0]),  # many x
    ]
    for *data, expected in cases:
        for mode in jacobians(*map(np.array, data)):
            assert all(np.abs(block).max() < 10 for block in mode)
            assert_close(mode[1], expected, 1e-5)


@thorough
def test_failed_members_contribute_nothing(every_batching):
    def total(P, l1, members):
        solution = jax.vmap(lambda member: solve(member, P=P * member["P"], l1=l1))(members)
        return jnp.sum(solution.x**2) + jnp.sum(solution.objective) + jnp.sum(solution.z**2)

    run = jax.jit(jax.grad(total, argnums=(0, 1, 2)))
    shared, good = (np.ones((6, 6)), np.full(6, 0.3)), full_problem(1)
    bad = [with_entry("q", np.nan), with_entry("G", np.inf), infeasible(), unbounded()]
    *mixed, own = run(*shared, stack([good, *bad]))
    *alone, expected = run(*shared, stack([good] * 5))
    assert_close(mixed, [part / 5 for part in alone], 1e-9)
    assert_close(take(own, 0), take(expected, 0), 1e-9)
    assert all(not np.any(leaf[1:]) for name, leaf in own.items() if name != "P")


@thorough
def test_a_max_iter_member_has_the_derivative_at_its_iterate():
    def x(q):
        method = spinjax.SpinAPG(metric="diagonal")
        solution = spinjax.solve_qp(full_problem()["P"], q, method=method, max_iter=1)
        return solution.x, solution.status

    jacobian, status = jax.jit(jax.jacfwd(x, has_aux=True))(np.ones(6))
    assert status == spinjax.Status.MAX_ITER
    assert_close(jacobian, -np.linalg.inv(full_problem()["P"]), 1e-8)


@thorough
def test_the_gradient_of_the_objective_needs_no_linear_solve():
    def loops(part):
        program = jax.jit(jax.grad(lambda problem: jnp.sum(part(solve(problem)))))
        return program.lower(full_problem()).as_text().count("stablehlo.while")

    forward = jax.jit(lambda problem: solve(problem).x).lower(full_problem())
    alone = forward.as_text().count("stablehlo.while")
    assert loops(lambda solution: solution.objective) == alone < loops(lambda solution: solution.x)


@thorough
def test_a_cotangent_that_is_not_finite_never_becomes_zero():
    def pulled_back(v, weights):
        return jax.grad(lambda v: weights @ spinjax.project(v, A=np.ones(3), b=1.0, lb=0.0))(v)

    point, run = np.array([0.8, 0.6, -1]), jax.jit(jax.vmap(pulled_back))
    of_roots = 0.5 / np.sqrt([0.6, 0.4, 1]) * [1, 1, np.inf]
    weights = np.array([of_roots, [np.inf, 1, 1], [1, np.nan, 1], [1, 0, 0], [np.nan] * 3])
    found = run(np.array([point] * 4 + [[np.nan, 0, 0]]), weights)
    assert_close(found[0], np.array([-0.0725, 0.0725, 0]), 1e-4)
    assert np.isnan(found[1:3, :2]).all()
    assert_close(found[3:], np.array([[0.5, -0.5, 0], [0, 0, 0]]), 1e-9)


def barrier_minimiser(problem, weight):
    """Minimises q'x - weight·Σ log(slack) by SciPy's root finder, from the interior point 0."""
    rows = np.vstack([problem["G"], np.eye(3), -np.eye(3)])
    limits = np.r_[problem["h"], np.ones(6)]
    x = np.zeros(3)
    for level in np.geomspace(100, weight, 80):
        x = scipy.optimize.root(
            lambda x, level=level: problem["q"] + level * rows.T @ (1 / (limits - rows @ x)),
            x,
            tol=1e-14,
        ).x
    return x


@pytest.mark.parametrize("metric", first_by_default("dense", "diagonal"))
def test_smoothing_keeps_the_value_and_gives_the_barrier_derivative(metric):
    problem = {**random_like({"q": np.zeros(3), "G": np.zeros((4, 3))}), "h": np.ones(4)}
    options = {
        "P": np.zeros((3, 3)),
        "lb": -1,
        "ub": 1,
        "method": spinjax.SpinAPG(metric=metric),
        "tol": 1e-9,
    }
    direction = random_like(problem, 1)
    exact = scipy.optimize.linprog(problem["q"], problem["G"], problem["h"], bounds=(-1, 1)).x

    @jax.jit
    def run(weight):
        return jax.jvp(lambda p: solve(p, **options, smoothing=weight).x, (problem,), (direction,))

    for weight in 1e-3, 0.05, 30.0:
        x, change = run(weight)
        smoothed = functools.partial(barrier_minimiser, weight=weight)
        assert_close(x, exact, 1e-6)
        assert_close(change, central_difference(smoothed, problem, direction), 1e-5)
    # At the end of a schedule it is the exact derivative, which at a vertex is that of its rows.
    x, change = run(0.0)
    rows, moved = np.vstack([problem["G"], np.eye(3)]), direction["h"] - direction["G"] @ exact
    active = np.isclose(np.abs(rows @ exact), 1) & (np.r_[problem["G"] @ exact > 0, [True] * 3])
    assert_close(change, np.linalg.solve(rows[active], np.r_[moved, 0, 0, 0][active]), 1e-7)


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (60, {}),
        (3, {"penalty": spinjax.prox.Ball(99.0)}),
        (3, {"method": spinjax.SpinAPG(linear_solver="ldl")}),
    ],
    ids=["large", "penalty", "ldl"],
)
@thorough
def test_a_smoothed_relu_has_its_closed_form_with_every_factor(n, options):
    """It is (v + √(v² + 4κ)) / 2."""
    v = np.linspace(-1, 2, n)

    def total(v):
        return spinjax.project(v, G=-np.eye(n), h=0.0, smoothing=0.01, **options).sum()

    slopes, bends = jax.jit(lambda v: jax.jvp(jax.grad(total), (v,), (np.ones(n),)))(v)
    root = np.sqrt(v**2 + 0.04)
    assert_close((slopes, bends), ((1 + v / root) / 2, 0.02 / root**3), 1e-7)


def test_a_masked_member_that_overflows_harms_no_shared_gradient():
    problem = jax.tree.map(np.float32, full_problem())

    def gradient(name, other):
        def loss(shared):
            own = np.stack([problem[name], other])
            found = jax.vmap(lambda part: solve_eagerly(shared, **{name: part}))(own)
            return jnp.where(
                np.array([[True], [False]]), found.x + found.objective[:, None], 0
            ).sum()

        return jax.grad(loss)({key: value for key, value in problem.items() if key != name})

    for name in "q", "b":
        for sign in 1, -1:
            huge = np.nan_to_num(np.full_like(problem[name], sign * np.inf))
            assert_close(gradient(name, huge), gradient(name, problem[name]), 1e-6)


def test_elastic_rows_are_violated_at_their_price():
    found = spinjax.solve_qp(1.0, 0.0, G=[[1.0], [-1.0]], h=[-1.0, -3.0], elastic=0.5)
    assert_close((found.x, found.z, found.objective), (np.zeros(1), np.full(2, 0.5), 2), 1e-9)


@thorough
def test_elastic_rows_have_a_solution_and_a_gradient_when_they_conflict():
    base = {name: infeasible()[name] for name in "PqAbGh"}

    @jax.jit
    def value_and_gradient(problem):
        return jax.value_and_grad(
            lambda p: (lambda s: (jnp.sum(s.x**3) + s.objective, s))(solve(p)), has_aux=True
        )(problem)

    problem = {**base, "elastic": np.float64(2)}
    (_, solution), derivative = value_and_gradient(problem)
    assert solution.success
    # The same problem with explicit violations t.
    lifted = {
        "P": np.pad(base["P"], (0, 7)),
        "q": np.r_[base["q"], np.zeros(7)],
        "A": np.c_[base["A"], np.eye(2, 7)],
        "b": base["b"],
        "G": np.c_[base["G"], np.eye(5, 7, 2)],
        "h": base["h"],
        "l1": np.r_[np.zeros(6), np.full(7, 2.0)],
    }
    assert_close(solution.x, reference_x(lifted)[:6], 1e-6)
    direction = random_like(problem)
    expected = central_difference(lambda p: value_and_gradient(p)[0][0], problem, direction)
    assert_close(inner(derivative, direction), expected, 1e-5)


@thorough
def test_the_backward_pass_stores_nothing_for_each_iteration():
    """Whatever had an entry for each iteration would be larger than a few copies of the data."""
    problem, method = full_problem(), spinjax.SpinAPG(metric="diagonal")
    pullback = jax.eval_shape(lambda p: jax.vjp(lambda p: solve(p, method=method).x, p)[1], problem)
    stored, data = (
        sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in (pullback, problem)
    )
    assert stored < 12 * data < 20_000
    forward = jax.jit(lambda p: solve(p, method=method).x).lower(problem)
    backward = jax.jit(lambda f: f(np.ones(6))).lower(pullback)
    loops = [program.as_text().count("stablehlo.while") for program in (forward, backward)]
    assert 0 < loops[1] < loops[0] / 2
