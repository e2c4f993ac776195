"""Scaling: the natural size of each variable, each row and the objective.

The metric, the regularisation and the inner tolerances are stated in these *natural units*. The
KKT check is made on the user's own numbers. No entry of the data is squared here, since float32
would overflow.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Operator, Pooled, Stack
from spinjax._src.linalg.vectors import (
    epsilon,
    geometric_mean,
    largest,
    logarithms,
    positive_or,
    reductions,
    typical,
)
from spinjax._src.problem.canonical import PerBlock, Problem
from spinjax._src.prox.piecewise import Interval
from spinjax._src.tracing.kernels import once, together
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count

_MAX_SWEEPS = 12
# Sweeps stop when no scale moves by more than this factor, up or down.
_SETTLED = 1.7
_ROUNDING_ERRORS = 16


class Balance(NamedTuple):
    """Sizes of the variables and of the rows of C, up to one common factor."""

    columns: Array
    rows: Array  # zero for an all-zero row
    cones: tuple[Array, ...] = ()  # of one entry of each cone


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


def equilibrate(curvature: Array, C: Operator, cones: Sequence[Pooled] = ()) -> Balance:
    """Ruiz equilibration in the 1-norm, from the Hessian's diagonal and the sizes of C's entries.

    In the maximum norm, one huge column is shared out over all rows and stays. In the 1-norm the
    equilibrium does not depend on how the user scaled the data. Norms are taken per nonzero entry,
    which makes an equilibrium exist for every sparsity pattern. A cone counts as one row.
    """
    magnitudes = functools.reduce(Stack, cones, C)
    per_row, per_column = magnitudes.occupancy(curvature.dtype)
    # The Hessian has as much say in a variable's size as all the rows together.
    root, share = jnp.sqrt(curvature), jnp.where(curvature > 0, jnp.maximum(per_column, 1), 0)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sweeps, scale, _ = state
        load = magnitudes.adjoint(positive_or(per_row / magnitudes.apply(scale), 0))
        load += share * root / typical(root * scale, 1.0)
        updated = positive_or((per_column + share) / load, scale)
        change = largest(updated / scale, scale / updated)
        return sweeps + 1, updated, change > _SETTLED

    start = count(), jnp.ones_like(curvature), jnp.array(True)
    _, scale, _ = loop(lambda state: state[2] & (state[0] < _MAX_SWEEPS), sweep, start)
    rows = C.apply(scale) / jnp.sqrt(jnp.maximum(per_row[: C.shape[0]], 1))
    return Balance(scale, rows, tuple(own.entry_sizes(scale) for own in cones))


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
    for (_, term), own in zip(problem.cones, balance.cones, strict=True):
        both = term.by_cone(term.outside(term.offset)), term.offset
        sizes = [jnp.max(jnp.abs(v), axis=1) / positive_or(own, jnp.inf) for v in both]
        pairs = zip([outside, *limits], [*sizes, 0 * own], strict=True)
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

    units = zip(problem.cones, balance.cones, strict=True)
    cones = [jnp.repeat(positive_or(size * unit, 1), term.size) for (_, term), unit in units]
    penalties = (term.evened(x) for term in problem.coupled_terms[len(cones) :])
    slack = (
        positive_or(size * balance.rows, 1),
        *[x] * (problem.box is not None),
        *cones,
        *penalties,
    )
    cost = positive_or(cost, 1)
    least = 1 / largest(1 / positive_or(jnp.abs(linear) * x, cost))
    return Scaling(x, slack, cost, least)
