"""The oracle that needs no start: Newton with a line search, in a metric that loosens as it may.

A heavy metric makes subproblems easy and outer steps short. Its ridge shrinks while Newton's
method copes, and grows when it does not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import Tolerances
from spinjax._src.linalg.vectors import (
    by_precision,
    dot,
    epsilon,
    largest,
    norm,
    positive_or,
    typical,
)
from spinjax._src.oracles.newton import ssn
from spinjax._src.oracles.protocol import Iterate, Proposal, Setting, snapped
from spinjax._src.oracles.subproblem import DualPoint, Metric, Subproblem
from spinjax._src.problem.optimality import Candidate
from spinjax._src.problem.scaling import Scaling
from spinjax._src.trees import count

# Σ relative to the stiffness that H gives each row. Less would shorten the outer loop further,
# but would make the dual harder for CG.
_SLACK_WEIGHT = 0.2
# ∇Ψ must be small beside the step that it belongs to.
_SHARE_OF_STEP = 0.25
_CG_REDUCTION = 0.15
_NEWTON_LIMIT, _EASY_NEWTON_STEPS = 30, 8
_FIRST_DENSE_RIDGE, _FIRST_DIAGONAL_RIDGE, _RIDGE_FACTOR = 0.2, 0.02, 5.0
_MOST_DAMPING = 1e-3


class Memory(NamedTuple):
    ridge: Array  # in natural units
    damping: Array  # the most that Newton's systems may be damped, relative to their diagonal


def _compliance(setting: Setting, metric: Metric) -> Array:
    """The diagonal of K H⁻¹ K', with diag(H) in the place of H; constant on the penalty's block."""
    form, scaling = setting.form, setting.geometry.scaling
    blocks = form.unpack(form.apply(1 / metric.diagonal(), setting.squares))
    blocks = blocks._replace(penalty=jnp.full_like(blocks.penalty, typical(blocks.penalty, 1.0)))
    return positive_or(form.pack(blocks), form.pack(scaling.slack) ** 2 / scaling.cost)


class Damped:
    def init(self, setting: Setting, cold: Array) -> Memory:
        one = jnp.ones_like(setting.geometry.scaling.cost)
        return Memory(
            (_FIRST_DENSE_RIDGE if setting.plan.dense else _FIRST_DIAGONAL_RIDGE) * one,
            _MOST_DAMPING * one,
        )

    def scaling(self, setting: Setting, memory: Memory) -> Scaling:
        return setting.geometry.scaling

    def start_steps(self, memory: Memory) -> Array:
        return count()

    def metric(self, setting: Setting, memory: Memory) -> tuple[Metric, Array]:
        curvature, _, scaling = setting.geometry
        weight = memory.ridge * scaling.cost
        metric = Metric.of(curvature.bound, curvature.shift + weight / scaling.x**2)
        if setting.plan.dense:
            return metric, weight / setting.form.pack(scaling.slack) ** 2
        return metric, _SLACK_WEIGHT / _compliance(setting, metric)

    def prepare(
        self, setting: Setting, iterate: Iterate, candidate: Candidate, memory: Memory
    ) -> tuple[Candidate, Array, Memory]:
        return candidate, jnp.array(False), memory

    def solve(
        self,
        setting: Setting,
        subproblem: Subproblem,
        start: Candidate,
        limits: Tolerances,
        memory: Memory,
    ) -> Proposal:
        form, scaling = setting.form, setting.geometry.scaling
        unit, compliance = form.pack(scaling.slack), _compliance(setting, subproblem.metric)
        noise = 20 * epsilon(unit)

        def criterion(point: DualPoint, _: None) -> tuple[Array, None]:
            move, slide = point.x - subproblem.y, point.s - subproblem.y_slack
            step = dot(move, subproblem.metric.apply(move)) + dot(slide, subproblem.sigma * slide)
            short = dot(point.residual, point.residual / compliance) <= _SHARE_OF_STEP**2 * step
            # The shadow-point criterion, in natural units.
            distance, force = norm(point.residual / unit), norm(point.z * unit) / scaling.cost
            shadow = (distance <= limits.mu) & (force * distance <= limits.nu)
            exact = largest(point.residual / unit) <= noise * largest(point.x / scaling.x)
            return (short & shadow) | exact, None

        def forcing(point: DualPoint) -> tuple[Array, float]:
            share = jnp.minimum(largest(point.residual / unit), memory.damping)
            return jnp.maximum(share, by_precision(unit, 1e-9, 1e-5)) * compliance, _CG_REDUCTION

        z = form.pack(start.multipliers)
        if z.size:
            newton = ssn.Newton(setting.linear_solver, forcing, _NEWTON_LIMIT)
            point, met, _, steps, cg_steps, _ = ssn.solve(subproblem, z, criterion, newton)
        else:
            point, met, steps, cg_steps = subproblem.evaluate(z), jnp.array(True), count(), count()
        answer = snapped(form, point.x, point.s, point.s_slope, subproblem.subgradients(point))
        if form.direct is not None and form.penalty is not None:
            inside = jnp.clip(answer.x, *form.direct.hard)
            answer = answer._replace(x=jnp.where(point.x_slope == 0, point.x, inside))
        return Proposal(answer, point.s, met, steps, cg_steps)

    def review(
        self, setting: Setting, proposal: Proposal, gradient: Array, progress: Array, memory: Memory
    ) -> tuple[Array, Memory]:
        curvature, _, scaling = setting.geometry
        easy = proposal.met & (proposal.newton_steps <= _EASY_NEWTON_STEPS)
        if not setting.plan.dense:
            # Once the ridge is small beside the curvature, a change would only cost the momentum.
            felt = memory.ridge * scaling.cost > 0.05 * curvature.bound * scaling.x**2
            easy &= jnp.any(felt) & (proposal.cg_steps <= 200)
        factor = jnp.where(proposal.met, jnp.where(easy, 1 / _RIDGE_FACTOR, 1), _RIDGE_FACTOR)
        ridge = jnp.clip(
            memory.ridge * factor.astype(scaling.x.dtype), by_precision(scaling.x, 1e-7, 1e-2), 1
        )
        # Multipliers that run away, as they do if the problem is infeasible, need light damping.
        damping = jnp.where(proposal.met, _MOST_DAMPING, memory.damping * 1e-2)
        return (ridge != memory.ridge) | ~proposal.met, Memory(ridge, damping)
