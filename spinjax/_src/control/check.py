"""The KKT conditions on the user's functions. Nothing else can declare a solution.

A residual r, whose natural unit is σ and whose terms add up to T in magnitude, passes if

    |r| ≤ tol·min(1, σ) + rtol·(σ + T) + what the rounding of w explains

T counts in stationarity alone, since the terms of a defect or a row depend on the origin. Each
multiplier times its row's gap must be below a small share of κ, the unit of cost.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.control.expansion import Expansion
from spinjax._src.control.problem import Limits, Point, beyond
from spinjax._src.control.units import Units
from spinjax._src.linalg.vectors import by_precision, reductions

_ROUNDING_ERRORS = 2.0
# A multiplier times its slack is at most κ·tol to this power, in float64 and float32. By default
# that is near 1e-10 in both, which a derivative needs to tell the active rows from the others.
_COMPLEMENTARITY_POWER = 5 / 3, 2.4


class Accuracy(NamedTuple):
    tol: Array
    rtol: Array

    @property
    def complementarity(self) -> Array:
        return (self.tol + self.rtol) ** by_precision(self.tol, *_COMPLEMENTARITY_POWER)

    def allowed(self, unit: Array) -> Array:
        return self.tol * jnp.minimum(unit, 1) + self.rtol * unit


class Report(NamedTuple):
    objective: Array
    primal: Array  # in the user's units
    dual: Array
    natural_primal: Array  # of the defects and the slacks' equations, less rounding
    natural_dual: Array  # times κ
    violation: Array  # the largest of a hard row, in natural units
    is_violated: Array  # whether that is more than is allowed
    is_solved: Array


def checked(
    expansion: Expansion,
    limits: Limits,
    point: Point,
    slack_residual: Array,
    units: Units,
    accuracy: Accuracy,
) -> Report:
    problem, rows, z = expansion.problem, expansion.rows, point.z
    of_w, of_defects, of_rows = (_ROUNDING_ERRORS * effect for effect in units.rounding)
    unit, state_unit = units.w[:, None], units.w[problem.inputs :, None]

    costates = jnp.abs(point.costates)
    terms = jnp.abs(expansion.gradient) + expansion.magnitudes().forces(costates, jnp.abs(z))
    noise = of_w + accuracy.rtol * (terms + problem.at_states(costates))
    stationarity = beyond(expansion.stationarity, noise)
    defects = beyond(expansion.defects, of_defects)

    violation, is_hard = rows - jnp.clip(rows, limits.lower, limits.upper), limits.weight == jnp.inf
    allowed = accuracy.allowed(units.rows) + of_rows
    gap = jnp.where(z > 0, limits.upper - rows, rows - limits.lower)
    idle = jnp.abs(z) * jnp.clip(gap - allowed, 0, units.rows)
    # A violated elastic row has its whole weight as its multiplier.
    unpaid = jnp.maximum((1 - accuracy.rtol) * limits.weight - z * jnp.sign(violation), 0)
    unpaid = jnp.where(
        is_hard, 0, unpaid * jnp.minimum(jnp.abs(beyond(violation, allowed)), units.rows)
    )
    hard = jnp.where(is_hard, violation, 0)
    # In three parts, since six sums of one length can exceed the shared memory of a GPU's kernel.
    cost, penalty, *peaks = reductions(
        [expansion.costs, jnp.where(is_hard, 0, limits.weight * jnp.abs(violation))],
        [
            expansion.defects,
            hard,
            defects / state_unit,
            beyond(slack_residual, of_rows) / units.rows,
        ],
    )
    primal, natural = jnp.maximum(*peaks[:2]), jnp.maximum(*peaks[2:])
    dual, natural_dual, of_hard = reductions(
        peaks=[expansion.stationarity, stationarity * unit, hard / units.rows]
    )
    ratios = reductions(
        peaks=[
            hard / allowed,
            defects / accuracy.allowed(state_unit),
            stationarity / accuracy.allowed(units.cost / unit),
            (idle + unpaid) / (accuracy.complementarity * units.cost),
        ]
    )
    is_solved = functools.reduce(jnp.maximum, ratios) <= 1
    return Report(
        cost + penalty, primal, dual, natural, natural_dual, of_hard, ratios[0] > 1, is_solved
    )
