"""Derivatives of a trajectory, from its KKT conditions with the active rows held active.

Those conditions are the gradient of a Lagrangian, so their Jacobian is symmetric. One more Riccati
factorisation solves with it, and refinement removes that factor's regularisation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from spinjax._src.control import stages
from spinjax._src.control.barrier import least_compliance
from spinjax._src.control.expansion import expanded
from spinjax._src.control.forward import Face, Inputs, Result, Unknowns
from spinjax._src.control.iteration import LEAST_SHIFT
from spinjax._src.control.problem import Point, Problem, flat, off_zero
from spinjax._src.control.riccati import Factor, System
from spinjax._src.derivatives.masking import linear_solve, only_if, varying_part
from spinjax._src.linalg import refinement
from spinjax._src.linalg.vectors import all_finite, by_precision
from spinjax._src.status import Status
from spinjax._src.tracing.job import Job
from spinjax._src.tracing.primitive import run
from spinjax._src.tracing.trees import absent


def _multipliers(problem: Problem, side: Array, z: Array) -> Array:
    """Those of violated rows are their weights, and those of inactive ones zero."""
    weights = jnp.where(jnp.abs(side) == 2, problem.limits().weight, 0)
    return jnp.where(jnp.abs(side) == 1, z, jnp.sign(side) * weights)


def _conditions(problem: Problem, face: Face, point: Point) -> tuple[Point, Array]:
    """Their residuals, and the Lagrangian."""
    (lower, upper, _), side, is_free = problem.limits(), face.side, problem.is_free
    given = problem.trajectory(
        jnp.zeros_like(point.costates.T), jnp.zeros_like(point.w.T[1:, : problem.inputs])
    )
    w = off_zero(jnp.where(is_free, point.w, given), face.is_nudged)
    z = _multipliers(problem, side, point.z)
    stationarity, (costs, following, rows) = problem.stationarity(Point(w, point.costates, z))
    defects = problem.defects(following, w)
    excess = flat(rows, w) - jnp.where(side > 0, upper, jnp.where(side < 0, lower, 0))
    residuals = Point(
        jnp.where(is_free, stationarity, point.w - given),
        defects,
        jnp.where(jnp.abs(side) == 1, excess, z - point.z),
    )
    return residuals, jnp.sum(costs) + jnp.sum(point.costates * defects) + jnp.sum(z * excess)


class _At(NamedTuple):
    problem: Problem
    face: Face
    point: Point


@dataclass(frozen=True)
class _LinearSolve(Job):
    """From a solution and a right side, as one vector."""

    def common(self, inputs: tuple[_At, Array]) -> _At:
        return inputs[0]

    def prepare(self, at: _At) -> tuple[System, Factor]:
        problem, face, point = at
        point = point._replace(z=_multipliers(problem, face.side, point.z))
        weights = jnp.where(jnp.abs(face.side) == 1, 1 / least_compliance(face.rows, face.cost), 0)
        system = System.of(expanded(problem, point, face.is_nudged), weights)
        ridge = by_precision(point.w, *LEAST_SHIFT) * face.cost / face.w / face.w
        return system, system.factored(ridge)

    def finish(self, prepared: tuple[System, Factor], inputs: tuple[_At, Array]) -> Array:
        (system, factor), ((problem, face, point), side) = prepared, inputs
        expansion, is_free, is_active = system.expansion, problem.is_free, system.weights > 0
        _, unravel = ravel_pytree(point)

        def product(d: Point) -> Point:
            top = stages.contracted(expansion.hessian, d.w[:, None]) - problem.at_states(d.costates)
            top += expansion.forces(d.costates, d.z)
            following = stages.contracted(expansion.dynamics, d.w[:, None, :-1])
            return Point(top, problem.defects(following, d.w), expansion.apply(d.w))

        # In these units the matrix is near 1. Unknowns that are held have rows of their own.
        sizes = face.w[:, None], face.cost / face.w[problem.inputs :, None], face.cost / face.rows
        unit = flat([jnp.broadcast_to(a, b.shape) for a, b in zip(sizes, point, strict=True)], side)
        is_used = Point(is_free, jnp.ones_like(point.costates, bool), is_active)
        unit = jnp.where(jnp.concatenate([part.ravel() for part in is_used]), unit, 0)

        def matrix(vector: Array) -> Array:
            return flat(product(unravel(vector * unit)), side) * (unit / face.cost)

        def precondition(vector: Array) -> Array:
            residuals = unravel(jnp.where(unit > 0, -vector * (face.cost / unit), 0))
            return jnp.where(unit > 0, flat(system.step(factor, residuals), side) / unit, 0)

        found = unit * refinement.solve(matrix, precondition, side * (unit / face.cost))
        is_w = lax.iota(jnp.int32, len(side)) < point.w.size
        return jnp.where(unit > 0, found, jnp.where(is_w, side, -side))

    def outline(self, inputs: tuple[_At, Array]) -> Array:
        return inputs[1]

    def fused(self, inputs: tuple[_At, Array]) -> bool:
        return stages.are_small(inputs[0].problem.size)


def tangent(result: Result, inputs: Inputs, changes: Inputs) -> Result:
    has_point = all_finite(
        *jax.tree.leaves(result.unknowns), result.objective, result.dual_residual
    )
    status = jnp.where(has_point, result.status, Status.INVALID_DATA.value)
    keep, face = status <= Status.MAX_ITER.value, lax.stop_gradient(result.face)
    with_values, values, moves = varying_part(inputs.problem, changes.problem, keep)
    problem = with_values(values)
    point = only_if(keep, result.unknowns.point(problem))
    at, unravel = ravel_pytree(point)

    def conditions(problem: Problem, vector: Array) -> tuple[Array, Array]:
        residuals, lagrangian = _conditions(problem, face, unravel(vector))
        return flat(residuals, vector), lagrangian

    def solve(_: bool, side: Array) -> Array:
        return run(_LinearSolve(), (lax.stop_gradient(_At(problem, face, point)), side))

    moved = jax.jvp(lambda values: conditions(with_values(values), at), (values,), (moves,))[1]
    residuals, objective = only_if(keep, moved)
    change = linear_solve(lambda y: conditions(problem, y)[0], at, -residuals, solve, status)
    unknowns = Unknowns.of(problem, unravel(only_if(keep, change)))
    return absent(result)._replace(unknowns=unknowns, objective=objective)
