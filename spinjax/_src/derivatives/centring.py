"""The solution of the barrier problem, by damped Newton steps from that of the exact one.

With a barrier of weight κ in g, the conditions of `sensitivity` are smooth, and their root is the
point of the central path for κ. For one row they are Chen, Harker, Kanzow and Smale's smoothing of
complementarity. No step has to stay in the interior, and each lowers the norm of the residuals.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import epsilon, largest, reductions
from spinjax._src.model import sensitivity
from spinjax._src.model.canonical import Problem
from spinjax._src.model.result import Result
from spinjax._src.model.scaling import grown
from spinjax._src.model.sensitivity import Pair, Point
from spinjax._src.status import Status
from spinjax._src.tracing.loops import loop, updated_if
from spinjax._src.tracing.trees import count, select

# Newton steps in one set of units, and sets of units.
_MOST_STEPS, _MOST_ROUNDS = 100, 4
# The shortest step that is tried, and Armijo's share of the predicted decrease.
_LEAST_LENGTH, _SUFFICIENT_DECREASE = 1e-6, 1e-4
# The share of the residuals that a matrix-free step may leave.
_FORCING = 1e-3
# A residual of this many rounding errors is none.
_ROUNDING_ERRORS = 8


class _Trial(NamedTuple):
    length: Array
    point: Pair  # x and z
    residuals: Pair
    norm: Array  # of the residuals, in natural units
    is_small: Array


class _Search(NamedTuple):
    at: _Trial
    direction: Pair
    steps: Array
    is_open: Array


def _by_newton(start: Point, goal: Array, is_due: Array, factored: bool, lock_step: bool) -> Pair:
    """x and z, with residuals below `goal` in natural units; or the last that made progress."""
    (x_unit, _, cost, *_), unit = start.scaling, start.form.pack(start.scaling.slack)

    def step(last: _Search) -> _Search:
        def shortened(trial: _Trial) -> _Trial:
            length = trial.length / 2
            x, z = (at + length * d for at, d in zip(last.at.point, last.direction, strict=True))
            top, bottom = residuals = start._replace(x=x, z=z).conditions(None)
            scaled = jnp.concatenate([top * x_unit / cost, bottom / unit])
            sizes = jnp.concatenate([x / x_unit, z * unit / cost])
            squares, error, size = reductions([scaled**2], [scaled, sizes])
            is_small = error <= goal + _ROUNDING_ERRORS * epsilon(x) * size
            return _Trial(length, (x, z), residuals, jnp.sqrt(squares), is_small)

        def descends(trial: _Trial) -> Array:
            return trial.norm < (1 - _SUFFICIENT_DECREASE * trial.length) * last.at.norm

        def newton() -> Pair:
            (x, z), (top, bottom) = trial.point, trial.residuals
            system = sensitivity.linearise(start._replace(x=x, z=z), factored)
            return sensitivity.solve(system, (-top, -bottom), False, lock_step, _FORCING)

        first = last.at._replace(length=jnp.full_like(cost, 2))
        trial = loop(lambda own: ~descends(own) & (own.length > _LEAST_LENGTH), shortened, first)
        is_open = descends(trial) & ~trial.is_small & (last.steps < _MOST_STEPS)
        direction = updated_if(is_open, newton, last.direction)
        return _Search(select(descends(trial), trial, last.at), direction, last.steps + 1, is_open)

    point, infinity = (start.x, start.z), jnp.full_like(cost, jnp.inf)
    unknown = _Trial(infinity, point, point, infinity, jnp.array(False))
    first = _Search(unknown, (jnp.zeros_like(start.x), jnp.zeros_like(start.z)), count(), is_due)
    end = loop(lambda last: last.is_open, step, first)
    return end.at.point


def centred(problem: Problem, exact: Result, tol: Array, factored: bool, lock_step: bool) -> Result:
    """For a problem with a barrier. A cone's units must suit its point, so they follow x."""
    weight = problem.rows.smoothing
    assert weight is not None
    cost = jnp.maximum(exact.scaling.cost, weight)

    def solved(last: Result, is_due: Array) -> Result:
        start, units = Point.of(problem, last.x, last.multipliers, last.scaling)
        x, z = _by_newton(start, tol**1.5 * weight / cost, is_due, factored, lock_step)
        return last._replace(x=x, multipliers=start.form.unpack(z / units))

    def again(state: tuple[Result, Array]) -> tuple[Result, Array]:
        found = solved(state[0], jnp.array(True))
        units = grown(problem, found.scaling, found.scaling.locality * jnp.abs(found.x))
        has_grown = largest(units.x / found.scaling.x) > 1
        found = found._replace(scaling=select(has_grown, units, found.scaling))
        return found, jnp.where(has_grown, state[1] - 1, 0)

    first = exact._replace(scaling=exact.scaling._replace(cost=cost))
    is_due = exact.status <= Status.MAX_ITER.value
    if not problem.cones:
        return solved(first, is_due)
    return loop(lambda state: state[1] > 0, again, (first, _MOST_ROUNDS * count(is_due)))[0]
