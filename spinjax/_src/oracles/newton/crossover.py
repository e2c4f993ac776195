"""The Newton oracle for rows and cones in the Hessian's metric: a path, then full steps.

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
from spinjax._src.linalg.saddle import Saddle
from spinjax._src.linalg.vectors import by_precision, epsilon, positive_or, reductions
from spinjax._src.oracles.newton import full_steps, null_space
from spinjax._src.oracles.newton.interior_point import Course, Model, Path
from spinjax._src.oracles.newton.system import Direction, System, by_cg
from spinjax._src.oracles.protocol import Answer, Feedback, Iterate, Review, Setting, Traits
from spinjax._src.oracles.subproblem import Metric, Subproblem
from spinjax._src.problem.canonical import PerBlock
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.residuals import Candidate
from spinjax._src.problem.scaling import Scaling
from spinjax._src.solution import Stats
from spinjax._src.tracing.trees import count, select

# Pairs of constants are for float64 and float32, in natural units.
# H's ridge and Σ. Where it slows the outer loop, it is lightened by a factor, at most twice.
_RIDGE, _LIGHTER, _LIGHTENINGS = (1e-7, 1e-3), (1e-4, 1e-2), 2
_MINOR_RIDGE = 1e-2
_CG_REDUCTION = 1e-10, 1e-5
# The path error at which the active set can usually be read off, and how much further each
# later round goes.
_FIRST_TARGET, _DEEPER = (1e-6, 1e-4), 1e-2
# On a curved surface, the path's error in x is the square root of its own. Newton's steps take over
# sooner there, and take longer.
_CURVED_TARGET, _CURVED_NEWTON_STEPS = 1e-2, 10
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
# Units that are wrong by more than this factor are corrected.
_MISJUDGED = 1e4
# ν over μ: the size of multipliers, in natural units, above which ν is the tighter of the two.
_LARGE_FORCE = 100.0


class Memory(NamedTuple):
    path: Path
    target: Array
    cold: Array  # whether to follow the path before the next step
    depth: Array  # if that is to be a new path, how far inside it begins; else zero
    sizes: Array  # of x and of the multipliers, in the units that the data suggested
    wasted: Array  # path steps since it last made progress
    slow_steps: Array
    lightenings: Array
    failures: Array  # of Newton's steps


def _first_target(setting: Setting) -> Array:
    like = setting.geometry.scaling.cost
    first = _CURVED_TARGET if setting.problem.cones else by_precision(like, *_FIRST_TARGET)
    return jnp.asarray(first, like.dtype)


class _Metrics(NamedTuple):
    light: Metric  # H
    sigma: Array
    saddle: Saddle
    ridge: Array  # that of a factor, which is heavier


def _metrics(setting: Setting, scaling: Scaling, lightenings: Array) -> _Metrics:
    (hessian, shift, *_), unit = setting.geometry.curvature, setting.form.pack(scaling.slack)
    usual = by_precision(unit, *_RIDGE)
    ridge = shift + usual * scaling.stiffness
    # Beside a well-conditioned Hessian, or a cone, refinement removes the factor's ridge at no
    # cost.
    minor = (setting.geometry.amplification * usual < _MINOR_RIDGE) | bool(setting.problem.cones)
    times = jnp.maximum(lightenings, count(minor)).astype(unit.dtype)
    weight = usual * by_precision(unit, *_LIGHTER) ** times
    light = Metric(hessian, shift + weight * scaling.stiffness)
    return _Metrics(
        light, weight * scaling.cost / unit / unit, setting.saddle(hessian, ridge), ridge
    )


def _model(setting: Setting, metrics: _Metrics, y: Iterate) -> Model:
    """What a path minimises: a quadratic itself, or else the subproblem."""
    objective, (hessian, shift, *_) = setting.problem.objective, setting.geometry.curvature
    if not isinstance(objective, Quadratic):
        return Model(metrics.light, metrics.saddle, 0 * shift, y.x, y.gradient)
    zero = jnp.zeros_like(y.x)
    return Model(Metric(hessian, zero), metrics.saddle, shift, zero, objective.q)


def _linear_solver(
    setting: Setting, metrics: _Metrics, scaling: Scaling, memory: Memory
) -> Callable[[System], Direction]:
    like, troubled = scaling.cost, memory.failures >= _FEW_FAILURES
    if setting.plan.linear_solver == "cg":
        reduction = by_precision(like, *_CG_REDUCTION)
        return functools.partial(by_cg, reduction=reduction, lock_step=setting.plan.lock_step)
    # Nearly parallel rows stop the path short, and ask for large multipliers.
    large = jnp.where(troubled & (memory.failures % 2 == 1), epsilon(like) ** -0.5, 1)
    units, thorough = scaling.rescaled(1.0, large.astype(like.dtype)), memory.lightenings > 0
    return functools.partial(
        full_steps.by_refined_factor, metrics.saddle, metrics.ridge, units, troubled | thorough
    )


@dataclass(frozen=True)
class Crossover:
    traits = Traits(patience=80)

    def begin(self, setting: Setting, warm: Array | None) -> Memory:
        form, scaling = setting.form, setting.geometry.scaling
        shapes = jax.eval_shape(lambda: Course.of(form, scaling).begin(scaling.x, _SAFE_DEPTH))
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        sizes, depth = jnp.ones(2, scaling.x.dtype), jnp.full_like(scaling.cost, _FIRST_DEPTH)
        cold = jnp.array(True) if warm is None else ~warm
        return Memory(blank, _first_target(setting), cold, depth, sizes, *[count()] * 4)

    def schedule(self, setting: Setting, iterations: Array) -> Schedule:
        first = setting.accuracy.natural
        law = PowerLaw(first, floor=by_precision(first, 1e-10, 2e-5))
        return Schedule(law, law, lambda k: _LARGE_FORCE * law(k))

    def scaling(self, setting: Setting, memory: Memory) -> Scaling:
        return setting.geometry.scaling.rescaled(*memory.sizes)

    def remeasured(self, memory: Memory, changed: Array) -> Memory:
        return memory

    def answer(
        self, setting: Setting, y: Iterate, limits: Tolerances, start: Candidate, memory: Memory
    ) -> Answer:
        form, scaling = setting.form, self.scaling(setting, memory)
        quadratic = isinstance(setting.problem.objective, Quadratic)
        metrics = _metrics(setting, scaling, memory.lightenings)

        # The path, if a round of it is due.
        course, model = Course.of(form, scaling), _model(setting, metrics, y)
        before = select(memory.depth > 0, course.begin(model.origin, memory.depth), memory.path)
        steps = jnp.where(memory.cold, count(_ROUND), 0)
        path = course.follow(model, before, memory.target, steps, setting.plan.lock_step)
        start, steps = select(memory.cold, course.candidate(path), start), path.steps - before.steps
        if quadratic:  # Algorithm 1 begins again from the path's point
            y = select(memory.cold, setting.iterate_at(path.x), y)

        # Then the finish.
        metric = metrics.light.factored() if setting.plan.linear_solver == "cg" else metrics.light
        subproblem = Subproblem(form, metric, metrics.sigma, y.x, y.slack, y.gradient)
        arrived, troubled = path.error <= memory.target, memory.failures >= _FEW_FAILURES
        most = _CURVED_NEWTON_STEPS if form.cones else _COLD_NEWTON_STEPS
        ready = jnp.where(arrived | troubled, count(most), 0)
        outcome = full_steps.solve(
            subproblem,
            (start.x, form.pack(start.multipliers)),
            scaling,
            _linear_solver(setting, metrics, scaling, memory),
            limits,
            jnp.where(memory.cold, ready, max(most, _WARM_NEWTON_STEPS)),
            setting.backward_goal,
        )
        if not quadratic:
            # The model is only approximate, so a point far along its path is a step too.
            deep = memory.cold & arrived & (memory.target < _first_target(setting))
            start = start._replace(x=jnp.where(deep, start.x, y.x))
        found = subproblem.candidate(outcome.point, form.unpack(outcome.subgradient))
        found, depth = select(outcome.met, found, start), jnp.where(memory.cold, 0, memory.depth)
        # A path that has only just reached its first target has shown no sign of a certificate.
        early = memory.cold & arrived & (memory.failures == 0)

        def sharpened(step: Array, change: PerBlock, wanted: Array) -> tuple[Array, PerBlock]:
            system = form, metric.hessian, metrics.saddle, metrics.ridge, scaling
            return null_space.sharpened(*system, found.multipliers, step, change, wanted & ~early)

        return Answer(
            found,
            jnp.where(outcome.met, outcome.point.s, y.slack),
            outcome.met,
            metric,
            metrics.sigma,
            Stats(0, outcome.newton_steps, outcome.cg_steps, steps),
            memory._replace(path=path, depth=depth, wasted=memory.wasted + steps),
            sharpened,
        )

    def review(self, setting: Setting, answer: Answer, feedback: Feedback) -> Review:
        memory, met, slow = answer.memory, answer.met, feedback.progress > _SLOW
        arrived = memory.cold & (memory.path.error <= memory.target)
        first = _first_target(setting)
        target = jnp.where(arrived, _DEEPER * memory.path.error, memory.target)
        can_lighten = setting.plan.linear_solver != "cg"
        lighten = (feedback.progress > _SLOW**4) & (memory.lightenings < _LIGHTENINGS * can_lighten)
        if not isinstance(setting.problem.objective, Quadratic):
            # A model's path ends with the step that it leads to. No path makes up for a Krylov
            # method that fails, as it does at float32's lightest ridge.
            stale = (
                (memory.depth > 0) | met | memory.path.broken | (arrived & (memory.target < first))
            )
            lighten &= met & (memory.lightenings < by_precision(first, _LIGHTENINGS, 1))
            following = memory._replace(
                target=jnp.where(stale, first, target),
                cold=~met,
                depth=_FIRST_DEPTH * stale.astype(first.dtype),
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
        again = cold & ((wasted >= patience) | memory.path.broken)
        following = Memory(
            memory.path,
            jnp.where(again, first, target),
            cold,
            jnp.where(again, _SAFE_DEPTH, memory.depth),
            jnp.where(again & wrong, memory.sizes * sizes, memory.sizes),
            jnp.where(again, 0, wasted),
            slow_steps,
            jnp.where(cold, 0, memory.lightenings + count(lighten)),
            memory.failures + count(~met),
        )
        exhausted = slow & met & ~memory.cold & ~lighten
        if setting.problem.cones:  # where Newton's steps fail, the path's point is all there is
            exhausted |= slow & memory.cold & (memory.failures >= _FEW_FAILURES)
        return Review(cold | memory.cold | lighten, exhausted, following)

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
