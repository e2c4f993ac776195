"""What the outer loop and its subproblem oracles pass between them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.apg.loop import Monitor
from spinjax._src.apg.schedules import Momentum, Schedule, Tolerances
from spinjax._src.linalg.operators import Diagonal, Operator
from spinjax._src.linalg.saddle import Saddle
from spinjax._src.linalg.sparse_saddle import saddle_of
from spinjax._src.model.canonical import PerBlock, Problem
from spinjax._src.model.certificates import Guess
from spinjax._src.model.geometry import Geometry
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.optimality import Accuracy
from spinjax._src.model.residuals import Candidate
from spinjax._src.model.scaling import Scaling
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.solution import Stats


class Traits(NamedTuple):
    """What an oracle needs, and what can be expected of it. The defaults are Newton's method's."""

    patience: int  # iterations without progress after which it is not expected to make any
    exact_steps: bool = True  # whether a step finds the exact active set
    weighs_slack: bool = True  # whether its metric does, so that the iterate must have one
    whitens: bool = False  # whether it needs the Hessian's inverse factor, and no products C'WC
    restarts_freely: bool = False  # whether it asks for restarts that need no new model of f
    calls_libraries: bool = True  # if not, XLA can make one CPU kernel of a solve
    takes_padding: bool = False  # whether spare rows and variables leave its steps as they are
    least_weight: float = 8.0  # of an L1 term that its steps can feel, in natural rounding errors


class Plan(NamedTuple):
    """A `SpinAPG` with every `"auto"` decided."""

    size: int  # the number of variables
    dtype: np.dtype
    oracle: "Oracle"
    hessian_metric: bool  # as opposed to a diagonal one
    linear_solver: str
    elimination: str  # how a factorisation is made: see `saddle_of`
    momentum: Momentum
    restart: bool
    monitor: Monitor
    lock_step_oracle: "Oracle"  # for a whole batch at once, as on a GPU
    lock_step: bool = False  # whether this is that plan
    tries_diagonal: bool = False  # whether a limited run in the diagonal metric comes first
    local: bool = False  # whether the problem may be nonconvex, so that a local minimum will do
    nonlinear_rows: int = 0
    proves_rays: bool = True  # whether a ray shows that the objective has no lower bound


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

    def saddle(self, hessian: Operator, ridge: Array, C: Operator) -> Saddle:
        return saddle_of(hessian, ridge, C, self.problem.pattern or self.plan.elimination)

    def iterate_at(self, x: Array) -> "Iterate":
        slack = self.form.apply(x) if self.plan.oracle.traits.weighs_slack else x[:0]
        return Iterate(x, slack, self.problem.objective.gradient(x))


class Iterate(NamedTuple):
    """The variable of Algorithm 1. The gradient of a quadratic extrapolates along with it."""

    x: Array
    slack: Array  # empty if the oracle's metric gives it no weight
    gradient: Array


class Answer(NamedTuple):
    """An oracle's answer to one subproblem."""

    candidate: Candidate
    slack: Array
    met: Array  # whether the criterion holds
    metric: Metric
    sigma: Array  # the metric on the slack
    work: Stats
    memory: Any
    # Given the last change of x and of the multipliers, better guesses at the two certificates.
    guess: Callable[[Array, PerBlock], Guess]


class Feedback(NamedTuple):
    """How an answer fared."""

    merit_ratio: Array  # its merit over that of the one before
    scaled_dual: Array  # its dual residual in natural units
    no_progress: Array  # whether it lowered neither merit nor value, and hardly moved
    stalled: Array  # whether it left most of a residual, as on a problem without a solution
    gradient: Array
    scaling: Scaling  # in which it was checked


class Review(NamedTuple):
    restart: Array
    insufficient_progress: Array  # whether more iterations would not make a solution more exact
    memory: Any


class Oracle(Protocol):
    """One way to solve subproblems and to adapt their metric. `memory` is its own pytree."""

    @property
    def traits(self) -> Traits: ...

    def begin(self, setting: Setting, warm: Array | None) -> Any:
        """The first memory. `warm` says whether the start is an earlier solution, if it can be."""

    def schedule(self, setting: Setting, iterations: Array) -> Schedule:
        """The sequences η, μ and ν in natural units, after this many iterations in all."""

    def answer(
        self, setting: Setting, y: Iterate, limits: Tolerances, start: Candidate, memory: Any
    ) -> Answer:
        """Step 2 of Algorithm 1, from the multipliers of `start`."""

    def review(self, setting: Setting, answer: Answer, feedback: Feedback) -> Review:
        """Adapts the metric."""

    def remeasured(self, memory: Any, changed: Array) -> Any:
        """Forgets what belongs to a geometry that has changed."""

    def scaling(self, setting: Setting, memory: Any) -> Scaling:
        """The best estimate of the solution's scale."""
