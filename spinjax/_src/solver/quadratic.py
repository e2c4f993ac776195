"""The outer iteration for f(x) = ½ x'Px + q'x.

Its metric is P or a diagonal bound on P, so every step is taken in full. The gradient is affine,
and is extrapolated along with x.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import compensated
from spinjax._src.linalg.vectors import dot
from spinjax._src.model import origin
from spinjax._src.model.canonical import Problem
from spinjax._src.model.equilibration import equilibrate
from spinjax._src.model.geometry import Geometry, Magnitudes
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.optimality import Report
from spinjax._src.model.scaling import Scaling, natural_scaling
from spinjax._src.oracles.protocol import Answer, Plan
from spinjax._src.oracles.subproblem import Iterate, Metric
from spinjax._src.solution import Status
from spinjax._src.solver import iteration
from spinjax._src.solver.iteration import Move
from spinjax._src.solver.perturbation import CappedCosts
from spinjax._src.solver.setting import Setting
from spinjax._src.solver.setup import Controls, Setup
from spinjax._src.solver.state import State
from spinjax._src.tracing.trees import count

# A diagonal bound is disproved by a step whose curvature is this many times the bound's...
_DISPROVING_CURVATURE = 1.1
# ...unless the KKT ratio is below this. Near a solution, a step says more of rounding.
_FAR_FROM_A_SOLUTION = 100


def _objective(problem: Problem) -> Quadratic:
    assert isinstance(problem.objective, Quadratic)
    return problem.objective


def _full_step(setting: Setting, y: Iterate, answer: Answer, metric: Metric, last: Report) -> Move:
    """A step that disproves a diagonal bound is kept. Its length of ½ only doubles that bound."""
    objective, x = _objective(setting.problem), answer.candidate.x
    gradient, step_length = objective.gradient(x), jnp.ones_like(x[0])
    if metric.is_diagonal:
        curvature = dot(gradient - y.gradient, x - y.x) / dot(x - y.x, metric.apply(x - y.x))
        disproves = (curvature > _DISPROVING_CURVATURE) & (last.kkt_ratio > _FAR_FROM_A_SOLUTION)
        step_length = jnp.where(disproves, step_length / 2, step_length)
    elif setting.resolves_weights:  # they may be below the rounding of P x
        diagonal = setting.geometry.curvature.diagonal
        gradient = compensated.affine(objective.P, diagonal, x, objective.q)
    return Move(Iterate(x, answer.slack, gradient), None, answer.candidate, step_length)


@dataclass(frozen=True)
class QuadraticIteration:
    """Its model is the `Scaling`. The rest of its geometry is in the `Setup`."""

    problem: Problem
    setup: Setup
    controls: Controls
    plan: Plan

    has_local_model = False

    def first_point(self, starts: list[Array]) -> tuple[Array, Array]:
        assert self.setup.curvature is not None
        is_convex = self.setup.curvature.convex
        return starts[0], jnp.where(is_convex, count(Status.MAX_ITER), count(Status.NONCONVEX))

    def first_costs(self) -> CappedCosts | None:
        if self.problem.box is None:
            return None
        return CappedCosts.none(_objective(self.problem).q)

    def first_model(self, problem: Problem, x: Array, locality: Array) -> Scaling:
        setup, centre = self.setup, origin.centre(x, locality)
        assert setup.curvature is not None
        near, q = origin.seen_from(problem, centre), problem.objective.gradient(centre)
        diagonal = setup.curvature.diagonal
        balance = setup.balance or equilibrate(diagonal, setup.C_magnitudes, near)
        visited = jnp.where(locality < 1, locality * x, self.controls.x0)
        return natural_scaling(near, balance, diagonal, q, visited)._replace(locality=locality)

    def subproblem(self, problem: Problem, model: Scaling) -> Problem:
        return problem

    def geometry(self, problem: Problem, model: Scaling) -> Geometry:
        curvature, q = self.setup.curvature, _objective(problem).q
        assert curvature is not None and self.setup.P_magnitudes is not None
        if problem.unpadded is not None:
            used = jnp.arange(len(q), dtype=q.dtype) < problem.unpadded.variables
            curvature = curvature._replace(flexibility=jnp.where(used, curvature.flexibility, 0))
        magnitudes = Magnitudes(self.setup.P_magnitudes, self.setup.C_magnitudes)
        return Geometry(curvature, q, model, magnitudes)

    def advance(self, problem: Problem, setting: Setting, state: State) -> State:
        run, costs = state.run, state.perturbation.costs
        setting = setting._replace(geometry=iteration.backtracked(setting.geometry, run))
        step = iteration.stepped(
            setting,
            state,
            lambda y: (None, y.gradient),
            lambda y, _, answer, metric: _full_step(setting, y, answer, metric, run.report),
        )
        candidate, gradient = step.answer.candidate, step.apg.x.gradient
        if setting.needs_corrections:
            candidate = iteration.corrected(setting.problem, setting, run, candidate)
        if costs is not None:
            candidate = costs.undone(problem, candidate, setting.geometry)
        if costs is not None or setting.needs_corrections:
            gradient = problem.objective.gradient(candidate.x)
        uncapped = setting._replace(
            geometry=setting.geometry._replace(linear=_objective(problem).q)
        )
        new = iteration.checked(problem, uncapped, state, step, (candidate, gradient))
        state, verdict = iteration.reviewed(problem, setting, state, step, new)
        return iteration.concluded(setting, state, step, verdict)
