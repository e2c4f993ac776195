"""The Newton oracle for polyhedral problems in the Hessian's metric: a path, then full steps.

The metric is the Hessian plus a trace of ridge, so one subproblem all but solves the problem.
Whenever Newton's steps fail or the outer loop stalls, the path is followed further and the loop
restarts from there. A poor `init` therefore costs a few steps more than no `init`.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import PowerLaw, Schedule, Tolerances
from spinjax._src.linalg.vectors import by_precision, epsilon, positive_or, reductions
from spinjax._src.oracles.newton import full_steps, interior_point
from spinjax._src.oracles.newton.inequalities import Inequalities
from spinjax._src.oracles.newton.system import Direction, System, by_cg
from spinjax._src.oracles.protocol import Answer, Feedback, Iterate, Review, Setting, Traits
from spinjax._src.oracles.subproblem import Metric, Subproblem
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.residuals import Candidate
from spinjax._src.problem.scaling import Scaling
from spinjax._src.solution import Stats
from spinjax._src.tracing.trees import count, select

# Pairs of constants are for float64 and float32, in natural units.
# H's ridge and Σ. Where it slows the outer loop, it is lightened by a factor, at most twice.
_RIDGE, _LIGHTER, _LIGHTENINGS = (1e-7, 1e-3), (1e-4, 1e-2), 2
_MINOR_RIDGE = 1e-2
# The path error at which the active set can usually be read off, and how much further each
# later round goes.
_FIRST_TARGET, _DEEPER = (1e-6, 1e-4), 1e-2
# How far inside a path begins. The first is bold, which saves a step on well-scaled problems.
_FIRST_DEPTH, _SAFE_DEPTH = 0.1, 1.0
# Path steps between two looks at the KKT conditions and the certificates.
_ROUND = 15
_COLD_NEWTON_STEPS, _WARM_NEWTON_STEPS = 4, 7
# After this many failures, Newton's steps are tried from every round, with a Krylov method.
_FEW_FAILURES = 3
# An iteration is slow if it leaves this share of the merit. After `_PATIENCE` slow Newton
# iterations the path is resumed.
_SLOW, _PATIENCE = 0.5, 3
# A new path begins after this many steps without progress. A slow arrival counts as several.
_STEPS_WITHOUT_PROGRESS, _STEPS_IN_WRONG_UNITS, _ARRIVAL_COST = 75, 25, 15
# Each new path tries the next of these factors on its damping.
_BIASES = 0.1, 3.0, 0.003, 0.5, 0.02
# Units that are wrong by more than this factor are corrected.
_MISJUDGED = 1e4
# ν over μ: the size of multipliers, in natural units, above which ν is the tighter of the two.
_LARGE_FORCE = 100.0


class Memory(NamedTuple):
    path: interior_point.Path
    target: Array
    cold: Array  # whether to follow the path before the next step
    stale: Array  # whether that is a new path
    sizes: Array  # of x and of the multipliers, in the units that the data suggested
    paths: Array
    wasted: Array  # path steps since it last made progress
    slow_steps: Array
    lightenings: Array
    failures: Array  # of Newton's steps


def _first_target(like: Array) -> Array:
    return jnp.asarray(by_precision(like, *_FIRST_TARGET), like.dtype)


@dataclass(frozen=True)
class Crossover:
    traits = Traits(patience=80)

    def begin(self, setting: Setting, warm: Array | None) -> Memory:
        form, scaling = setting.form, setting.geometry.scaling
        shapes = jax.eval_shape(
            lambda: interior_point.begin(
                Inequalities.of(form, scaling), scaling.x, form.pack(scaling.slack), _SAFE_DEPTH
            )
        )
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        sizes, yes = jnp.ones(2, scaling.x.dtype), jnp.array(True)
        cold = yes if warm is None else ~warm
        return Memory(blank, _first_target(sizes), cold, yes, sizes, *[count()] * 5)

    def schedule(self, setting: Setting, iterations: Array) -> Schedule:
        first = setting.accuracy.natural
        law = PowerLaw(first, floor=by_precision(first, 1e-10, 2e-5))
        return Schedule(law, law, lambda k: _LARGE_FORCE * law(k))

    def scaling(self, setting: Setting, memory: Memory) -> Scaling:
        return setting.geometry.scaling.rescaled(*memory.sizes)

    def remeasured(self, memory: Memory, changed: Array) -> Memory:
        return memory

    def _follow(
        self, setting: Setting, model: interior_point.Model, memory: Memory
    ) -> tuple[interior_point.Path, Array, Array]:
        """A round of path steps if one is due: the path, its multipliers, and the steps taken."""
        form, scaling = setting.form, self.scaling(setting, memory)
        sides, dtype = Inequalities.of(form, scaling), scaling.x.dtype
        depth = jnp.where(memory.paths == 0, _FIRST_DEPTH, _SAFE_DEPTH).astype(dtype)
        fresh = interior_point.begin(sides, model.origin, form.apply(model.origin), depth)
        before = select(memory.stale, fresh, memory.path)
        bias = jnp.array(_BIASES, dtype)[memory.paths % len(_BIASES)]
        steps = jnp.where(memory.cold, count(_ROUND), 0)
        goal = interior_point.Goal(memory.target, steps, bias, setting.plan.lock_step)
        after = interior_point.follow(form, sides, model, scaling, before, goal)
        return after, sides.per_row(after.dual), after.steps - before.steps

    def answer(
        self, setting: Setting, y: Iterate, limits: Tolerances, start: Candidate, memory: Memory
    ) -> Answer:
        form, scaling = setting.form, self.scaling(setting, memory)
        objective, (hessian, shift, *_) = setting.problem.objective, setting.geometry.curvature
        unit = form.pack(scaling.slack)
        ridge = shift + by_precision(y.x, *_RIDGE) * scaling.stiffness
        saddle = setting.saddle(hessian, ridge)
        # Beside a well-conditioned Hessian, refinement removes the factor's ridge at no cost.
        minor = setting.geometry.amplification * by_precision(y.x, *_RIDGE) < _MINOR_RIDGE
        lighter = by_precision(y.x, *_LIGHTER) ** jnp.maximum(
            memory.lightenings, count(minor)
        ).astype(y.x.dtype)
        weight = by_precision(y.x, *_RIDGE) * lighter
        metric = Metric(hessian, shift + weight * scaling.stiffness)

        zero = jnp.zeros_like(y.x)
        if isinstance(objective, Quadratic):
            model = interior_point.Model(Metric(hessian, zero), saddle, shift, zero, objective.q)
        else:  # the path leads to the next iterate only
            model = interior_point.Model(metric, saddle, 0 * shift, y.x, y.gradient)
        path, z, path_steps = self._follow(setting, model, memory)
        start = select(memory.cold, start._replace(x=path.x, multipliers=form.unpack(z)), start)
        if isinstance(objective, Quadratic):  # Algorithm 1 begins again from the path's point
            y = select(memory.cold, setting.iterate_at(path.x), y)

        # Nearly parallel rows stop the path short, and ask for large multipliers.
        troubled = memory.failures >= _FEW_FAILURES
        large = jnp.where(troubled & (memory.failures % 2 == 1), epsilon(unit) ** -0.5, 1)
        linear_solver: Callable[[System], Direction] = functools.partial(
            full_steps.by_refined_factor,
            saddle,
            ridge,
            scaling.rescaled(1.0, large.astype(unit.dtype)),
            troubled | (memory.lightenings > 0),
        )
        if setting.plan.linear_solver == "cg":
            metric = metric.factored()
            linear_solver = functools.partial(
                by_cg, reduction=by_precision(zero, 1e-10, 1e-5), lock_step=setting.plan.lock_step
            )
        sigma = weight * scaling.cost / unit / unit
        subproblem = Subproblem(form, metric, sigma, y.x, y.slack, y.gradient)
        ready = jnp.where((path.error <= memory.target) | troubled, _COLD_NEWTON_STEPS, 0)
        outcome = full_steps.solve(
            subproblem,
            (start.x, form.pack(start.multipliers)),
            scaling,
            linear_solver,
            limits,
            jnp.where(memory.cold, ready, count(_WARM_NEWTON_STEPS)),
        )
        if not isinstance(objective, Quadratic):
            # The model is only approximate, so a point far along its path is a step too.
            deep = memory.cold & (path.error <= memory.target)
            deep &= memory.target < _first_target(unit)
            start = start._replace(x=jnp.where(deep, start.x, y.x))
        found = subproblem.candidate(outcome.point, form.unpack(outcome.subgradient))
        stale, wasted = memory.stale & ~memory.cold, memory.wasted + path_steps
        return Answer(
            select(outcome.met, found, start),
            jnp.where(outcome.met, outcome.point.s, y.slack),
            outcome.met,
            metric,
            sigma,
            Stats(0, outcome.newton_steps, outcome.cg_steps, path_steps),
            memory._replace(path=path, stale=stale, wasted=wasted),
            ray=functools.partial(full_steps.ray, subproblem, saddle, ridge, scaling),
        )

    def review(self, setting: Setting, answer: Answer, feedback: Feedback) -> Review:
        memory, met, slow = answer.memory, answer.met, feedback.progress > _SLOW
        arrived = memory.cold & (memory.path.error <= memory.target)
        first = _first_target(memory.target)
        target = jnp.where(arrived, _DEEPER * memory.path.error, memory.target)
        can_lighten = setting.plan.linear_solver != "cg"
        lighten = (feedback.progress > _SLOW**4) & (memory.lightenings < _LIGHTENINGS * can_lighten)
        if not isinstance(setting.problem.objective, Quadratic):
            # A model's path ends with the step that it leads to. No path makes up for a Krylov
            # method that fails, as it does at float32's lightest ridge.
            stale = memory.stale | met | (arrived & (memory.target < first))
            lighten &= met & (memory.lightenings < by_precision(first, _LIGHTENINGS, 1))
            following = memory._replace(
                target=jnp.where(stale, first, target),
                cold=~met,
                stale=stale,
                lightenings=memory.lightenings + count(lighten),
                failures=memory.failures + count(~met),
            )
            return Review(~met | lighten, feedback.stuck & ~lighten, following)

        slow_steps = jnp.where(slow & ~memory.cold, memory.slow_steps + 1, 0)
        cold = ~met | (slow_steps >= _PATIENCE)
        lighten &= ~memory.cold
        wasted = jnp.where(
            arrived, jnp.where(slow, memory.wasted + _ARRIVAL_COST, 0), memory.wasted
        )
        sizes = self._sizes(setting, answer.candidate, feedback.gradient, memory)
        wrong = jnp.maximum(sizes, 1 / sizes) > _MISJUDGED
        patience = jnp.where(jnp.any(wrong), _STEPS_IN_WRONG_UNITS, _STEPS_WITHOUT_PROGRESS)
        again = cold & (wasted >= patience)
        following = Memory(
            memory.path,
            jnp.where(again, first, target),
            cold,
            memory.stale | again,
            jnp.where(again & wrong, memory.sizes * sizes, memory.sizes),
            memory.paths + count(again),
            jnp.where(again, 0, wasted),
            slow_steps,
            jnp.where(cold, 0, memory.lightenings + count(lighten)),
            memory.failures + count(~met),
        )
        return Review(cold | memory.cold | lighten, slow & met & ~memory.cold & ~lighten, following)

    def _sizes(
        self, setting: Setting, candidate: Candidate, gradient: Array, memory: Memory
    ) -> Array:
        """The sizes of x and of the forces on it in the present units, within safe limits."""
        scaling, form = self.scaling(setting, memory), setting.form
        pull = jnp.maximum(jnp.abs(gradient), jnp.abs(setting.geometry.linear)) * scaling.x
        forces = jnp.concatenate(
            [form.pack(candidate.multipliers) * form.pack(scaling.slack), pull]
        )
        peaks = reductions(peaks=[candidate.x / scaling.x, forces / scaling.cost])
        sizes, limit = positive_or(jnp.stack(peaks), 1), by_precision(pull, 1e18, 1e8)
        return jnp.clip(sizes * memory.sizes, 1 / limit, limit) / memory.sizes
