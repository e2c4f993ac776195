"""A solve as a `Job` of the primitive."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.api import padding, planning
from spinjax._src.derivatives.centring import centred
from spinjax._src.derivatives.implicit import Differentiable, Inputs
from spinjax._src.inputs import assembly
from spinjax._src.model import kkt
from spinjax._src.model.canonical import Problem
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.result import Result
from spinjax._src.oracles.newton.damped import Damped
from spinjax._src.oracles.protocol import Plan
from spinjax._src.solution import Solution, Status
from spinjax._src.solver import solve as forward
from spinjax._src.solver.setup import Setup, set_up
from spinjax._src.tracing import batching, meshes
from spinjax._src.tracing.job import Frame
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.loops import when
from spinjax._src.tracing.primitive import run
from spinjax._src.tracing.trees import absent


def _set_up(common: Any, plan: Plan) -> Setup:
    P, A, G, cones, pattern = common
    return set_up(
        P, assembly.stacked(A, G, plan.nonlinear_rows, plan.size, plan.dtype), cones, pattern, plan
    )


class _Start(NamedTuple):
    x0: Array
    exact: Result
    tol: Array


@dataclass(frozen=True)
class _Centre(Differentiable):
    """From the exact result, in the place of the controls, to that of the barrier problem."""

    plan: Plan

    @property
    def factored(self) -> bool:
        return self.plan.hessian_metric

    def problem(self, inputs: Inputs) -> Problem:
        assert inputs.smoothing is not None
        return super().problem(inputs).smoothed(jax.lax.stop_gradient(inputs.smoothing))

    def finish(self, prepared: None, inputs: Inputs) -> Result:
        _, exact, tol = inputs.controls
        found = centred(
            self.problem(inputs), exact.joined(), tol, self.factored, self.plan.lock_step
        )
        # jaxlib cannot compile the library calls of a function that returns some of its arguments.
        return once(found.split(inputs.terms.rows()[0]))

    def outline(self, inputs: Inputs) -> Result:
        meshes.declare_effects(inputs)
        return inputs.controls.exact

    def fused(self, inputs: Inputs) -> bool:
        terms = inputs.terms
        is_dense = self.factored and inputs.pattern is None and terms.penalty is None
        return is_dense and kkt.suits_one_kernel(
            self.plan.size, terms.height, [term for _, term in terms.cones]
        )

    def chunk(self, inputs: Inputs) -> int:
        return 1 if self.fused(inputs) else batching.chunk_size(self.plan.size, inputs.terms.height)

    def in_lock_step(self) -> "_Centre":
        return _Centre(self.plan._replace(lock_step=True))


@dataclass(frozen=True)
class Solve(Differentiable):
    plan: Plan
    traced_smoothing: bool = False  # whether that weight may be zero

    @property
    def factored(self) -> bool:
        return self.plan.hessian_metric

    def fused(self, inputs: Inputs) -> bool:
        """A frame's program is left in separate kernels, which compile on all cores."""
        return planning.is_one_kernel(self.plan, inputs.terms) and inputs.extent is None

    def is_brief(self, inputs: Inputs, members: int) -> bool:
        is_brief = planning.is_brief(self.plan, sum(inputs.terms.rows()), members)
        return is_brief and self.fused(inputs) and not self.plan.oracle.traits.calls_libraries

    @property
    def _first_plan(self) -> Plan:
        if not self.plan.tries_diagonal:
            return self.plan
        return self.plan._replace(oracle=Damped(), hessian_metric=False, linear_solver="cg")

    def common(self, inputs: Inputs) -> Any:
        objective = inputs.objective
        P = objective.P if isinstance(objective, Quadratic) and not self.plan.local else None
        cones = tuple(block.operator for block in inputs.terms.cones)
        return P, inputs.terms.A, inputs.terms.G, cones, inputs.pattern

    def prepare(self, common: Any) -> Setup:
        return _set_up(common, self._first_plan)

    def finish(self, setup: Setup, inputs: Inputs) -> Result:
        objective, terms, controls, *_ = inputs
        valid = controls.valid & assembly.has_meaning(objective, terms, controls.x0)
        problem, controls = self.problem(inputs), controls._replace(valid=valid)
        if not self.plan.tries_diagonal:
            return forward.solve(problem, setup, controls, self.plan).split(terms.rows()[0])

        def in_the_hessian_metric(trial: Result) -> Result:
            result = forward.solve(
                problem, _set_up(self.common(inputs), self.plan), controls, self.plan
            )
            spent = result.stats.start_iterations + trial.stats.outer_iterations
            return result._replace(stats=result.stats._replace(start_iterations=spent))

        limited = controls._replace(max_iter=controls.diagonal_max_iter)
        trial = forward.solve(problem, setup, limited, self._first_plan)
        result = when(trial.status != Status.SOLVED.value, in_the_hessian_metric, trial)
        return result.split(terms.rows()[0])

    def outline(self, inputs: Inputs) -> Result:
        x, terms = inputs.controls.x0, inputs.terms
        meshes.declare_effects(inputs)
        self.plan.monitor.declare_effects()
        blank = Result.blank(terms.rows(), terms.lengths(len(x)), x, self.plan.monitor.blank(x))
        return jax.tree.map(jnp.asarray, blank)

    def announce_compilation(self) -> None:
        self.plan.monitor.announce_compilation()

    def tangent(self, result: Result, inputs: Inputs, changes: Inputs) -> Result:
        if inputs.smoothing is None:
            return super().tangent(result, inputs, changes)
        # The values are exact, and the derivatives are the barrier problem's.
        job, is_smooth = _Centre(self.plan), inputs.smoothing > 0
        status = jnp.where(is_smooth, result.status, Status.INVALID_DATA.value)
        start = _Start(result.x, result._replace(status=status, history=None), inputs.controls.tol)
        smoothed = inputs._replace(
            smoothing=jnp.where(is_smooth, inputs.smoothing, 1), controls=start
        )
        found = job.tangent(run(job, smoothed), smoothed, changes._replace(controls=absent(start)))
        found = found._replace(history=absent(result.history))
        if not self.traced_smoothing:
            return found
        # A weight of zero has no barrier. Of the two derivatives, that of a failed status is zero.
        status = jnp.where(is_smooth, Status.INVALID_DATA.value, result.status)
        exact = super().tangent(result._replace(status=status), inputs, changes)
        return jax.tree.map(jnp.add, found, exact)

    def shown(self, result: Result) -> Solution:
        return result.solution()

    def chunk(self, inputs: Inputs) -> int:
        return planning.chunk(self.plan, inputs.terms)

    def in_lock_step(self) -> "Solve":
        plan = self.plan._replace(oracle=self.plan.lock_step_oracle, lock_step=True)
        return replace(self, plan=plan)

    def frame(self, inputs: Inputs) -> Frame | None:
        found = padding.frame(self.plan, inputs)
        return found and Frame(Solve(found[0]), *found[1:])
