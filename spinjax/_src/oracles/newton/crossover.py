"""The oracle for polyhedral problems in the dense metric: full Newton steps from a good start.

The metric is the Hessian plus a trace of ridge, so one subproblem all but solves the problem.
Whenever Newton's steps fail or the outer loop stalls, the path is followed further and the loop
restarts from there. A poor `init` therefore costs a few steps more than no `init`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import Tolerances
from spinjax._src.linalg.vectors import by_precision, positive_or, reductions
from spinjax._src.oracles.newton import full_steps, interior_point
from spinjax._src.oracles.newton.inequalities import Inequalities
from spinjax._src.oracles.protocol import Iterate, Proposal, Setting, snapped
from spinjax._src.oracles.subproblem import Metric, Subproblem
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.optimality import Candidate
from spinjax._src.problem.scaling import Scaling
from spinjax._src.trees import count, select

# Pairs of constants are for float64 and float32, in natural units.
# H's ridge and Σ, then the dual damping. Their product must not fall below rounding, and more
# damping leaves an error in x where the active rows are nearly dependent.
_RIDGE, _DAMPING = (1e-7, 1e-3), (1e-7, 1e-4)
# The path error at which the active set can usually be read off, and how much further each
# later round goes.
_FIRST_TARGET, _DEEPER = (1e-6, 1e-4), 1e-2
# How far inside a path begins. The first is bold, which saves a step on well-scaled problems.
_FIRST_DEPTH, _SAFE_DEPTH = 0.1, 1.0
# Path steps between two looks at the KKT conditions and the certificates.
_ROUND = 15
_COLD_NEWTON_STEPS, _WARM_NEWTON_STEPS = 4, 7
# An iteration is slow if it leaves this share of the KKT ratio. After `_PATIENCE` slow Newton
# iterations the path is resumed.
_SLOW, _PATIENCE = 0.5, 3
# A new path begins after this many steps without progress. A slow arrival counts as several.
_STEPS_WITHOUT_PROGRESS, _STEPS_IN_WRONG_UNITS, _ARRIVAL_COST = 75, 25, 15
# Each new path tries the next of these factors on its damping.
_BIASES = 0.1, 3.0, 0.003, 0.5, 0.02
# Units that are wrong by more than this factor are corrected.
_MISJUDGED = 1e4


class Memory(NamedTuple):
    path: interior_point.Path
    target: Array
    cold: Array  # whether to follow the path before the next step
    stale: Array  # whether that is a new path
    sizes: Array  # of x and of the multipliers, in the units that the data suggested
    paths: Array
    mark: Array  # `start_steps` when the path last made progress
    slow_steps: Array
    start_steps: Array


def _first_target(like: Array) -> Array:
    return jnp.asarray(by_precision(like, *_FIRST_TARGET), like.dtype)


class Crossover:
    def init(self, setting: Setting, cold: Array) -> Memory:
        form, scaling = setting.form, setting.geometry.scaling
        shapes = jax.eval_shape(
            lambda: interior_point.begin(
                Inequalities.of(form, scaling), scaling.x, form.pack(scaling.slack), _SAFE_DEPTH
            )
        )
        blank, sizes = jax.tree.map(jnp.zeros_like, shapes), jnp.ones(2, scaling.x.dtype)
        return Memory(blank, _first_target(sizes), cold, jnp.array(True), sizes, *[count()] * 4)

    def scaling(self, setting: Setting, memory: Memory) -> Scaling:
        return setting.geometry.scaling.rescaled(*memory.sizes)

    def start_steps(self, memory: Memory) -> Array:
        return memory.start_steps

    def metric(self, setting: Setting, memory: Memory) -> tuple[Metric, Array]:
        scaling, curvature = self.scaling(setting, memory), setting.geometry.curvature
        weight = by_precision(scaling.x, *_RIDGE) * scaling.cost
        metric = Metric.of(curvature.bound, curvature.shift + weight / scaling.x**2)
        return metric, weight / setting.form.pack(scaling.slack) ** 2

    def prepare(
        self, setting: Setting, iterate: Iterate, candidate: Candidate, memory: Memory
    ) -> tuple[Candidate, Array, Memory]:
        form, scaling, curvature = (
            setting.form,
            self.scaling(setting, memory),
            setting.geometry.curvature,
        )
        objective, sides = setting.problem.objective, Inequalities.of(form, scaling)
        if isinstance(objective, Quadratic):
            origin, image = jnp.zeros_like(iterate.x), jnp.zeros_like(iterate.slack)
            model = interior_point.Model(curvature.bound, curvature.shift, origin, objective.q)
        else:  # the path leads to the next iterate only
            hessian, image = self.metric(setting, memory)[0].entries, form.apply(iterate.x)
            model = interior_point.Model(
                hessian, jnp.zeros_like(curvature.shift), iterate.x, iterate.gradient
            )

        depth = jnp.where(memory.paths == 0, _FIRST_DEPTH, _SAFE_DEPTH).astype(scaling.x.dtype)
        before = select(
            memory.stale, interior_point.begin(sides, model.origin, image, depth), memory.path
        )
        bias = jnp.array(_BIASES, scaling.x.dtype)[memory.paths % len(_BIASES)]
        goal = interior_point.Goal(memory.target, jnp.where(memory.cold, _ROUND, 0), bias)
        after = interior_point.follow(form, sides, model, scaling, before, goal)
        found = candidate._replace(x=after.x, multipliers=form.unpack(sides.per_row(after.dual)))
        memory = memory._replace(
            path=after,
            stale=memory.stale & ~memory.cold,
            start_steps=memory.start_steps + after.steps - before.steps,
        )
        return select(memory.cold, found, candidate), memory.cold, memory

    def solve(
        self,
        setting: Setting,
        subproblem: Subproblem,
        start: Candidate,
        limits: Tolerances,
        memory: Memory,
    ) -> Proposal:
        form, scaling = setting.form, self.scaling(setting, memory)
        unit = form.pack(scaling.slack)
        scales = full_steps.Scales(scaling.cost / scaling.x, unit, scaling.cost / unit**2)
        tolerance = jnp.minimum(limits.mu, setting.accuracy.natural)
        ready = jnp.where(memory.path.error <= memory.target, _COLD_NEWTON_STEPS, 0)
        outcome = full_steps.solve(
            subproblem,
            (start.x, form.pack(start.multipliers)),
            scales,
            by_precision(unit, *_DAMPING) / scales.stiffness,
            setting.linear_solver,
            tolerance,
            jnp.where(memory.cold, ready, _WARM_NEWTON_STEPS),
        )
        point, met = outcome.point, outcome.error <= tolerance
        answer = snapped(form, point.x, point.s, point.s_slope, form.unpack(outcome.subgradient))
        if not isinstance(setting.problem.objective, Quadratic):
            # The model is only approximate, so a point far along its path is a step too.
            deep = memory.cold & (memory.path.error <= _DEEPER**2 * _first_target(unit))
            start = start._replace(x=jnp.where(deep, start.x, subproblem.y))
        slack = jnp.where(met, point.s, subproblem.y_slack)
        return Proposal(
            select(met, answer, start), slack, met, outcome.newton_steps, outcome.cg_steps
        )

    def review(
        self, setting: Setting, proposal: Proposal, gradient: Array, progress: Array, memory: Memory
    ) -> tuple[Array, Memory]:
        arrived = memory.cold & (memory.path.error <= memory.target)
        first = _first_target(memory.target)
        target = jnp.where(arrived, _DEEPER * memory.path.error, memory.target)
        if not isinstance(setting.problem.objective, Quadratic):
            stale = memory.stale | proposal.met | (arrived & (memory.target < _DEEPER * first))
            target = jnp.where(stale, first, target)
            return ~proposal.met, memory._replace(target=target, cold=~proposal.met, stale=stale)

        slow = progress > _SLOW
        slow_steps = jnp.where(slow & ~memory.cold, memory.slow_steps + 1, 0)
        useful = memory.cold & ~slow & arrived
        mark = jnp.where(
            useful, memory.start_steps, memory.mark - jnp.where(arrived, _ARRIVAL_COST, 0)
        )
        wasted = memory.start_steps - mark
        cold = ~proposal.met | (slow_steps >= _PATIENCE)

        sizes = self._sizes(setting, proposal.candidate, gradient, memory)
        wrong = jnp.maximum(sizes, 1 / sizes) > _MISJUDGED
        patience = jnp.where(jnp.any(wrong), _STEPS_IN_WRONG_UNITS, _STEPS_WITHOUT_PROGRESS)
        again = cold & (wasted >= patience)
        return cold, memory._replace(
            target=jnp.where(again, first, target),
            cold=cold,
            stale=memory.stale | again,
            sizes=jnp.where(again & wrong, memory.sizes * sizes, memory.sizes),
            paths=memory.paths + again,
            mark=jnp.where(again, memory.start_steps, mark),
            slow_steps=slow_steps,
        )

    def _sizes(
        self, setting: Setting, candidate: Candidate, gradient: Array, memory: Memory
    ) -> Array:
        """The sizes of x and of the forces on it in the present units, within safe limits."""
        scaling, form = self.scaling(setting, memory), setting.form
        pull = jnp.maximum(jnp.abs(gradient), jnp.abs(setting.geometry.linear)) * scaling.x
        forces = jnp.concatenate(
            [form.pack(candidate.multipliers) * form.pack(scaling.slack), pull]
        )
        sizes = positive_or(
            jnp.stack(reductions(peaks=[candidate.x / scaling.x, forces / scaling.cost])), 1
        )
        limit = by_precision(sizes, 1e18, 1e8)
        return jnp.clip(sizes * memory.sizes, 1 / limit, limit) / memory.sizes
