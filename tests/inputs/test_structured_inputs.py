"""Bounds in the structure of x, None for no bound, affine functions, and SciPy's keywords."""

import collections
import decimal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import spinjax
from spinjax._src.inputs import tree_input
from spinjax._src.inputs.arrays import Reader
from spinjax._src.inputs.terms import Terms
from tests.helpers import assert_close, first_by_default, reference_x, thorough

INF = np.inf
X = {"w": np.zeros((2, 2)), "b": 0.0, "inner": (np.zeros(2), np.zeros(0))}  # b, inner, w
Pair = collections.namedtuple("Pair", "first second")


class Module(eqx.Module):
    weight: object
    bias: object


def raveled(x, value, name="lb"):
    reader = Reader("minimize", np.dtype("f8"))
    flat = getattr(tree_input.raveled(reader, Terms(**{name: value}), x), name)
    n = sum(map(np.size, jax.tree.leaves(x)))
    return reader.vector(name, flat, n, "x0 says so", -INF).tolist()


@pytest.mark.parametrize(
    ("x", "value", "expected"),
    [
        (X, {"w": [[1, 2], [3, None]], "b": 5, "inner": None}, [5, -INF, -INF, 1, 2, 3, -INF]),
        (X, {"w": np.array([1, 2]), "inner": [7, None], "b": None}, [-INF, 7, 7, 1, 2, 1, 2]),
        (X, collections.OrderedDict(w=1, inner=2, b=3), [3, 2, 2, 1, 1, 1, 1]),
        (X, 4, [4] * 7),
        (X, np.arange(7), list(range(7))),
        (X, (0, 1, 2, 3, 4, 5, None), [0, 1, 2, 3, 4, 5, -INF]),
        ((np.zeros(2), np.zeros(2)), [[1, 2], [3, 4]], [1, 2, 3, 4]),
        ((np.zeros(2), np.zeros(2)), [1, None], [1, 1, -INF, -INF]),
        ([np.zeros(2), np.zeros(1)], [1, 2, 3], [1, 2, 3]),
        (np.zeros((2, 3)), np.arange(6).reshape(2, 3), list(range(6))),
        (np.zeros((2, 3)), [[1], [None]], [1, 1, 1, -INF, -INF, -INF]),
        (np.zeros((2, 3)), np.arange(6), list(range(6))),
        (Pair(np.zeros(2), 0.0), Pair(second=1, first=None), [-INF, -INF, 1]),
        (Module(np.zeros(2), None), Module(3.0, 1.0), [3, 3]),
        ({"a": np.zeros(1), "b": optax.MaskedNode()}, {"a": 1, "b": {"c": 2}}, [1]),
    ],
)
def test_a_bound_lands_on_its_own_leaf(x, value, expected):
    assert raveled(x, value) == expected


@pytest.mark.parametrize(
    ("x", "value", "message"),
    [
        (X, {"w": 0, "b": 0}, r"structure of x, but lb\['inner'\] is missing. Give None"),
        (X, {"w": 0, "b": 0, "inner": 0, "c": 0}, r"x has no place for lb\['c'\]"),
        (X, {"w": np.ones(3), "b": 0, "inner": 0}, r"lb\['w'\] has shape \(3,\).*shape \(2, 2\)"),
        (X, {"w": "none", "b": 0, "inner": 0}, r"lb\['w'\] must be numeric"),
        (X, np.ones(2), r"lb has shape \(2,\).*must have shape \(7,\)"),
        (np.zeros((2, 3)), np.ones((3, 2)), r"lb has shape \(3, 2\).*shape \(2, 3\)"),
        (np.zeros(2), {"w": 0}, "lb must be numeric"),
    ],
)
def test_a_bound_of_another_structure_is_named(x, value, message):
    with pytest.raises(ValueError, match=message):
        raveled(x, value)


