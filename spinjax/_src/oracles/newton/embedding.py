"""The Newton system of the homogeneous embedding.

The embedding multiplies the data's constant terms by τ, and pairs τ with a κ that takes up the
duality gap. If the problem has a solution, κ vanishes along the path; if not, τ does, and the rest
tends to a certificate. Here every point is divided by its τ. A step is then dτ times the whole
point, which that division undoes, plus a direction whose right side is as small as the residuals:

    H dx + K'dz = -share·(dual residual)
    K dx ± ds   = -share·(primal residual)
    ds + (s/z)·dz = rhs
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Pairs
from spinjax._src.linalg.vectors import largest, reductions
from spinjax._src.model.kkt import Factored


class Linearised(Protocol):
    """The linear sides, or one block of cones, at a point of the path."""

    @property
    def pairs(self) -> Pairs: ...

    @property
    def degree(self) -> Array:
        """Its sum is the degree of the barrier."""

    @property
    def weights(self) -> Array:
        """W, for its rows of the KKT system."""

    def load(self, share: Array | float, rhs: Array) -> Array:
        """The constant in dz = W K dx - load."""

    def direction(self, share: Array | float, rhs: Array, dz: Array) -> Pairs:
        """(ds, dz), from the KKT system's dz."""

    def gap_change(self, rhs: Array, direction: Pairs) -> Array:
        """The terms that a direction adds to the equation of the gap."""

    def corrector(self, target: Array, affine: Pairs) -> Array:
        """The u in rhs = -s + u that centres at μ = `target`: (μ - ds·dz)/z for a linear pair."""

    def inverse_step_length(self, direction: Pairs, d_tau: Array) -> Array:
        """1/α, for the largest α that keeps each pair inside."""

    def unscaled(self, direction: Pairs) -> Pairs:
        """In the coordinates of the path."""

    def residual_after(self, kept: Array, step_length: Array, direction: Pairs) -> Array:
        """The primal residual after a step that should have kept this share of it."""


class Direction(NamedTuple):
    x: Array
    pairs: tuple[Pairs, ...]
    gap_change: Array  # its first-order effect on the equation of the gap


class Step(NamedTuple):
    direction: Direction
    d_tau: Array
    d_kappa: Array
    inverse_length: Array  # of the longest step that stays inside


class System(NamedTuple):
    """Factored at one point."""

    factored: Factored
    parts: tuple[Linearised, ...]
    dual_residual: Array
    kappa: Array
    gap: Array  # s'z + κ

    def direction(self, share: Array | float, rhs: tuple[Array, ...]) -> Direction:
        """With τ held fixed."""
        sides = list(zip(self.parts, rhs, strict=True))
        loads = [part.load(share, side) for part, side in sides]
        dx, dz = self.factored.solve(-share * self.dual_residual, jnp.concatenate(loads))
        changes = zip(sides, self.factored.form.by_term(dz), strict=True)
        pairs = tuple(part.direction(share, side, change) for (part, side), change in changes)
        terms = [part.gap_change(side, d) for (part, side), d in zip(sides, pairs, strict=True)]
        return Direction(dx, pairs, sum_of(self.dual_residual * dx, *terms))

    def step(self, fixed: Direction, per_tau: Direction, share: Array, tau_kappa: Array) -> Step:
        """Adds the dτ that closes this share of the gap, with τκ at its target."""
        pivot = jnp.maximum(2 * self.kappa - self.gap - per_tau.gap_change, self.kappa)
        d_tau = (share * self.gap + fixed.gap_change + tau_kappa - self.kappa) / pivot
        direction = jax.tree.map(lambda a, b: a + d_tau * b, fixed, per_tau)
        d_kappa = tau_kappa - self.kappa * (1 + d_tau)
        parts = zip(self.parts, direction.pairs, strict=True)
        inverse = largest(
            *(jnp.maximum(part.inverse_step_length(d, d_tau), 0) for part, d in parts)
        )
        inverse = jnp.maximum(inverse, jnp.maximum(-d_tau, -d_kappa / self.kappa))
        return Step(direction, d_tau, d_kappa, inverse)


def sum_of(*arrays: Array) -> Array:
    first, *rest = reductions(sums=arrays)
    return sum(rest, first)
