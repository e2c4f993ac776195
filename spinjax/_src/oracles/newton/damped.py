"""The Newton oracle that needs no start: a line search, in a metric that loosens as it may.

A heavy metric makes subproblems easy and outer steps short. Its ridge shrinks while Newton's
method copes, and grows when it does not.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import PowerLaw, Schedule, Tolerances
from spinjax._src.linalg.vectors import (
    by_precision,
    dot,
    epsilon,
    largest,
    norm,
    positive_or,
)
from spinjax._src.model.certificates import Guess
from spinjax._src.model.residuals import Candidate
from spinjax._src.model.scaling import Scaling
from spinjax._src.oracles import criterion
from spinjax._src.oracles.newton import cone_units, ssn
from spinjax._src.oracles.newton.system import LinearSolver, by_cg, by_factor
from spinjax._src.oracles.protocol import Answer, Feedback, Iterate, Review, Setting, Traits
from spinjax._src.oracles.subproblem import DualPoint, Metric, Subproblem
from spinjax._src.solution import Stats
from spinjax._src.tracing.trees import count

# Summable as Theorem 3.1 requires. Early in a run, `_SHARE_OF_STEP` is the tighter rule.
_TOLERANCES = PowerLaw(upsilon=1e4, p=3.1, floor=1e-10)
# Σ relative to the stiffness that H gives each row. Less would shorten the outer loop further,
# but would make the dual harder for CG.
_SLACK_WEIGHT = 0.2
# ∇Ψ must be small beside the step that it belongs to.
_SHARE_OF_STEP = 0.25
_CG_REDUCTION = 0.15
_NEWTON_LIMIT, _EASY_NEWTON_STEPS, _EASY_CG_STEPS = 30, 8, 200
_FIRST_DENSE_RIDGE, _FIRST_DIAGONAL_RIDGE, _RIDGE_FACTOR = 0.2, 0.02, 5.0
_MOST_DAMPING = 1e-3
_ROUNDING_ERRORS = 2.0
# Once the tolerance is met, a solve goes on while each step leaves less than this of the error.
_SLOW = 0.5


class Memory(NamedTuple):
    ridge: Array  # in natural units
    damping: Array  # the most that Newton's systems may be damped, relative to their diagonal


def _compliance(setting: Setting, metric: Metric) -> Array:
    """The diagonal of K H⁻¹ K', with diag(H) in the place of H; evened on each coupled block."""
    form, scaling = setting.form, setting.geometry.scaling
    found = form.evened(form.squared().apply(1 / metric.diagonal()))
    return positive_or(found, form.pack(scaling.slack) ** 2 / scaling.cost)


