"""Goldfarb and Idnani's dual active-set method, for a separable piecewise-linear g.

    minimise    ⟨gradient, x - y⟩ + ½‖x - y‖²_H + g(K x)

Every row has a valid multiplier z, which goes with an interval of values of Kx: the bounds for an
inactive row, or one side of a kink. x always minimises the Lagrangian, so its only error is that
some rows lie outside their intervals. Each step moves the multiplier of the worst one, until

- the row arrives, and joins the working set;
- a working row's multiplier reaches the end of its range, and that row leaves; or
- its own multiplier does, as at the weight of an L1 term or an elastic row.

The dual value rises with every row that is dealt with, and between two such rows the working set
only shrinks, so the method ends. All is in natural units, where rows have a norm near 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.apg.schedules import Tolerances
from spinjax._src.linalg.vectors import by_precision, epsilon, highest, largest, matmul, reductions
from spinjax._src.model.canonical import Extent
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles import criterion
from spinjax._src.oracles.active_set import basis as bases
from spinjax._src.tracing.kernels import once, together
from spinjax._src.tracing.loops import branch, loop, repeat
from spinjax._src.tracing.trees import count, select, take

# The place of a row that has no slot; and of one that the working rows imply, but for rounding.
OUTSIDE, _IMPLIED = -1, -2
RUNNING, MET, CONFLICT = 0, 1, 2
# In rounding errors, for float64 and float32: a combination of rows this short is zero.
_DEPENDENT = 1000.0, 16.0
# A row whose interval is a point will most likely stay, so it goes first.
_HEAD_START = 1e6
# Steps for each variable and row. Rounding alone can make the method take more.
_STEPS = 8
# Passes that take the rounding out of a certificate.
_REFINEMENTS = 4


class Projection(NamedTuple):
    form: SlackForm
    metric: Array
    limits: Tolerances
    noise: Array  # for each row, the violation that rounding explains
    extent: Extent
    lock_step: bool = False

    @property
    def stride(self) -> int:
        return 4 if self.lock_step else 1


class Slot(NamedTuple):
    """A row or OUTSIDE, where that row is held, and its multiplier's range there."""

    row: Array
    target: Array
    least: Array
    most: Array


class WorkingSet(NamedTuple):
    basis: Array
    slots: Slot  # with an entry for each
    places: Array  # for each row, its slot

    @classmethod
    def empty(cls, whitening: Array, rows: int) -> "WorkingSet":
        zeros = jnp.zeros_like(whitening[0])
        slots = Slot(jnp.full(len(zeros), OUTSIDE, jnp.int32), zeros, zeros, zeros)
        return cls(whitening, slots, jnp.full(rows, OUTSIDE, jnp.int32))

    @property
    def used(self) -> Array:
        return self.slots.row >= 0

    def per_row(self, values: Array, otherwise: Array | float) -> Array:
        own = values.at[jnp.maximum(self.places, 0)].get(mode="promise_in_bounds")
        return jnp.where(self.places >= 0, own, otherwise)

    def per_slot(self, values: Array) -> Array:
        rows = jnp.maximum(self.slots.row, 0)
        return jnp.where(self.used, values.at[rows].get(mode="promise_in_bounds"), 0)


class Entering(NamedTuple):
    """The row on its way in. The residual of stationarity enters too, as a row without a bound."""

    vector: Array
    slot: Slot  # what its slot would hold
    side: Array  # the sign of the change of its multiplier
    weight: Array  # that multiplier
    counts: Array  # whether it was inactive


class State(NamedTuple):
    x: Array
    working: WorkingSet
    weights: Array  # the multipliers of the slots
    z: Array  # those of the other rows
    entering: Entering
    outcome: Array
    steps: Array
    pivots: Array


def _vector(form: SlackForm, row: Array, x: Array) -> Array:
    """That row of K."""
    m = form.C.shape[0]
    vector = (lax.iota(jnp.int32, len(x)) == row - m).astype(x.dtype)
    if not m:
        return vector
    return jnp.where(row < m, take(form.C.matrix(x.dtype), jnp.minimum(row, m - 1)), vector)


def _select(problem: Projection, state: State, force: Array) -> tuple[Entering, Array]:
    """The most violated row, and whether the criterion holds instead."""
    form, x = problem.form, state.x
    allowed = criterion.allowed_residual(problem.limits, force) + problem.noise
    image, (lower, upper) = form.apply(x), form.pieces.face(state.z)
    excess = jnp.maximum(image - upper, lower - image)
    urgent = (excess > allowed) & (state.working.places == OUTSIDE)
    urgency = jnp.where(urgent, jnp.where(lower == upper, _HEAD_START * excess, excess), 0)
    (row,) = highest(urgency)

    piece, value, z, urgency = take((form.pieces, image, state.z, urgency), row)
    lower, upper = piece.face(z)
    target = jnp.where(value > upper, upper, lower)
    least, most = piece.subdifferential(target)
    counts = (z == least) | (z == most) | (z == 0)
    outcome = jnp.where(urgency > 0, count(RUNNING), MET)
    slot, side, z, counts, outcome = together(
        (Slot(row, target, least, most), jnp.sign(value - target), z, counts, outcome)
    )
    return Entering(_vector(form, row, x), slot, side, z, counts), outcome


