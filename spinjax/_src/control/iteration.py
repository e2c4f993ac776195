"""One pass of the interior-point method: expand, check, factor, and step unless that ends it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.control import line_search, schedule
from spinjax._src.control.barrier import Condensed
from spinjax._src.control.check import checked
from spinjax._src.control.expansion import Expansion, expanded
from spinjax._src.control.line_search import PUSH, Newton
from spinjax._src.control.problem import Point, beyond
from spinjax._src.control.riccati import Factor, System
from spinjax._src.control.schedule import MOST_FAILURES, SHIFT_FACTOR
from spinjax._src.control.state import Filter, Setting, State
from spinjax._src.linalg.vectors import all_finite, by_precision, probes
from spinjax._src.status import Status
from spinjax._src.tracing.kernels import once, together
from spinjax._src.tracing.loops import loop, updated_if
from spinjax._src.tracing.trees import count, first_that_holds, select, zeros_like

# All are in natural units. Pairs of constants are for float64 and float32.
# The shift that every factor has, and the most that a minimum may need.
LEAST_SHIFT, _NEGLIGIBLE_SHIFT = (1e-11, 1e-6), (1e-6, 1e-3)
_MOST_SHIFT = 1e20
# A step this long comes from a singular Hessian, and is not taken at all.
_WILD_MOVE = 1e4
# The units are measured again after a move of this length.
_STALE = 0.1


def _expanded(setting: Setting, state: State) -> tuple[State, Expansion]:
    """If that is not finite, it is tried off any zero. The first pass may also start elsewhere."""
    is_first = state.is_new
    most = jnp.where(is_first, count(3), 2)
    restart = jnp.where(is_first & ~state.is_warm, count(2), 3)
    matrices = setting.constant[-3:] if setting.constant else ()

    def attempt(last: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        tries = last[0] + 1
        point = select(tries >= restart, setting.inner_guess, state.point)
        found = expanded(setting.problem, point, state.is_nudged | (tries > 1), setting.constant)
        derivatives = () if setting.constant else jax.tree.leaves(found[-3:])
        is_finite = all_finite(*found[1:5], *(sum(rows[1:], rows[0]) for rows in derivatives))
        return tries, is_finite | (tries >= most), found[1 : len(found) - len(matrices)]

    attempt, no = jax.jit(attempt), jnp.array(False)
    blank = zeros_like(attempt.eval_shape((count(), no, None))[2])
    tries, _, found = loop(
        lambda last: ~last[1], lambda last: attempt((*last[:2], None)), (count(), no, blank)
    )
    state = state._replace(
        point=select(tries >= restart, setting.inner_guess, state.point),
        is_warm=state.is_warm & (tries < 3),
        is_nudged=state.is_nudged | (tries > 1),
    )
    return state, Expansion(setting.problem, *found, *matrices)


def _factored(system: System, state: State, stiffness: Array) -> tuple[Factor, Array, Array]:
    """With about the least shift that gives the inertia of a minimum; and whether it needed one."""
    unit, last = stiffness / state.units.w / state.units.w, state.shift
    least = jnp.maximum(state.damping, by_precision(last, *LEAST_SHIFT))
    second = jnp.where(last > 0, last / SHIFT_FACTOR, by_precision(last, *_NEGLIGIBLE_SHIFT))

    def attempt(before: tuple[Factor, Array]) -> tuple[Factor, Array]:
        raised = SHIFT_FACTOR * before[1]
        shift = jnp.where(raised > 0, jnp.maximum(second, raised), least)
        return system.factored(shift * unit), shift

    N, (m, n) = len(system.stages), (system.expansion.problem.inputs, len(system.final))
    nothing = Factor(jnp.zeros((N, m + 2 * n, m + n), last.dtype), jnp.array(False))
    blank = nothing, jnp.zeros_like(last)
    factor, shift = loop(lambda it: ~it[0].is_convex & (it[1] < _MOST_SHIFT), attempt, blank)
    return factor, shift, shift > least


def _stepped(setting: Setting, state: State, newton: Newton, shift: Array) -> State:
    """If the line search fails, only the rows' multipliers move, as in an augmented Lagrangian."""
    barrier, (w, costates, z) = newton.barrier, state.point
    found, following = line_search.searched(state, newton)
    is_sane = found.move <= _WILD_MOVE
    is_taken = found.is_accepted & is_sane
    move = jnp.maximum(found.move, setting.problem.horizon**0.5 * state.report.natural_primal)
    length, travel, decided = together(
        (
            jnp.where(is_taken, found.length, 0),
            state.travel + jnp.where(is_taken, found.length * move, 0),
            schedule.after_a_step(state, found, is_taken, shift),
        )
    )
    changes = found.slack_change, found.direction.z
    pairs, z = barrier.moved(state.pairs, z, *changes, length, newton.kept)
    point = Point(jnp.where(is_taken, found.w, w), costates + length * found.direction.costates, z)
    point, pairs = select(is_sane, (point, pairs), (state.point, state.pairs))
    following = following._replace(entries=jnp.where(is_taken, following.entries, jnp.inf))
    return state._replace(point=point, pairs=pairs, travel=travel, filter=following, **decided)


