"""Ruiz equilibration in the 1-norm, from the Hessian's diagonal and the sizes of the rows' entries.

In the maximum norm, one huge column is shared out over all rows and stays. In the 1-norm the
equilibrium does not depend on how the user scaled the data. Norms are taken per nonzero entry,
which makes an equilibrium exist for every sparsity pattern. A sweep gives each row the unit uᵢ =
meanⱼ |Cᵢⱼ|·cⱼ, and then each column the size cⱼ = 1/meanᵢ (|Cᵢⱼ|/uᵢ).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.vectors import epsilon, largest, positive_or, reductions, typical
from spinjax._src.model.canonical import Problem
from spinjax._src.prox.piecewise import Interval
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count

# Sweeps stop after so many, or when no size moves by more than this factor, up or down.
_MOST_SWEEPS, _SETTLED = 12, 1.7
_MOST_CONIC_SWEEPS, _CONIC_SETTLED = 40, 1.3
# A bound of this many rounding errors of the largest is zero.
_ROUNDING_ERRORS = 16


class Balance(NamedTuple):
    """Sizes of the variables and of the rows of C, up to one common factor."""

    columns: Array
    rows: Array  # zero for an all-zero row
    constant: Array | None = None  # of the cones' offsets, as if they were a column


class _Rows(NamedTuple):
    """The linear rows and the Hessian, with the numbers of their nonzero entries."""

    C: Operator
    per_row: Array
    per_column: Array
    curvature: Array

    def columns(self, sizes: Array, more_load: Array | float = 0.0) -> Array:
        """After one sweep. The Hessian has as much say in a size as all the rows together."""
        root = jnp.sqrt(self.curvature)
        share = jnp.where(self.curvature > 0, jnp.maximum(self.per_column, 1), 0)
        load = self.C.adjoint(positive_or(self.per_row / self.C.apply(sizes), 0))
        load += share * root / typical(root * sizes, 1.0)
        return positive_or((self.per_column + share) / (load + more_load), sizes)

    def balance(self, columns: Array, constant: Array | None = None) -> Balance:
        rows = self.C.apply(columns) / jnp.sqrt(jnp.maximum(self.per_row, 1))
        return Balance(columns, rows, constant)


def equilibrate(curvature: Array, C: Operator, problem: Problem | None = None) -> Balance:
    """C holds the magnitudes of the linear rows. Only a `problem` with cones is read."""
    rows = _Rows(C, *C.occupancy(curvature.dtype), curvature)
    if problem is not None and problem.cones:
        return _with_cones(rows, problem)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sweeps, columns, _ = state
        updated = rows.columns(columns)
        return sweeps + 1, updated, largest(updated / columns, columns / updated) > _SETTLED

    start = count(), jnp.ones_like(curvature), jnp.array(True)
    return rows.balance(loop(lambda state: state[2] & (state[0] < _MOST_SWEEPS), sweep, start)[1])


def _from_bounds(rows: _Rows, problem: Problem) -> Array:
    """For each variable, the harmonic mean of the sizes at which it would use up a bound; or zero.

    A lower bound such as x ≥ 1e-8 limits nothing.
    """

    def widths(ends: Interval) -> Array:
        lower, upper = (jnp.where(jnp.isfinite(end), end, 0) for end in ends)
        return jnp.maximum(jnp.maximum(upper, -lower), 0)

    limits, number = widths(problem.rows.ends), rows.per_column
    is_limit = limits > _ROUNDING_ERRORS * epsilon(limits) * largest(limits)
    load = rows.C.adjoint(jnp.where(is_limit, rows.per_row / limits, 0))
    if problem.box is not None:
        reciprocals = positive_or(1 / widths(problem.box.hard), 0)
        load, number = load + reciprocals, number + jnp.sign(reciprocals)
    return positive_or(number / load, 0)


class _Sweep(NamedTuple):
    columns: Array
    constant: Array
    units: tuple[Array, ...]  # of each block of cones
    momentum: Array  # the last factors on the columns
    is_anchored: Array  # whether the columns with a size from the bounds still keep it
    is_settled: Array
    sweeps: Array


def _with_cones(rows: _Rows, problem: Problem) -> Balance:
    """A cone's rows are scaled only as it allows. Its offset is a part of its shape, and a column.

    Cones leave much open: nothing in log x says how large x is. So the sweeps begin from the sizes
    that the bounds suggest, and first fit the other columns to those. A group of columns moves by
    at most a small factor in a sweep, so they gather momentum.
    """
    first, blocks = _from_bounds(rows, problem), []
    for F, term in problem.cones:
        (per_row, per_column), g = F.occupancy(first.dtype), jnp.abs(term.offset)
        rows = rows._replace(per_column=rows.per_column + per_column)
        blocks.append((term, F.magnitudes(), g, term.by_cone(per_row) + jnp.sign(g)))
    offsets = [g for _, _, g, _ in blocks]
    constants = sum(reductions([jnp.sign(g) for g in offsets]))

    def sweep(state: _Sweep) -> _Sweep:
        units, factors, load = [], [], jnp.zeros_like(first)
        for (term, F, g, counts), unit in zip(blocks, state.units, strict=True):
            terms = term.by_cone(F.apply(state.columns)) + g * state.constant
            factors.append(once(term.rebalanced(terms / unit, counts)))
            units.append(unit * factors[-1])
            load += F.adjoint(1 / units[-1].ravel())
        loads = reductions([g / unit for g, unit in zip(offsets, units, strict=True)])
        constant = positive_or(constants / sum(loads), state.constant)
        ratios = rows.columns(state.columns, load) / state.columns
        ratios = jnp.where(state.is_anchored & (first > 0), 1, ratios)
        momentum = ratios * jnp.where((ratios - 1) * (state.momentum - 1) > 0, state.momentum, 1)
        change = largest(*(jnp.maximum(own, 1 / own) for own in (momentum, *factors)))
        is_still = change <= _CONIC_SETTLED
        return _Sweep(
            columns=positive_or(state.columns * momentum, state.columns),
            constant=jnp.where(state.is_anchored, 1, constant),
            units=tuple(units),
            momentum=momentum,
            is_anchored=state.is_anchored & ~is_still & (2 * state.sweeps < _MOST_CONIC_SWEEPS),
            is_settled=is_still & ~state.is_anchored,
            sweeps=state.sweeps + 1,
        )

    start = _Sweep(
        columns=positive_or(first, 1),
        constant=jnp.ones_like(first[0]),
        units=tuple(map(jnp.ones_like, offsets)),
        momentum=jnp.ones_like(first),
        is_anchored=jnp.array(True),
        is_settled=jnp.array(False),
        sweeps=count(),
    )
    end = loop(lambda state: ~state.is_settled & (state.sweeps < _MOST_CONIC_SWEEPS), sweep, start)
    common = typical(end.columns, 1.0)  # their squares must not overflow
    return rows.balance(end.columns / common, end.constant / common)
