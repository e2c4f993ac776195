"""Scaling: the natural size of each variable, each row and the objective.

The metric, the regularisation and the inner tolerances are stated in these *natural units*. The
KKT check is made on the user's own numbers. No entry of the data is squared here, since float32
would overflow.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Cones
from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.vectors import (
    epsilon,
    geometric_mean,
    largest,
    logarithms,
    positive_or,
    power_of_two,
    reductions,
    typical,
)
from spinjax._src.problem.canonical import ROWS, PerBlock, Problem
from spinjax._src.prox.piecewise import Interval
from spinjax._src.tracing.kernels import once, together
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count

_MAX_SWEEPS, _MAX_SWEEPS_WITH_CONES = 12, 30
# Sweeps stop when no scale moves by more than this factor, up or down.
_SETTLED = 1.7
_ROUNDING_ERRORS = 16
# A unit from the data is kept for as long as an iterate does not contradict it by this factor.
_BAND = 8.0


class Balance(NamedTuple):
    """Sizes of the variables and of the rows of C, up to one common factor."""

    columns: Array
    rows: Array  # zero for an all-zero row
    constant: Array | None = None  # of the cones' offsets, as if they were a column


class Scaling(NamedTuple):
    """Natural sizes of x, of each block of the slack, and of the objective."""

    x: Array
    slack: PerBlock
    cost: Array
    least: Array  # the smallest cost that any variable's linear term has

    @property
    def stiffness(self) -> Array:
        """The natural size of the Hessian's diagonal."""
        return self.cost / self.x / self.x

    def rescaled(self, primal: Array | float, dual: Array) -> "Scaling":
        """The units in which points are `primal` times, and multipliers `dual` times, larger."""
        slack = tuple(block * primal for block in self.slack)
        return Scaling(self.x * primal, slack, self.cost * primal * dual, self.least)

    def rounded(self, separable: int) -> "Scaling":
        """To powers of two, which scale without rounding. Cones must keep their ratios."""
        slack = *map(power_of_two, self.slack[:separable]), *self.slack[separable:]
        return Scaling(power_of_two(self.x), slack, power_of_two(self.cost), self.least)


class _Sweep(NamedTuple):
    columns: Array
    constant: Any  # these two with cones only
    units: tuple[Array, ...]
    sweeps: Array
    change: Array


def equilibrate(
    curvature: Array, C: Operator, cones: Sequence[tuple[Operator, Cones]] = ()
) -> Balance:
    """Ruiz equilibration in the 1-norm, from the Hessian's diagonal and the sizes of C's entries.

    In the maximum norm, one huge column is shared out over all rows and stays. In the 1-norm the
    equilibrium does not depend on how the user scaled the data. Norms are taken per nonzero entry,
    which makes an equilibrium exist for every sparsity pattern. The rows of a cone are scaled only
    as the cone allows, and its offset counts as a column, since it is a part of the cone's shape.
    """
    dtype, sizes = curvature.dtype, [(F.magnitudes(), jnp.abs(term.offset)) for F, term in cones]
    (per_row, per_column), counts = C.occupancy(dtype), []
    for (F, term), (_, g) in zip(cones, sizes, strict=True):
        in_rows, in_columns = F.occupancy(dtype)
        counts.append(term.by_cone(in_rows) + jnp.sign(g))
        per_column += in_columns
    constants = sum(jnp.sum(jnp.sign(g)) for _, g in sizes)
    # The Hessian has as much say in a variable's size as all the rows together.
    root, share = jnp.sqrt(curvature), jnp.where(curvature > 0, jnp.maximum(per_column, 1), 0)

    def sweep(state: _Sweep) -> _Sweep:
        scale, constant, units, changes = state.columns, state.constant, [], []
        load = C.adjoint(positive_or(per_row / C.apply(scale), 0))
        load += share * root / typical(root * scale, 1.0)
        for (_, term), (F, g), number, unit in zip(cones, sizes, counts, state.units, strict=True):
            terms = term.by_cone(F.apply(scale)) + g * constant
            changes.append(once(term.rebalanced(terms / unit, number)))
            units.append(unit * changes[-1])
            load += F.adjoint(1 / units[-1].ravel())
        updated = positive_or((per_column + share) / load, scale)
        if cones:
            loads = reductions([g / unit for (_, g), unit in zip(sizes, units, strict=True)])
            constant = positive_or(constants / sum(loads), constant)
        change = largest(*(jnp.maximum(own, 1 / own) for own in (updated / scale, *changes)))
        return _Sweep(updated, constant, tuple(units), state.sweeps + 1, change)

    most, one = _MAX_SWEEPS_WITH_CONES if cones else _MAX_SWEEPS, jnp.ones_like(root[0])
    ones = jnp.ones_like(root), one if cones else None, tuple(map(jnp.ones_like, counts))
    end = loop(
        lambda state: (state.change > _SETTLED) & (state.sweeps < most),
        sweep,
        _Sweep(*ones, count(), jnp.inf * one),
    )
    rows = C.apply(end.columns) / jnp.sqrt(jnp.maximum(per_row, 1))
    return Balance(end.columns, rows, end.constant)