class _Move(NamedTuple):
    """The first event that the entering row's multiplier meets."""

    step: Array  # of that multiplier
    travel: Array  # of x
    weight: Array  # that multiplier afterwards
    add: Array
    drop: Array
    conflict: Array
    slot: Array  # that is taken or freed
    row: Array  # that joins, leaves or is settled...
    place: Array  # ...with its new place...
    z: Array  # ...and multiplier
    force: Array  # the mean size of the multipliers
    steps: Array
    pivots: Array
    reflection: bases.Reflection


def _move(problem: Projection, state: State, response: bases.Response) -> _Move:
    (x, working, weights, _, entering, *_), (pull, along, direction) = state, response
    slots, (row, target, least, most), n = working.slots, entering.slot, problem.extent.variables
    side, is_row, tiny = entering.side, row >= 0, by_precision(x, *_DEPENDENT) * epsilon(x)
    held = (jnp.where(working.used, abs(part), 0) / n for part in (slots.target, weights))
    square, reach, value, mass, implied, extent, force = reductions(
        [along**2, direction**2, entering.vector * x, abs(pull), pull * slots.target, *held]
    )
    # The sine of the row's angle to the working rows is at least square / √reach.
    dependent = is_row & (square <= tiny * (1 + mass) * jnp.sqrt(reach))
    # The value of a dependent row follows from the targets alone, without the rounding in x.
    harmless = problem.limits.mu + tiny * mass * extent
    redundant = dependent & (side * (implied - target) <= harmless)

    # How far the multiplier can move until each of the three events. The free slot with the
    # largest coordinate mixes the basis least.
    limit = jnp.where(side * pull > 0, slots.least, slots.most)
    haste = jnp.where(abs(pull) > tiny * mass, abs(pull) / abs(weights - limit), 0)
    blocker, free = highest(haste, abs(along))
    leaver, limit, haste = take((slots.row, limit, haste), blocker)
    end = jnp.where(side > 0, most, least)
    to_drop, to_end = 1 / haste, side * (end - entering.weight)
    to_add = jnp.where(
        is_row & ~dependent, jnp.maximum(side * (value - target), 0) / square, jnp.inf
    )
    length = jnp.minimum(jnp.minimum(to_add, to_end), to_drop)
    conflict = ~redundant & ~(length < jnp.inf)
    moves = ~redundant & ~conflict
    add = moves & (to_add == length)
    drop = moves & ~add & (to_drop < to_end)
    step = jnp.where(moves, side * length, 0)
    weight = jnp.where(moves & ~add & ~drop, end, entering.weight + step)
    return _Move(
        step=step,
        travel=jnp.where(dependent, 0, step),
        weight=weight,
        add=add,
        drop=drop,
        conflict=conflict,
        slot=jnp.where(drop, blocker, free),
        row=jnp.where(drop, leaver, row),
        place=jnp.where(add, free, jnp.where(redundant, count(_IMPLIED), OUTSIDE)),
        z=jnp.where(drop, limit, weight),
        force=force,
        steps=state.steps + 1,
        pivots=state.pivots + count(drop | (moves & is_row & (entering.counts | ~add))),
        reflection=bases.Reflection.of(square, take(along, free)),
    )


def _row_of(basis: Array, slot: Array) -> Array:
    """A copy. If its update read the basis itself for it, XLA would copy all of that."""
    return once(take(basis, slot))


def _step(problem: Projection, state: State) -> State:
    x, (basis, slots, places), weights, z, entering, *_ = state
    response = bases.respond(basis, state.working.used, entering.vector)
    move = together(_move(problem, state, response))

    here, row = lax.iota(jnp.int32, len(x)) == move.slot, _row_of(basis, move.slot)
    update = branch(
        move.drop,
        lambda: bases.dropping(basis, problem.metric, row, move.slot),
        lambda: together(bases.adding(response, move.reflection, move.slot, move.add)),
    )
    weights = jnp.clip(weights - move.step * response.pull, slots.least, slots.most)
    slots = slots._replace(row=jnp.where(here & move.drop, OUTSIDE, slots.row))
    changed = lax.iota(jnp.int32, len(z)) == move.row
    x, slots, weights, places, z = together(
        (
            x - move.travel * response.direction,
            select(here & move.add, entering.slot, slots),
            jnp.where(here & move.add, move.weight, weights),
            jnp.where(changed, move.place, places),
            jnp.where(changed, move.z, z),
        )
    )
    working = WorkingSet(update.apply(basis, row, response.direction), slots, places)
    outcome = jnp.where(move.conflict, count(CONFLICT), RUNNING)
    state = State(x, working, weights, z, entering, outcome, move.steps, move.pivots)
    entering, outcome = branch(
        move.drop | move.conflict,
        lambda: (entering._replace(weight=move.weight), outcome),
        lambda: _select(problem, state, move.force),
    )
    return state._replace(entering=entering, outcome=outcome)


