"""Learns the constraints of a QP from nothing but its solutions."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import spinjax


def layer(constraints: dict[str, Array], inputs: Array) -> Array:
    """Projects each input. `elastic` keeps a solution even if the learned rows conflict."""
    return jax.vmap(lambda v: spinjax.project(v, **constraints, elastic=10.0, smoothing=1e-3))(
        inputs
    )


def train(steps: int = 400) -> Array:
    """Returns the mean squared error at each step."""
    keys = jax.random.split(jax.random.key(0), 3)
    hidden = {"G": jax.random.normal(keys[0], (4, 3)), "h": jnp.ones(4)}
    inputs = 2 * jax.random.normal(keys[1], (64, 3))
    targets = layer(hidden, inputs)
    optimiser = optax.adam(0.05)

    def loss(constraints: dict[str, Array]) -> Array:
        return jnp.mean((layer(constraints, inputs) - targets) ** 2)

    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        constraints, state = carry
        value, gradient = jax.value_and_grad(loss)(constraints)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(constraints, updates), state), value

    guess = {"G": jax.random.normal(keys[2], (4, 3)), "h": jnp.ones(4)}
    return jax.lax.scan(step, (guess, optimiser.init(guess)), length=steps)[1]


if __name__ == "__main__":
    losses = train()
    print(f"mean squared error: {losses[0]:.4f} at first, {losses[-1]:.6f} after training")
