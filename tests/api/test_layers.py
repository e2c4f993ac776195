import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from flax import serialization

import spinjax
from tests.helpers import assert_close, random_like, thorough

SIMPLEX = {"A": np.ones(4), "b": 1.0, "lb": 0.0}


def onto_simplex(v):
    """The sorting formula."""
    shifts = (np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, len(v) + 1)
    return np.maximum(v - shifts.max(), 0)


def test_project_matches_the_sorting_formula_and_is_nan_without_a_solution():
    points, sums = random_like(np.zeros((20, 4))), np.r_[np.ones(19), -1]
    found = jax.vmap(lambda v, b: spinjax.project(v, **{**SIMPLEX, "b": b}))(points, sums)
    assert_close(found[:-1], np.array([onto_simplex(v) for v in points[:-1]]), 1e-7)
    assert np.isnan(found[-1]).all()


def test_constrain_keeps_a_pytree_feasible_and_warm_starts_itself(float32):
    target = np.array([0.9, 0.4, -0.3, 0.1], np.float32)
    optimiser = optax.chain(optax.sgd(0.1), spinjax.constrain(**SIMPLEX))
    params = {"a": jnp.ones(()), "b": jnp.ones((3, 1))}

    def flat(params):
        return jax.flatten_util.ravel_pytree(params)[0]

    def step(carry, _):
        params, state = carry
        gradient = jax.grad(lambda params: jnp.sum((flat(params) - target) ** 2))(params)
        updates, state = optimiser.update(gradient, state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), (flat(params), state[1].solution.stats.pivots)

    _, (path, pivots) = jax.lax.scan(step, (params, optimiser.init(params)), length=60)
    assert path.min() >= -1e-6 and np.abs(path.sum(axis=1) - 1).max() < 1e-4
    assert_close(path[-1], onto_simplex(target), 1e-3)
    assert pivots[0] > 0 == pivots[30:].sum()
    with pytest.raises(ValueError, match="params"):
        optimiser.update(params, optimiser.init(params))


@thorough
def test_constrains_state_is_saved_mapped_and_partitioned(float32, lenient, tmp_path):
    params, optimiser = {"w": jnp.full(4, 0.25)}, spinjax.constrain(**SIMPLEX)
    _, state = optimiser.update(
        {"w": jnp.array([1.0, 0, 0, 0])}, blank := optimiser.init(params), params
    )
    with orbax.checkpoint.StandardCheckpointer() as saver:
        saver.save(tmp_path / "state", state)
        saver.wait_until_finished()
        from_orbax = saver.restore(tmp_path / "state", blank)
    from_flax = serialization.from_bytes(blank, serialization.to_bytes(state))
    mapped = optax.tree_map_params(optimiser, jnp.negative, state)
    for other in from_orbax, from_flax, mapped:
        chex.assert_trees_all_equal(other, state)
        assert other.solution.success and other.solution.z.shape == (0,)
    groups = optax.partition({"free": optax.scale(2.0), "kept": optimiser}, {"w": "free"})
    chex.assert_trees_all_equal(
        groups.update(params, groups.init(params), params)[0], {"w": 2 * params["w"]}
    )


@thorough
class BoundsTest(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_bound_holds_after_the_update_is_rounded(self):
        optimiser = optax.inject_hyperparams(spinjax.constrain)(
            lb=1e-8, ub=0.7, tol=1e-4, max_iter=50
        )
        rng = np.random.default_rng(0)

        @self.variant
        def step(params, updates):
            return optax.apply_updates(
                params, optimiser.update(updates, optimiser.init(params), params)[0]
            )

        with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
            for _ in range(10):
                params, updates = np.float32(
                    [[0.5, *rng.uniform(0, 0.7, 5)], [-1, *rng.normal(size=5)]]
                )
                found = step(jnp.asarray(params), updates)
                assert found.min() >= np.float32(1e-8) and found.max() <= np.float32(0.7)
                assert_close(found, np.clip(params + updates, 1e-8, 0.7), 1e-6)


def simplex_loss(linear):
    inputs = jax.random.normal(jax.random.key(1), (16, 3))
    targets = jax.nn.softmax(inputs @ jax.random.normal(jax.random.key(2), (3, 4)) / 2)
    outputs = jax.vmap(lambda u: spinjax.project(linear(u) / 4, **SIMPLEX))(inputs)
    return jnp.mean((outputs - targets) ** 2)


@thorough
def test_the_layer_trains_inside_a_flax_module(float32, lenient, nnx):
    class Model(nnx.Module):
        def __init__(self):
            self.linear = nnx.Linear(3, 4, rngs=nnx.Rngs(0))

        def __call__(self):
            return simplex_loss(self.linear)

    @nnx.jit
    def step(model, optimiser):
        loss, gradient = nnx.value_and_grad(lambda model: model())(model)
        optimiser.update(model, gradient)
        return loss

    model = Model()
    optimiser = nnx.Optimizer(model, optax.adam(0.1), wrt=nnx.Param)
    losses = [step(model, optimiser) for _ in range(40)]
    assert losses[-1] < losses[0] / 10


@thorough
def test_the_layer_trains_inside_an_equinox_module(float32, lenient):
    class Model(eqx.Module):
        linear: eqx.nn.Linear

        def __call__(self):
            return simplex_loss(self.linear)

    optimiser = optax.adam(0.1)

    @eqx.filter_jit
    def step(model, state):
        loss, gradient = eqx.filter_value_and_grad(lambda model: model())(model)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, loss

    model = Model(eqx.nn.Linear(3, 4, key=jax.random.key(0)))
    state, losses = optimiser.init(model), []
    for _ in range(40):
        model, state, loss = step(model, state)
        losses.append(loss)
    assert losses[-1] < losses[0] / 10
