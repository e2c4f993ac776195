"""The subproblem of Algorithm 1 in a metric, and its dual function Ψ.

    minimise    ⟨∇f(y), x - y⟩ + ½‖x - y‖²_H + ½‖s - y_s‖²_Σ + r(x) + g(s)
    subject to  s = K x

The paper's subproblem is the case H = Σ = L·I. For multipliers z, the Lagrangian is least at

    x(z) = prox_r(y - H⁻¹(∇f(y) + K'z)),    s(z) = prox_g(y_s + Σ⁻¹z),

and the dual, in its minimising form, has the gradient ∇Ψ(z) = s(z) - K x(z).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.vectors import matmul
from spinjax._src.problem.canonical import Blocks
from spinjax._src.problem.slack_form import SlackForm


class Metric(NamedTuple):
    """The matrix H on x, with its Cholesky factor; or, without one, the diagonal of H."""

    entries: Array
    lower: Array | None = None

    @classmethod
    def of(cls, bound: Array, ridge: Array) -> "Metric":
        """H = bound + diag(ridge), for a matrix or a diagonal `bound`."""
        if bound.ndim == 1:
            return cls(bound + ridge)
        entries = cholesky.add_diagonal(bound, ridge)
        return cls(entries, cholesky.factor(entries))

    def apply(self, x: Array) -> Array:
        return self.entries * x if self.lower is None else matmul(self.entries, x)

    def solve(self, x: Array) -> Array:
        return x / self.entries if self.lower is None else cholesky.solve(self.lower, x)

    def diagonal(self) -> Array:
        return self.entries if self.lower is None else jnp.diagonal(self.entries)

    def matrix(self) -> Array:
        return jnp.diag(self.entries) if self.lower is None else self.entries


class DualPoint(NamedTuple):
    """Multipliers z with x(z), s(z), the slopes of both proximal maps, and ∇Ψ(z)."""

    z: Array
    free: Array  # the argument of prox_r
    x: Array
    x_slope: Array
    s: Array
    s_slope: Array
    residual: Array


class Subproblem(NamedTuple):
    form: SlackForm
    squares: Operator  # the squared entries of C
    metric: Metric
    sigma: Array  # the diagonal of Σ, constant on the penalty's block
    y: Array
    y_slack: Array
    gradient: Array

    def prox_x(self, free: Array) -> tuple[Array, Array]:
        if self.form.direct is None:
            return free, jnp.ones_like(free)
        return self.form.direct.prox(free, 1 / self.metric.entries)

    def slack_argument(self, z: Array) -> Array:
        return self.y_slack + z / self.sigma

    def evaluate(self, z: Array, free: Array | None = None) -> DualPoint:
        """The dual point at z. A line search already knows `free`."""
        if free is None:
            free = self.y - self.metric.solve(self.gradient + self.form.adjoint(z))
        x, x_slope = self.prox_x(free)
        s, s_slope = self.form.prox(self.slack_argument(z), 1 / self.sigma)
        return DualPoint(z, free, x, x_slope, s, s_slope, s - self.form.apply(x))

    def subgradients(self, point: DualPoint) -> Blocks:
        """Exact subgradients of g at s(z) and of r at x(z): the problem's multipliers."""
        blocks = self.form.unpack(self.sigma * (self.slack_argument(point.z) - point.s))
        if self.form.direct is None:
            return blocks
        return blocks._replace(box=self.metric.apply(point.free - point.x))
