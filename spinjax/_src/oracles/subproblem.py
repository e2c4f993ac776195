"""Step 2 of Algorithm 1 as every oracle sees it. All is in natural units.

    minimise    ⟨∇f(y), x - y⟩ + ½‖x - y‖²_H + ½‖s - y_s‖²_Σ + g(s)    subject to    s = K x

H is a bound on the Hessian, plus a ridge that the controller chooses. Σ is the oracle's own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.cholesky import Cholesky
from spinjax._src.linalg.operators import Diagonal, Operator
from spinjax._src.linalg.sparse_saddle import Pattern
from spinjax._src.linalg.vectors import epsilon
from spinjax._src.model.canonical import Extent
from spinjax._src.model.optimality import Accuracy
from spinjax._src.model.residuals import Candidate
from spinjax._src.model.slack_form import SlackForm


class Iterate(NamedTuple):
    """The variable of Algorithm 1. The gradient of a quadratic extrapolates along with it."""

    x: Array
    slack: Array  # empty if the oracle's metric gives it no weight
    gradient: Array


class Metric(NamedTuple):
    """The matrix H = hessian + diag(ridge) on x."""

    hessian: Operator
    ridge: Array
    factor: Cholesky | None = None

    @property
    def is_diagonal(self) -> bool:
        return isinstance(self.hessian, Diagonal)

    def matrix(self) -> Array:
        return cholesky.add_diagonal(self.hessian.matrix(self.ridge.dtype), self.ridge)

    def factored(self) -> "Metric":
        """The same, ready for `solve`."""
        return self if self.is_diagonal else self._replace(factor=cholesky.factor(self.matrix()))

    def factored_ridge(self, diagonal: Array) -> Array:
        """The ridge, if any, with the jitter that a factor adds to the Hessian's diagonal."""
        jitter = cholesky.JITTER * epsilon(diagonal) * diagonal
        return jnp.where(self.ridge > 0, self.ridge + jitter, 0)

    def apply(self, x: Array) -> Array:
        return self.hessian.apply(x) + self.ridge * x

    def solve(self, x: Array) -> Array:
        return x / self.diagonal() if self.factor is None else self.factor.solve(x)

    def diagonal(self) -> Array:
        return self.hessian.diagonal(self.ridge.dtype) + self.ridge


class Subproblem(NamedTuple):
    form: SlackForm
    metric: Metric  # whose ridge is shift + proximal_weight
    shift: Array  # makes the Hessian semidefinite
    proximal_weight: Array
    y: Iterate
    start: Candidate  # the last answer
    linear: Array | None  # q, if f is one quadratic for the whole run
    whitening: Array | None  # see `Curvature`
    magnitudes: Operator  # of the entries of C
    amplification: Array  # see `Geometry`
    locality: Array  # see `model.origin`
    accuracy: Accuracy
    extent: Extent
    elimination: Pattern | str  # see `saddle_of`