@pytest.mark.parametrize("dtype", first_by_default(np.float32, np.float64))
def test_minimize_batches_and_differentiates_a_structured_bound_in_any_units(dtype):
    def solve(cap, unit):
        target = {"w": unit * np.array([3, -3, 0.5], dtype), "b": -2 * unit}

        def loss(x):
            return jnp.sum((x["w"] - target["w"]) ** 2) / 2 + (x["b"] - target["b"]) ** 2 / 2

        x = spinjax.minimize(
            loss,
            jax.tree.map(jnp.zeros_like, target),
            lb={"w": None, "b": -unit},
            ub={"w": [cap * unit, None, None], "b": None},
            l1={"w": unit, "b": None},
        ).x
        return jnp.append(x["w"], x["b"]) / unit

    units = np.array([1e-5, 1, 1e5], dtype)
    x, slope = jax.jit(jax.vmap(lambda u: jax.jvp(lambda c: solve(c, u), *[(dtype(1),)] * 2)))(
        units
    )
    assert x.dtype == dtype
    assert_close((x, slope), (np.tile([1, -2, 0, -1], (3, 1)), np.tile([1, 0, 0, 0], (3, 1))), 1e-5)


def test_constrain_keeps_each_parameter_within_its_own_bounds():
    params = {"w": jnp.array([0.1, 0.2]), "b": jnp.array(0.3)}
    optimiser = spinjax.constrain(lb={"w": [0.0, None], "b": None}, ub={"w": None, "b": 0.7})
    steps = {"w": jnp.array([-1.0, -1.0]), "b": jnp.array(1.0)}
    updates, state = optimiser.update(steps, optimiser.init(params), params)
    moved = optax.apply_updates(params, updates)
    assert state.solution.success and moved["w"][0] >= 0 and moved["b"] <= 0.7
    assert_close(moved, {"w": np.array([0, -0.8]), "b": 0.7}, 1e-12)


def test_none_in_a_list_is_no_bound():
    found = spinjax.solve_qp(
        np.eye(3),
        [5, -5, -5],
        lb=(0, None, None),
        ub=np.array([None, decimal.Decimal(2), None]),
        l1=[None, None, 1],
        G=np.eye(3),
        h=[None, None, 3],
        h_lower=[-1, None, None],
    )
    assert_close(found.x, np.array([0, 2, 3]), 1e-12)
    rule = spinjax.NonlinearConstraint(jnp.exp, [None, 1], [2, None])
    assert jax.eval_shape(lambda v: spinjax.project(v, constraints=[rule]), np.ones(2)).shape == (
        2,
    )


F, B, STEPS = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1]), 8


def states(start, inputs):
    def step(state, u):
        after = F.astype(u.dtype) @ state + B.astype(u.dtype) * u
        return after, after

    return jax.lax.scan(step, start, inputs)[1]


def control(start, unit=1.0):
    """The least effort that halves a cart's distance and stops it, at a limited speed."""
    return spinjax.solve_qp(
        np.eye(STEPS, dtype=start.dtype),
        np.zeros(STEPS, start.dtype),
        A=lambda u: states(start, u)[-1],
        b=jnp.stack([unit / 2, 0 * unit]).astype(start.dtype),
        G=lambda u: states(start, u),
        h_lower=[None, -0.8 * unit],
        h=1e20,
    )


def control_by_matrices(start):
    powers = [np.linalg.matrix_power(F, k) for k in range(STEPS + 1)]
    maps = [[powers[t - k] @ B * (k <= t) for k in range(STEPS)] for t in range(STEPS)]
    maps, free = np.transpose(maps, (0, 2, 1)), np.array(powers[1:]) @ start
    problem = {"P": np.eye(STEPS), "q": np.zeros(STEPS), "A": maps[-1], "b": [0.5, 0] - free[-1]}
    return reference_x(problem | {"G": maps[:, 1], "h_lower": -0.8 - free[:, 1]})


