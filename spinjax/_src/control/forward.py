"""One forward solve, from the canonical problem to a result with its status."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.loop import Monitor, iterate
from spinjax._src.control import iteration
from spinjax._src.control.check import Accuracy
from spinjax._src.control.expansion import expanded, is_linear_quadratic
from spinjax._src.control.problem import Limits, Point, Problem, flat
from spinjax._src.control.state import Setting, State
from spinjax._src.linalg.vectors import all_finite, by_precision, largest
from spinjax._src.solution import History
from spinjax._src.status import Status
from spinjax._src.tracing.trees import count, first_that_holds, select

# A multiplier below this share of the largest has no part in a conflict, in float64 and float32.
_IN_CONFLICT = 1e-4, 1e-3


class Unknowns(NamedTuple):
    """A `Point` as users see it, with time first."""

    x: Array
    u: Array
    costates: Array
    z: tuple[Array, ...]

    @classmethod
    def of(cls, problem: Problem, point: Point) -> "Unknowns":
        w, m, z = point.w.T, problem.inputs, problem.by_block(point.z)
        return cls(w[:, m:], w[:-1, :m], point.costates.T, tuple(block.T for block in z))

    def point(self, problem: Problem) -> Point:
        z = flat([block.T for block in self.z], self.x)
        return Point(problem.trajectory(self.x[1:], self.u), self.costates.T, z)


class Controls(NamedTuple):
    accuracy: Accuracy
    max_iter: Array
    x: Array | None
    u: Array
    init: tuple[Unknowns, Array] | None  # with its status


class Inputs(NamedTuple):
    problem: Problem
    controls: Controls


class Face(NamedTuple):
    """What a derivative needs to know of the solve."""

    side: Array  # of each row: ±1 on its upper or lower bound, ±2 beyond it, and 0 between them
    w: Array  # the units
    rows: Array
    cost: Array
    is_nudged: Array


class Result(NamedTuple):
    unknowns: Unknowns
    objective: Array
    status: Array
    iterations: Array
    primal_residual: Array
    dual_residual: Array
    history: Any
    face: Face

    @classmethod
    def blank(cls, problem: Problem, history: Any) -> "Result":
        z, zero = jnp.zeros_like(problem.limits().lower), jnp.zeros_like(problem.x0[0])
        w = jnp.zeros(problem.shape, zero.dtype)
        unknowns = Unknowns.of(problem, Point(w, w[problem.inputs :, 1:], z))
        face = Face(z, w[:, 0], z, zero, jnp.array(False))
        return cls(unknowns, zero, count(), count(), zero, zero, history, face)


def _first_status(limits: Limits) -> Array:
    lower, upper, weight = limits
    has_no_meaning = jnp.isnan(lower) | jnp.isnan(upper) | ~(weight >= 0)
    is_empty = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    worst = jnp.where(
        has_no_meaning, Status.INVALID_DATA.value, jnp.where(is_empty, Status.INFEASIBLE.value, 0)
    )
    return count(largest(worst.astype(lower.dtype))).clip(min=Status.MAX_ITER.value)


def _face(setting: Setting, end: State) -> Face:
    """Of a slack and its dual, the one that is smaller in natural units is taken to be zero."""
    (slack, dual), units, (lower, upper, weight) = end.pairs, end.units, setting.limits
    is_zero = slack / units.rows[None] < dual * (units.rows / units.cost)[None]
    beyond = setting.barrier(end).exists[2:] & ~is_zero[2:] & (weight < jnp.inf)[None]
    side = first_that_holds(
        (beyond[0], 2),
        (beyond[1], -2),
        (lower == upper, 1),
        (end.fades, 0),
        (is_zero[1] & (dual[1] >= dual[0]), 1),
        (is_zero[0], -1),
        otherwise=0,
    )
    return Face(
        side.astype(slack.dtype), units.w, units.rows, setting.stiffness(end), end.is_nudged
    )


def _presented(problem: Problem, end: State) -> tuple[Unknowns, Array]:
    """With the objective. A conflict's multipliers are scaled so that the largest is 1."""
    (w, costates, z), status = end.point, end.status
    pull = jnp.abs(z) * end.units.rows
    in_conflict = jnp.where(pull > by_precision(z, *_IN_CONFLICT) * largest(pull), z, 0)
    is_conflict, size = status == Status.LOCALLY_INFEASIBLE.value, largest(in_conflict)
    has_point = status <= Status.MAX_ITER.value
    scaled = (jnp.where(is_conflict, part / size, 0) for part in (costates, in_conflict))
    point = select(has_point, end.point, Point(jnp.where(is_conflict, w, jnp.nan), *scaled))
    if_none = jnp.where(status == Status.INVALID_DATA.value, jnp.nan, jnp.inf * jnp.ones_like(size))
    return Unknowns.of(problem, point), jnp.where(has_point, end.report.objective, if_none)


def _described(_: State, after: State) -> History:
    report = after.report
    kkt = jnp.maximum(report.primal, report.dual)
    return History(report.objective, kkt, report.primal, count(1), count())


def guess(problem: Problem, controls: Controls) -> Point:
    x = jnp.tile(problem.x0, (problem.horizon + 1, 1)) if controls.x is None else controls.x
    z = tuple(jnp.zeros_like(rows.lower) for rows in problem.rows)
    return Unknowns(x, controls.u, jnp.zeros_like(x[1:]), z).point(problem)


def solve(problem: Problem, controls: Controls, monitor: Monitor) -> Result:
    limits = problem.limits()
    start = cold = guess(problem, controls)
    is_warm = jnp.array(False)
    if controls.init is not None:
        init = controls.init[0].point(problem)
        is_warm = (controls.init[1] <= Status.MAX_ITER.value) & all_finite(*init)
        start = select(is_warm, init, cold)
    start, cold = (point._replace(w=problem.clipped(point.w)) for point in (start, cold))

    status, (lower, upper, weight) = _first_status(limits), limits
    is_void = weight == 0
    limits = Limits(jnp.where(is_void, -jnp.inf, lower), jnp.where(is_void, jnp.inf, upper), weight)
    gives = [jnp.full(rows.lower.shape, not rows.bounds_inputs) for rows in problem.rows]
    can_give = jnp.concatenate([jnp.zeros(0, bool), *map(jnp.ravel, gives)])
    constant = None
    if is_linear_quadratic(problem, cold):
        constant = expanded(problem, cold, jnp.array(False))
    inner = cold._replace(w=problem.inside(cold.w))
    setting = Setting(
        problem, limits, can_give, controls.accuracy, controls.max_iter, cold, inner, constant
    )
    end, _, history = iterate(
        functools.partial(iteration.advance, setting),
        State.first(problem, start, is_warm, status),
        lambda state: state.is_running,
        controls.max_iter,
        _described,
        monitor,
        problem.x0,
        done=-1,
    )
    residuals = end.report.primal, end.report.dual
    return Result(
        *_presented(problem, end),
        end.status,
        end.steps.clip(min=0),
        *residuals,
        history,
        _face(setting, end),
    )
