"""The sequences that Algorithm 1 takes as input: θ, and the tolerances η, μ and ν."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Momentum = Callable[[Array, Array], Array]
"""Gives θₖ from θₖ₋₁ and k."""


def _is_concrete(value: object) -> bool:
    return not isinstance(value, jax.core.Tracer)


@dataclass(frozen=True)
class Nesterov:
    """θₖ = (√(θₖ₋₁⁴ + 4θₖ₋₁²) - θₖ₋₁²) / 2, the rule of FISTA.

    >>> round(float(spinjax.apg.Nesterov()(1.0, 1)), 3)
    0.618
    """

    def __call__(self, theta: Array, k: Array) -> Array:
        return theta * (jnp.sqrt(theta**2 + 4) - theta) / 2


@dataclass(frozen=True)
class ChambolleDossal:
    """θₖ = (α - 1) / (k + α - 1) with α ≥ 3. The iterates converge if α > 3.

    >>> spinjax.apg.ChambolleDossal(alpha=4.0)(1.0, 1)
    0.75
    """

    alpha: float = 4.0

    def __post_init__(self) -> None:
        if not 3 <= self.alpha < float("inf"):
            raise ValueError(f"alpha must be finite and at least 3, got {self.alpha}")

    def __call__(self, theta: Array, k: Array) -> Array:
        return (self.alpha - 1) / (k + self.alpha - 1)


def momentum_rule(name: str | None, alpha: float | None) -> Momentum:
    """The rule that the options `momentum` and `alpha` describe."""
    if name not in (None, "nesterov", "chambolle-dossal"):
        raise ValueError(f"momentum must be 'nesterov' or 'chambolle-dossal', got {name!r}")
    if alpha is None:
        return ChambolleDossal() if name == "chambolle-dossal" else Nesterov()
    rule = ChambolleDossal(alpha)
    if name == "nesterov":
        raise ValueError("alpha belongs to momentum='chambolle-dossal', but momentum is 'nesterov'")
    return rule


@dataclass(frozen=True)
class PowerLaw:
    """The sequence max(Υ / (k + 1)ᵖ, floor).

    >>> float(spinjax.apg.PowerLaw(upsilon=1.0, p=2.0)(1.0))
    0.25
    """

    upsilon: Array | float = 1.0
    p: Array | float = 3.1
    floor: Array | float = 0.0

    def __post_init__(self) -> None:
        if _is_concrete(self.p) and not float(self.p) > 0:
            raise ValueError(f"p must be positive (the O(1/k²) rate needs p > 3), got {self.p}")
        if _is_concrete(self.upsilon) and not float(self.upsilon) >= 0:
            raise ValueError(f"upsilon must be zero or positive, got {self.upsilon}")

    def __call__(self, k: Array) -> Array:
        return jnp.maximum(self.upsilon / (k + 1) ** self.p, self.floor)


class Tolerances(NamedTuple):
    """The errors allowed in one iteration.

    Attributes:
        eta: Bound on ‖Δ‖, the error in the optimality condition.
        mu: Bound on the distance from the iterate to its shadow point.
        nu: Bound on ε in the ε-subdifferential at the shadow point.
    """

    eta: Array
    mu: Array
    nu: Array


@dataclass(frozen=True)
class Schedule:
    """The sequences η, μ and ν, each a function of k. The defaults give the O(1/k²) rate.

    >>> schedule = spinjax.apg.Schedule(eta=lambda k: 0.5**k)
    >>> float(schedule.at(2.0).eta)
    0.25
    """

    eta: Callable[[Array], Array] = PowerLaw()
    mu: Callable[[Array], Array] = PowerLaw()
    nu: Callable[[Array], Array] = PowerLaw()

    def at(self, k: Array) -> Tolerances:
        """The tolerances of iteration k."""
        return Tolerances(self.eta(k), self.mu(k), self.nu(k))
