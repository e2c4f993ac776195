"""Users' functions with effects or named axes, and solves under JAX's modes of checking."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType

import spinjax
from spinjax._src.tracing.closure import close
from tests.helpers import assert_close, thorough

DATA, ORIGIN = np.array([[1.0, 1], [3, 5]]), np.zeros(2)
VECTOR = jax.ShapeDtypeStruct((2,), float)


def on_two_devices(function):
    mesh = jax.make_mesh((2,), ("i",), axis_types=(AxisType.Auto,), devices=jax.devices()[:2])
    spec = jax.P("i")
    return jax.shard_map(lambda d: function(d[0])[None], mesh=mesh, in_specs=spec, out_specs=spec)


every_axis = pytest.mark.parametrize(
    "mapped", [lambda f: jax.vmap(f, axis_name="i"), on_two_devices], ids=["vmap", "shard_map"]
)


@every_axis
def test_a_collective_of_x_is_refused(mapped):
    def by_fun(d):
        return spinjax.minimize(
            jax.jit(lambda x: jax.lax.psum(jnp.sum((x - d) ** 2), "i")), ORIGIN
        ).x

    def by_an_operator(d):
        return spinjax.project(d, A=lambda x: jax.lax.pmean(x, "i"), b=0.0)

    for name, solve in ("fun", by_fun), ("A", by_an_operator):
        with pytest.raises(ValueError, match=rf"{name} applies a collective \(psum.*depends on x"):
            jax.eval_shape(mapped(solve), DATA)


@thorough
@every_axis
def test_a_collective_of_the_data_is_done_before_the_solve(mapped):
    def solve(d):
        def fun(x):
            shift = jax.lax.axis_index("i").astype(x.dtype)
            return jnp.sum((x - jax.lax.pmean(d, "i") - shift) ** 2)

        return spinjax.minimize(fun, ORIGIN).x

    assert_close(jax.jit(mapped(solve))(DATA), np.array([[2, 3], [3, 4]]), 1e-9)


def test_a_ref_may_be_read_but_not_written():
    target = jax.new_ref(jnp.asarray(DATA[0]))
    for value in DATA:
        target[...] = value
        closure, _ = close(lambda x: jnp.sum((x - target[...]) ** 2), VECTOR)
        assert closure(ORIGIN) == value @ value

    def counting(x):
        target[0] += 1
        return x @ x

    with pytest.raises(ValueError, match=r"fun writes to a jax\.Ref"):
        spinjax.minimize(counting, ORIGIN)


def test_a_check_of_the_data_is_made_and_one_of_x_is_refused():
    def value(weight):
        def fun(x):
            checkify.check(weight > 0, "the weight must be positive")
            return weight * x @ x

        return close(fun, VECTOR)[0](DATA[0])

    (good, found), (bad, _) = map(jax.jit(checkify.checkify(value)), (2.0, -1.0))
    assert good.get() is None and found == 4 and "must be positive" in bad.get()

    def checked(x):
        checkify.check(x[0] > 0, "outside")
        return x @ x

    with pytest.raises(ValueError, match=r"fun calls checkify\.check on a value that depends on x"):
        spinjax.minimize(checked, ORIGIN)


@thorough
def test_an_objective_may_print_in_order_and_read_a_ref(capsys):
    target = jax.new_ref(jnp.asarray(DATA[1]))

    def fun(x):
        jax.debug.print("at {}", x[0], ordered=True)
        return jnp.sum((x - target[...]) ** 2)

    @jax.jit
    def run():
        jax.debug.print("before", ordered=True)
        solution = spinjax.minimize(fun, ORIGIN)
        jax.debug.print("after", ordered=True)
        return solution.x

    assert_close(run(), DATA[1], 1e-9)
    jax.effects_barrier()
    lines = capsys.readouterr().out.splitlines()
    assert lines[:2] == ["before", "at 0.0"] and lines[-1] == "after"


@pytest.mark.parametrize("flag", ["jax_custom_vjp3", "jax_custom_jvp3", "jax_remat3"])
def test_new_forms_of_rules_share_a_program_exactly_if_they_are_equal(flag):
    if flag not in jax.config.values:
        pytest.skip("this release of JAX does not have the flag")

    def programs(scale):
        by_vjp, by_jvp = jax.custom_vjp(lambda x: jnp.sin(x)), jax.custom_jvp(lambda x: jnp.sin(x))
        by_vjp.defvjp(lambda x: (by_vjp(x), x), lambda x, g: (scale * g * jnp.cos(x),))
        by_jvp.defjvp(lambda xs, ts: (by_jvp(*xs), scale * ts[0] * jnp.cos(*xs)))
        inner = by_vjp if "vjp" in flag else by_jvp
        inner = jax.checkpoint(lambda x: x**scale) if "remat" in flag else inner
        value = lambda x: inner(x).sum()  # noqa: E731
        return [close(function, VECTOR)[0].program for function in (value, jax.grad(value))]

    before = jax.config.values[flag]
    jax.config.update(flag, True)
    try:
        assert programs(2) == programs(2) and programs(2)[0] != programs(3)[0]
    finally:
        jax.config.update(flag, before)


def test_a_large_array_in_a_rule_is_seen_to_change_in_place():
    weights = np.ones((2000, 2))

    def program():
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda xs, ts: (xs[0], jax.jit(lambda t: jnp.sum(weights, 0) * t)(ts[0])))
        return close(lambda x: same(x).sum(), VECTOR)[0].program

    first = program()
    weights *= 2
    assert program() != first


def test_a_small_qp_is_solved_where_implicit_transfers_are_disallowed():
    P, points = jnp.eye(2), jnp.asarray(DATA)
    q = -points[1]
    with jax.transfer_guard("disallow"):
        solution = spinjax.solve_qp(P, q, ub=4.0)
        solved, nearest = solution.success, jax.vmap(lambda v: spinjax.project(v, ub=4.0))(points)
    assert solved
    assert_close((solution.x, nearest), (np.array([3, 4]), DATA.clip(max=4)), 1e-12)


@thorough
def test_minimize_is_differentiated_while_infinities_are_traced():
    def total(d):
        return spinjax.minimize(lambda x: jnp.sum((x - d) ** 2), ORIGIN, ub=4.0).x.sum()

    with jax.debug_infs(True):
        assert_close(jax.grad(total)(DATA[1]), np.array([1, 0]), 1e-9)


@thorough
def test_a_matrix_may_be_split_by_rows_on_an_explicit_mesh():
    mesh = jax.make_mesh((4,), ("i",), axis_types=(AxisType.Explicit,))
    rows = np.vstack([np.eye(2), -np.eye(2)]), np.array([1.0, 2, 3, 4])
    G, h = jax.device_put(rows, jax.NamedSharding(mesh, jax.P("i")))

    def total(G, h):
        return spinjax.project(np.array([5.0, -5]), G=G, h=h).sum()

    value, slope = jax.jit(jax.value_and_grad(total, 1))(G, h)
    assert_close(jax.device_get((value, slope)), (-3, np.array([1, 0, 0, -1])), 1e-9)
