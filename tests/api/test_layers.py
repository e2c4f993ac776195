import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import spinjax
from tests.helpers import assert_close, random_like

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
        return (params, state), (flat(params), state[1].solution.stats.start_iterations)

    _, (path, start_steps) = jax.lax.scan(step, (params, optimiser.init(params)), length=60)
    assert path.min() >= -1e-6 and np.abs(path.sum(axis=1) - 1).max() < 1e-4
    assert_close(path[-1], onto_simplex(target), 1e-3)
    assert start_steps[0] > 0 == start_steps[1:].sum()
    with pytest.raises(ValueError, match="params"):
        optimiser.update(params, optimiser.init(params))


def simplex_loss(linear):
    inputs = jax.random.normal(jax.random.key(1), (16, 3))
    targets = jax.nn.softmax(inputs @ jax.random.normal(jax.random.key(2), (3, 4)) / 2)
    outputs = jax.vmap(lambda u: spinjax.project(linear(u) / 4, **SIMPLEX))(inputs)
    return jnp.mean((outputs - targets) ** 2)


def test_the_layer_trains_inside_a_flax_module(float32):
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


def test_the_layer_trains_inside_an_equinox_module(float32):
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
