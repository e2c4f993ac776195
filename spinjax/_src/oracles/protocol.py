"""What the outer loop and its subproblem oracles pass between them."""

import abc
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from spinjax._src.apg.loop import Monitor
from spinjax._src.apg.schedules import Momentum, Schedule, Tolerances
from spinjax._src.model.canonical import PerBlock
from spinjax._src.model.certificates import Guess
from spinjax._src.model.optimality import Accuracy
from spinjax._src.model.residuals import Candidate
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.subproblem import Subproblem
from spinjax._src.solution import Stats


class Ending(enum.IntEnum):
    """How an oracle's work on one subproblem ended."""

    MET = 0  # the criterion holds
    BARELY_MET = 1  # it holds, but took the central path or many steps
    ARRIVED = 2  # the path reached its target, and Newton's steps from there failed
    UNFINISHED = 3  # the steps ran out, or met rounding or a conflict of rows
    DIVERGING = 4  # the path may be heading for a certificate
    BROKE_DOWN = 5  # no step can be computed on the path


class Action(enum.IntEnum):
    """What the next iteration does. `solver/controller.py` has the table that chooses it."""

    NEW_RUN = 0
    STOP = 1
    NEW_PATH = 2
    RETRY = 3
    LIGHTEN = 4
    CONTINUE = 5


class Traits(NamedTuple):
    """What an oracle needs, and what can be expected of it. The defaults are Newton's method's."""

    patience: int  # iterations without progress after which it is not expected to make any
    exact_steps: bool = True  # whether a step finds the exact active set
    has_path: bool = False  # whether it can follow the central path, over several answers
    weighs_slack: bool = True  # whether its metric does, so that the iterate must have one
    whitens: bool = False  # whether it needs the Hessian's inverse factor, and no products C'WC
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


class Ridges(NamedTuple):
    """The proximal weights that an oracle can work with, in natural units."""

    first: Array | float
    factor: float  # from one to the next
    most: Array | float
    least: Array | float
    lightest: Array | float  # to which a small dual residual may lower the least
    is_needed: Array | bool = True  # if not, there is none until the oracle fails


class Orders(NamedTuple):
    """What an oracle is told beside its subproblem."""

    action: Array
    limits: Tolerances  # of the criterion
    is_warm: Array | None  # whether a new run starts from an earlier solution, if it can
    has_new_model: Array | bool  # whether K or the Hessian has changed since the last answer
    failures: Array  # of this run
    was_stalled: Array


class Answer(NamedTuple):
    """An oracle's answer to one subproblem."""

    ending: Array
    candidate: Candidate
    slack: Array
    sigma: Array  # the diagonal of Σ
    work: Stats
    memory: Any
    # Given the last change of x and of the multipliers, better guesses at the two certificates.
    guess: Callable[[Array, PerBlock], Guess]

    @property
    def met(self) -> Array:
        return self.ending <= Ending.BARELY_MET.value


class Oracle(abc.ABC):
    """One way to solve subproblems. `memory` is its own pytree."""

    traits: ClassVar[Traits]

    @abc.abstractmethod
    def begin(self, form: SlackForm, x: Array) -> Any:
        """The first memory. It reads only their shapes."""

    @abc.abstractmethod
    def schedule(self, accuracy: Accuracy, iterations: Array) -> Schedule:
        """The sequences η, μ and ν, after this many iterations of a run."""

    @abc.abstractmethod
    def ridges(self, problem: Subproblem, plan: Plan) -> Ridges:
        """For a subproblem that has no proximal weight yet."""

    @abc.abstractmethod
    def answer(self, problem: Subproblem, plan: Plan, orders: Orders, memory: Any) -> Answer: ...

    def rescaled(self, memory: Any, form: SlackForm, x: Array, s: Array, cost: Array) -> Any:
        """The same memory, once the numbers of each kind are this many times as large."""
        return memory
