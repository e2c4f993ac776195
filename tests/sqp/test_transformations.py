"""A solve with nonlinear constraints under JAX's transformations, and with a QP's options."""

import contextlib
import pickle
import re

import chex
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from flax import serialization
from jax.sharding import AxisType, PartitionSpec

import spinjax
from spinjax import NonlinearConstraint, Status
from tests.helpers import assert_close, central_difference, random_like, stack, take, thorough
from tests.sqp.problems import I, circle, disc, posed, solve_eagerly

POINTS = np.random.default_rng(0).normal(size=(4, 3)) + 2


def on_a_sphere(radius, v):
    return spinjax.project(v, constraints=[NonlinearConstraint(lambda x: x @ x / radius**2, 1, 1)])


def outputs(d):
    """Two strongly active rows, one of them not convex, and a bound, for four variables."""
    rows = [
        NonlinearConstraint(lambda x: jnp.sum(jnp.cosh(d["w"] * x)), ub=d["ub"]),
        NonlinearConstraint(lambda x: (x[0] * x[1]).reshape(1, 1), d["level"], d["level"]),
    ]
    found = spinjax.minimize(
        lambda x: jnp.sum((x - d["v"]) ** 2), np.ones(4), lb=d["lb"], constraints=rows
    )
    return found.x, found.z_constraints, found.z_box, found.objective


DATA = {"v": np.array([2.0, 1, -3, 2]), "w": np.ones(4), "ub": 6.0, "level": 0.4, "lb": -0.5}


@thorough
def test_first_derivatives_of_every_output_agree_with_differences():
    run, direction = jax.jit(outputs), random_like(DATA)
    (_, z, z_box, _), change = jax.jit(lambda d: jax.jvp(outputs, (d,), (direction,)))(DATA)
    assert z[0] > 0.1 and z[1].shape == (1, 1) and z_box[2] < -0.1
    assert_close(change, central_difference(run, DATA, direction), 1e-6)
    weights = random_like(change, 1)
    (gradient,) = jax.jit(lambda d: jax.vjp(outputs, d)[1](weights))(DATA)
    products = (optax.tree.vdot(*pair) for pair in ((gradient, direction), (weights, change)))
    assert_close(*products, 1e-9)


@thorough
def test_second_derivatives_agree_with_differences():
    direction, weights = random_like(DATA), random_like(jax.eval_shape(outputs, DATA), 1)
    gradient = jax.grad(lambda d: optax.tree.vdot(outputs(d), weights))
    both = jax.jit(lambda d: jax.jvp(gradient, (d,), (direction,)))
    assert_close(both(DATA)[1], central_difference(lambda d: both(d)[0], DATA, direction), 1e-5)


@thorough
def test_a_function_may_have_a_reverse_rule_only():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))
    rows = [NonlinearConstraint(lambda x: square(x).sum(), ub=1.0)]
    slopes = jax.jit(jax.jacrev(lambda v: spinjax.project(v, constraints=rows)))(2 * I[0])
    assert_close(slopes, np.diag([0, 0.5]), 1e-8)


@thorough
def test_a_bad_member_harms_no_other_and_no_shared_gradient(every_batching):
    members = [
        posed([-2, 0], disc(1), P=I),
        posed([1, 0], circle(1), x0=(1, 0)),
        posed([1, 0], disc(1, (-2, 0)), disc(1, (2, 0))),
        posed([1, 0], (np.nan * I, [0, 0], 0, 1)),
    ]

    def loss(shift, batch):
        found = jax.vmap(lambda d: solve_eagerly(d | {"q": d["q"] + shift}))(batch)
        return jnp.sum(jnp.where(found.success[:, None], found.x, 0)), found

    slope, found = jax.jit(jax.grad(loss, has_aux=True))(np.zeros(2), stack(members))
    assert found.status.tolist() == [0, 0, Status.LOCALLY_INFEASIBLE, Status.INVALID_DATA]
    assert_close((found.x[:2], slope), (np.array([I[0], -I[0]]), np.array([0, -1.5])), 1e-8)


