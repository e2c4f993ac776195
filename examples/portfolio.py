"""Decision-focused learning: trains a forecast of returns on the portfolios that it leads to."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import spinjax

ASSETS, FEATURES, TRADING_COST = 6, 3, 0.05


def portfolio(forecast: Array, risk: Array) -> Array:
    """A market-neutral portfolio. The L1 term is the cost of trading."""
    return spinjax.solve_qp(
        risk, -forecast, A=jnp.ones(ASSETS), b=0.0, lb=-1.0, ub=1.0, l1=TRADING_COST, smoothing=1e-2
    ).x


def train(steps: int = 200) -> Array:
    """Returns the regret against perfect foresight at each step."""
    keys = jax.random.split(jax.random.key(0), 3)
    loadings = jax.random.normal(keys[0], (ASSETS, 2))
    risk = loadings @ loadings.T / 4 + 0.2 * jnp.eye(ASSETS)
    features = jax.random.normal(keys[1], (64, FEATURES))
    returns = jnp.tanh(features @ jax.random.normal(keys[2], (FEATURES, ASSETS))) / 2

    def realised_cost(forecasts: Array) -> Array:
        held = jax.vmap(portfolio, in_axes=(0, None))(forecasts, risk)
        terms = held * (held @ risk / 2 - returns) + TRADING_COST * jnp.abs(held)
        return jnp.mean(jnp.sum(terms, axis=1))

    optimiser = optax.adam(0.02)

    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        weights, state = carry
        cost, gradient = jax.value_and_grad(lambda w: realised_cost(features @ w))(weights)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(weights, updates), state), cost

    # From a zero forecast nothing is traded and the exact gradient is zero: smoothing starts it.
    weights = jnp.zeros((FEATURES, ASSETS))
    _, costs = jax.lax.scan(step, (weights, optimiser.init(weights)), length=steps)
    return costs - realised_cost(returns)


if __name__ == "__main__":
    regret = train()
    print(f"regret: {regret[0]:.4f} at first, {regret[-1]:.4f} after training")
