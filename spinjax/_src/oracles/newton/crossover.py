"""The Newton oracle for rows and cones in the Hessian's metric: a path, then full steps.

The metric is the Hessian plus a trace of ridge, so one subproblem all but solves the problem. Each
answer is one run of the loop in `phases`. Between them, `review` chooses how the next one begins:

    after                                                    the next answer
    Newton's steps met the criterion, and made progress      is warm
    they met it, but with little progress                    is warm, with a lighter ridge
    they failed, or were slow three times                    follows the path further
    the path made insufficient progress, or broke down       begins a new path, in better units

A poor `init` therefore costs a few steps more than no `init`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import PowerLaw, Schedule, Tolerances
from spinjax._src.linalg.vectors import by_precision, positive_or, reductions
from spinjax._src.model import kkt, origin
from spinjax._src.model.canonical import PerBlock
from spinjax._src.model.certificates import Guess
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.residuals import Candidate
from spinjax._src.model.scaling import Scaling
from spinjax._src.oracles.newton import central_path, phases, semismooth
from spinjax._src.oracles.newton.central_path import Constraints
from spinjax._src.oracles.newton.model import Model
from spinjax._src.oracles.protocol import Answer, Feedback, Iterate, Review, Setting, Traits
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.solution import Stats
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.trees import count, select

# Pairs of constants are for float64 and float32, in natural units.
# The proximal weight ρ begins as the factor's regularisation. Where it slows the outer loop, it is
# multiplied by this, at most twice.
_PROXIMAL_REDUCTION, _MOST_REDUCTIONS = (1e-4, 1e-2), 2
# Refinement removes the factor's regularisation at no cost if it is below this share of H.
_NEGLIGIBLE_REGULARISATION = 1e-2
# The path error at which the active set can usually be read off.
_FIRST_TARGET = 1e-6, 1e-4
# On a curved surface, the path's error in x is the square root of its own. Newton's steps take over
# sooner there.
_CURVED_TARGET = 1e-2
# Each further target is this share of the error reached.
_TARGET_REDUCTION = 1e-2
# The μ at which a path begins. The first is bold, which saves a step on well-scaled problems.
_FIRST_MU, _SAFE_MU = 0.1, 1.0
# After this many failures, Newton's steps are tried from every point, with a Krylov method.
_FEW_FAILURES = 3
# An iteration is slow if it leaves this share of the merit. After so many, the path is resumed.
_SLOW, _MOST_SLOW_ITERATIONS = 0.5, 3
# A new path begins after this many steps without progress, or this many if the units are wrong.
_STEPS_WITHOUT_PROGRESS, _STEPS_IN_WRONG_UNITS = 75, 25
# Among those, an arrival without progress counts as this many.
_ARRIVAL_STEPS = 15
# Units are wrong if an iterate contradicts them by this factor.
_WRONG_UNITS = 1e4
# A path whose κ is above this may be heading for a certificate.
_DIVERGING = 10.0
# ν over μ: the size of multipliers above which ν is the tighter of the two.
_LARGE_MULTIPLIER = 100.0


class Memory(NamedTuple):
    centre: Array  # the origin of the path and of every step: see `model.origin`
    path: central_path.Point
    target: Array
    is_cold: Array  # whether to follow the path before the next step
    first_mu: Array  # if that is to be a new path; else zero
    sizes: Array  # of x and of the multipliers, in the units that the data suggested
    units: Scaling | None  # with cones, those of an iterate instead; a cost of zero until then
    idle_steps: Array  # of the path, since it last made progress
    slow_iterations: Array
    reductions: Array  # of the proximal weight
    failures: Array  # of Newton's steps
    was_stalled: Array

    @property
    def arrived(self) -> Array:
        """After an answer: whether it followed the path to its target."""
        return self.is_cold & (self.path.error <= self.target)


def _first_target(setting: Setting) -> Array:
    like = setting.geometry.scaling.cost
    first = _CURVED_TARGET if setting.problem.cones else by_precision(like, *_FIRST_TARGET)
    return jnp.asarray(first, like.dtype)


def _model(setting: Setting, scaling: Scaling, y: Iterate, memory: Memory) -> Model:
    problem, (hessian, shift, *_) = setting.problem, setting.geometry.curvature
    form, (x, _, cost, *_) = setting.form.in_units(scaling), scaling
    hessian, shift = hessian.scaled(x / cost, x), shift / scaling.stiffness
    regularisation = by_precision(x, *semismooth.PRIMAL_REGULARISATION)
    is_negligible = setting.geometry.amplification * regularisation < _NEGLIGIBLE_REGULARISATION
    times = jnp.maximum(memory.reductions, count(is_negligible | bool(problem.cones)))
    at, gradient, follows = y.x, y.gradient, jnp.array(False)
    if setting.has_exact_model:
        assert isinstance(problem.objective, Quadratic)
        follows = memory.is_cold
        at = jnp.where(follows, 0, y.x)
        gradient = jnp.where(follows, problem.objective.gradient(memory.centre), y.gradient)
    return Model(
        form=form,
        hessian=hessian,
        saddle=kkt.for_many_factors(setting.saddle(hessian, shift + regularisation, form.C), form),
        shift=shift,
        proximal_weight=regularisation
        * by_precision(x, *_PROXIMAL_REDUCTION) ** times.astype(x.dtype),
        origin=at / x,
        gradient=gradient * (x / cost),
        y=y.x / x,
        y_slack=y.slack / form.pack(scaling.slack),
        y_follows_path=follows,
    )


def _settings(setting: Setting, limits: Tolerances, memory: Memory) -> phases.Settings:
    is_troubled = memory.failures >= _FEW_FAILURES
    has_cones = bool(setting.problem.cones)
    return phases.Settings(
        is_cold=memory.is_cold,
        path_target=memory.target,
        limits=limits,
        goal=setting.accuracy.backward_goal(setting.geometry.amplification, True, 1.0)
        if has_cones
        else None,
        failures=memory.failures,
        always_finish=is_troubled,
        krylov=is_troubled | (memory.reductions > 0),
        was_stalled=memory.was_stalled,
        lock_step=setting.plan.lock_step,
        monitor=setting.plan.monitor,
    )


def _may_reduce(feedback: Feedback, memory: Memory) -> Array:
    """Whether the proximal weight may be what slows the outer loop."""
    return (feedback.merit_ratio > _SLOW**4) & (memory.reductions < _MOST_REDUCTIONS)


@dataclass(frozen=True)
class Crossover:
    traits = Traits(patience=80)

    def begin(self, setting: Setting, warm: Array | None) -> Memory:
        form, scaling = setting.form, setting.geometry.scaling

        def first_point() -> central_path.Point:
            constraints = Constraints.of(form.in_units(scaling))
            return constraints.first_point(scaling.x, form.pack(scaling.slack), scaling.cost)

        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(first_point))
        return Memory(
            centre=jnp.zeros_like(scaling.x),
            path=blank,
            target=_first_target(setting),
            is_cold=jnp.array(True) if warm is None else ~warm,
            first_mu=jnp.full_like(scaling.cost, _FIRST_MU),
            sizes=jnp.ones(2, scaling.x.dtype),
            units=jax.tree.map(jnp.zeros_like, scaling) if form.cones else None,
            idle_steps=count(),
            slow_iterations=count(),
            reductions=count(),
            failures=count(),
            was_stalled=jnp.array(False),
        )

    def schedule(self, setting: Setting, iterations: Array) -> Schedule:
        first = setting.accuracy.natural
        law = PowerLaw(first, floor=by_precision(first, 1e-10, 2e-5))
        return Schedule(law, law, lambda k: _LARGE_MULTIPLIER * law(k))

    def scaling(self, setting: Setting, memory: Memory) -> Scaling:
        if memory.units is None:
            return setting.geometry.scaling.rescaled(*memory.sizes)
        return select(memory.units.cost > 0, memory.units, setting.geometry.scaling)

    def remeasured(self, memory: Memory, changed: Array) -> Memory:
        return memory

    def answer(
        self, setting: Setting, y: Iterate, limits: Tolerances, start: Candidate, memory: Memory
    ) -> Answer:
        """Far from the origin, the rounding of K x would spoil every step. So it works nearer."""
        nearer = origin.centre(y.x, setting.geometry.scaling.locality)
        centre = jnp.where(memory.first_mu > 0, nearer, memory.centre)
        image, box = setting.form.apply(centre), setting.problem.box
        of_cones = image[setting.form.separable :]
        answer = self._answer(
            setting._replace(problem=origin.seen_from(setting.problem, centre)),
            y._replace(x=y.x - centre, slack=y.slack - image),
            limits,
            start._replace(x=start.x - centre, anchor=start.anchor - of_cones),
            memory._replace(centre=centre),
        )
        x, multipliers, anchor = answer.candidate
        x = x + centre
        if box is not None:
            x = jnp.where(answer.met, jnp.clip(x, *box.hard), x)
        found = Candidate(x, multipliers, anchor + of_cones)
        return answer._replace(candidate=found, slack=answer.slack + image)

    def _answer(
        self, setting: Setting, y: Iterate, limits: Tolerances, start: Candidate, memory: Memory
    ) -> Answer:
        separable = len(setting.problem.separable)
        scaling = once(self.scaling(setting, memory).rounded(separable))
        model, unit = _model(setting, scaling, y, memory), setting.form.pack(scaling.slack)
        form, price, constraints = model.form, scaling.cost / unit, Constraints.of(model.form)
        new = constraints.first_point(model.origin, form.apply(model.origin), memory.first_mu)
        path = select(memory.first_mu > 0, new, memory.path)
        before = start.x / scaling.x, form.pack(start.multipliers) / price
        end = phases.run(model, constraints, _settings(setting, limits, memory), path, before)

        met, (x, z) = end.newton.met, phases.reached(end, before, memory.is_cold)
        if form.has_box_rows:  # the slack has the exact zeros and bounds
            s, is_free = map(form.box_rows, (end.newton.s, end.newton.is_free))
            exact = jnp.where(is_free, jnp.clip(x, *map(form.box_rows, form.pieces.hard)), s)
            x = jnp.where(met, exact, x)
        anchor = jnp.where(met, end.newton.s[form.separable :], constraints.slacks(end.path))
        anchor = jnp.where(met | memory.is_cold, anchor * unit[form.separable :], start.anchor)
        found = Candidate(x * scaling.x, form.unpack(z * price), anchor)
        if not setting.has_exact_model:
            # The model is only approximate, so a point far along its path is a step too.
            arrived = memory._replace(path=end.path).arrived
            is_step = met | (arrived & (memory.target < _first_target(setting)))
            found = found._replace(x=jnp.where(is_step, found.x, y.x))

        def guess(step: Array, change: PerBlock) -> Guess:
            is_sharp, is_farkas = end.search.passes > 0, end.search.is_farkas
            plain = jnp.pad(form.pack(change)[: form.separable], (0, len(anchor)))
            slacks = form.by_term(jnp.pad(end.ray_slack, (form.separable, 0)) * unit)[1:]
            return Guess(
                jnp.where(is_sharp & ~is_farkas, end.x * scaling.x, step),
                form.unpack(jnp.where(is_sharp & is_farkas, end.z * price, plain)),
                tuple(jnp.where(is_sharp & ~is_farkas, s, 0) for s in slacks),
            )

        steps = end.path.steps - path.steps
        following = memory._replace(
            path=end.path,
            first_mu=jnp.where(memory.is_cold, 0, memory.first_mu),
            idle_steps=memory.idle_steps + steps,
        )
        return Answer(
            found,
            jnp.where(met, end.newton.s, end.y_slack) * unit,
            met,
            Metric(setting.geometry.curvature.bound, model.ridge * scaling.stiffness),
            model.proximal_weight * price / unit,
            Stats(0, end.newton_steps, 0, steps),
            following,
            guess,
        )

    def review(self, setting: Setting, answer: Answer, feedback: Feedback) -> Review:
        memory, is_quadratic = answer.memory, setting.has_exact_model
        review = (self._for_a_quadratic if is_quadratic else self._for_a_model)(
            setting, answer, feedback
        )
        failures = memory.failures + count(~answer.met)
        following = review.memory._replace(failures=failures, was_stalled=feedback.stalled)
        if memory.units is not None:
            # While the path diverges, it is the old units that show a certificate.
            due = (memory.path.kappa < _DIVERGING) | answer.met | (following.first_mu > 0)
            old = self.scaling(setting, memory)
            new = select(due, feedback.scaling, old)
            rounded = (units.rounded(len(setting.problem.separable)) for units in (old, new))
            following = following._replace(
                units=new, path=memory.path.converted(setting.form, *rounded)
            )
        deeper = jnp.minimum(_TARGET_REDUCTION * following.path.error, _first_target(setting))
        target = jnp.where(memory.arrived, deeper, memory.target)
        target = jnp.where(following.first_mu > 0, _first_target(setting), target)
        return review._replace(memory=following._replace(target=target))

    def _for_a_model(self, setting: Setting, answer: Answer, feedback: Feedback) -> Review:
        """A model's path ends with the step that it leads to."""
        memory, met, first = answer.memory, answer.met, _first_target(setting)
        took_step = met | (memory.arrived & (memory.target < first))
        is_over = (memory.first_mu > 0) | took_step | memory.path.numerical_error
        # No path makes up for a Krylov method that fails, as it does at float32's lightest ridge.
        reduces = _may_reduce(feedback, memory) & met
        reduces &= memory.reductions < by_precision(first, _MOST_REDUCTIONS, 1)
        following = memory._replace(
            is_cold=~met,
            first_mu=_FIRST_MU * is_over.astype(first.dtype),
            reductions=memory.reductions + count(reduces),
        )
        return Review(~met | reduces, feedback.no_progress & ~reduces, following)

    def _for_a_quadratic(self, setting: Setting, answer: Answer, feedback: Feedback) -> Review:
        memory, met, is_slow = answer.memory, answer.met, feedback.merit_ratio > _SLOW
        was_cold, reduces = memory.is_cold, _may_reduce(feedback, memory)
        slow_iterations = jnp.where(is_slow & ~was_cold, memory.slow_iterations + 1, 0)
        is_cold, reduces = ~met | (slow_iterations >= _MOST_SLOW_ITERATIONS), reduces & ~was_cold
        after_arrival = jnp.where(is_slow, memory.idle_steps + _ARRIVAL_STEPS, 0)
        idle_steps = jnp.where(memory.arrived, after_arrival, memory.idle_steps)

        sizes = self._sizes(setting, answer.candidate, feedback.gradient, memory)
        is_wrong = jnp.maximum(sizes, 1 / sizes) > _WRONG_UNITS
        patience = jnp.where(jnp.any(is_wrong), _STEPS_IN_WRONG_UNITS, _STEPS_WITHOUT_PROGRESS)
        begins_anew = is_cold & ((idle_steps >= patience) | memory.path.numerical_error)
        following = memory._replace(
            is_cold=is_cold,
            first_mu=jnp.where(begins_anew, _SAFE_MU, memory.first_mu),
            sizes=jnp.where(begins_anew & is_wrong, memory.sizes * sizes, memory.sizes),
            idle_steps=jnp.where(begins_anew, 0, idle_steps),
            slow_iterations=slow_iterations,
            reductions=jnp.where(is_cold, 0, memory.reductions + count(reduces)),
        )
        insufficient_progress = is_slow & met & ~was_cold & ~reduces
        if setting.problem.cones:  # where Newton's steps fail, the path's point is all there is
            insufficient_progress |= is_slow & was_cold & (memory.failures >= _FEW_FAILURES)
        return Review(is_cold | was_cold | reduces, insufficient_progress, following)

    def _sizes(
        self, setting: Setting, candidate: Candidate, gradient: Array, memory: Memory
    ) -> Array:
        """The sizes of x and of the dual terms in the present units, within safe limits."""
        scaling, form = self.scaling(setting, memory), setting.form
        linear = scaling.locality * setting.geometry.linear
        costs = jnp.maximum(jnp.abs(gradient), jnp.abs(linear)) * scaling.x
        dual = jnp.concatenate([form.pack(candidate.multipliers) * form.pack(scaling.slack), costs])
        peaks = reductions(peaks=[scaling.locality * candidate.x / scaling.x, dual / scaling.cost])
        sizes, limit = positive_or(jnp.stack(peaks), 1), by_precision(dual, 1e18, 1e8)
        if memory.units is not None:
            return sizes
        return jnp.clip(sizes * memory.sizes, 1 / limit, limit) / memory.sizes
