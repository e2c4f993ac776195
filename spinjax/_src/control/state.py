"""What one pass of the interior-point method hands to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.control.barrier import Barrier, Pairs
from spinjax._src.control.check import Accuracy, Report
from spinjax._src.control.expansion import Expansion
from spinjax._src.control.problem import Limits, Point, Problem
from spinjax._src.control.units import Units
from spinjax._src.status import Status
from spinjax._src.tracing.trees import count

_FILTER_ENTRIES = 8
# In natural units, an inequality is widened by this share of μ. Rows that leave no interior, as a
# goal on a bound does, then have multipliers of about its inverse, instead of the cap.
_ROOM = 0.01


class Setting(NamedTuple):
    problem: Problem
    limits: Limits
    can_give: Array  # all rows but the bounds of the inputs
    accuracy: Accuracy
    max_iter: Array
    guess: Point
    inner_guess: Point  # for functions that are not finite at the other
    constant: Expansion | None  # of a linear-quadratic problem

    def stiffness(self, state: "State") -> Array:
        """The unit of the Hessian. A constant one has large terms only from the barrier."""
        if self.constant is None:
            return state.force
        return jnp.maximum(state.units.cost, state.force * jnp.sqrt(state.share))

    def barrier(self, state: "State") -> Barrier:
        lower, upper, weight = self.limits
        price = jnp.where(self.can_give, jnp.minimum(state.cap, weight), jnp.inf)
        room = _ROOM * state.share * jnp.clip(upper - lower, 0, state.units.rows)
        room = jnp.where(self.can_give, room, 0)
        limits = Limits(lower - room, upper + room, weight)
        return Barrier(limits, self.can_give, price, state.share * state.force)


class Filter(NamedTuple):
    """Its entries hold the line search's θ, in these units, and φ less the present point's."""

    state_units: Array
    row_units: Array
    mu: Array
    entries: Array

    @classmethod
    def empty(cls, units: Units, inputs: int, mu: Array) -> "Filter":
        return cls(
            units.w[inputs:], units.rows, mu, jnp.full_like(mu, jnp.inf, shape=(_FILTER_ENTRIES, 2))
        )


class State(NamedTuple):
    point: Point
    pairs: Pairs
    cap: Array  # on each row's multiplier
    force: Array  # the steps' unit of cost: κ, unless the multipliers are large
    share: Array  # μ over that
    shift: Array  # of the Hessian, when it last needed one
    damping: Array  # the least shift of the next step
    units: Units
    least_cost: Array  # κ does not follow a solution that has nothing at stake below this
    travel: Array  # in natural units, since those were measured
    filter: Filter
    failures: Array  # steps in a row that were not taken
    steps: Array  # -1 before the first pass
    report: Report
    status: Array
    is_running: Array
    is_new: Array  # whether the point is a start, which has no slacks yet
    is_warm: Array
    is_shooting: Array  # whether each trial point is rolled out, so that it has no defects
    is_nudged: Array  # see `off_zero`
    fades: Array  # at the end: whether each row's multiplier vanishes with μ

    @classmethod
    def first(cls, problem: Problem, point: Point, is_warm: Array, status: Array) -> "State":
        rows, w, no = jnp.ones_like(point.z), jnp.ones_like(point.w[:, 0]), jnp.array(False)
        zero, nan = jnp.zeros_like(w[0]), jnp.full_like(w[0], jnp.nan)
        units = Units(zero, w, rows, (point.w, point.costates, rows))
        return cls(
            point=point,
            pairs=Pairs(*[jnp.stack([rows] * 4)] * 2),
            cap=rows,
            force=w[0],
            share=w[0],
            shift=zero,
            damping=zero,
            units=units,
            least_cost=zero,
            travel=zero + jnp.inf,
            filter=Filter.empty(units, problem.inputs, zero),
            failures=count(),
            steps=count(-1),
            report=Report(nan, nan, nan, nan, nan, nan, no, no),
            status=status,
            is_running=status == Status.MAX_ITER.value,
            is_new=~no,
            is_warm=is_warm,
            is_shooting=no,
            is_nudged=no,
            fades=jnp.zeros_like(rows, bool),
        )
