"""The outer iteration for any smooth f.

Its metric is that of a local quadratic model, which is measured again when it no longer serves. A
line search keeps each step to what the model bears out, and inside the domain of f.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import all_finite
from spinjax._src.model import origin
from spinjax._src.model.canonical import Problem
from spinjax._src.model.geometry import Geometry
from spinjax._src.oracles.protocol import Plan
from spinjax._src.solution import Status
from spinjax._src.solver import domain, iteration, local_model
from spinjax._src.solver.iteration import Step, Verdict
from spinjax._src.solver.local_model import LocalModel
from spinjax._src.solver.setting import Setting
from spinjax._src.solver.setup import Controls, Setup
from spinjax._src.solver.state import Run, State
from spinjax._src.tracing.loops import when
from spinjax._src.tracing.trees import count, ones_like

# Iterations before a diagonal metric is first measured again. The interval then doubles.
_FIRST_INTERVAL = 8
# A Hessian is kept for as long as each step leaves at most this share of the merit.
_FAST_MERIT_RATIO = 0.2
# The natural size of x stays above this share of x0's, so that a solution at zero can be reached.
LEAST_SHARE_OF_X0 = 1e-3


class Model(NamedTuple):
    """The local model, and when to measure it again."""

    local: LocalModel
    is_due: Array
    interval: Array  # in the diagonal metric
    least_sizes: Array  # of the entries of x


def _rescheduled(plan: Plan, run: Run, step: Step, verdict: Verdict) -> tuple[Run, Array]:
    """Decides whether the next iteration measures the model. Also says whether to restart."""
    model: Model = run.model
    if plan.hessian_metric:
        is_outdated = verdict.merit_ratio > _FAST_MERIT_RATIO
    else:
        is_outdated = run.apg.k >= model.interval
        model = model._replace(interval=jnp.where(is_outdated, 2, 1) * model.interval)
    restart = verdict.restart | is_outdated
    # The path of an unfinished subproblem belongs to the present model.
    model = model._replace(is_due=restart & jnp.any(step.dx != 0))
    relaxed = jnp.maximum(run.lipschitz_factor / 2, 1)
    factor = jnp.where(restart & (step.step_length == 1), relaxed, run.lipschitz_factor)
    return run._replace(model=model, lipschitz_factor=factor), restart


@dataclass(frozen=True)
class SmoothIteration:
    problem: Problem
    setup: Setup
    controls: Controls
    plan: Plan

    has_local_model = True

    def first_point(self, starts: list[Array]) -> tuple[Array, Array]:
        def is_inside(x: Array) -> Array:
            return all_finite(*self.problem.objective.value_and_gradient(x))

        x, has_start = domain.entered(self.problem, starts, is_inside)
        return x, jnp.where(has_start, count(Status.MAX_ITER), count(Status.INVALID_DATA))

    def first_costs(self) -> None:
        return None

    def _measured(self, problem: Problem, x: Array, sizes: Array, locality: Array) -> LocalModel:
        C, lipschitz = self.setup.C_magnitudes, self.controls.lipschitz
        return local_model.measured(problem, C, self.plan, x, sizes, locality, lipschitz)

    @functools.cached_property
    def _shapes(self) -> LocalModel:
        x = self.controls.x0
        return jax.eval_shape(lambda: self._measured(self.problem, x, x, x[0]))

    def first_model(self, problem: Problem, x: Array, locality: Array) -> Model:
        """A blank one, so that the measurement is traced once."""
        least_sizes = LEAST_SHARE_OF_X0 * jnp.abs(x)
        return Model(ones_like(self._shapes), jnp.array(True), count(_FIRST_INTERVAL), least_sizes)

    def subproblem(self, problem: Problem, model: Model) -> Problem:
        return problem

    def geometry(self, problem: Problem, model: Model) -> Geometry:
        return model.local.geometry(self.setup.C_magnitudes, self.plan)

    def _remeasured(self, problem: Problem, state: State) -> Run:
        run, model, x = state.run, state.run.model, state.run.apg.x.x
        locality = origin.chosen(run.report.locality)
        sizes = locality * jnp.maximum(jnp.abs(x), model.least_sizes)
        is_due = model.is_due | origin.is_distant(locality, model.local.scaling.locality)
        local = when(
            is_due & state.is_running,
            lambda _: self._measured(problem, x, sizes, locality),
            model.local,
        )
        return run._replace(model=model._replace(local=local, is_due=is_due))

    def advance(self, problem: Problem, setting: Setting, state: State) -> State:
        run = self._remeasured(setting.problem, state)
        geometry = iteration.backtracked(self.geometry(problem, run.model), run)
        setting, state = setting._replace(geometry=geometry), state._replace(run=run)
        step = iteration.stepped(
            setting,
            state,
            lambda y: problem.objective.value_and_gradient(y.x),
            functools.partial(domain.searched, setting, run.report),
            has_new_model=run.model.is_due,
        )
        at = step.answer.candidate, step.apg.x.gradient
        value = step.value
        if setting.needs_corrections:
            candidate = iteration.corrected(setting.problem, setting, run, at[0])
            value, gradient = problem.objective.value_and_gradient(candidate.x)
            at = candidate, gradient
        new = iteration.checked(problem, setting, state, step._replace(value=value), at)
        # The end of an unfinished step ranks below that of any full one.
        error = jnp.where(step.is_full, new.report.backward_error, new.report.backward_error**0.25)
        new = new._replace(report=new.report._replace(backward_error=error))

        state, verdict = iteration.reviewed(problem, setting, state, step, new)
        run, restart = _rescheduled(self.plan, state.run, step, verdict)
        is_final = verdict.is_final
        if self.plan.hessian_metric:  # near the domain's edge, a short step may be one of many
            has_settled = new.report.solved & step.is_full & (verdict.decrease <= new.report.doubt)
            is_final &= has_settled | ~step.answer.met

        # Negative curvature counts only where the solve ends: iterates may be infeasible, and f
        # need not be convex there. It voids a ray, whose proof rests on convexity.
        def doubted(state: State, is_open: Array) -> State:
            is_nonconvex = is_open & ~geometry.curvature.convex
            return state._replace(
                status=jnp.where(is_nonconvex, Status.NONCONVEX.value, state.status)
            )

        state = doubted(state._replace(run=run), state.status == Status.UNBOUNDED.value)
        verdict = verdict._replace(restart=restart, is_final=is_final)
        state = iteration.concluded(setting, state, step, verdict)
        return doubted(state, state.status <= Status.MAX_ITER.value)
