"""Opens what each release stored. `write.py` made the files."""

import pickle
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import chex
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from flax import serialization
from optax.tree_utils import tree_get, tree_set

import spinjax
from tests.helpers import assert_close, thorough
from tests.storage import write

HERE = Path(__file__).parent
every_format = pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.usefixtures("lenient"),
]


@pytest.fixture(scope="module")
def shapes():
    with jax.numpy_dtype_promotion("standard"):
        return jax.eval_shape(write.every_result)


@pytest.fixture
def blank(shapes):
    """Templates that hold no value of any file."""
    return jax.tree.map(lambda leaf: jnp.full(leaf.shape, -7, leaf.dtype), shapes)


def written(version, blank):
    """The templates of what that release could write."""
    since = {"conic": 3, "nonlinear": 4, "trajectory": 5}
    return {k: like for k, like in blank.items() if version >= since.get(k.split("_")[0], 1)}


def unpickled(version, name):
    return pickle.loads((HERE / f"format_{version}" / f"{name}.pickle").read_bytes())


def opened(version, load, like):
    return spinjax.load_format_1(load, like) if version == 1 else load(like)


def assert_same(found, expected):
    chex.assert_trees_all_equal_structs(found, expected)
    chex.assert_trees_all_equal(found, expected, strict=True)


@every_format
def test_pickles_have_todays_layout_and_their_own_values(version, blank):
    found = {name: unpickled(version, name) for name in written(version, blank)}
    chex.assert_trees_all_equal_shapes_and_dtypes(found, written(version, blank))
    assert_close(found["batch"].x, write.NEAREST, 1e-7)
    for solution in found["solution"], found["state"][1].solution:
        assert_close(solution.x, write.NEAREST[0], 1e-7)
        assert_close((solution.y, solution.z), (np.array([0.25]), np.array([1.0])), 1e-7)
        assert (solution.stats.pivots > 0) == (version > 1)
    for solution in (found["conic_solution"], found["conic_state"].solution) if version > 2 else ():
        expected = np.array([[0.6, 0.8, 2], [4, -2.4, -3.2]])
        assert_close([solution.x, *solution.z_cones], list(expected), 1e-7)
    if version > 3:
        for solution in found["nonlinear_solution"], found["nonlinear_state"].solution:
            assert solution.z_cones == ()
            expected = np.array([0.6, 0.8, 2]), np.array([2.0])
            assert_close((solution.x, *solution.z_constraints), expected, 1e-7)
    if version > 4:
        plan = found["trajectory"]
        assert_close(
            (plan.x["place"], plan.z_final_constraints[0]), (np.array([3, 2.5, 1.25, 0]), 2.5), 1e-6
        )
    assert_same(pickle.loads(pickle.dumps(found)), found)


@thorough
def test_the_pickled_multipliers_of_a_function_are_a_warm_start():
    stored, point = unpickled(4, "nonlinear_solution"), jnp.array([3.0, 4.0, 0.0])
    again = spinjax.solve_qp(jnp.eye(3), -point, **write.in_a_disc_by_a_function(), init=stored)
    assert again.success and again.stats.outer_iterations <= 2 < stored.stats.outer_iterations
    assert_close((again.x, again.z_constraints), (stored.x, stored.z_constraints), 1e-9)


@thorough
def test_a_pickled_trajectory_is_a_warm_start():
    stored = unpickled(5, "trajectory")
    again = write.slide(init=stored)
    assert again.success and again.iterations <= 1 < stored.iterations


@every_format
def test_a_pickled_batch_is_a_warm_start(version):
    again = jax.vmap(write.nearest)(write.POINTS, unpickled(version, "batch"))
    assert_close(again.x, write.NEAREST, 1e-7)


@every_format
@thorough
def test_a_pickled_state_is_the_carry_of_a_scan(version):
    def step(carry, point):
        updates, state = spinjax.constrain(**write.CONSTRAINTS).update(
            point - carry[0], carry[1], carry[0]
        )
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    _, path = jax.lax.scan(step, (jnp.zeros(3), unpickled(version, "state")[1]), write.POINTS)
    assert_close(path, write.NEAREST, 1e-7)