@dataclass(frozen=True)
class Damped:
    traits = Traits(patience=1000, exact_steps=False)

    def begin(self, setting: Setting, warm: Array | None) -> Memory:
        one = jnp.ones_like(setting.geometry.scaling.cost)
        ridge = _FIRST_DENSE_RIDGE if setting.plan.hessian_metric else _FIRST_DIAGONAL_RIDGE
        return Memory(ridge * one, _MOST_DAMPING * one)

    def schedule(self, setting: Setting, iterations: Array) -> Schedule:
        return Schedule(_TOLERANCES, _TOLERANCES, _TOLERANCES)

    def scaling(self, setting: Setting, memory: Memory) -> Scaling:
        return setting.geometry.scaling

    def remeasured(self, memory: Memory, changed: Array) -> Memory:
        return memory

    def answer(
        self, setting: Setting, y: Iterate, limits: Tolerances, start: Candidate, memory: Memory
    ) -> Answer:
        solve = functools.partial(self._answer, limits=limits, memory=memory)
        return (
            cone_units.answer(solve, setting, y, start)
            if setting.problem.cones
            else solve(setting, y, start)
        )

    def _answer(
        self, setting: Setting, y: Iterate, start: Candidate, limits: Tolerances, memory: Memory
    ) -> Answer:
        form, plan, (curvature, _, scaling, _) = setting.form, setting.plan, setting.geometry
        ridge = curvature.shift + memory.ridge * scaling.stiffness
        if setting.is_separable:  # with its own curvature, one proximal step is the solution
            ridge = jnp.where(curvature.diagonal > 0, 0, ridge)
        metric = Metric(curvature.bound, ridge)
        unit, compliance = form.pack(scaling.slack), _compliance(setting, metric)
        sigma = _SLACK_WEIGHT / compliance
        if plan.hessian_metric:
            sigma = memory.ridge * scaling.cost / unit / unit
        subproblem = Subproblem(form, metric.factored(), sigma, y.x, y.slack, y.gradient)

        def good_enough(point: DualPoint, _: None) -> tuple[Array, None]:
            move, slide = point.x - y.x, point.s - y.slack
            step = dot(move, metric.apply(move)) + dot(slide, sigma * slide)
            short = dot(point.residual, point.residual / compliance) <= _SHARE_OF_STEP**2 * step
            # x is x(z), so Δ is zero.
            residual, force = norm(point.residual / unit), norm(point.z * unit / scaling.cost)
            noise = 20 * epsilon(unit) * largest(point.x / scaling.x)
            if plan.hessian_metric:  # x(z) = y - H⁻¹(∇f + K'z) magnifies the rounding of that sum
                gain = jnp.minimum(setting.geometry.amplification, 1 / memory.ridge)
                forces = largest(y.gradient * scaling.x, point.z * unit) / scaling.cost
                noise += _ROUNDING_ERRORS * epsilon(unit) * gain * forces
            exact = largest(point.residual / unit) <= noise
            return (short & criterion.holds(limits, 0.0, residual, force)) | exact, None

        def forcing(point: DualPoint) -> tuple[Array, float]:
            share = jnp.minimum(largest(point.residual / unit), memory.damping)
            return jnp.maximum(share, by_precision(unit, 1e-9, 1e-5)) * compliance, _CG_REDUCTION

        linear_solver: LinearSolver = functools.partial(by_cg, lock_step=plan.lock_step)
        if plan.linear_solver != "cg":
            linear_solver = functools.partial(
                by_factor, setting.saddle(metric.hessian, metric.ridge, form.C)
            )
        z = form.pack(start.multipliers)
        if z.size:
            newton = ssn.Newton(linear_solver, forcing, _NEWTON_LIMIT)
            point, met, _, steps, cg_steps, _ = ssn.solve(subproblem, z, good_enough, newton)
        else:
            point, met, steps, cg_steps = subproblem.evaluate(z), jnp.array(True), count(), count()
        found = subproblem.candidate(point, subproblem.subgradients(point))
        return Answer(found, point.s, met, metric, sigma, Stats(0, steps, cg_steps), memory, Guess)

    def review(self, setting: Setting, answer: Answer, feedback: Feedback) -> Review:
        (curvature, _, scaling, _), memory, met = setting.geometry, answer.memory, answer.met
        easy = met & (answer.work.newton_iterations <= _EASY_NEWTON_STEPS)
        if not setting.plan.hessian_metric:
            # Once the ridge is small beside the curvature, a change would only cost the momentum.
            bound = curvature.bound.diagonal(scaling.x.dtype)
            felt = memory.ridge * scaling.stiffness > 0.05 * bound
            easy &= jnp.any(felt) & (answer.work.cg_iterations <= _EASY_CG_STEPS)
        ridge = jnp.where(easy, memory.ridge / _RIDGE_FACTOR, memory.ridge)
        ridge = jnp.where(met, ridge, ridge * _RIDGE_FACTOR)
        least = jnp.full_like(ridge, by_precision(ridge, 1e-7, 1e-2))
        if setting.plan.hessian_metric:  # x's rounding, eps / ridge, must fit in a tight tolerance
            least = jnp.maximum(least, _ROUNDING_ERRORS * epsilon(ridge) / setting.accuracy.natural)
        ridge = jnp.clip(ridge, least, 1)
        # Multipliers that run away, as they do if the problem is infeasible, need light damping.
        damping = jnp.where(met, _MOST_DAMPING, memory.damping * 1e-2)
        insufficient_progress = ~met | (feedback.merit_ratio > _SLOW)
        if not setting.plan.hessian_metric:
            insufficient_progress = jnp.array(not setting.is_separable)
        return Review((ridge != memory.ridge) | ~met, insufficient_progress, Memory(ridge, damping))