@thorough
def test_a_scan_carries_a_warm_start_with_a_pytree_and_a_history(capfd):
    def solution(target, init=None, **options):
        norm = NonlinearConstraint(lambda x: x["a"] ** 2 + jnp.sum(x["b"] ** 2), ub=1.0)
        return spinjax.minimize(
            lambda x: (x["a"] - target[0]) ** 2 + jnp.sum((x["b"] - target[1:]) ** 2),
            {"a": 0.0, "b": np.zeros(2)},
            constraints=[norm],
            init=init,
            history=20,
            **options,
        )

    targets = POINTS[0] + 0.01 * POINTS
    first = solution(POINTS[0], progress=True)
    _, path = jax.lax.scan(lambda last, target: (solution(target, last),) * 2, first, targets)
    found = np.column_stack([path.x["a"], path.x["b"]])
    assert_close(found, targets / np.linalg.norm(targets, axis=1, keepdims=True), 1e-8)
    steps = int(first.stats.outer_iterations)
    assert 2 * path.stats.outer_iterations.max() <= steps
    assert_close(first.history.objective[steps - 1], first.objective, 1e-10)
    jax.effects_barrier()
    assert len(capfd.readouterr().out.splitlines()) >= 2


@pytest.mark.parametrize(
    ("recipe", "is_set"), [("shard_map", False), ("automatic", True), ("explicit", False)]
)
@thorough
def test_a_sharded_batch_is_solved_and_differentiated(recipe, is_set):
    kind = AxisType.Explicit if recipe == "explicit" else AxisType.Auto
    mesh, spec = jax.make_mesh((4,), ("batch",), axis_types=(kind,)), PartitionSpec("batch")
    mapped = jax.vmap(on_a_sphere, (None, 0))
    if recipe == "shard_map":
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec)

    def loss(radius, points):
        x = mapped(radius, points)
        return jnp.sum(x**2), x

    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        points = jax.device_put(POINTS, jax.NamedSharding(mesh, spec))
        found = jax.jit(jax.grad(loss, has_aux=True))(2.0, points)
    assert_close(found, (16, 2 * POINTS / np.linalg.norm(POINTS, axis=1, keepdims=True)), 1e-8)


@thorough
def test_the_cuda_program_is_in_full_precision_and_off_the_host(float32):
    gradient = jax.jit(jax.grad(lambda v: jax.vmap(on_a_sphere, (None, 0))(2.0, v).sum()))
    text = gradient.trace(POINTS.astype("f")).lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"custom_call @\w*(callback|lapack|cpu)", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@thorough
def test_constrain_keeps_parameters_on_a_manifold_and_its_state_is_stored(tmp_path, lenient):
    rows = [NonlinearConstraint(lambda p: p["W"].T @ p["W"][:, 0], I[0], I[0])]
    optimiser = optax.chain(optax.sgd(0.5), spinjax.constrain(constraints=rows))
    params = {"W": jnp.eye(3, 2), "bias": jnp.zeros(())}
    state = blank = optimiser.init(params)
    for point in POINTS:
        gradient = {"W": jnp.outer(point, I[0]) / 4, "bias": jnp.ones(())}
        updates, state = jax.jit(optimiser.update)(gradient, state, params)
        params = optax.apply_updates(params, updates)
        assert_close(params["W"].T @ params["W"][:, 0], I[0], 1e-8)
    assert params["bias"] == pytest.approx(-2) and state[1].solution.z_constraints[0].shape == (2,)

    with orbax.checkpoint.StandardCheckpointer() as saver:
        saver.save(tmp_path / "state", state)
        saver.wait_until_finished()
        chex.assert_trees_all_equal(saver.restore(tmp_path / "state", blank), state)
    for value, like in (state, blank), (state[1].solution, blank[1].solution):
        equinox.tree_serialise_leaves(tmp_path / "leaves.eqx", value)
        for opened in (
            equinox.tree_deserialise_leaves(tmp_path / "leaves.eqx", like),
            serialization.from_bytes(like, serialization.to_bytes(value)),
            pickle.loads(pickle.dumps(value)),
        ):
            chex.assert_trees_all_equal_structs(opened, value)
            chex.assert_trees_all_equal(opened, value)


@thorough
def test_a_function_that_returns_a_solution_is_exported():
    data = posed([-2, 0], disc(1), P=I)
    stored = jax.export.export(jax.jit(solve_eagerly))(data).serialize()
    found = jax.export.deserialize(stored).call(data)
    assert_close((found.x, found.z_constraints), (I[0], (I[0] / 2,)), 1e-8)
    assert take(stack([found, found]), 1).z_constraints[0].shape == (2,)
