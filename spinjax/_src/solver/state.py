"""What the outer loop carries from one iteration to the next."""

import enum
from typing import Any, NamedTuple

from jax import Array

from spinjax._src.apg import algorithm
from spinjax._src.model.optimality import Report
from spinjax._src.model.residuals import Candidate
from spinjax._src.solution import Stats
from spinjax._src.solver.incumbent import Incumbent, Progress
from spinjax._src.solver.perturbation import Perturbation


class Phase(enum.IntEnum):
    """What the next pass of the loop does. `iteration.concluded` has the transitions."""

    START = 0  # begins a run at x⁰, and takes its first step
    CONTINUE = 1
    DONE = 2


class Run(NamedTuple):
    """Algorithm 1 on one version of the data. A new perturbation or objective begins a new run."""

    apg: algorithm.State
    iterations: Array
    candidate: Candidate  # the last one, whose multipliers start the next subproblem
    report: Report  # on that candidate
    progress: Progress
    model: Any  # what the iteration knows of f: its `Scaling`, or a `LocalModel`
    memory: Any  # the oracle's
    lipschitz_factor: Array  # backtracking's factor on a diagonal bound of the Hessian
    was_corrected: Array  # whether any candidate has had Newton corrections
    cost_floor: Array | None  # with cones: the least unit of cost, as a share of the data's


class State(NamedTuple):
    phase: Array
    status: Array  # MAX_ITER until something is proved
    run: Run
    incumbent: Incumbent
    perturbation: Perturbation
    ray: Array
    has_ray: Array  # if so, the objective is replaced by a bounded one: any feasible point will do
    stats: Stats

    @property
    def is_running(self) -> Array:
        return self.phase != Phase.DONE.value

    @property
    def is_solved(self) -> Array:
        """Whether the present run has a candidate that passed the check."""
        return self.incumbent.report.solved & self.run.progress.has_incumbent
