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
from spinjax._src.apg.setting import Iterate, Proposal, Setting, snapped
from spinjax._src.dual import full_steps, path
from spinjax._src.dual.subproblem import Metric, Subproblem
from spinjax._src.linalg.vectors import by_precision, largest, positive_or
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.optimality import Candidate
from spinjax._src.problem.units import Units
from spinjax._src.trees import count, select

import os

_E = lambda k, d: float(os.environ.get(k, d))

# Path steps between two looks at the KKT conditions and the certificates.
_ROUND = int(_E("ROUND", 15))
_DEEPER = _E("DEEPER", 1e-2)
_COLD_NEWTON_STEPS, _WARM_NEWTON_STEPS = 4, 7
# Outer steps that may each fail to halve the shortfall before the path is resumed.
_PATIENCE = 3


def _first_target(like: Array) -> Array:
    """The path error at which the active set can usually be read off."""
    return jnp.asarray(by_precision(like, _E("T0", 1e-6), 1e-4), like.dtype)


def _ridge(like: Array) -> float:
    """H's ridge, Σ and the dual damping in natural units. Its square must exceed rounding."""
    return by_precision(like, _E("RIDGE", 1e-7), 1e-3)


class Memory(NamedTuple):
    path: path.Path
    target: Array
    cold: Array  # whether to follow the path before the next step
    stale: Array  # whether to begin a new path
    primal_size: Array
    dual_size: Array
    slow_steps: Array
    start_steps: Array


def _model(setting: Setting, iterate: Iterate, metric: Metric) -> path.Model:
    """A quadratic is its own model. For any other objective the path leads to the next iterate."""
    objective, curvature = setting.problem.objective, setting.geometry.curvature
    if isinstance(objective, Quadratic):
        return path.Model(curvature.bound, curvature.shift, jnp.zeros_like(iterate.x), objective.q)
    return path.Model(metric.entries, 0 * curvature.shift, iterate.x, iterate.gradient)


class Started:
    def init(self, setting: Setting, cold: Array) -> Memory:
        units = setting.geometry.units
        shapes = jax.eval_shape(path.begin, setting.split, units, units.x)
        blank = jax.tree.map(jnp.zeros_like, shapes)
        one = jnp.ones_like(units.cost)
        return Memory(blank, _first_target(one), cold, jnp.array(True), one, one, count(), count())

    def units(self, setting: Setting, memory: Memory) -> Units:
        return setting.geometry.units.rescaled(memory.primal_size, memory.dual_size)

    def start_steps(self, memory: Memory) -> Array:
        return memory.start_steps

    def metric(self, setting: Setting, memory: Memory) -> tuple[Metric, Array]:
        units, curvature = self.units(setting, memory), setting.geometry.curvature
        weight = _ridge(units.x) * units.cost
        metric = Metric.of(curvature.bound, curvature.shift + weight / units.x**2)
        return metric, weight / setting.split.pack(units.slack) ** 2

    def prepare(
        self, setting: Setting, iterate: Iterate, candidate: Candidate, memory: Memory
    ) -> tuple[Candidate, Array, Memory]:
        split, units = setting.split, setting.geometry.units
        model = _model(setting, iterate, self.metric(setting, memory)[0])
        before = select(memory.stale, path.begin(split, units, model.origin), memory.path)
        steps = jnp.where(memory.cold, _ROUND, 0)
        goal = path.Goal(memory.target, steps, memory.primal_size, memory.dual_size)
        after = path.follow(split, model, units, before, goal)
        found = Candidate(
            after.x, split.unpack(path.multipliers(split, units, after)), candidate.anchor
        )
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
        split, units = setting.split, self.units(setting, memory)
        unit = split.pack(units.slack)
        scales = full_steps.Scales(units.cost / units.x, unit, units.cost / unit**2)
        tolerance = jnp.minimum(limits.mu, 1e-2 * setting.accuracy.in_natural_units())
        tolerance = jnp.maximum(tolerance, by_precision(unit, 1e-11, 1e-5))
        ready = jnp.where(memory.path.error <= memory.target, _COLD_NEWTON_STEPS, 0)
        outcome = full_steps.solve(
            subproblem,
            (start.x, split.pack(start.multipliers)),
            scales,
            _ridge(unit) / scales.stiffness,
            setting.linear_solver,
            tolerance,
            jnp.where(memory.cold, ready, _WARM_NEWTON_STEPS),
        )
        point = outcome.point
        met = (outcome.error <= tolerance) & (outcome.newton_steps > 0)
        answer = snapped(split, point.x, point.s, point.s_slope, split.unpack(outcome.subgradient))
        if not isinstance(setting.problem.objective, Quadratic):
            # The model is only approximate, so a point far along its path is a step too.
            deep = memory.cold & (memory.path.error <= _DEEPER**2 * _first_target(unit))
            start = start._replace(x=jnp.where(deep, start.x, subproblem.y))
        return Proposal(
            select(met, answer, start), point.s, met, outcome.newton_steps, outcome.cg_steps
        )

    def review(
        self, setting: Setting, proposal: Proposal, gradient: Array, progress: Array, memory: Memory
    ) -> tuple[Array, Memory]:
        units = setting.geometry.units
        arrived = memory.cold & (memory.path.error <= memory.target)
        target = jnp.where(arrived, _DEEPER * memory.path.error, memory.target)
        slow_steps = jnp.where((progress > 0.5) & ~memory.cold, memory.slow_steps + 1, 0)
        cold, stale = ~proposal.met | (slow_steps >= _PATIENCE), memory.stale
        if not isinstance(setting.problem.objective, Quadratic):
            cold = ~proposal.met
            stale |= proposal.met | (arrived & (memory.target < _DEEPER * _first_target(target)))
            target = jnp.where(stale, _first_target(target), target)
            return cold, memory._replace(target=target, cold=cold, stale=stale)

        x, multipliers, _ = proposal.candidate
        forces = setting.split.pack(multipliers) * setting.split.pack(units.slack)
        primal_size = largest(x / units.x)
        dual_size = (
            largest(forces, gradient * units.x, setting.geometry.linear * units.x) / units.cost
        )
        resize = memory.cold & (cold | (progress > 0.5))
        return cold, memory._replace(
            target=target,
            cold=cold,
            primal_size=jnp.where(
                resize,
                positive_or(jnp.maximum(primal_size, 1e-2 * memory.primal_size), 1),
                memory.primal_size,
            ),
            dual_size=jnp.where(
                resize,
                positive_or(jnp.maximum(dual_size, 1e-2 * memory.dual_size), 1),
                memory.dual_size,
            ),
            slow_steps=slow_steps,
        )
