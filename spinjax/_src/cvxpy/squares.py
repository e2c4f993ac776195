"""The part of an objective that was written in substituted variables t = offset + Z x."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spinjax._src.cvxpy.affine import Affine, AffineMatrix, Program
from spinjax._src.cvxpy.host import picked, product, summed
from spinjax._src.cvxpy.presolve import Pivots


class Squares(NamedTuple):
    """½ t'Wt + cost't. W is a matrix, or its diagonal.

    With `columns`, each row of Z has one entry: Z is the vector of those, and they lie there.
    """

    Z: Any
    offset: Any
    W: Any
    cost: Any
    columns: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        program: Program,
        substituted: Pivots,
        kept: np.ndarray,
        value: Callable[[Affine | AffineMatrix], Any],
        lone: bool,
    ) -> "Squares":
        rows, t, pivots = substituted
        Z, hessian = program.A.part(rows, kept).times(-1 / pivots), program.P.part(t, t)
        W = value(hessian.by_row() if hessian.is_diagonal else hessian)
        offset, cost = value(program.b.at(rows).times(1 / pivots)), value(program.q.at(t))
        if not lone:
            return cls(value(Z), offset, W if W.ndim == 1 else (W + W.T) / 2, cost)
        columns = np.zeros(len(t), int)
        columns[Z.rows] = Z.columns
        return cls(value(Z.by_row()), offset, W, cost, columns)

    def _weighted(self, t: Any) -> Any:
        if self.W.ndim == 2:
            return product(self.W, t)
        return self.W.reshape(-1, *[1] * (t.ndim - 1)) * t

    def at(self, x: Any) -> Any:
        """t."""
        if self.columns is None:
            return self.offset + product(self.Z, x)
        return self.offset + self.Z * picked(x, self.columns)

    def value(self, t: Any) -> Any:
        return (t * (self._weighted(t) / 2 + self.cost)).sum()

    def slope(self, t: Any) -> Any:
        return self._weighted(t) + self.cost

    def gradient(self, t: Any, n: int) -> Any:
        """In x."""
        if self.columns is None:
            return product(self.slope(t), self.Z)
        return summed(self.Z * self.slope(t), self.columns, n)

    def hessian(self, n: int) -> Any:
        """With `columns`, its diagonal."""
        if self.columns is None:
            return product(self.Z.T, self._weighted(self.Z))
        return summed(self.W * self.Z**2, self.columns, n)
