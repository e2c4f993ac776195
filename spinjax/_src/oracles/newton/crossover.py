"""The Newton oracle for rows and cones in the Hessian's metric: a path, then full steps.

The metric is the Hessian plus a trace of ridge, so one subproblem all but solves the problem. Each
answer is one run of the loop in `phases`. It is warm, unless it is told to `RETRY` or to take a
`NEW_PATH`, or has no start. A poor `init` therefore costs a few steps more than no `init`. All is
in natural units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import PowerLaw, Schedule
from spinjax._src.linalg.sparse_saddle import saddle_of
from spinjax._src.linalg.vectors import by_precision
from spinjax._src.model import kkt, origin
from spinjax._src.model.canonical import PerBlock
from spinjax._src.model.certificates import Guess
from spinjax._src.model.optimality import Accuracy
from spinjax._src.model.residuals import Candidate
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.newton import central_path, phases, semismooth
from spinjax._src.oracles.newton.central_path import Constraints
from spinjax._src.oracles.newton.model import Model
from spinjax._src.oracles.protocol import (
    Action,
    Answer,
    Ending,
    Oracle,
    Orders,
    Plan,
    Ridges,
    Traits,
)
from spinjax._src.oracles.subproblem import Subproblem
from spinjax._src.solution import Stats
from spinjax._src.tracing.trees import first_that_holds, select, zeros_like

# Pairs of constants are for float64 and float32.
# The proximal weight begins as the factor's regularisation, and may fall by this factor twice.
_RIDGE_FACTOR = 1e4, 1e2
# Refinement removes the factor's regularisation at no cost if it is below this share of H.
_NEGLIGIBLE_REGULARISATION = 1e-2
# The path error at which the active set can usually be read off.
_FIRST_TARGET = 1e-6, 1e-4
# On a curved surface, the path's error in x is the square root of its own. Newton's steps take over
# sooner there.
_CURVED_TARGET = 1e-2
# Each further target is this share of the error reached.
_TARGET_REDUCTION = 1e-2
# The μ at which a path begins. It is bold, which saves a step on well-scaled problems. A path that
# replaces a failed one begins at 1.
_FIRST_MU = 0.1
# After this many failures, Newton's steps are tried from every point, with a Krylov method.
FEW_FAILURES = 3
# A path whose κ is above this may be heading for a certificate.
_DIVERGING = 10.0
# ν over μ: the size of multipliers above which ν is the tighter of the two.
_LARGE_MULTIPLIER = 100.0


class Memory(NamedTuple):
    centre: Array  # the origin of the path and of every step, where K x has less rounding
    path: central_path.Point
    has_path: Array  # whether that can be followed further
    target: Array  # the last one


def _model(problem: Subproblem, centre: Array, is_cold: Array) -> Model:
    """In terms of x - centre."""
    (y, y_slack, gradient), hessian = problem.y, problem.metric.hessian
    image, at, follows = problem.form.apply(centre), y - centre, jnp.array(False)
    if problem.linear is not None:
        follows, at = is_cold, jnp.where(is_cold, 0, at)
        gradient = jnp.where(is_cold, hessian.apply(centre) + problem.linear, gradient)
    form = problem.form.moved(-image)
    ridge = problem.shift + by_precision(y, *semismooth.PRIMAL_REGULARISATION)
    return Model(
        form=form,
        hessian=hessian,
        saddle=kkt.for_many_factors(saddle_of(hessian, ridge, form.C, problem.elimination), form),
        shift=problem.shift,
        proximal_weight=problem.proximal_weight,
        origin=at,
        gradient=gradient,
        y=y - centre,
        y_slack=y_slack - image,
        y_follows_path=follows,
    )


def _guess(form: SlackForm, end: phases.State, step: Array, change: PerBlock) -> Guess:
    is_sharp, is_farkas, cut = end.search.passes > 0, end.search.is_farkas, form.separable
    plain = jnp.pad(form.pack(change)[:cut], (0, len(end.z) - cut))
    slacks = form.by_term(jnp.pad(end.ray_slack, (cut, 0)))[1:]
    return Guess(
        jnp.where(is_sharp & ~is_farkas, end.x, step),
        form.unpack(jnp.where(is_sharp & is_farkas, end.z, plain)),
        tuple(jnp.where(is_sharp & ~is_farkas, s, 0) for s in slacks),
    )


@dataclass(frozen=True)
class Crossover(Oracle):
    traits = Traits(patience=80, has_path=True)

    def begin(self, form: SlackForm, x: Array) -> Memory:
        def first() -> Memory:
            image = form.apply(x)
            own = form.in_units(x, image, x[0])
            return Memory(x, Constraints.of(own).first_point(x, image, x[0]), x[0] > 0, x[0])

        return zeros_like(jax.eval_shape(first))

    def schedule(self, accuracy: Accuracy, iterations: Array) -> Schedule:
        law = PowerLaw(accuracy.natural, floor=by_precision(accuracy.natural, 1e-10, 2e-5))
        return Schedule(law, law, lambda k: _LARGE_MULTIPLIER * law(k))

    def ridges(self, problem: Subproblem, plan: Plan) -> Ridges:
        x = problem.y.x
        most, factor = (
            by_precision(x, *pair) for pair in (semismooth.PRIMAL_REGULARISATION, _RIDGE_FACTOR)
        )
        is_negligible = problem.amplification * most < _NEGLIGIBLE_REGULARISATION
        first = jnp.where(is_negligible | bool(problem.form.cones), most / factor, most + 0 * x[0])
        # The Krylov method may fail at float32's lightest, and only a quadratic's path mends that.
        least = most / factor ** (2 if problem.linear is not None else by_precision(x, 2, 1))
        return Ridges(first, factor, first, least, least)

    def rescaled(self, memory: Memory, form: SlackForm, x: Array, s: Array, cost: Array) -> Memory:
        return memory._replace(
            centre=memory.centre * x, path=memory.path.rescaled(form, x, s, cost)
        )

    def answer(self, problem: Subproblem, plan: Plan, orders: Orders, memory: Memory) -> Answer:
        (y, _, _), action, cut = problem.y, orders.action, problem.form.separable
        is_warm = action >= Action.LIGHTEN.value
        if orders.is_warm is not None:
            is_warm |= orders.is_warm & (action == Action.NEW_RUN.value)
        is_cold, is_replaced = ~is_warm, action == Action.NEW_PATH.value
        is_new = is_replaced | ~memory.has_path
        centre = jnp.where(is_new, origin.centre(y, problem.locality), memory.centre)
        model = _model(problem, centre, is_cold)
        form, constraints, image = model.form, Constraints.of(model.form), model.form.apply(centre)

        first = _CURVED_TARGET if form.cones else by_precision(y, *_FIRST_TARGET)
        mu = jnp.where(is_replaced, 1, jnp.full_like(y[0], _FIRST_MU))
        new = constraints.first_point(model.origin, form.apply(model.origin), mu, model.is_sparse)
        path = select(is_new, new, memory.path)
        deeper = jnp.minimum(_TARGET_REDUCTION * path.error, first)
        target = jnp.where(is_new | (path.error <= memory.target), deeper, memory.target)
        is_troubled = orders.failures >= FEW_FAILURES
        goal = problem.accuracy.backward_goal(problem.amplification, True, 1.0)
        settings = phases.Settings(
            is_cold=is_cold,
            path_target=target,
            orders=orders,
            goal=goal if form.cones else None,
            always_finish=is_troubled,
            krylov=is_troubled | (model.proximal_weight < self.ridges(problem, plan).first),
            plan=plan,
        )
        before = problem.start.x - centre, form.pack(problem.start.multipliers)
        end = phases.run(model, constraints, settings, path, before)

        met, (x, z) = end.newton.met, phases.reached(end, before, is_cold)
        arrived, x, s = is_cold & (end.path.error <= target), x + centre, end.newton.s + image
        if form.has_box_rows:  # the slack has the exact zeros and bounds
            x = jnp.where(met & ~form.box_rows(end.newton.is_free), form.box_rows(s), x)
            x = jnp.where(met, jnp.clip(x, *map(form.box_rows, problem.form.pieces.hard)), x)
        anchor = jnp.where(
            is_cold, constraints.slacks(end.path) + image[cut:], problem.start.anchor
        )
        has_path = (memory.has_path | is_cold) & ~end.path.numerical_error
        if problem.linear is None:
            # The model is only approximate, so a point far along its path is a step, and ends it.
            is_step = met | (arrived & (target < first))
            x, has_path = jnp.where(is_step, x, y), has_path & ~is_step
        ending = first_that_holds(
            (met & is_warm, Ending.MET),
            (met, Ending.BARELY_MET),
            (end.path.numerical_error, Ending.BROKE_DOWN),
            (end.path.kappa >= _DIVERGING, Ending.DIVERGING),
            (arrived, Ending.ARRIVED),
            otherwise=Ending.UNFINISHED,
        )
        return Answer(
            ending=ending,
            candidate=Candidate(x, form.unpack(z), jnp.where(met, s[cut:], anchor)),
            slack=jnp.where(met, s, end.y_slack + image),
            sigma=jnp.full_like(s, model.proximal_weight),
            work=Stats(0, end.newton_steps, 0, end.path.steps - path.steps),
            memory=Memory(centre, end.path, has_path, target),
            guess=lambda step, change: _guess(form, end, step, change),
        )
