"""What the outer loop and its subproblem oracles pass between them."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import Tolerances
from spinjax._src.linalg.operators import Operator
from spinjax._src.method import Plan
from spinjax._src.oracles.newton.system import LinearSolver, by_cg, by_cholesky
from spinjax._src.oracles.subproblem import Metric, Subproblem
from spinjax._src.problem.canonical import Blocks, Problem
from spinjax._src.problem.curvature import Curvature
from spinjax._src.problem.optimality import Accuracy, Candidate
from spinjax._src.problem.scaling import Scaling
from spinjax._src.problem.slack_form import SlackForm


class Geometry(NamedTuple):
    """Fixed for a quadratic; for any other objective, measured again at restarts."""

    curvature: Curvature
    linear: Array  # the linear term of the quadratic model
    scaling: Scaling


class Setting(NamedTuple):
    problem: Problem
    squares: Operator
    geometry: Geometry
    accuracy: Accuracy
    plan: Plan

    @property
    def form(self) -> SlackForm:
        smoothed = self.problem.rows.smoothing is not None
        return SlackForm.of(self.problem, direct_box=not self.plan.dense and not smoothed)

    @property
    def linear_solver(self) -> LinearSolver:
        return by_cg if self.plan.cg else by_cholesky


class Iterate(NamedTuple):
    """The variable of Algorithm 1. The gradient of a quadratic extrapolates along with it."""

    x: Array
    slack: Array
    gradient: Array


class Proposal(NamedTuple):
    """An oracle's answer to one subproblem."""

    candidate: Candidate
    slack: Array
    met: Array  # whether the inexactness criterion holds
    newton_steps: Array
    cg_steps: Array


def snapped(
    form: SlackForm, x: Array, slack: Array, slope: Array, multipliers: Blocks
) -> Candidate:
    """Takes from the slack what it knows exactly: zeros, active bounds and the penalty's domain."""
    _, boxed, anchor = form.unpack(slack)
    if anchor.size:
        x = anchor
    if boxed.size:
        m, (lower, upper) = form.C.shape[0], form.pieces.hard
        x = jnp.where(slope[m:] == 0, boxed, jnp.clip(x, lower[m:], upper[m:]))
    return Candidate(x, multipliers, anchor)


class Oracle(Protocol):
    """One way to solve subproblems and to adapt their metric. `memory` is its own pytree."""

    def init(self, setting: Setting, cold: Array) -> Any:
        """The first memory."""

    def prepare(
        self, setting: Setting, iterate: Iterate, candidate: Candidate, memory: Any
    ) -> tuple[Candidate, Array, Any]:
        """Before a step: a better start for the subproblem, and whether one was found."""

    def metric(self, setting: Setting, memory: Any) -> tuple[Metric, Array]:
        """H and the diagonal of Σ."""

    def solve(
        self,
        setting: Setting,
        subproblem: Subproblem,
        start: Candidate,
        limits: Tolerances,
        memory: Any,
    ) -> Proposal:
        """Step 2 of Algorithm 1."""

    def review(
        self, setting: Setting, proposal: Proposal, gradient: Array, progress: Array, memory: Any
    ) -> tuple[Array, Any]:
        """After a step that cut the KKT ratio by `progress`: whether the metric changes."""

    def scaling(self, setting: Setting, memory: Any) -> Scaling:
        """The best estimate of the solution's scale."""

    def start_steps(self, memory: Any) -> Array:
        """The path-following steps taken so far."""
