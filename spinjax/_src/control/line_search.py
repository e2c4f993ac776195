"""Wächter and Biegler's (2006) filter line search, with a second-order correction.

θ is the sum of the defects and of the slacks' residuals, in natural units, and φ is the barrier
problem's objective. A step must lower one of them against the present point, and against each one
in the filter. Near feasibility it must lower φ by Armijo's rule.

φ is charged, at the costates' prices, for the defects that a step's curvature adds. Otherwise a
cost that is summed in a state would fall without limit, by breaking the dynamics.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.control.barrier import Barrier, Condensed
from spinjax._src.control.problem import Point, beyond, flat
from spinjax._src.control.riccati import Factor, System
from spinjax._src.control.stages import stored
from spinjax._src.control.state import Filter, State
from spinjax._src.linalg.vectors import epsilon, reductions
from spinjax._src.tracing.kernels import once, together
from spinjax._src.tracing.loops import loop, updated_if
from spinjax._src.tracing.trees import count

# In natural units: a variable's longest move; the push off a saddle, and the move that it explains.
LONGEST_MOVE, PUSH, _PUSHED_MOVE = 30.0, 1e-3, 1e-2
# A rollout magnifies what the linearisation got wrong, so its moves are shorter.
_LONGEST_ROLLED_MOVE = 0.3
_MOST_TRIALS = 24
# Their γ_θ and η_φ, and the mean θ of a stage that is nearly feasible.
_MARGIN, _ARMIJO, _NEARLY_FEASIBLE = 1e-5, 1e-4, 1e-4
# The most that θ may grow by, if it is at least 1.
_MOST_GROWTH = 3.0
_MOST_KEPT = 0.05
_ROUNDING_ERRORS = 10.0


def kept_share(mu: Array) -> Array:
    """Of a slack or a dual, which a step must leave: 1 - τ, for their fraction to the boundary."""
    return jnp.clip(mu, _ROUNDING_ERRORS**2 * epsilon(mu), _MOST_KEPT)


class Newton(NamedTuple):
    """The system whose solution is the step."""

    barrier: Barrier
    condensed: Condensed
    system: System
    factor: Factor
    residuals: Point  # whose last is that of the slacks' equations
    kept: Array
    is_pushed: Array


class Search(NamedTuple):
    removed: tuple[Array, Array]  # the defects and the residuals that the direction is to remove
    direction: Point
    slack_change: Array
    w: Array
    length: Array
    plain_length: Array  # of the last trial without a correction
    move: Array  # of the whole direction, in natural units
    change: Array  # of φ
    needs_direction: Array
    is_corrected: Array
    by_armijo: Array
    is_accepted: Array
    trials: Array


def _directed(state: State, newton: Newton, search: Search) -> Search:
    """With a new direction, and no more of it than keeps the slacks positive."""
    (defects, rows), condensed = search.removed, newton.condensed
    residuals = Point(newton.residuals.w, defects, rows + condensed.offset)
    direction = newton.system.step(newton.factor, residuals)
    change = condensed.slack_change(newton.barrier, direction.z)
    blocking, move = reductions(
        peaks=[
            functools.reduce(jnp.maximum, -change / state.pairs.slack).clip(min=0),
            direction.w / state.units.w[:, None],
        ]
    )
    longest = jnp.where(state.is_shooting, _LONGEST_ROLLED_MOVE, jnp.full_like(move, LONGEST_MOVE))
    length = jnp.minimum(search.length, jnp.minimum((1 - newton.kept) / blocking, longest / move))
    return search._replace(direction=direction, slack_change=change, length=length, move=move)


def searched(state: State, newton: Newton) -> tuple[Search, Filter]:
    """The last trial, and the filter that goes with its point.

    In shooting, the trials are rolled out under the factor's feedback, as in iterative LQR.
    """
    point, pairs, past, units = state.point, state.pairs, state.filter, state.units
    barrier, shoots = newton.barrier, state.is_shooting
    expansion, problem = newton.system.expansion, newton.system.expansion.problem
    rounding, (_, *plain) = epsilon(point.w), newton.residuals

    def violations(defects: Array, rows: Array) -> list[Array]:
        _, of_defects, of_rows = units.rounding
        return [
            jnp.abs(beyond(defects, of_defects)) / past.state_units[:, None],
            jnp.abs(beyond(rows, of_rows)) / past.row_units,
        ]

    of_costs = expansion.costs, expansion.gradient * point.w
    sizes = plain[0] / past.state_units[:, None], plain[1] / past.row_units, *of_costs
    totals = reductions(list(map(jnp.abs, sizes)))
    theta = totals[0] + totals[1]
    noise = _ROUNDING_ERRORS * rounding * (totals[2] + totals[3] + barrier.mu * len(point.z))
    here = once(jnp.stack([theta, -_MARGIN * units.cost * theta]))

    def tried(search: Search) -> Search:
        search = updated_if(
            search.needs_direction, lambda: _directed(state, newton, search), search
        )
        length, dw, ds = search.length, search.direction.w, search.length * search.slack_change
        w = once(problem.clipped(point.w + length * dw))
        w = updated_if(shoots, lambda: problem.rolled_out(w, newton.factor.gains), w)
        costs, following, blocks = once(stored(problem.values, w))
        defects = problem.defects(following, w)
        rows = once(barrier.residual(once(flat(blocks, w)), pairs.slack + ds))
        paid = jnp.where(barrier.exists[2], barrier.price * (ds[2] + ds[3]), 0)
        shares = ds / pairs.slack
        logarithm = jnp.log((1 + shares[0]) * (1 + shares[1]) * (1 + shares[2]) * (1 + shares[3]))
        added = beyond(defects, units.rounding[1]) - (1 - length) * plain[0]
        *totals, charge = reductions(
            [
                *violations(defects, rows),
                costs - expansion.costs,
                paid - barrier.mu * logarithm,
                length * expansion.gradient * dw,
                paid - barrier.mu * sum(shares),
                (point.costates + length * search.direction.costates) * added,
            ]
        )
        there, change, slope = (totals[i] + totals[i + 1] for i in (0, 2, 4))
        change += jnp.maximum(charge, 0)

        def improves(entry: Array) -> Array:
            return (there < (1 - _MARGIN) * entry[..., 0]) | (change - noise <= entry[..., 1])

        by_armijo = (theta <= _NEARLY_FEASIBLE * problem.horizon) & (-slope > units.cost * theta)
        is_better = jnp.where(by_armijo, change - noise <= _ARMIJO * slope, improves(here))
        is_better &= jnp.all(improves(past.entries))
        is_better &= there <= _MOST_GROWTH * jnp.maximum(theta, 1)
        # Differences of values cannot judge a very short step, and a push need not descend.
        is_short = search.move <= jnp.where(newton.is_pushed, _PUSHED_MOVE, rounding**0.5)
        is_accepted = jnp.isfinite(there + change) & (is_better | is_short)

        corrects = (search.trials == 0) & ~shoots & (there >= theta) & (there < jnp.inf)
        before = jnp.where(search.is_corrected, search.plain_length, length)
        scalars: dict[str, Any] = together(
            {
                "length": jnp.where(is_accepted | corrects, length, before / 2),
                "plain_length": before,
                "change": change,
                "needs_direction": corrects | search.is_corrected,
                "is_corrected": corrects,
                "by_armijo": by_armijo,
                "is_accepted": is_accepted,
                "trials": search.trials + 1,
            }
        )

        def removed(old: Array, new: Array) -> Array:
            """With what the curvature added at this length."""
            return jnp.where(
                scalars["is_corrected"], old + (new - (1 - length) * old) / length, old
            )

        targets = removed(plain[0], defects), removed(plain[1], rows)
        return search._replace(removed=targets, w=w, **scalars)

    yes, no, one = jnp.array(True), jnp.array(False), jnp.ones_like(theta)
    arrays = (plain[0], plain[1]), point, pairs.slack, point.w
    first = Search(*arrays, one, one, one, one, yes, no, no, no, count())
    end = loop(lambda search: ~search.is_accepted & (search.trials < _MOST_TRIALS), tried, first)
    entries = jnp.where(
        end.by_armijo, past.entries, jnp.concatenate([here[None], past.entries[:-1]])
    )
    return end, past._replace(entries=entries - jnp.pad(end.change[None], (1, 0))[None])
