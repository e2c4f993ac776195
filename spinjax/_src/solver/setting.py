"""The problem of one iteration, in the user's units, and what follows from its kind."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Diagonal
from spinjax._src.model.canonical import Problem
from spinjax._src.model.geometry import Geometry
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.optimality import Accuracy
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.protocol import Plan
from spinjax._src.oracles.subproblem import Iterate


class Setting(NamedTuple):
    problem: Problem
    geometry: Geometry
    accuracy: Accuracy
    plan: Plan

    @property
    def form(self) -> SlackForm:
        return SlackForm.of(self.problem, direct_box=not self.plan.hessian_metric)

    @property
    def has_exact_model(self) -> bool:
        """Whether every subproblem has the objective's own P and q, and the same constraints."""
        return isinstance(self.problem.objective, Quadratic) and not self.plan.local

    @property
    def is_separable(self) -> bool:
        """Whether each variable has a quadratic of its own, so that a diagonal is the Hessian."""
        objective = self.problem.objective
        diagonal = isinstance(objective, Quadratic) and isinstance(objective.P, Diagonal)
        is_alone = not self.problem.C.shape[0] and not self.problem.coupled
        return diagonal and is_alone and self.has_exact_model

    @property
    def needs_corrections(self) -> bool:
        """Whether the oracle alone would promise only the residuals."""
        is_exact = self.plan.oracle.traits.exact_steps or self.is_separable
        return not (is_exact or self.plan.local)

    @property
    def resolves_weights(self) -> bool:
        """Whether x is to be right where only an L1 term or elastic rows decide it."""
        has_weights = any(term.soft is not None for term in self.problem.separable)
        is_trial = self.plan.tries_diagonal and not self.plan.hessian_metric
        is_exact = self.plan.oracle.traits.exact_steps or is_trial
        return has_weights and is_exact

    def backward_goal(self, net_gradient: Array | float = 1.0) -> Array:
        """A function that is not quadratic may have a size of its own, which its gradient shows."""
        share = self.geometry.scaling.locality
        share = share if self.has_exact_model else jnp.minimum(share, net_gradient)
        amplification = self.geometry.amplification
        return self.accuracy.backward_goal(amplification, bool(self.problem.cones), share)

    def iterate_at(self, x: Array) -> Iterate:
        slack = self.form.apply(x) if self.plan.oracle.traits.weighs_slack else x[:0]
        return Iterate(x, slack, self.problem.objective.gradient(x))
