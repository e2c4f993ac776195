"""The dual function Ψ of Algorithm 1's subproblem in a metric.

    minimise    ⟨∇f(y), x - y⟩ + ½‖x - y‖²_H + ½‖s - y_s‖²_Σ + r(x) + g(s)
    subject to  s = K x

The paper's subproblem is the case H = Σ = L·I. For multipliers z, the Lagrangian is least at

    x(z) = prox_r(y - H⁻¹(∇f(y) + K'z)),    s(z) = prox_g(y_s + Σ⁻¹z),

and the dual, in its minimising form, has the gradient ∇Ψ(z) = s(z) - K x(z).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Cones
from spinjax._src.model.canonical import BOX, PerBlock, replaced
from spinjax._src.model.residuals import Candidate
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.subproblem import Metric


class DualPoint(NamedTuple):
    """Multipliers z with x(z), s(z), the slopes of both proximal maps, and ∇Ψ(z)."""

    z: Array
    free: Array  # the argument of prox_r
    x: Array
    x_slope: Array
    s: Array
    s_slope: Array
    residual: Array


class Dual(NamedTuple):
    form: SlackForm
    metric: Metric
    sigma: Array  # the diagonal of Σ, evened on each coupled block
    y: Array
    y_slack: Array
    gradient: Array

    def prox_x(self, free: Array) -> tuple[Array, Array]:
        if self.form.direct is None:
            return free, jnp.ones_like(free)
        return self.form.direct.prox(free, 1 / self.metric.diagonal())

    def slack_argument(self, z: Array) -> Array:
        return self.y_slack + z / self.sigma

    def evaluate(self, z: Array, free: Array | None = None) -> DualPoint:
        """The dual point at z. A line search already knows `free`."""
        if free is None:
            free = self.y - self.metric.solve(self.gradient + self.form.adjoint(z))
        x, x_slope = self.prox_x(free)
        s, s_slope = self.form.prox(self.slack_argument(z), 1 / self.sigma)
        return DualPoint(z, free, x, x_slope, s, s_slope, s - self.form.apply(x))

    def subgradients(self, point: DualPoint) -> PerBlock:
        """Exact subgradients of g at s(z) and of r at x(z): the problem's multipliers."""
        blocks = self.form.unpack(self.sigma * (self.slack_argument(point.z) - point.s))
        if self.form.direct is None:
            return blocks
        return replaced(blocks, BOX, self.metric.apply(point.free - point.x))

    def candidate(self, point: DualPoint) -> Candidate:
        form = self.form
        x = snapped(form, point.x, point.s, point.s_slope)
        if form.direct is not None and _has_penalty(form):
            x = jnp.where(point.x_slope == 0, point.x, jnp.clip(x, *form.direct.hard))
        return Candidate(x, self.subgradients(point), point.s[form.separable :])


def _has_penalty(form: SlackForm) -> bool:
    return bool(form.coupled) and not isinstance(form.coupled[-1], Cones)


def snapped(form: SlackForm, x: Array, s: Array, slope: Array) -> Array:
    """x with what the slack knows exactly: zeros, active bounds, and a penalty's domain."""
    if _has_penalty(form):
        x = form.split(s)[-1] / form.operators[-1].apply(jnp.ones_like(x))
    if not form.has_box_rows:
        return x
    within = jnp.clip(x, *map(form.box_rows, form.pieces.hard))
    return jnp.where(form.box_rows(slope) == 0, form.box_rows(s), within)
