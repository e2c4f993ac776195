"""A solve as a `Job` of the primitive."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from spinjax._src.apg.loop import Monitor
from spinjax._src.api import padding, planning
from spinjax._src.derivatives.implicit import Differentiable, Inputs
from spinjax._src.linalg.operators import Pooled
from spinjax._src.oracles.newton.crossover import Crossover
from spinjax._src.oracles.protocol import Plan
from spinjax._src.problem import inputs as reading
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.result import Result
from spinjax._src.solution import Solution
from spinjax._src.solver import solve as forward
from spinjax._src.solver.setup import Setup, set_up
from spinjax._src.tracing import meshes
from spinjax._src.tracing.job import Frame
from spinjax._src.tracing.primitive import run
from spinjax._src.tracing.trees import absent


@dataclass(frozen=True)
class Solve(Differentiable):
    plan: Plan
    barrier: bool = False  # whether it is of the smoothed problem

    @property
    def factored(self) -> bool:
        return self.plan.hessian_metric

    def fused(self, inputs: Inputs) -> bool:
        """A frame's program is left in separate kernels, which compile on all cores."""
        return not self.plan.oracle.traits.calls_libraries and inputs.extent is None

    def is_brief(self, inputs: Inputs, members: int) -> bool:
        return self.fused(inputs) and planning.is_brief(
            self.plan, sum(inputs.terms.rows()), members
        )

    def problem(self, inputs: Inputs) -> Problem:
        problem = super().problem(inputs)
        if not self.barrier:
            return problem
        assert inputs.smoothing is not None
        return problem.smoothed(jax.lax.stop_gradient(inputs.smoothing))

    def common(self, inputs: Inputs) -> Any:
        P = inputs.objective.P if isinstance(inputs.objective, Quadratic) else None
        cones = tuple(Pooled(matrix, term.size) for matrix, term in inputs.terms.cones)
        return P, inputs.terms.A, inputs.terms.G, cones, inputs.pattern

    def prepare(self, common: Any) -> Setup:
        P, A, G, cones, pattern = common
        C = reading.stacked(A, G, self.plan.size, self.plan.dtype)
        return set_up(P, C, cones, pattern, self.plan)

    def finish(self, setup: Setup, inputs: Inputs) -> Result:
        objective, terms, controls, *_ = inputs
        valid = controls.valid & reading.has_meaning(objective, terms, controls.x0)
        result = forward.solve(
            self.problem(inputs), setup, controls._replace(valid=valid), self.plan
        )
        return result.split(terms.rows()[0])

    def outline(self, inputs: Inputs) -> Result:
        x, terms = inputs.controls.x0, inputs.terms
        for function in meshes.typed_parts(inputs):
            function.declare_effects()
        self.plan.monitor.declare_effects()
        blank = Result.blank(terms.rows(), terms.lengths(len(x)), x, self.plan.monitor.blank(x))
        return jax.tree.map(jnp.asarray, blank)

    def tangent(self, result: Result, inputs: Inputs, changes: Inputs) -> Result:
        if inputs.smoothing is None or self.barrier:
            return super().tangent(result, inputs, changes)
        # The values are exact, and the derivatives are the barrier problem's.
        oracle = self.plan.oracle if self.plan.oracle.traits.takes_barriers else Crossover()
        job = Solve(
            self.plan._replace(oracle=oracle, lock_step_oracle=oracle, monitor=Monitor()), True
        )
        nearby = run(job, inputs)
        # A member without a solution has no derivative, whatever its barrier problem came to.
        nearby = nearby._replace(status=jnp.maximum(nearby.status, result.status))
        return job.tangent(nearby, inputs, changes)._replace(history=absent(result.history))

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
