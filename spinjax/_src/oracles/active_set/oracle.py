"""Poses Algorithm 1's subproblems to the active-set method, and chooses their ridge.

A well-conditioned Hessian is its own metric, and one subproblem is then the whole problem. Any
other gets a moderate ridge, whose bias the outer loop removes. The ridge shrinks while that is
slow: by then the iterate is near, so that a light metric no longer throws x far away.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import Schedule, Tolerances
from spinjax._src.linalg import cholesky
from spinjax._src.linalg.operators import Dense
from spinjax._src.linalg.vectors import (
    by_precision,
    epsilon,
    largest,
    matmul,
    positive_or,
    power_of_two,
    reductions,
)
from spinjax._src.model.canonical import ROWS, PerBlock, replaced
from spinjax._src.model.certificates import Guess
from spinjax._src.model.residuals import Candidate
from spinjax._src.model.scaling import Scaling
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.active_set import pivots
from spinjax._src.oracles.active_set.pivots import Projection, WorkingSet
from spinjax._src.oracles.protocol import Answer, Feedback, Iterate, Review, Setting, Traits
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.prox.piecewise import Piecewise, whole_line
from spinjax._src.solution import Stats
from spinjax._src.status import LEAST_PATIENCE
from spinjax._src.tracing.kernels import together
from spinjax._src.tracing.loops import updated_if, when
from spinjax._src.tracing.trees import select

# Pairs of constants are for float64 and float32, in natural units.
# A Hessian needs no ridge if its inverse is smaller than this.
_WELL_CONDITIONED = 1e7, 1e4
_FIRST_RIDGE, _LEAST_RIDGE, _RIDGE_FACTOR = (1e-4, 1e-3), (1e-16, 1e-7), (1e3, 1e2)
# An iteration is slow if it leaves this share of the merit.
_SLOW = 0.05
# Each iteration's tolerances are this share of the last one's.
_TIGHTER = 0.01
# In rounding errors of a row's terms: a violation this small is none.
_NOISE = 2.0
# ν over μ: the size of multipliers above which ν is the tighter of the two.
_LARGE_FORCE = 10.0


class Memory(NamedTuple):
    working: WorkingSet
    stale: Array  # whether the working set must be built again, from the multipliers
    ridge: Array  # zero until one is needed
    floor: Array
    untried: Array | None  # whether the multipliers come from another problem


class _Units(NamedTuple):
    """Natural units, rounded to powers of two. Each multiplies one kind of number into them."""

    point: Array
    gradient: Array
    row: Array
    multiplier: Array
    whitening: Array
    stiffness: Array  # that of the ridge, in the user's units
    x: Array  # the unit of x itself


def _scaled(setting: Setting) -> tuple[SlackForm, _Units]:
    """K and g in natural units, and those units."""
    form, (_, _, scaling, magnitudes) = setting.form, setting.geometry
    x, cost, rows = power_of_two(scaling.x), power_of_two(scaling.cost), scaling.slack[ROWS]
    if form.has_box_rows:  # narrow bounds make some variables small, and with them their rows
        rows = jnp.minimum(rows, positive_or(magnitudes.C.apply(x), jnp.inf))
    unit = form.pack((power_of_two(rows), *[x] * form.has_box_rows))
    C, pieces = form.C.matrix(x.dtype), form.pieces.scaled(unit, cost)
    if not unit.size:  # a row that asks nothing spares the method the case of no rows
        C, unit = jnp.zeros_like(x)[None], jnp.ones_like(x[:1])
        pieces = Piecewise(whole_line(unit))
    units = _Units(1 / x, x / cost, 1 / unit, unit / cost, jnp.sqrt(cost) / x, cost / x / x, x)
    pieces, units = together((pieces, units))
    scaled = Dense(C * x[None] * units.row[: len(C), None])
    return SlackForm(replaced(form.operators, ROWS, scaled), pieces), units


def _is_promising(form: SlackForm, whitening: Array, y: Array, gradient: Array, z: Array) -> Array:
    """Whether the dual value at z is above that at zero."""
    image, (cold, warm) = form.apply(y), (gradient, gradient + form.adjoint(z))
    s = jnp.clip(image, *form.pieces.face(z))
    gain, loss = reductions(
        [z * (image - s), (matmul(whitening, warm) ** 2 - matmul(whitening, cold) ** 2) / 2]
    )
    return gain + form.pieces.value(s) >= loss


@dataclass(frozen=True)
class ActiveSet:
    traits = Traits(
        patience=LEAST_PATIENCE,
        weighs_slack=False,
        whitens=True,
        restarts_freely=True,
        calls_libraries=False,
        takes_padding=True,
        least_weight=0.0,
    )

    def begin(self, setting: Setting, warm: Array | None) -> Memory:
        n, rows = len(setting.geometry.linear), max(setting.form.separable, 1)
        zero = jnp.zeros_like(setting.geometry.scaling.cost)
        working = WorkingSet.empty(jnp.zeros((n, n), zero.dtype), rows)
        return Memory(working, jnp.array(True), zero, zero, warm)

    def schedule(self, setting: Setting, iterations: Array) -> Schedule:
        first = jnp.minimum(setting.accuracy.x, setting.accuracy.natural)
        limit = jnp.maximum(first * _TIGHTER ** iterations.astype(first.dtype), epsilon(first) ** 3)
        return Schedule(lambda _: limit, lambda _: limit, lambda _: _LARGE_FORCE * limit)

    def scaling(self, setting: Setting, memory: Memory) -> Scaling:
        return setting.geometry.scaling

    def remeasured(self, memory: Memory, changed: Array) -> Memory:
        return memory._replace(stale=memory.stale | changed)

    def answer(
        self, setting: Setting, y: Iterate, limits: Tolerances, start: Candidate, memory: Memory
    ) -> Answer:
        curvature, dtype = setting.geometry.curvature, y.x.dtype
        assert curvature.whitening is not None
        (form, units), rows = _scaled(setting), setting.form.separable
        spare = 0, len(units.row) - rows
        well = setting.geometry.amplification <= by_precision(y.x, *_WELL_CONDITIONED)
        ridge = jnp.where(well | (memory.ridge > 0), memory.ridge, by_precision(y.x, *_FIRST_RIDGE))
        ridge, refactor, limits = together((ridge, memory.stale & (ridge > 0), limits))
        metric = Metric(curvature.bound, curvature.shift + ridge * units.stiffness)
        matrix = cholesky.add_diagonal(metric.hessian.matrix(dtype), metric.ridge)
        matrix = matrix * units.gradient[:, None] * units.x[None]
        empty = WorkingSet.empty(curvature.whitening * units.whitening[None], len(units.row))
        working, centre, gradient = together(
            (
                select(memory.stale, empty, memory.working),
                y.x * units.point,
                y.gradient * units.gradient,
            )
        )
        basis = when(refactor, lambda _: cholesky.whitening(matrix), working.basis)
        z = jnp.pad(setting.form.pack(start.multipliers), spare) * units.multiplier
        terms = setting.form.magnitudes(setting.geometry.magnitudes.C).apply(jnp.abs(y.x))
        noise = _NOISE * epsilon(z) * jnp.pad(terms, spare) * units.row
        problem = Projection(
            form, matrix, limits, noise, setting.problem.extent, setting.plan.lock_step
        )

        def resumed() -> tuple[WorkingSet, Array]:
            lower, upper = form.pieces.face(z)
            kept = jnp.where((lower < jnp.inf) & (upper > -jnp.inf), z, 0)
            kept = jnp.where(_is_promising(form, basis, centre, gradient, kept), kept, 0)
            return pivots.rebuilt(problem, working, kept), kept

        working = working._replace(basis=basis)
        if memory.untried is not None:
            working, z = updated_if(memory.untried & (largest(z) > 0), resumed, (working, z))
        end = pivots.solve(problem, centre, gradient, working, z)

        x = end.x
        if form.has_box_rows:  # bounds and zeros hold exactly
            faces = (
                end.working.per_row(end.working.slots.target, e) for e in form.pieces.face(end.z)
            )
            x = jnp.clip(x, *map(form.box_rows, faces))

        def multipliers(z: Array) -> PerBlock:
            return setting.form.unpack((z / units.multiplier)[:rows])

        def hessian(step: Array) -> Array:
            return metric.hessian.apply(step * units.x) * units.gradient

        def guess(step: Array, change: PerBlock) -> Guess:
            conflict = multipliers(pivots.farkas(problem, end))
            ray = pivots.ray(problem, hessian, end.working, step * units.point) * units.x
            return Guess(ray, select(end.outcome == pivots.CONFLICT, conflict, change))

        tried = None if memory.untried is None else jnp.array(False)
        return Answer(
            Candidate(x * units.x, multipliers(end.z), x[:0]),
            x[:0],
            end.outcome == pivots.MET,
            metric,
            x[:0],
            Stats(pivots=end.pivots),
            memory._replace(working=end.working, ridge=ridge, untried=tried),
            guess,
        )

    def review(self, setting: Setting, answer: Answer, feedback: Feedback) -> Review:
        memory, failed, slow = answer.memory, ~answer.met, feedback.merit_ratio > _SLOW
        factor, first = (by_precision(memory.ridge, *c) for c in (_RIDGE_FACTOR, _FIRST_RIDGE))
        # What fails is rounding, which a heavier metric reduces. The ridge then stays heavier.
        heavier = jnp.minimum(positive_or(factor * memory.ridge, first), 1)
        # A small residual may have a lighter one still, for a step as long as the first.
        usual = by_precision(memory.ridge, *_LEAST_RIDGE)
        least = jnp.clip(first * feedback.scaled_dual, epsilon(memory.ridge) ** 2, usual)
        floor = jnp.minimum(heavier, factor * jnp.maximum(memory.floor, least))
        floor = jnp.where(failed, floor, memory.floor)
        lighter = jnp.maximum(memory.ridge / factor, jnp.maximum(floor, least))
        lighter = jnp.where(lighter < memory.ridge / 2, lighter, memory.ridge)
        ridge = jnp.where(failed, heavier, jnp.where(slow, lighter, memory.ridge))
        stale = failed | (ridge != memory.ridge)
        # Unless f is quadratic, slow progress may be all that Newton's method can make.
        insufficient_progress = ~stale & (slow if setting.has_exact_model else feedback.no_progress)
        following = memory._replace(stale=stale, ridge=ridge, floor=floor)
        # Momentum would only spoil convergence that is fast already.
        return Review(stale | ~slow, insufficient_progress, following)