@every_format
def test_equinox_files_open(version, blank):
    for name, like in written(version, blank).items():
        path = HERE / f"format_{version}" / f"{name}.eqx"
        found = opened(version, lambda to, at=path: equinox.tree_deserialise_leaves(at, to), like)
        assert_same(found, unpickled(version, name))


@every_format
def test_orbax_checkpoints_open(version, blank, tmp_path):
    shutil.unpack_archive(HERE / f"format_{version}" / "orbax.zip", tmp_path)
    with orbax.checkpoint.StandardCheckpointer() as saver:
        for name in written(version, blank).keys() - {"paper"}:
            abstract = jax.tree.map(orbax.checkpoint.utils.to_shape_dtype_struct, blank[name])
            for like in blank[name], abstract:
                found = opened(version, lambda to, at=tmp_path / name: saver.restore(at, to), like)
                assert_same(found, unpickled(version, name))


@every_format
def test_flax_bytes_open(version, blank):
    for name in (
        written(version, blank).keys() - {"state"} if version == 1 else written(version, blank)
    ):
        stored = (HERE / f"format_{version}" / f"{name}.msgpack").read_bytes()
        expected = unpickled(version, name)
        if name != "state" and version < 3:  # those releases did not write the last count
            expected = replace(expected, stats=type(expected.stats)(*expected.stats))
        for form in write.for_flax, lambda whole: whole:
            assert_same(serialization.from_bytes(form(blank[name]), stored), form(expected))


def test_a_flax_round_trip_keeps_every_count(blank):
    for name, like in blank.items():
        value = jax.tree.map(lambda leaf: leaf + 1, unpickled(5, name))
        for form in write.for_flax, lambda whole: whole:
            stored = serialization.to_bytes(form(value))
            assert_same(serialization.from_bytes(form(like), stored), form(value))
    with pytest.raises(ValueError, match="outer_iterations"):
        serialization.from_state_dict(blank["solution"].stats, {"pivots": 1})


@pytest.mark.parametrize("first, second", [("spinjax", "flax"), ("flax", "spinjax")])
@thorough
def test_flax_may_be_imported_first_or_last(first, second):
    script = (
        f"import pickle, {first}, {second};"
        f"stored = pickle.load(open({str(HERE / 'format_2' / 'solution.pickle')!r}, 'rb'));"
        "assert flax.serialization.to_state_dict(stored)['stats']['pivots'] > 0"
    )
    subprocess.run([sys.executable, "-c", script], cwd=HERE.parents[1], check=True, timeout=120)


@pytest.mark.parametrize("version", [1, 2, 3, 4, "fresh"])
def test_the_solution_in_a_state_can_be_found_and_replaced(version):
    fresh = write.optimiser().init(jnp.zeros(3))
    state = fresh if version == "fresh" else unpickled(version, "state")
    assert_same(tree_get(state, "solution"), state[1].solution)
    assert tree_get(state, "status") == state[1].solution.status

    other = jax.tree.map(lambda leaf: leaf + 1, state[1].solution)
    for changed in state[1]._replace(solution=other), tree_set(state, solution=other)[1]:
        assert_same(changed.solution, other)
        chex.assert_trees_all_equal_structs(changed, fresh[1])
    assert tree_set(state, status=jnp.int32(3))[1].solution.status == 3
    assert_same(tree_set(state, trace=jnp.ones(3))[1], state[1])


def test_an_nnx_optimiser_holds_the_state_under_its_released_paths(nnx):
    class Model(nnx.Module):
        def __init__(self):
            self.weights = nnx.Param(jnp.zeros(3))

    model = Model()
    optimiser = nnx.Optimizer(model, write.optimiser(), wrt=nnx.Param)
    optimiser.update(model, nnx.grad(lambda model: -model.weights[...] @ write.POINTS[0])(model))
    stored = nnx.to_pure_dict(nnx.state(optimiser))["opt_state"][1]["last"]
    assert_close(stored["x"], write.NEAREST[0], 1e-7)
    assert stored["stats"]["pivots"] > 0 and "solution" not in stored