@pytest.mark.parametrize("dtype", first_by_default(np.float64, np.float32))
def test_a_rollout_of_linear_dynamics_is_a_constraint_in_any_units(dtype):
    start, direction = np.array([1.0, -0.2]), np.array([0.3, 1.0])
    expected = control_by_matrices(start)
    slope = (control_by_matrices(start + 1e-5 * direction) - expected) / 1e-5
    assert np.isclose(np.min(start[1] + 0.1 * np.cumsum(expected)), -0.8)

    def solve(unit):
        along = (start.astype(dtype),), (direction.astype(dtype),)
        return jax.jvp(lambda start: control(start * unit, unit).x / unit, *along)

    x, change = jax.jit(jax.vmap(solve))(np.array([1e-6, 1, 1e6, np.nan], dtype))
    tolerance = 1e-6 if dtype == np.float64 else 1e-3
    assert_close(
        (x[:3], change[:3]), (np.tile(expected, (3, 1)), np.tile(slope, (3, 1))), tolerance
    )
    assert np.isnan(x[3]).all()


@thorough
def test_an_affine_function_outside_jit_has_the_multipliers_of_its_matrix():
    found = spinjax.solve_qp(np.eye(2), [-3, 2], G=lambda x: x + 1, h=0)
    assert_close((found.x, found.z), (np.array([-1, -2]), np.array([4, 0])), 1e-9)


@thorough
def test_a_step_that_only_traced_values_show_is_invalid_data():
    def status(height):
        return spinjax.solve_qp(
            np.eye(2), [1, 1], G=lambda x: x + height * jnp.sign(x), h=INF
        ).status

    found = jax.jit(jax.vmap(status))(np.array([0.0, 1.0]))
    assert found.tolist() == [spinjax.Status.SOLVED, spinjax.Status.INVALID_DATA]


def test_the_bounds_of_an_array_of_rows_are_flat_or_broadcast():
    def rows(h):
        return spinjax.solve_qp(None, [1, 1], G=lambda x: jnp.stack([x, x, x]) + 1, h=h).z

    for shape in (6,), (3, 2), (3, 1), (2,):
        assert jax.eval_shape(rows, np.ones(shape)).shape == (6,)
    with pytest.raises(ValueError, match=r"h has shape \(3,\), but G\(x\) has shape \(3, 2\)"):
        rows(np.ones(3))


def test_a_linear_function_whose_rule_reads_x_is_accepted():
    double = jax.custom_jvp(lambda x: 2 * x)
    double.defjvp(lambda x, u: (2 * x[0], (2 + 0 * x[0]) * u[0]))
    assert jax.eval_shape(lambda v: spinjax.project(v, G=double, h=0), np.ones(2)).shape == (2,)


@pytest.mark.parametrize("name", "AG")
@pytest.mark.parametrize("function", [jnp.square, jnp.abs, lambda x: x + jnp.sign(x)])
def test_a_nonlinear_function_is_sent_to_constraints(name, function):
    with pytest.raises(ValueError, match=f"{name} must be a linear.*affine.*constraints="):
        spinjax.solve_qp(np.eye(2), np.ones(2), **{name: function, "bh"[name == "G"]: 1.0})


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [
        ({"bounds": [(0, None)]}, r"no bounds=: write lb= and ub=.*zip\(\*bounds\)"),
        ({"A_ub": 1, "b_ub": 1}, "no A_ub=: write G=A_ub, h=b_ub.*\n.*no b_ub="),
        ({"A_eq": 1}, "no A_eq=: write A=A_eq, b=b_eq"),
        ({"jac": True}, "no jac=: leave it out"),
        ({"other": 1}, "unexpected keyword argument 'other'"),
    ],
)
def test_scipys_keywords_get_advice(keywords, advice):
    calls = {"solve_qp": (1, 1), "project": (1,), "minimize": (jnp.sum, 1), "constrain": ()}
    for name, arguments in calls.items():
        with pytest.raises(TypeError, match=rf"{name}\(\).*{advice}"):
            getattr(spinjax, name)(*arguments, **keywords)
