"""Solves a `Program` in its reduced form, and recovers the rest of its solution."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from spinjax._src.api.options import Options
from spinjax._src.cvxpy import conditioning
from spinjax._src.cvxpy.affine import Affine, AffineMatrix, Program
from spinjax._src.cvxpy.host import (
    adjoint,
    concatenated,
    frozen,
    joined,
    least_of_each,
    picked,
    summed,
    where,
    with_value,
)
from spinjax._src.cvxpy.posed import Conic, Posed, if_it_has_x, meaningful
from spinjax._src.cvxpy.presolve import Reduction
from spinjax._src.cvxpy.squares import Squares
from spinjax._src.inputs.sparse_input import module_of
from spinjax._src.inputs.terms import Terms
from spinjax._src.linalg.operators import Dense, Diagonal, Operator, Sparse
from spinjax._src.solution import Solution, Status


class Recovered(NamedTuple):
    x: Any
    duals: Any  # of the rows of A, then of G
    objective: Any
    solution: Solution


def _unbounded_if(is_ray: Any, found: Solution) -> Solution:
    """For a feasible program in which some t ≥ |x| has a negative price. The ray is in t alone."""
    parts = {name: getattr(found, name) for name in ("x", "y", "z", "z_box", "z_cones")}
    return replace(
        found,
        **jax.tree.map(lambda part: where(is_ray, 0, part), parts),
        objective=where(is_ray, -np.inf, found.objective),
        status=where(is_ray, Status.UNBOUNDED.value, found.status),
    )


class Instance:
    """A reduced program at some values of its parameters, which may be NumPy's or JAX's."""

    def __init__(
        self, program: Program, reduction: Reduction, parameters: Sequence[Any], dtype: np.dtype
    ) -> None:
        self._program, self._reduction, self._data = program, reduction, (parameters, dtype)
        kept, absolutes, n = reduction.variables, reduction.absolutes, len(reduction.variables)
        self._finite: Any = np.True_
        self._has_rows = bool(
            len(reduction.equalities) + len(reduction.inequalities) or program.cones
        )
        self._place = np.zeros(program.q.size, int)
        self._place[kept] = np.arange(n)

        self._lone = self._tied = None
        if len(reduction.lone.rows):
            self._lone = Squares.of(program, reduction.lone, kept, self._checked, lone=True)
        if len(reduction.tied.rows) or reduction.roles.mixable.any():
            self._tied = Squares.of(program, reduction.tied, kept, self._checked, lone=False)
        self._constant, self._price = (
            self._checked(own) for own in (program.constant, program.q.at(absolutes.t))
        )
        l1, (lb, gives_lb), (ub, gives_ub) = None, self._tightest(-1), self._tightest(1)
        self._gives_bound = gives_lb | gives_ub
        if len(absolutes.x):
            weights = where(self._price < 0, 0, self._price) * np.abs(absolutes.slope).astype(dtype)
            l1 = summed(weights, self._place[absolutes.x], n)
        terms = Terms(
            A=self._matrix(program.A, reduction.equalities),
            b=program.b.at(reduction.equalities)(*self._data),
            G=self._matrix(program.G, reduction.inequalities),
            h=program.h.at(reduction.inequalities)(*self._data),
            lb=lb,
            ub=ub,
            l1=l1,
            cones=[
                Conic(
                    own, self._matrix(program.G.times(-1.0), rows), program.h.at(rows)(*self._data)
                )
                for own in program.cones
                for rows in [own.rows.ravel()]
            ],
        )
        # Without the substituted variables' part of the objective.
        self._own = Posed(self._hessian(None), self._checked(program.q.at(kept)), terms)
        P, q = self._own.P, self._own.q
        if self._lone is not None:
            P = self._hessian(self._lone.hessian(n))
            q = q + self._lone.gradient(self._lone.offset, n)
        self.posed = Posed(P, where(self._finite, q, np.nan).astype(dtype), terms)

    def _checked(self, part: Affine | AffineMatrix) -> Any:
        """A failed member's NaN must not meet a parameter that its batch shares."""
        values = part(*self._data) if isinstance(part, Affine) else part.dense(*self._data)
        finite = module_of(values).isfinite(values)
        self._finite = self._finite & finite.all()
        return where(finite, values, 0)

    def _matrix(self, whole: AffineMatrix, rows: np.ndarray) -> Operator:
        part = whole.part(rows, self._reduction.variables)
        if self._reduction.dense or not len(rows):
            return Dense(part.dense(*self._data))
        return part.sparse(*self._data)

    def _hessian(self, more: Any) -> Operator:
        """Of the variables that stay, with `more` on its diagonal."""
        kept = self._reduction.variables
        part = self._program.P.part(kept, kept)
        if part.is_diagonal and not self._has_rows and self._tied is None:
            return Diagonal(self._checked(part.by_row()) + (0 if more is None else more))
        if self._reduction.dense:
            entries = self._checked(part)
            return Dense(entries if more is None else entries + module_of(more).diag(more))
        if more is None:
            return part.sparse(*self._data)
        on_it, index = part.rows == part.columns, np.arange(len(kept), dtype=np.int32)
        rest = part.where(~on_it).sparse(*self._data)
        values = rest.values, part.where(on_it).by_row()(*self._data) + more
        values = concatenated(values)
        return Sparse(values, np.r_[rest.rows, index], np.r_[rest.columns, index], part.shape)

    def _tightest(self, side: int) -> tuple[Any, Any]:
        """Each variable's bound on one side, and for each row whether it gives that bound."""
        bounds, n = self._reduction.bounds, len(self._reduction.variables)
        own, count = np.flatnonzero(side * bounds.values > 0), len(bounds.rows)
        if not len(own):
            return None, np.zeros(count, bool)
        variables = self._place[bounds.columns[own]]
        limits = self._program.h.at(bounds.rows[own])(*self._data)
        limits = limits / np.abs(bounds.values[own]).astype(limits.dtype)
        tightest = least_of_each(limits, variables, n)
        gives = picked(tightest, variables) == np.arange(len(own), dtype=np.int32)
        others = np.setdiff1d(np.arange(count), own)
        gives = joined([(own, gives), (others, np.zeros(len(others), bool))])
        return side * concatenated([limits, np.full(1, np.inf, limits.dtype)])[tightest], gives

    def start(self, x: Any, duals: Any, status: Any) -> Solution:
        """A warm start from a point of the whole program, and the duals of its rows."""
        program, reduction = self._program, self._reduction
        kept, bounds, unequal = reduction.variables, reduction.bounds, duals[program.b.size :]
        pushes = unequal[bounds.rows] * bounds.values.astype(x.dtype)
        return replace(
            self.posed.cold_start(),
            x=x[kept],
            y=duals[reduction.equalities],
            z=unequal[reduction.inequalities],
            z_box=summed(pushes, self._place[bounds.columns], len(kept)),
            z_cones=tuple(unequal[cone.rows] for cone in program.cones),
            status=status,
        )

    def solve(self, options: Options, fetch: Callable[[Any], Any] = lambda tree: tree) -> Recovered:
        """`fetch` may bring the solver's results to NumPy."""
        reduction, squares = self._reduction, []
        if self._tied is None:
            solution = fetch(self.posed.solve(options))
        else:
            solution, t = conditioning.solve(
                self.posed, self._tied, reduction.roles, options, fetch
            )
            squares.append((reduction.tied, self._tied, t))
        is_ray = np.False_
        if len(reduction.absolutes.t):
            is_ray = (self._price < 0).any() & solution.success
            solution = _unbounded_if(is_ray, solution)
        x = if_it_has_x(solution, solution.x)
        y, z, z_box = (meaningful(solution, getattr(solution, k)) for k in ("y", "z", "z_box"))
        z_cones = tuple(meaningful(solution, own) for own in solution.z_cones)
        found = replace(solution, x=x, y=y, z=z, z_box=z_box, z_cones=z_cones)
        if self._lone is not None:
            squares.append((reduction.lone, self._lone, self._lone.at(x)))
        primal = [(reduction.variables, x), *((pivots.columns, t) for pivots, _, t in squares)]
        absolutes = reduction.absolutes
        sizes = abs(absolutes.slope.astype(x.dtype) * x[self._place[absolutes.x]])
        t = where(is_ray & (self._price < 0), 1, sizes)
        return Recovered(
            if_it_has_x(solution, joined([*primal, (absolutes.t, t)]), np.nan),
            meaningful(solution, self._duals(found, squares), np.nan),
            self._objective(found, squares, sizes),
            solution,
        )

    def _duals(self, found: Solution, squares: list[Any]) -> Any:
        program, reduction, dtype = self._program, self._reduction, found.x.dtype
        bounds, absolutes, n = reduction.bounds, reduction.absolutes, len(found.x)
        # A certificate of infeasibility has no part from the objective.
        optimal = found.status <= Status.MAX_ITER.value
        equal = [(reduction.equalities, found.y)]
        for pivots, own, t in squares:
            equal.append(
                (pivots.rows, where(optimal, -own.slope(t) / pivots.values.astype(dtype), 0))
            )
        places, values = self._place[bounds.columns], bounds.values.astype(dtype)
        pushes, (lb, ub) = found.z_box[places] / values, (self.posed.terms.lb, self.posed.terms.ub)
        if lb is not None and ub is not None:  # the two rows of an empty interval are its proof
            is_empty = (found.status == Status.INFEASIBLE.value) & (lb > ub)
            pushes = where(is_empty[places], 1 / abs(values), pushes)
        unequal = [
            (reduction.inequalities, found.z),
            (bounds.rows, where(self._gives_bound & (pushes > 0), pushes, 0)),
            *(
                (own.rows.ravel(), z.ravel())
                for own, z in zip(program.cones, found.z_cones, strict=True)
            ),
        ]
        if len(absolutes.x):
            force = sum((own.gradient(t, n) for _, own, t in squares), self._own.force(found))
            lean = -force[self._place[absolutes.x]] / absolutes.slope.astype(dtype)
            for side, rows, scale in zip((1, -1), absolutes.rows, absolutes.scale, strict=True):
                share = (self._price + side * lean) / (2 * scale).astype(dtype)
                unequal.append((rows, where(optimal, share, 0)))
        return joined([*equal, *((program.b.size + rows, z) for rows, z in unequal)])

    def _objective(self, found: Solution, squares: list[Any], sizes: Any) -> Any:
        """The solver's, whose squares are multiplied out, cancels. It only gives the derivative."""
        x, constant = found.x, self._constant[0]
        expanded = sum((own.value(own.offset) for _, own, _ in squares), found.objective + constant)
        if not squares:
            return expanded
        rest = (x * (adjoint(self._own.P, x) / 2 + self._own.q)).sum() + (self._price * sizes).sum()
        value = sum((own.value(t) for _, own, t in squares), rest + constant)
        optimal = found.status <= Status.MAX_ITER.value
        return where(optimal, with_value(value, where(optimal, expanded, 0)), frozen(expanded))
