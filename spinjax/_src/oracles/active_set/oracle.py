"""Poses Algorithm 1's subproblems to the active-set method. All is in natural units.

A well-conditioned Hessian is its own metric, and one subproblem is then the whole problem. Any
other gets a moderate ridge, whose bias the outer loop removes. The ridge shrinks while that is
slow: by then the iterate is near, so that a light metric no longer throws x far away.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import Schedule
from spinjax._src.linalg import cholesky
from spinjax._src.linalg.operators import Dense
from spinjax._src.linalg.vectors import by_precision, epsilon, largest, matmul, reductions
from spinjax._src.model.canonical import PerBlock
from spinjax._src.model.certificates import Guess
from spinjax._src.model.optimality import Accuracy
from spinjax._src.model.residuals import Candidate
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.active_set import pivots
from spinjax._src.oracles.active_set.pivots import Projection, WorkingSet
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
from spinjax._src.prox.piecewise import Piecewise, whole_line
from spinjax._src.solution import Stats
from spinjax._src.status import LEAST_PATIENCE
from spinjax._src.tracing.kernels import together
from spinjax._src.tracing.loops import updated_if, when
from spinjax._src.tracing.trees import count, select

# Pairs of constants are for float64 and float32.
# A Hessian needs no ridge if its inverse is smaller than this.
_WELL_CONDITIONED = 1e7, 1e4
_FIRST_RIDGE, _LEAST_RIDGE, _RIDGE_FACTOR = (1e-4, 1e-3), (1e-16, 1e-7), (1e3, 1e2)
# Each iteration's tolerances are this share of the last one's.
_TIGHTER = 0.01
# In rounding errors of a row's terms: a violation this small is none.
_NOISE = 2.0
# ν over μ: the size of multipliers above which ν is the tighter of the two.
_LARGE_FORCE = 10.0


def _is_promising(form: SlackForm, whitening: Array, y: Array, gradient: Array, z: Array) -> Array:
    """Whether the dual value at z is above that at zero."""
    image, (cold, warm) = form.apply(y), (gradient, gradient + form.adjoint(z))
    s = jnp.clip(image, *form.pieces.face(z))
    gain, loss = reductions(
        [z * (image - s), (matmul(whitening, warm) ** 2 - matmul(whitening, cold) ** 2) / 2]
    )
    return gain + form.pieces.value(s) >= loss


@dataclass(frozen=True)
class ActiveSet(Oracle):
    traits = Traits(
        patience=LEAST_PATIENCE,
        weighs_slack=False,
        whitens=True,
        calls_libraries=False,
        takes_padding=True,
        least_weight=0.0,
    )

    def begin(self, form: SlackForm, x: Array) -> WorkingSet:
        return WorkingSet.empty(jnp.zeros((len(x), len(x)), x.dtype), max(form.separable, 1))

    def schedule(self, accuracy: Accuracy, iterations: Array) -> Schedule:
        first = jnp.minimum(accuracy.x, accuracy.natural)
        limit = jnp.maximum(first * _TIGHTER ** iterations.astype(first.dtype), epsilon(first) ** 3)
        return Schedule(lambda _: limit, lambda _: limit, lambda _: _LARGE_FORCE * limit)

    def ridges(self, problem: Subproblem, plan: Plan) -> Ridges:
        x, constants = problem.y.x, (_FIRST_RIDGE, _RIDGE_FACTOR, _LEAST_RIDGE, _WELL_CONDITIONED)
        first, factor, least, well = (by_precision(x, *pair) for pair in constants)
        return Ridges(first, factor, 1.0, least, epsilon(x) ** 2, ~(problem.amplification <= well))

    def answer(self, problem: Subproblem, plan: Plan, orders: Orders, memory: WorkingSet) -> Answer:
        assert problem.whitening is not None
        form, (y, _, gradient), rows = problem.form, problem.y, problem.form.separable
        z = form.pack(problem.start.multipliers)
        noise = _NOISE * epsilon(y) * form.magnitudes(problem.magnitudes).apply(jnp.abs(y))
        if not rows:  # a row that asks nothing spares the method the case of no rows
            z = noise = jnp.zeros_like(y[:1])
            form = SlackForm((Dense(jnp.zeros_like(y)[None]),), Piecewise(whole_line(z)))
        is_stale = (orders.action != Action.CONTINUE.value) | orders.has_new_model
        is_stale, refactor, limits = together(
            (is_stale, is_stale & (problem.proximal_weight > 0), orders.limits)
        )
        empty, matrix = WorkingSet.empty(problem.whitening, len(z)), problem.metric.matrix()
        working, y, gradient = together((select(is_stale, empty, memory), y, gradient))
        basis = when(refactor, lambda _: cholesky.whitening(matrix), working.basis)
        working = working._replace(basis=basis)
        projection = Projection(form, matrix, limits, noise, problem.extent, plan.lock_step)

        def resumed() -> tuple[WorkingSet, Array]:
            lower, upper = form.pieces.face(z)
            kept = jnp.where((lower < jnp.inf) & (upper > -jnp.inf), z, 0)
            kept = jnp.where(_is_promising(form, basis, y, gradient, kept), kept, 0)
            return pivots.rebuilt(projection, working, kept), kept

        if orders.is_warm is not None:  # the multipliers come from another problem
            is_untried = orders.is_warm & (orders.action == Action.NEW_RUN.value)
            working, z = updated_if(is_untried & (largest(z) > 0), resumed, (working, z))
        end = pivots.solve(projection, y, gradient, working, z)

        x = end.x
        if form.has_box_rows:  # bounds and zeros hold exactly
            faces = (
                end.working.per_row(end.working.slots.target, e) for e in form.pieces.face(end.z)
            )
            x = jnp.clip(x, *map(form.box_rows, faces))

        def guess(step: Array, change: PerBlock) -> Guess:
            conflict = problem.form.unpack(pivots.farkas(projection, end)[:rows])
            ray = pivots.ray(projection, problem.metric.hessian.apply, end.working, step)
            return Guess(ray, select(end.outcome == pivots.CONFLICT, conflict, change))

        ending = jnp.where(end.outcome == pivots.MET, count(Ending.MET), count(Ending.UNFINISHED))
        found = Candidate(x, problem.form.unpack(end.z[:rows]), x[:0])
        return Answer(ending, found, x[:0], x[:0], Stats(pivots=end.pivots), end.working, guess)
