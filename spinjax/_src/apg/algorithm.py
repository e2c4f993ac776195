"""Algorithm 1 of the paper, for any gradient and any subproblem oracle."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import Momentum, Nesterov, Schedule, Tolerances
from spinjax._src.storage import export
from spinjax._src.tracing.trees import count, pytree, select

Gradient = Callable[[Any, Tolerances], Any]
Oracle = Callable[[Any, Any, Tolerances, Any], tuple[Any, Any]]


@pytree
class State:
    """The state of Algorithm 1 before iteration k.

    Attributes:
        k: Iterations since the start or the last restart.
        x: The iterate xᵏ, any pytree. It need not be feasible.
        previous_x: xᵏ⁻¹.
        theta: θₖ.
        previous_theta: θₖ₋₁.
        oracle_state: Whatever the oracle keeps between calls, such as a warm start.
    """

    k: Array
    x: Any
    previous_x: Any
    theta: Array
    previous_theta: Array
    oracle_state: Any


export.register(State, "spinjax.apg.State")


def init(x0: Any, oracle_state: Any = None) -> State:
    """The state with x⁻¹ = x⁰ = `x0` and θ₋₁ = θ₀ = 1.

    >>> state = spinjax.apg.init(jnp.zeros(3))
    >>> int(state.k), float(state.theta)
    (0, 1.0)
    """
    one = jnp.ones((), jnp.result_type(float, *jax.tree.leaves(x0)))
    return State(count(), x0, x0, one, one, oracle_state)


def step(
    state: State,
    gradient: Gradient,
    oracle: Oracle,
    *,
    momentum: Momentum = Nesterov(),
    schedule: Schedule = Schedule(),
    correction: Any = None,
) -> State:
    """One iteration of Algorithm 1 for minimising f + P.

    Args:
        state: From `init` or an earlier `step`.
        gradient: `gradient(y, tolerances)` returns ∇f(y), or an approximation to it.
        oracle: `oracle(y, gradient, tolerances, oracle_state)` returns the next iterate and its
            own next state. It minimises P(x) + ⟨gradient, x - y⟩ + (L/2)‖x - y‖² until the
            shadow-point criterion holds with the given `Tolerances`. A gradient error counts
            towards η.
        momentum: The rule for θ.
        schedule: The sequences η, μ and ν.
        correction: If given, (θₖ/θₖ₋₁)·correction is subtracted from y, as I-FISTA requires.

    >>> def oracle(y, gradient, tolerances, _):  # L = 1, and P is the indicator of x ≥ 0
    ...     return jnp.maximum(y - gradient, 0), None
    >>> target = jnp.array([1.0, -2.0])
    >>> spinjax.apg.step(spinjax.apg.init(jnp.zeros(2)), lambda y, _: y - target, oracle).x.tolist()
    [1.0, 0.0]
    """
    # Step 1: extrapolate.
    inertia = state.theta * (1 / state.previous_theta - 1)
    y = jax.tree.map(lambda x, old: x + inertia * (x - old), state.x, state.previous_x)
    if correction is not None:
        ratio = state.theta / state.previous_theta
        y = jax.tree.map(lambda point, error: point - ratio * error, y, correction)

    # Step 2: solve the subproblem inexactly.
    k = state.k.astype(state.theta.dtype)
    tolerances = schedule.at(k)
    x, oracle_state = oracle(y, gradient(y, tolerances), tolerances, state.oracle_state)

    # Steps 3 and 4: choose the next θ and count.
    return State(state.k + 1, x, state.x, momentum(state.theta, k + 1), state.theta, oracle_state)


def restart(state: State, condition: Array | bool = True) -> State:
    """Where `condition` holds, drops the momentum and begins again from the current iterate.

    >>> int(spinjax.apg.restart(spinjax.apg.init(jnp.zeros(3))).k)
    0
    """
    return select(jnp.asarray(condition), init(state.x, state.oracle_state), state)
