"""What the outer loop carries from one iteration to the next."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg import algorithm
from spinjax._src.linalg.operators import Diagonal
from spinjax._src.oracles.protocol import Setting
from spinjax._src.problem.geometry import Geometry, Magnitudes
from spinjax._src.problem.optimality import Report
from spinjax._src.problem.residuals import Candidate
from spinjax._src.problem.scaling import Scaling
from spinjax._src.solution import Stats
from spinjax._src.solver.easing import Easing
from spinjax._src.solver.setup import local_geometry
from spinjax._src.tracing.kernels import together
from spinjax._src.tracing.loops import when
from spinjax._src.tracing.trees import count, select

# Iterations before a diagonal metric is first measured again; the wait then doubles.
_FIRST_WAIT = 8
# A Hessian is kept for as long as each step leaves at most this share of the merit.
_FAST = 0.2
# The natural size of x stays above this share of x0's, so that a solution at zero can be reached.
_LEAST_SHARE_OF_X0 = 1e-3
# The best merit must fall to this share for an iteration to count as progress.
_PROGRESS = 0.9


class Model(NamedTuple):
    """For an objective that is not quadratic: its geometry, and when to measure it again."""

    geometry: Geometry  # without its magnitudes, which need not be carried
    due: Array
    wait: Array
    floor: Array  # a lower bound on the natural size of x
    lipschitz: Array | None

    @classmethod
    def begin(cls, blank: Geometry, x0: Array, lipschitz: Array | None) -> "Model":
        floor = _LEAST_SHARE_OF_X0 * jnp.abs(x0)
        return cls(_bare(blank), jnp.array(True), count(_FIRST_WAIT), floor, lipschitz)

    def measured(self, setting: Setting, x: Array, running: Array) -> "Model":
        problem, geometry, _, plan = setting
        visited, C = jnp.maximum(jnp.abs(x), self.floor), geometry.magnitudes.C

        def measure(_: Geometry) -> Geometry:
            return _bare(local_geometry(problem, C, plan, x, visited, self.lipschitz))

        return self._replace(geometry=when(self.due & running, measure, self.geometry))

    def is_tired(self, setting: Setting, state: algorithm.State, progress: Array) -> Array:
        return progress > _FAST if setting.plan.hessian_metric else state.k >= self.wait


def _bare(geometry: Any) -> Any:
    return geometry._replace(magnitudes=None)


class Best(NamedTuple):
    """The best candidate so far, and the last iteration that was clearly better than before."""

    candidate: Candidate
    report: Report
    scaling: Scaling | None  # where it was found, if the units change
    marks: tuple[Array, ...]  # the least merit, residual, entry of x and value by then
    iteration: Array

    def updated(
        self,
        candidate: Candidate,
        report: Report,
        scaling: Scaling,
        iteration: Array,
        has_edges: bool,
    ) -> "Best":
        # Far from a solution the tolerances shrink with the residuals, and the merit stands still.
        # Where f has no curvature the residuals do too, and only its value shows progress.
        # On the way to the domain's edge not even that changes, and only the least entry falls.
        least = jnp.min(jnp.abs(candidate.x)) if has_edges else report.merit
        residual = jnp.maximum(report.primal, report.dual)
        found = report.merit, residual, least, report.value
        needed = *(_PROGRESS * mark for mark in self.marks[:3]), self.marks[3] - report.doubt
        advanced = functools.reduce(jnp.logical_or, map(jnp.less, found, needed))
        # A feasible point with a lower value refutes one that passed the check.
        refutes = report.value + report.doubt < self.report.value - self.report.doubt
        better = (report.merit <= self.report.merit) | (refutes & self.report.solved)
        marks = tuple(map(jnp.fmin, found, self.marks))
        better, report, progress = together(
            (
                better,
                select(better, report, self.report),
                select(advanced, (marks, iteration), (self.marks, self.iteration)),
            )
        )
        kept = self.scaling and select(better, scaling, self.scaling)
        return Best(select(better, candidate, self.candidate), report, kept, *progress)


class Run(NamedTuple):
    state: algorithm.State
    candidate: Candidate
    report: Report
    best: Best
    status: Array  # MAX_ITER until something is proved
    running: Array
    memory: Any
    stretch: Array  # backtracking's factor on a diagonal bound of the Hessian
    model: Model | None
    stats: Stats
    proposal: Easing  # for the next attempt
    again: Array  # whether to make that attempt
    cost_floor: Array | None  # with cones: the least unit of cost, as a share of the data's

    def setting(self, base: Setting) -> Setting:
        """The setting with this run's own geometry."""
        geometry = base.geometry
        if self.model is not None:
            bound, _, diagonal, *_ = self.model.geometry.curvature
            hessian = bound.magnitudes() if base.plan.hessian_metric else Diagonal(diagonal)
            magnitudes = Magnitudes(hessian, geometry.magnitudes.C)
            geometry = self.model.geometry._replace(magnitudes=magnitudes)
        if isinstance(bound := geometry.curvature.bound, Diagonal):
            curvature = geometry.curvature._replace(bound=Diagonal(self.stretch * bound.entries))
            geometry = geometry._replace(curvature=curvature)
        return base._replace(geometry=geometry)
