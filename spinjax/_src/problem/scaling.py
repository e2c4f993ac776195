"""Scaling: the natural size of each variable, each row and the objective.

The data is never rescaled. Newton steps do not depend on units, so it is enough to state the
metric, the regularisation and the inner tolerances in these. Every residual is then computed on
the user's own numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.vectors import epsilon, largest, norm, positive_or, typical
from spinjax._src.problem.canonical import Blocks, Problem
from spinjax._src.prox.piecewise import Interval, Piecewise
from spinjax._src.trees import count, loop

_MAX_SWEEPS = 12
# Sweeps stop when no squared scale moves by more than this factor, up or down.
_SETTLED = 3.0
_ROUNDING_ERRORS = 16


class Balance(NamedTuple):
    """Sizes of the variables and of the rows of C, up to one common factor."""

    columns: Array
    rows: Array  # zero for an all-zero row


class Scaling(NamedTuple):
    """Natural sizes of x, of each block of the slack, and of the objective."""

    x: Array
    slack: Blocks
    cost: Array

    def rescaled(self, primal: Array, dual: Array) -> "Scaling":
        """The units in which points are `primal` times, and multipliers `dual` times, larger."""
        slack = Blocks(*(block * primal for block in self.slack))
        return Scaling(self.x * primal, slack, self.cost * primal * dual)


def equilibrate(curvature: Array, squares: Operator) -> Balance:
    """Ruiz equilibration in the 2-norm, from the Hessian's diagonal and C's squared entries.

    In the maximum norm, one huge column is shared out over all rows and stays. In the 2-norm the
    equilibrium does not depend on how the user scaled the data. Norms are taken per nonzero entry,
    which makes an equilibrium exist for every sparsity pattern.
    """
    per_row, per_column = squares.occupancy(curvature.dtype)
    # The Hessian has as much say in a variable's size as all the rows together.
    share = jnp.where(curvature > 0, jnp.maximum(per_column, 1), 0)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sweeps, scale, _ = state
        load = squares.adjoint(positive_or(per_row / squares.apply(scale), 0))
        load += share * curvature / typical(curvature * scale, 1.0)
        updated = positive_or((per_column + share) / load, scale)
        change = largest(updated / scale, scale / updated)
        return sweeps + 1, updated, change > _SETTLED

    start = count(), jnp.ones_like(curvature), jnp.array(True)
    _, scale, _ = loop(lambda state: state[2] & (state[0] < _MAX_SWEEPS), sweep, start)
    return Balance(jnp.sqrt(scale), jnp.sqrt(squares.apply(scale)))


def _ends(piece: Piecewise) -> Interval:
    return piece.hard if piece.soft is None else piece.soft.interval


def natural_scaling(
    problem: Problem, balance: Balance, curvature: Array, linear: Array, visited: Array
) -> Scaling:
    """Units for the objective ½ x'diag(curvature)x + linear'x and the problem's constraints.

    `visited` is a point whose size is known to matter, or zero.
    """
    columns = balance.columns
    ends, scales = _ends(problem.rows), positive_or(balance.rows, jnp.inf)
    if problem.box is not None:
        ends = Interval(*map(jnp.concatenate, zip(ends, problem.box.hard, strict=True)))
        scales = jnp.concatenate([scales, columns])

    # x is at least as large as the constraints force it to be, and no larger than the objective
    # wants it or the bounds let it be.
    forced = largest(ends.violation(jnp.zeros_like(scales)) / scales, visited / columns)
    stiffness = typical(curvature * columns**2, 0.0)
    wanted = positive_or(norm(linear * columns) / len(columns) ** 0.5 / stiffness, 0)
    limits = positive_or(jnp.abs(jnp.concatenate([end / scales for end in ends])), 0)
    # A bound that is rounding beside the others is a zero, and says nothing of size.
    noise = _ROUNDING_ERRORS * epsilon(limits) * largest(limits, wanted[None])
    allowed = typical(jnp.where(limits > noise, limits, 0), jnp.inf)
    wanted = positive_or(wanted, jnp.inf)
    size = jnp.maximum(forced, positive_or(jnp.minimum(wanted, allowed), 0))
    size = positive_or(size, 1)

    x = size * columns
    slope = jnp.abs(linear)
    if problem.box is not None:
        widest = jnp.maximum(*map(jnp.abs, problem.box.hard))
        x = jnp.minimum(x, positive_or(widest, jnp.inf))
    cost = norm(slope * x) / len(x) ** 0.5 + stiffness * size**2
    if problem.box is not None and problem.box.soft is not None:
        cost = positive_or(cost, typical(problem.box.soft.weight * x, 1.0))

    _, empty = problem.zeros()
    slack = Blocks(
        positive_or(size * balance.rows, 1),
        x[: len(empty.box)],
        jnp.full_like(empty.penalty, typical(x, 1.0)),
    )
    return Scaling(x, slack, positive_or(cost, 1))
