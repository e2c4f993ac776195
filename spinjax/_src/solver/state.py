"""What the outer loop carries from one iteration to the next."""

from typing import Any, NamedTuple

from jax import Array

from spinjax._src.apg import algorithm
from spinjax._src.model.optimality import Report
from spinjax._src.model.residuals import Candidate
from spinjax._src.oracles.protocol import Action
from spinjax._src.solution import Stats
from spinjax._src.solver.controller import Control
from spinjax._src.solver.incumbent import Incumbent, Progress
from spinjax._src.solver.perturbation import Perturbation
from spinjax._src.solver.units import Units


class Run(NamedTuple):
    """Algorithm 1 on one version of the data. A new perturbation or objective begins a new run."""

    apg: algorithm.State
    iterations: Array
    candidate: Candidate  # the last one, whose multipliers start the next subproblem
    report: Report  # on that candidate
    progress: Progress
    model: Any  # what the iteration knows of f: its `Scaling`, or a `LocalModel`
    memory: Any  # the oracle's
    control: Control
    units: Units | None  # of the next subproblem, if they are a path's own
    was_stalled: Array
    lipschitz_factor: Array  # backtracking's factor on a diagonal bound of the Hessian
    was_corrected: Array  # whether any candidate has had Newton corrections
    cost_floor: Array | None  # with cones: the least unit of cost, as a share of the data's


class State(NamedTuple):
    action: Array  # of the next iteration
    is_warm: Array | None  # whether the start is an earlier solution, if it can be
    status: Array  # MAX_ITER until something is proved
    run: Run
    incumbent: Incumbent
    perturbation: Perturbation
    ray: Array
    has_ray: Array  # if so, the objective is replaced by a bounded one: any feasible point will do
    stats: Stats

    @property
    def is_running(self) -> Array:
        return self.action != Action.STOP.value

    @property
    def is_solved(self) -> Array:
        """Whether the present run has a candidate that passed the check."""
        return self.incumbent.report.solved & self.run.progress.has_incumbent
