"""The weights with which the subproblem relaxes the rows of c, so that it always has a solution.

It minimises the model plus Σ wᵢ·(violation of the linearised row i), as Fletcher's Sℓ₁QP does.
While every multiplier is below its weight, that is the step of the hard rows. A row at its weight
is relaxed, which also keeps a nearly singular Jacobian from throwing x far away. The weights of
relaxed rows grow until the objective is negligible beside them. The iteration is then Newton's
method on the weighted violation, and a point at which it rests is a local minimum of that.

A row that the user made elastic keeps its weight, and counts as a part of the objective.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import by_precision, largest, matmul, reductions
from spinjax._src.model.canonical import Problem
from spinjax._src.solver.sqp.lagrangian import Units
from spinjax._src.solver.sqp.linearisation import Linearisation

# The factor by which a weight exceeds its multiplier, and so by which it grows in a step.
_GROWTH = 10.0
# It falls by at most this factor, which is less, so that a row cannot be relaxed again and again.
_DECAY = 2.0
# Forces this many times the objective's make it negligible, in float64 and float32.
_DOMINANCE = 1e8, 1e4
# They count as such from this factor below.
_NEARLY_DOMINANT = 2.0
# Below this violation in natural units, a least weight grows as it falls: by up to the first factor
# for its own row's, and the second for that of all rows.
_SMALL_VIOLATION, _MOST_ROW_FACTOR, _MOST_FACTOR = 0.1, 10.0, 100.0
# A multiplier is at its weight from this share of it.
_AT_THE_WEIGHT = 0.99
# Linearisations conflict if they have this many times the objective's force, at this violation.
# In float32 the rounding of a lesser force already hides the error in x.
_CONFLICTING_FORCE, _ALL_BUT_MET = (300.0, 30.0), 1e-3
# They may then miss by a share of the mean violation: this many times the step, and at most this.
_BAND_OVER_STEP, _WIDEST_BAND = 3.0, 0.3
# A true conflict can make steps within the band cycle, so only so many of each period have it.
_BAND_PERIOD, _WITH_THE_BAND = 64, 40


class Weights(NamedTuple):
    values: Array
    headroom: (
        Array  # the factor by which the multipliers must grow to make the objective negligible
    )

    @classmethod
    def none(cls, rows: Array) -> "Weights":
        return cls(jnp.zeros_like(rows), jnp.full_like(rows, jnp.inf, shape=()))

    @property
    def is_dominant(self) -> Array:
        return self.headroom <= _NEARLY_DOMINANT

    def relaxes(self, z: Array) -> Array:
        return (jnp.abs(z) >= _AT_THE_WEIGHT * self.values) & (self.values > 0)

    def relaxes_hard(self, problem: Problem, z: Array) -> Array:
        return self.relaxes(z) & _is_hard(problem)

    def growth(self, problem: Problem, z: Array, is_wanted: Array) -> Array:
        """The factor on each row's weight, and with it on its multiplier."""
        grows = self.relaxes_hard(problem, z) & is_wanted
        return jnp.where(grows, jnp.clip(self.headroom, 1, _GROWTH), 1)

    def revised(
        self, problem: Problem, z: Array, growth: Array, least: Array, headroom: Array
    ) -> "Weights":
        """After a subproblem with the multipliers z."""
        free = jnp.maximum(jnp.clip(headroom, 1, _GROWTH) * jnp.abs(z), self.values / _DECAY)
        values = jnp.where(jnp.any(self.relaxes_hard(problem, z)), growth * self.values, free)
        values = jnp.maximum(values, least)
        if (soft := problem.rows.soft) is not None:
            values = jnp.where(_is_hard(problem), values, problem.of_functions(soft.weight))
        return Weights(values, headroom)

    def on(self, problem: Problem) -> Problem:
        """The problem with these weights on those of its last rows that are hard."""
        rows, linear = problem.rows, problem.C.shape[0] - len(self.values)
        if not len(self.values):
            return problem
        weights = jnp.pad(self.values, (linear, 0), constant_values=jnp.inf)
        return problem.with_rows(problem.C, rows.relaxed(jnp.where(rows.is_hard, weights, jnp.inf)))


def _is_hard(problem: Problem) -> Array:
    return problem.of_functions(problem.rows.is_hard)


def least(problem: Problem, at: Linearisation, units: Units) -> Array:
    """The least weights. Near the constraints their linearisation is good, and is not relaxed."""
    violations = _violations(problem, at, units)
    of_each = jnp.clip(_SMALL_VIOLATION / violations, 1, _MOST_ROW_FACTOR)
    of_all = jnp.minimum(_SMALL_VIOLATION / largest(violations), _MOST_FACTOR)
    return units.prices * jnp.maximum(of_each, of_all)


def _violations(problem: Problem, at: Linearisation, units: Units) -> Array:
    return problem.of_functions(problem.rows.hard).violation(at.values) / units.rows


def conflicts(problem: Problem, at: Linearisation, z: Array, units: Units) -> Array:
    """Whether rows that are all but met pull far harder than f does, and so against each other."""
    forces = matmul(jnp.abs(z), jnp.abs(at.J)) * units.scaling.x
    force, violation = reductions(peaks=[forces, _violations(problem, at, units)])
    most = by_precision(z, *_CONFLICTING_FORCE) * units.largest_slope
    return (force > most) & (violation < _ALL_BUT_MET)


def band(
    problem: Problem, at: Linearisation, units: Units, change: Array, iteration: Array
) -> Array:
    """By how much each linearised row may miss, after a step of this size.

    Rows that say the same in two forms have linearisations that conflict, by about their violation
    times the step. As in stabilised SQP (Wright, 1998), they are relaxed in proportion to that,
    which keeps the multipliers bounded and the convergence quadratic.
    """
    share = jnp.minimum(_BAND_OVER_STEP * change, _WIDEST_BAND) / max(len(units.rows), 1)
    share = jnp.where(iteration % _BAND_PERIOD < _WITH_THE_BAND, share, 0)
    return share * jnp.sum(_violations(problem, at, units)) * units.rows


def headroom(at: Linearisation, z: Array, units: Units) -> Array:
    """See `Weights`. Where J itself is zero, the curvature of c stands for a force."""
    forces, unit = matmul(jnp.abs(z), jnp.abs(at.J)) + units.curved, units.scaling.x
    found = by_precision(z, *_DOMINANCE) * units.largest_slope / largest(forces * unit)
    return jnp.where(found >= 0, found, jnp.inf)