def rebuilt(problem: Projection, working: WorkingSet, z: Array) -> WorkingSet:
    """Gives an empty set the rows that z holds, but for those that nearly depend on others.

    Neither x nor z moves, and no row is looked for, so each costs a fraction of a pivot.
    """
    form = problem.form
    lower, upper = form.pieces.face(z)

    def add(state: tuple[WorkingSet, Array]) -> tuple[WorkingSet, Array]:
        (basis, slots, places), waiting = state
        (row,) = highest(waiting)
        pull, along, direction = response = bases.respond(
            basis, slots.row >= 0, _vector(form, row, basis[0])
        )
        square, reach, mass = reductions([along**2, direction**2, abs(pull)])
        (slot,) = highest(abs(along))
        wanted = square > epsilon(z) ** 0.5 * (1 + mass) * jnp.sqrt(reach)
        reflection, wanted = together((bases.Reflection.of(square, take(along, slot)), wanted))
        update = together(bases.adding(response, reflection, slot, wanted))
        here, changed = lax.iota(jnp.int32, len(basis)) == slot, lax.iota(jnp.int32, len(z)) == row
        working = WorkingSet(
            update.apply(basis, _row_of(basis, slot), direction),
            slots._replace(row=jnp.where(here & wanted, row, slots.row)),
            jnp.where(changed & wanted, slot, places),
        )
        return working, jnp.where(changed, 0, waiting)

    waiting = ((lower == upper) & (z != 0)).astype(z.dtype)
    working, _ = loop(
        lambda state: largest(state[1]) > 0, add, (working, waiting), problem.stride, unrolled=True
    )
    ends = map(working.per_slot, (lower, *form.pieces.subdifferential(lower)))
    return working._replace(slots=Slot(working.slots.row, *ends))


def solve(problem: Projection, y: Array, gradient: Array, working: WorkingSet, z: Array) -> State:
    """Starts from any valid multipliers z and any working set that goes with them."""
    form = problem.form
    working = working._replace(places=jnp.maximum(working.places, OUTSIDE))
    # Putting the working rows back on their targets refines away the rounding of earlier steps.
    misses = jnp.where(working.used, working.slots.target - working.per_slot(form.apply(y)), 0)
    move = matmul(misses, working.basis)
    residual = gradient + matmul(problem.metric, move) + form.adjoint(z)
    zero, one, no = jnp.zeros_like(y[0]), jnp.ones_like(y[0]), jnp.array(False)
    entering = Entering(residual, Slot(count(OUTSIDE), zero, zero, one), one, zero, no)
    start = State(y + move, working, working.per_slot(z), z, entering, *[count()] * 3)
    limit = count(_STEPS * sum(problem.extent))
    end = loop(
        lambda state: (state.outcome == RUNNING) & (state.steps < limit),
        lambda state: _step(problem, state),
        start,
        stride=problem.stride,
        unrolled=True,
    )
    return end._replace(z=end.working.per_row(end.weights, end.z))


def ray(
    problem: Projection, hessian: Callable[[Array], Array], working: WorkingSet, step: Array
) -> Array:
    """The part of `step` that keeps the working rows, and along which the Hessian is flat."""

    def refine(_: Array, step: Array) -> Array:
        step -= matmul(working.per_slot(problem.form.apply(step)), working.basis)
        return step - bases.respond(working.basis, working.used, hessian(step)).direction

    return repeat(_REFINEMENTS, refine, step, problem.lock_step)


def farkas(problem: Projection, state: State) -> Array:
    """After a CONFLICT: the combination of the entering row and the working rows that is zero."""
    working, entering = state.working, state.entering
    own = lax.iota(jnp.int32, len(state.z)) == entering.slot.row

    def refine(_: Array, z: Array) -> Array:
        return z - working.per_row(matmul(working.basis, problem.form.adjoint(z)), 0.0)

    return repeat(_REFINEMENTS, refine, jnp.where(own, entering.side, 0), problem.lock_step)
