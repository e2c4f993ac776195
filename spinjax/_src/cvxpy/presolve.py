"""Finds what CVXPY added to a model for forms that spinjax has natively. Runs once, in NumPy.

- A row with one constant entry is a bound.
- A variable t that is only in t ≥ c·x and t ≥ -c·x, at a linear cost, is an L1 term.
- A variable that is only in one equality and in the objective, as the residual of a sum of squares
  is, can be substituted.
"""

from typing import NamedTuple

import numpy as np

from spinjax._src.api.planning import ACTIVE_SET_VARIABLES, DENSE_VARIABLES
from spinjax._src.cvxpy.affine import AffineMatrix, Program

# Substitution makes the Hessian dense. Beyond a small problem, the rows must be this full already.
_FULL = 0.2
_MOST_DENSE_ENTRIES = 20_000_000
# With cones, sparse matrices pay beyond this many variables.
_DENSE_WITH_CONES = 32


class Pivots(NamedTuple):
    """Constant entries of a matrix."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def where(self, chosen: np.ndarray) -> "Pivots":
        return Pivots(*(part[chosen] for part in self))


class Absolutes(NamedTuple):
    """Variables t with t ≥ |slope·x|, by the rows `scale`·(±slope·x - t) ≤ 0."""

    t: np.ndarray
    x: np.ndarray
    slope: np.ndarray
    rows: np.ndarray  # (2, number): the row with +slope, and the one with -slope
    scale: np.ndarray  # likewise


class Roles(NamedTuple):
    """For each variable that stays, what the program's pattern says of it."""

    mixable: np.ndarray  # with others, by a change of basis
    in_rows: np.ndarray
    bounded: np.ndarray
    priced: np.ndarray  # by an L1 term

    @property
    def priority(self) -> np.ndarray:
        """Free variables are mixed first, and those with bounds or an L1 term last."""
        own = np.where(self.bounded | self.priced, 0, np.where(self.in_rows, 1, 2))
        return np.where(self.mixable, own, -1)


class Reduction(NamedTuple):
    variables: np.ndarray  # that stay
    equalities: np.ndarray
    inequalities: np.ndarray
    bounds: Pivots
    absolutes: Absolutes
    lone: Pivots  # substituted variables that only add to the Hessian's diagonal
    tied: Pivots  # the others
    dense: bool
    roles: Roles


def _constant_entries(matrix: AffineMatrix, chosen: np.ndarray) -> Pivots:
    part = matrix.where(chosen & matrix.values.is_constant)
    return Pivots(part.rows, part.columns, part.values.offset)


def _firsts(keys: np.ndarray) -> np.ndarray:
    return np.unique(keys, return_index=True)[1]


def _absolutes(program: Program, rewarded: np.ndarray) -> Absolutes:
    P, _, _, A, _, G, h, _ = program
    free = (P.occupancy(0) == 0) & (A.occupancy(0) == 0) & (G.occupancy(0) == 2) & ~rewarded
    plain = h.is_constant & (h.offset == 0) & (G.occupancy(1) == 2)
    plain[program.inequalities :] = False
    entries = _constant_entries(G, plain[G.rows])
    entries = entries.where(np.bincount(entries.rows, minlength=h.size)[entries.rows] == 2)
    entries = entries.where(np.argsort(entries.rows, kind="stable"))
    # Each of these rows has two neighbouring entries, of which either may be the t.
    other = entries.where(np.arange(len(entries.rows)) ^ 1)
    order = np.flatnonzero(free[entries.columns] & (entries.values < 0))
    order = order[np.argsort(entries.columns[order], kind="stable")]
    paired = entries.columns[order[:-1]] == entries.columns[order[1:]]
    pairs = np.stack([order[:-1][paired], order[1:][paired]])
    slopes = -other.values[pairs] / entries.values[pairs]
    mirrored = (other.columns[pairs[0]] == other.columns[pairs[1]]) & (slopes[0] == -slopes[1])
    pairs, slope = pairs[:, mirrored], slopes[0, mirrored]
    own = _firsts(other.columns[pairs[0]])  # one term for each variable
    pairs, slope = pairs[:, own], slope[own]
    t, x = entries.columns[pairs[0]], other.columns[pairs[0]]
    return Absolutes(t, x, slope, entries.rows[pairs], -entries.values[pairs])