def _restarted(setting: Setting, state: State) -> State:
    """An `init` gives way to the guess. Any other point keeps its inputs, and is rolled out.

    That is the restoration phase: it leaves no defect, and the rows are elastic. The steps from
    there are rolled out too, or they would return to the same place.
    """
    guess, problem, is_warm = setting.guess, setting.problem, state.is_warm
    point = guess._replace(w=jnp.where(is_warm, guess.w, problem.rolled_out(state.point.w)))
    first = State.first(problem, point, jnp.array(False), state.status)
    return first._replace(steps=state.steps, is_shooting=~is_warm)


def _fades(system: System, factor: Factor, condensed: Condensed, point: Point) -> Array:
    """Whether a step to μ = 0 would take more than half of each multiplier (Tapia's indicator).

    Their sizes cannot tell that where the neighbouring rows all but fix a row, as along a floor.
    """
    load = zeros_like(point)._replace(z=-condensed.compliance[0] * point.z)
    return system.step(factor, load).z / point.z < -0.5


def advance(setting: Setting, state: State) -> State:
    problem = setting.problem
    state = updated_if(state.is_new & (state.steps >= 0), lambda: _restarted(setting, state), state)
    state, expansion = _expanded(setting, state)
    state = updated_if(
        state.travel > _STALE, lambda: schedule.remeasured(setting, state, expansion), state
    )
    point, units, barrier = state.point, state.units, setting.barrier(state)
    pairs, residual = barrier.reset(state.pairs, expansion.rows)
    report = checked(expansion, setting.limits, point, residual, units, setting.accuracy)
    review = schedule.reviewed(setting, state._replace(pairs=pairs), report)
    state = state._replace(pairs=pairs, force=review.force, share=review.share)

    barrier = barrier._replace(mu=state.share * state.force)
    stiffness = setting.stiffness(state)
    condensed = barrier.condensed(pairs, point.z, units, stiffness)
    system = System.of(expansion, condensed.weights)
    factor, shift, was_needed = _factored(system, state, stiffness)

    is_minimum = shift <= by_precision(shift, *_NEGLIGIBLE_SHIFT)
    is_finite = jnp.isfinite(report.objective + report.dual + report.primal) & factor.is_convex
    status = first_that_holds(
        (~is_finite & (state.steps < 0), Status.INVALID_DATA),
        (~is_finite | ~is_minimum, Status.MAX_ITER),
        (report.is_solved, Status.SOLVED),
        (review.is_conflict, Status.LOCALLY_INFEASIBLE),
        otherwise=Status.MAX_ITER,
    )
    is_running = (status == Status.MAX_ITER.value) & is_finite & (state.failures < MOST_FAILURES)
    is_running &= state.steps + 1 < setting.max_iter
    is_outdated = (barrier.mu < state.filter.mu / 2) | (barrier.mu > 2 * state.filter.mu)
    scalars: dict[str, Any] = {
        "steps": state.steps + 1,
        "status": status,
        "is_running": is_running,
        "shift": jnp.where(was_needed, shift, state.shift),
    }
    state = state._replace(
        report=report,
        filter=select(is_outdated, Filter.empty(units, problem.inputs, barrier.mu), state.filter),
        **together(scalars),
    )

    def stepped() -> State:
        # A push in a fixed, generic direction leaves a saddle on which symmetry would keep it.
        is_pushed = was_needed & ~is_minimum
        push = jnp.where(is_pushed, PUSH * shift * stiffness, 0) / units.w
        stationarity = once(expansion.stationarity + push[:, None] * probes(1, point.w)[0])
        # To mend what is only rounding would shake the multipliers of stiff rows.
        primal = zip((expansion.defects, residual), units.rounding[1:], strict=True)
        residuals = Point(stationarity, *(once(beyond(*pair)) for pair in primal))
        kept = line_search.kept_share(state.share)
        newton = Newton(barrier, condensed, system, factor, residuals, kept, is_pushed)
        return schedule.risen(setting, _stepped(setting, state, newton, shift), review.growth)

    state = updated_if(state.is_running, stepped, state)
    fades = updated_if(~is_running, lambda: _fades(system, factor, condensed, point), state.fades)
    return state._replace(fades=fades)