def _typical_terms(magnitudes: Operator, x: Array) -> Array:
    """About the 2-norm of each row's terms."""
    return magnitudes.apply(x) / jnp.sqrt(jnp.maximum(magnitudes.occupancy(x.dtype)[0], 1))


def _slack_units(problem: Problem, rows: Array, x: Array) -> PerBlock:
    cones = [
        term.units(term.by_cone(_typical_terms(F.magnitudes(), x)) + jnp.abs(term.offset)).ravel()
        for F, term in problem.cones
    ]
    penalties = (term.evened(x) for term in problem.coupled_terms[len(cones) :])
    return rows, *[x] * (problem.box is not None), *cones, *penalties


def _least_cost(linear: Array, x: Array, cost: Array) -> Array:
    return 1 / largest(1 / positive_or(jnp.abs(linear) * x, cost))


def natural_scaling(
    problem: Problem, balance: Balance, curvature: Array, linear: Array, visited: Array
) -> Scaling:
    """Units for the objective ½ x'diag(curvature)x + linear'x and the problem's constraints.

    `visited` is a point whose size is known to matter, or zero.
    """
    columns, n = balance.columns, problem.extent.variables
    ends, scales = problem.rows.ends, positive_or(balance.rows, jnp.inf)
    if problem.box is not None:
        ends = Interval(*map(jnp.concatenate, zip(ends, problem.box.hard, strict=True)))
        scales = jnp.concatenate([scales, columns])

    outside = ends.violation(jnp.zeros_like(scales)) / scales
    limits = [jnp.abs(end / scales) for end in ends]
    for _, term in problem.cones:
        assert balance.constant is not None
        sizes = jnp.sign(jnp.max(jnp.abs(term.offset), axis=1)) / balance.constant
        pairs = zip([outside, *limits], [0 * sizes, sizes, 0 * sizes], strict=True)
        outside, *limits = map(jnp.concatenate, pairs)

    # x is at least as large as the constraints force it to be, and no larger than the objective
    # wants it or the bounds let it be.
    limits = [positive_or(limit, 0) for limit in limits]
    pulls = unopposed = jnp.abs(linear) * columns / n
    if problem.box is not None:
        unopposed = jnp.where(jnp.isinf(jnp.where(linear > 0, *problem.box.hard)), pulls, 0)
    pull, free_pull, bends, curved, *peaks = reductions(
        sums=[pulls, unopposed, *logarithms(curvature * columns * columns)],
        peaks=[outside, visited / columns, *limits],
    )
    forced, stiffness = jnp.maximum(*peaks[:2]), geometric_mean(bends, curved, 0.0)
    reached = jnp.maximum(jnp.maximum(*peaks[2:]), positive_or(free_pull / stiffness, 0))
    # A bound that is rounding beside the others is a zero, and says nothing of size.
    noise, stiffness = together((_ROUNDING_ERRORS * epsilon(linear) * reached, stiffness))
    total, number = reductions(logarithms(*(jnp.where(end > noise, end, 0) for end in limits)))
    allowed, wanted = geometric_mean(total, number, jnp.inf), positive_or(pull / stiffness, jnp.inf)
    size = jnp.maximum(forced, positive_or(jnp.minimum(wanted, allowed), 0))
    size = once(positive_or(size, 1))

    x, cost = size * columns, pull * size
    if problem.box is not None:
        widest = jnp.maximum(*map(jnp.abs, problem.box.hard))
        x = jnp.minimum(x, positive_or(widest, jnp.inf))
        cost = reductions([jnp.abs(linear) * x / n])[0]
    cost += stiffness * size * size
    if problem.box is not None and problem.box.soft is not None:
        cost = positive_or(cost, typical(problem.box.soft.weight * x, 1.0))

    cost, slack = (
        positive_or(cost, 1),
        _slack_units(problem, positive_or(size * balance.rows, 1), x),
    )
    return Scaling(x, slack, cost, _least_cost(linear, x, cost))


class Sizes(NamedTuple):
    """What an iterate shows of the solution's scale."""

    x: Array  # |x|
    dual_terms: Array  # of each variable's stationarity
    objective_terms: Array  # of the primal and the dual objective, for one variable; or NaN


def at_iterate(
    problem: Problem, data: Scaling, C: Operator, linear: Array, sizes: Sizes, floor: Array
) -> Scaling:
    """The units of the data, corrected where an iterate contradicts them. C holds magnitudes.

    The data cannot show that t ≥ exp(20) is large. A variable's unit is too small if the variable
    is far larger, and too large if a step of one unit would cost far more than the objective.
    The objective's terms may vanish, so its unit keeps the share `floor` of the data's.
    """
    terms = sizes.objective_terms
    cost = jnp.clip(data.cost, terms / _BAND, terms * _BAND)
    cost = jnp.maximum(cost, floor * data.cost)
    cost = once(positive_or(cost, data.cost))
    most = jnp.maximum(sizes.x, _BAND * cost / sizes.dual_terms)
    x = once(positive_or(jnp.clip(data.x, sizes.x / _BAND, most), data.x))
    slack = _slack_units(problem, positive_or(_typical_terms(C, x), data.slack[ROWS]), x)
    return once(Scaling(x, slack, cost, _least_cost(linear, x, cost)))
