"""Keeps iterates inside the domain of f, by a fraction-to-the-boundary rule for each variable."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import by_precision, epsilon, largest
from spinjax._src.model.canonical import BOX, ROWS, PerBlock, Problem, replaced
from spinjax._src.model.geometry import from_nearest_end
from spinjax._src.model.optimality import Report
from spinjax._src.model.residuals import Candidate
from spinjax._src.oracles.protocol import Answer
from spinjax._src.oracles.subproblem import Iterate, Metric
from spinjax._src.prox.piecewise import whole_line
from spinjax._src.solver.iteration import Move
from spinjax._src.solver.line_search import Point, search_along
from spinjax._src.solver.setting import Setting
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count

# A step keeps this share of its distance from the edge of the domain.
KEPT_DISTANCE = 0.01
# In rounding errors, the least distance from an edge at which the gradient varies smoothly.
_SMOOTH_DISTANCE = 8.0
# The rounding errors of a step, for float64 and float32.
_STEP_ERROR = 1000.0, 16.0


def entered(
    problem: Problem, starts: Sequence[Array], is_inside: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The first point inside the domain, and whether there is one.

    It tries the starts, then each moved inside the bounds, or above 1.
    """
    lower, upper = (-jnp.inf, jnp.inf) if problem.box is None else problem.box.hard
    margin = jnp.minimum(1, (upper - lower) / 4)
    moved = (x for start in reversed(starts) for x in (start, jnp.abs(start) + 1))
    choices = jnp.stack([*starts, *(jnp.clip(x, lower + margin, upper - margin) for x in moved)])

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, is_inside(choices[state[0]])

    first = count(), jnp.array(False)
    tried, has_one = loop(lambda s: ~s[1] & (s[0] < len(choices)), attempt, first)
    return choices[tried - 1], has_one


class _Edge(NamedTuple):
    """For each variable, should the domain of f end where the step would take it."""

    inside: Array  # where to stop instead; the step's own end if it reaches no bound and not zero
    nearest: Array  # the least distance to keep
    negligible: Array  # a distance that is as good as none to the constraints


def negligible_share(setting: Setting, like: Array) -> Array:
    """Of the size of x: a distance that is as good as none to the constraints."""
    error = by_precision(like, *_STEP_ERROR) * epsilon(like)
    return jnp.maximum(error, jnp.minimum(setting.accuracy.x, epsilon(like) ** 0.5))


def _edge(setting: Setting, y: Array, goal: Array, stationary: Array) -> _Edge:
    """Where each variable would stop.

    One so small that it can be made to carry the rounding of a row would upset that row's
    multiplier. So it goes on from stationary points only, any of which may serve as the solution.
    Without a bound there are no such points, and it goes on for as long as its square is a number.
    """
    box, rounding, size = setting.problem.box, epsilon(y), largest(y)
    ends = whole_line(y) if box is None else box.hard
    bounded = (goal == ends.lower) | (goal == ends.upper)
    edge = jnp.where(bounded | (jnp.sign(goal) == jnp.sign(y)), goal, 0)
    negligible = negligible_share(setting, y) * size
    nearest = rounding * jnp.maximum(rounding * size, _SMOOTH_DISTANCE * jnp.abs(edge))
    nearest = jnp.where(bounded, nearest, 4 * float(jnp.finfo(y.dtype).tiny) ** 0.5)
    distance = jnp.abs(y - edge)
    kept = jnp.maximum(KEPT_DISTANCE * distance, jnp.where(bounded & ~stationary, negligible, 0))
    kept = jnp.maximum(kept, nearest)
    inside = jnp.where(kept < distance, edge + jnp.sign(y - edge) * kept, y)
    return _Edge(jnp.where(bounded | (edge == 0), inside, goal), nearest, negligible)


def held_at_the_edge(
    setting: Setting,
    problem: Problem,
    x: Array,
    gradient: Array,
    multipliers: PerBlock,
    distance: Array,
) -> tuple[PerBlock, Array]:
    """A bound's multiplier takes the dual residual of a variable this near; and which those are."""
    assert problem.box is not None
    others = gradient + problem.C.adjoint(multipliers[ROWS])
    z_box = -sum(problem.coupled_forces(multipliers), others)
    near = jnp.abs(x - jnp.where(z_box < 0, *problem.box.hard)) <= distance
    near &= jnp.abs(z_box - multipliers[BOX]) > setting.accuracy.natural * jnp.abs(gradient)
    return replaced(multipliers, BOX, jnp.where(near, z_box, multipliers[BOX])), near


def searched(
    setting: Setting, last: Report, y: Iterate, value: Array | None, answer: Answer, metric: Metric
) -> Move:
    """The move from y, where f has this value, towards an oracle's answer."""
    assert value is not None
    problem, (goal, multipliers, anchor) = setting.problem, answer.candidate
    miss = from_nearest_end(problem, goal)  # a step that all but reaches a bound was meant to
    error = by_precision(goal, *_STEP_ERROR) * epsilon(goal) * jnp.abs(goal - y.x)
    if problem.box is not None:
        error += jnp.where(problem.box.hard.lower == 0, epsilon(goal) ** 2 * largest(y.x) / 2, 0)
    goal -= jnp.where(jnp.abs(miss) < error, miss, 0)

    inside, nearest, negligible = _edge(setting, y.x, goal, last.imbalance <= 1)
    start = Point(jnp.zeros_like(value), y.x, value, y.gradient)
    end = search_along(problem, start, goal, inside, metric)
    (length, x, value, gradient), stopped, slack = end.lower, end.target != goal, answer.slack
    if slack.size:
        slack += setting.form.apply(end.target - goal)
        slack = jnp.where(length == 1, slack, y.slack + length * (slack - y.slack))
    if problem.box is not None:
        multipliers, near = held_at_the_edge(
            setting, problem, x, gradient, multipliers, 2 * negligible
        )
        stopped |= near
    return Move(
        iterate=Iterate(x, slack, gradient),
        value=value,
        candidate=Candidate(x, multipliers, anchor),
        step_length=length,
        is_truncated=jnp.any(stopped & (jnp.abs(from_nearest_end(problem, x)) > 2 * nearest)),
    )
