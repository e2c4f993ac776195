"""The rows' part of the interior-point method.

Each row c is written c = v + p - n, with lower ≤ v ≤ upper and a price ρ on p, n ≥ 0. That makes
four slacks, (v - lower, upper - v, p, n), each with a dual and a logarithmic barrier. The row's
multiplier z then lies in (-ρ, ρ). An elastic row has the user's ρ. A hard one has a cap, which is
raised whenever it binds, so the rows can always be met, and need no restoration phase.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.control.problem import Limits
from spinjax._src.control.units import Units
from spinjax._src.linalg.vectors import by_precision, epsilon, positive_or
from spinjax._src.tracing.kernels import once

# In natural units, for float64 and float32.
_DUAL_REGULARISATION = 1e-9, 3e-6
# A dual stays within this factor of μ/slack (Wächter and Biegler's κ_Σ).
_MOST_IMBALANCE = 1e10
_IS_OF_V = np.array([[True], [True], [False], [False]])


def least_compliance(unit: Array, cost: Array) -> Array:
    """Of rows in this unit. A smaller 1/W would drown the Hessian in the rounding of C'WC.

    It only damps the multiplier's step, and moves no solution.
    """
    return by_precision(unit, *_DUAL_REGULARISATION) * (unit / cost * unit)


class Pairs(NamedTuple):
    """Each has shape (4, rows). Those that a row lacks stay at 1 and 0."""

    slack: Array
    dual: Array


class Barrier(NamedTuple):
    limits: Limits
    can_give: Array  # all rows but the bounds of the inputs
    price: Array  # ρ
    mu: Array

    @property
    def exists(self) -> Array:
        lower, upper, _ = self.limits
        is_interval, is_bounded = lower < upper, (lower > -jnp.inf) | (upper < jnp.inf)
        sides = is_interval & (lower > -jnp.inf), is_interval & (upper < jnp.inf)
        return jnp.stack([*sides, *[self.can_give & is_bounded] * 2])

    def placed(self, rows: Array, z: Array, margin: Array) -> Pairs:
        """On the central path, with v near the rows but `margin` inside, unless z holds it."""
        (lower, upper, _), mu = self.limits, self.mu
        half = (upper - lower) / 2
        least = jnp.minimum(mu / jnp.maximum(jnp.stack([-z, z]), mu / margin[None]), half[None])
        above = jnp.clip(rows - lower, least[0], 2 * half - least[1])
        below = jnp.clip(upper - rows, least[1], 2 * half - least[0])
        spare = jnp.maximum(self.price[None] + jnp.stack([-z, z]), (mu / margin)[None])
        slack = jnp.where(self.exists, jnp.concatenate([jnp.stack([above, below]), mu / spare]), 1)
        return Pairs(slack, jnp.where(self.exists, mu / slack, 0))

    def residual(self, rows: Array, slack: Array) -> Array:
        """c - v - p + n, with v measured from its nearer bound."""
        (lower, upper, _), exists = self.limits, self.exists
        above, below, over, under = jnp.where(exists, slack, 0)
        is_lower = (lower > -jnp.inf) & ((above < below) | ~exists[1])
        inside = jnp.where(upper < jnp.inf, rows - upper + below, 0)
        inside = jnp.where(is_lower, rows - lower - above, inside)
        rounding = 2 * epsilon(rows) * jnp.where(is_lower, above, below)  # of a distant bound
        return jnp.where(jnp.abs(inside) > rounding, inside, 0 * inside) - over + under

    def reset(self, pairs: Pairs, rows: Array) -> tuple[Pairs, Array]:
        """The slacks take up the residual: v towards the middle, and p or n up to μ/dual.

        Also returns what is left of it.
        """
        exists, (slack, dual), (lower, upper, _) = self.exists, pairs, self.limits
        # An interval's width follows μ, and its two slacks must add up to it.
        stretch = jnp.where(exists[0] & exists[1], (upper - lower) / (slack[0] + slack[1]), 1)
        slack = once(slack * jnp.where(_IS_OF_V, stretch[None], 1))
        residual = once(self.residual(rows, slack))
        above, below = jnp.where(exists[:2], slack[:2], jnp.inf)
        middle = jnp.where(exists[0] | exists[1], (below - above) / 2, 0)
        dv = jnp.clip(residual, jnp.minimum(middle, 0), jnp.maximum(middle, 0))
        room = jnp.maximum(self.mu / dual[2:] - slack[2:], 0)
        more = jnp.clip(jnp.stack([residual - dv, dv - residual]), 0, room)
        change = jnp.concatenate([jnp.stack([dv, -dv]), more])
        slack = once(jnp.where(exists, slack + change, 1))
        more = jnp.where(exists[2:], more, 0)
        return Pairs(slack, dual), once(residual - dv - more[0] + more[1])

    def condensed(self, pairs: Pairs, z: Array, units: Units, cost: Array) -> "Condensed":
        exists, (slack, dual), (lower, upper, _) = self.exists, pairs, self.limits
        natural, centre = units.rows / cost * units.rows, jnp.where(exists, self.mu / slack, 0)
        stiffness = jnp.maximum(dual[0] / slack[0] + dual[1] / slack[1], epsilon(z) ** 2 / natural)
        compliance = [
            jnp.where(lower < upper, 1 / stiffness, 0),
            *(jnp.where(exists[k], slack[k] / dual[k], 0) for k in (2, 3)),
        ]
        price = jnp.where(exists[2], self.price, 0)
        pull = [z + centre[0] - centre[1], z + centre[2] - price, centre[3] - price - z]
        least = jnp.where(self.can_give | (lower == upper), least_compliance(units.rows, cost), 0)
        weights = 1 / (sum(compliance) + least)
        offset = compliance[2] * pull[2] - compliance[0] * pull[0] - compliance[1] * pull[1]
        return once(Condensed(weights, offset, tuple(compliance), tuple(pull)))

    def moved(
        self, pairs: Pairs, z: Array, change: Array, dz: Array, length: Array, kept: Array
    ) -> tuple[Pairs, Array]:
        """After this share of the slacks' change.

        An equality's multiplier moves with the point. Any other goes as far as it can.
        """
        is_interval = self.limits.lower < self.limits.upper
        reach = jnp.where(is_interval, 1, positive_or(length, 1))
        slack = pairs.slack + length * change
        newton, central = (self.mu - pairs.dual * change) / pairs.slack, self.mu / slack
        newton += (1 - reach)[None] * (pairs.dual - newton)
        least = jnp.maximum(kept * pairs.dual, central / _MOST_IMBALANCE)
        dual = jnp.where(self.exists, jnp.clip(newton, least, _MOST_IMBALANCE * central), 0)
        z = jnp.where(is_interval, dual[1] - dual[0], z + reach * dz)
        return Pairs(slack, dual), jnp.clip(z, -self.price, self.price)

    def repriced(self, pairs: Pairs, price: Array) -> Pairs:
        """For a higher price, with the same products and the same z."""
        rise = jnp.where(self.exists[2], price - self.price, 0)
        dual = pairs.dual + jnp.pad(jnp.stack([rise, rise]), ((2, 0), (0, 0)))
        return Pairs(jnp.where(self.exists, pairs.slack * (pairs.dual / dual), 1), dual)


class Condensed(NamedTuple):
    """With the pairs eliminated, dz = W (C dw + residual + offset)."""

    weights: Array
    offset: Array
    compliance: tuple[Array, ...]  # of v, p and n
    pull: tuple[Array, ...]  # their residuals of stationarity

    def slack_change(self, barrier: Barrier, dz: Array) -> Array:
        signs = 1, 1, -1
        dv, dp, dn = (
            compliance * (pull + sign * dz)
            for compliance, pull, sign in zip(self.compliance, self.pull, signs, strict=True)
        )
        return once(jnp.where(barrier.exists, jnp.stack([dv, -dv, dp, dn]), 0))
