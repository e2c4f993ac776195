"""The Newton system of the homogeneous embedding.

The embedding multiplies the data's constant terms by τ, and pairs τ with a κ that takes up the
duality gap. If the problem has a solution, κ vanishes along the path; if not, τ does, and the rest
tends to a certificate. Here every point is divided by its τ. A step is then a growth of the whole
point, which that division undoes, plus a move; and the move's right side is as small as the errors.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Pairs
from spinjax._src.linalg.vectors import largest, reductions
from spinjax._src.problem.slack_form import SlackFactor


class Linearised(Protocol):
    """The linear sides, or one block of cones, at a point of the path.

    A move removes a `share` of the residual, and has ds + (s/z)·dz = `wanted`.
    """

    @property
    def pairs(self) -> Pairs: ...

    @property
    def degree(self) -> Array:
        """Its sum is the number of pairs that the gap is shared among."""

    @property
    def weights(self) -> Array:
        """Of its rows in the factor, in the user's units."""

    def load(self, share: Array | float, wanted: Array) -> Array: ...

    def move(self, share: Array | float, wanted: Array, dz: Array) -> Pairs:
        """From the factor's answer to that load."""

    def gain(self, wanted: Array, move: Pairs) -> Array:
        """The terms that a move adds to the equation of the gap."""

    def centring(self, target: Array, move: Pairs) -> Array:
        """What `wanted` must exceed -s by, for products of `target` despite this move's error."""

    def shrink(self, move: Pairs, growth: Array) -> Array:
        """Reciprocals of the longest steps that stay inside."""

    def unscaled(self, move: Pairs) -> Pairs:
        """In the coordinates of the path."""

    def left(self, kept: Array, length: Array, move: Pairs) -> Array:
        """The residual after a step that should have kept this share of it."""


class Direction(NamedTuple):
    x: Array
    moves: tuple[Pairs, ...]
    gain: Array  # its first-order effect on the equation of the gap


class Step(NamedTuple):
    direction: Direction
    growth: Array  # dτ
    kappa: Array  # dκ
    shrink: Array  # the reciprocal of the longest length that stays inside


class System(NamedTuple):
    """Factored at one point."""

    factor: SlackFactor
    parts: tuple[Linearised, ...]
    force: Array  # the residual of stationarity
    cost: Array
    kappa: Array
    gap: Array  # with κ

    def direction(self, share: Array | float, wanted: tuple[Array, ...]) -> Direction:
        """With τ held fixed."""
        asked = list(zip(self.parts, wanted, strict=True))
        loads = [part.load(share, own) for part, own in asked]
        dx, dz = self.factor.solve(-share * self.force, jnp.concatenate(loads))
        changes = zip(asked, self.factor.form.by_term(dz), strict=True)
        moves = tuple(part.move(share, own, change) for (part, own), change in changes)
        gains = [part.gain(own, move) for (part, own), move in zip(asked, moves, strict=True)]
        return Direction(dx, moves, sum_of(self.force * dx / self.cost, *gains))

    def predictors(self) -> tuple[Direction, Direction]:
        """The direction that would remove every error, and the one for a unit of growth."""

        def towards(growth: Array) -> Direction:
            wanted = tuple(-(1 + growth) * part.pairs.primal for part in self.parts)
            return self.direction(1.0, wanted)

        both = jax.vmap(towards)(jnp.array([0, 1], self.cost.dtype))
        return jax.tree.map(lambda a: a[0], both), jax.tree.map(lambda a: a[1], both)

    def step(self, fixed: Direction, grown: Direction, share: Any, aim: Any, free: Any) -> Step:
        """Adds the growth that closes this share of the gap and takes τκ to `aim`, if `free`."""
        pivot = jnp.maximum(2 * self.kappa - self.gap - grown.gain, self.kappa)
        growth = jnp.where(free, (share * self.gap + fixed.gain + aim - self.kappa) / pivot, 0)
        whole = jax.tree.map(lambda own, more: own + growth * more, fixed, grown)
        kappa = aim - self.kappa * (1 + growth)
        moved = zip(self.parts, whole.moves, strict=True)
        shrinks = (jnp.maximum(part.shrink(move, growth), 0) for part, move in moved)
        shrink = jnp.maximum(largest(*shrinks), jnp.maximum(-growth, -kappa / self.kappa))
        return Step(whole, growth, kappa, shrink)


def sum_of(*arrays: Array) -> Array:
    first, *rest = reductions(sums=arrays)
    return sum(rest, first)
