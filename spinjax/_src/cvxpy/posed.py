"""A program at some values of its parameters, in the form that the solver takes."""

from typing import Any, NamedTuple

import numpy as np

from spinjax._src.api.options import Options
from spinjax._src.api.qp import solution_of
from spinjax._src.cvxpy.affine import ConeRows
from spinjax._src.cvxpy.host import adjoint, where
from spinjax._src.inputs.terms import Terms
from spinjax._src.linalg.operators import Operator
from spinjax._src.solution import Solution, Status


def meaningful(solution: Solution, values: Any, otherwise: float = 0.0) -> Any:
    """`values`, unless the status is one under which the multipliers are NaN."""
    return where(solution.status < Status.NONCONVEX.value, values, otherwise)


def if_it_has_x(solution: Solution, values: Any, otherwise: float = 0.0) -> Any:
    """The same for x."""
    values = where(solution.status == Status.INFEASIBLE.value, otherwise, values)
    return meaningful(solution, values, otherwise)


class Conic(NamedTuple):
    place: ConeRows
    F: Operator
    g: Any

    def stated(self) -> Any:
        kind, rows, alpha = self.place
        exponent = () if alpha is None else (alpha.astype(self.g.dtype),)
        return kind(self.F, self.g.reshape(rows.shape), *exponent)


class Posed(NamedTuple):
    """`terms.cones` holds `Conic`s."""

    P: Any
    q: Any
    terms: Terms

    def solve(self, options: Options) -> Solution:
        terms = self.terms._replace(cones=[own.stated() for own in self.terms.cones])
        return solution_of(self.P, self.q, terms, options)

    def force(self, solution: Solution) -> Any:
        """What the L1 term must balance."""
        terms, x = self.terms, solution.x
        total = adjoint(self.P, x) + self.q + solution.z_box
        total = total + adjoint(terms.A, solution.y) + adjoint(terms.G, solution.z)
        for own, z in zip(terms.cones, solution.z_cones, strict=True):
            total = total - adjoint(own.F, z.ravel())
        return total

    def cold_start(self) -> Solution:
        """A failed solution, which a solve ignores. A cold and a warm one then share a program."""
        x, y, z = (np.zeros(len(part)) for part in (self.q, self.terms.b, self.terms.h))
        z_cones = tuple(np.zeros(own.place.rows.shape) for own in self.terms.cones)
        zero, status = np.zeros(()), np.int32(Status.INVALID_DATA)
        parts: Any = x, zero, y, z, x, status, zero, zero, None, None, z_cones
        return Solution(*parts)

    def fits(self, earlier: Solution) -> bool:
        def shapes(own: Solution) -> list[tuple[int, ...]]:
            return [np.shape(part) for part in (own.x, own.y, own.z, *own.z_cones)]

        return shapes(earlier) == shapes(self.cold_start())