def _substitutable(program: Program) -> Pivots:
    P, _, _, A, _, G, *_ = program
    alone = (A.occupancy(0) == 1) & (G.occupancy(0) == 0) & (P.occupancy(0) > 0)
    found = _constant_entries(A, alone[A.columns])
    # A row gives up one variable.
    found = found.where(_firsts(found.rows))
    while True:  # the Hessian must not tie them to variables that stay
        chosen = np.isin(np.arange(P.shape[0]), found.columns)
        tied = np.r_[P.rows[~chosen[P.columns]], P.columns[~chosen[P.rows]]]
        keep = ~np.isin(found.columns, tied)
        if keep.all():
            return found
        found = found.where(keep)


def _is_lone(program: Program, substituted: Pivots) -> np.ndarray:
    """Whether each depends on one variable at most, and the Hessian ties it to no other."""
    P = program.P
    tied = np.isin(substituted.columns, np.r_[P.rows, P.columns][np.tile(P.rows != P.columns, 2)])
    return (program.A.occupancy(1)[substituted.rows] <= 2) & ~tied


def reduce(program: Program, rewarded: np.ndarray) -> Reduction:
    """`rewarded` marks the variables whose cost is known to be negative."""
    (equalities, n), G = program.A.shape, program.G
    bounds = _constant_entries(G, (G.occupancy(1)[G.rows] == 1) & (G.rows < program.inequalities))
    absolutes, substituted = _absolutes(program, rewarded), _substitutable(program)
    if len(substituted.columns) == n:  # a solve needs a variable
        substituted = substituted.where(np.arange(0))
    is_lone = _is_lone(program, substituted)
    lone, tied = substituted.where(is_lone), substituted.where(~is_lone)
    taken = np.r_[bounds.rows, absolutes.rows.ravel()]

    left = n - len(absolutes.t) - len(substituted.columns)
    entries = left * (left + equalities + G.shape[0] - len(lone.rows) - len(taken))
    stored = len(program.A.rows) + len(G.rows) + len(program.P.rows)
    full = stored >= _FULL * (entries - left**2 * (len(tied.rows) > 0))
    small = _DENSE_WITH_CONES if program.cones and not len(tied.rows) else ACTIVE_SET_VARIABLES
    dense = (left <= small or (full and left <= DENSE_VARIABLES)) and entries <= _MOST_DENSE_ENTRIES
    tied = tied.where(np.arange(len(tied.rows) * dense))
    kept = np.setdiff1d(np.arange(n), np.r_[absolutes.t, lone.columns, tied.columns])
    equal = np.setdiff1d(np.arange(equalities), np.r_[lone.rows, tied.rows])
    unequal = np.setdiff1d(np.arange(program.inequalities), taken)

    def lies_in(matrix: AffineMatrix, rows: np.ndarray) -> np.ndarray:
        return matrix.part(rows, kept).occupancy(0) > 0

    bounded, priced = np.isin(kept, bounds.columns), np.isin(kept, absolutes.x)
    in_cones = lies_in(G, np.arange(program.inequalities, G.shape[0]))
    in_rows = lies_in(program.A, equal) | lies_in(G, unequal)
    # Beside cones, rows for a mixed variable's bounds would cost more than they are likely to gain.
    mixable = lies_in(program.A, tied.rows) if len(tied.rows) else in_cones & ~bounded & ~priced
    roles = Roles(mixable & dense, in_rows, bounded, priced)
    return Reduction(kept, equal, unequal, bounds, absolutes, lone, tied, bool(dense), roles)
