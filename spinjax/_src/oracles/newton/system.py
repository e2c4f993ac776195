"""The Newton system of the dual, solved by a Cholesky factor or by conjugate gradients.

    H dx + K'dz = -stationarity         (on the entries of x that r leaves free)
    D dz - K dx = -residual

D is the compliance Σ⁻¹·prox_g′ plus a small damping. Eliminating dx gives the generalised Hessian
K H⁻¹ K' + D of Ψ, and eliminating dz gives the n×n matrix H + K' D⁻¹ K.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.krylov import Map, conjugate_gradient
from spinjax._src.linalg.vectors import matmul
from spinjax._src.oracles.subproblem import DualPoint, Subproblem
from spinjax._src.trees import count

_MAX_CG_STEPS = 500
# A penalty's Jacobian has eigenvalues in [0, 1]; the preconditioner takes the middle.
_PENALTY_SLOPE = 0.5


class System(NamedTuple):
    subproblem: Subproblem
    point: DualPoint
    damping: Array
    stationarity: Array | None = None  # None when x = x(z)


class Direction(NamedTuple):
    x: Array
    z: Array
    cg_steps: Array


LinearSolver = Callable[[System, Array | float], Direction]
"""Solves a `System`; an inexact solver reduces its residual by the given factor."""


def _compliance(system: System) -> Array:
    """D on the separable rows."""
    cut = system.subproblem.form.separable
    return system.point.s_slope / system.subproblem.sigma[:cut] + system.damping[:cut]


def factor_free_part(matrix: Array, slope: Array) -> Map:
    """Inverts `matrix` on the entries whose slope is 1, and gives zero on the others."""
    lower = cholesky.factor(cholesky.add_diagonal(matrix * slope * slope[:, None], 1 - slope))
    return lambda right_side: cholesky.solve(lower, slope * right_side)


def by_cholesky(system: System, reduction: Array | float) -> Direction:
    subproblem, point, damping, stationarity = system
    form, cut = subproblem.form, subproblem.form.separable
    weights = 1 / _compliance(system)
    matrix = form.gram(subproblem.metric.matrix(), 0.0, weights)
    block = jnp.zeros((0, 0), matrix.dtype)
    if form.penalty is not None:
        step = 1 / subproblem.sigma
        jacobian = form.penalty_jacobian(subproblem.slack_argument(point.z), step)
        block = cholesky.inverse(cholesky.add_diagonal(jacobian * step[-1], damping[cut:]))
        matrix += block

    def weigh(u: Array) -> Array:
        return jnp.concatenate([weights * u[:cut], matmul(block, u[cut:])])

    if form.direct is None:
        invert: Map = functools.partial(cholesky.solve, cholesky.factor(matrix))
    else:
        invert = factor_free_part(matrix, point.x_slope)

    def solve(residual: Array, stationarity: Array | float) -> tuple[Array, Array]:
        dx = invert(form.adjoint(weigh(residual)) - stationarity)
        return dx, weigh(form.apply(dx) - residual)

    if stationarity is None:
        return Direction(*solve(point.residual, 0.0), count())
    # A full step should end the solve, so one refinement takes out what the damping left.
    dx, dz = solve(point.residual, stationarity)
    more_x, more_z = solve(-damping * dz, 0.0)
    return Direction(dx + more_x, dz + more_z, count())


def jacobi(system: System) -> Map:
    """Divides by the diagonal of the generalised Hessian, with diag(H) in the place of H."""
    subproblem, point = system.subproblem, system.point
    guessed = (_PENALTY_SLOPE / subproblem.sigma)[subproblem.form.separable :]
    diagonal = jnp.concatenate([_compliance(system), guessed]) + subproblem.form.apply(
        point.x_slope / subproblem.metric.diagonal(), subproblem.squares
    )
    return lambda u: u / diagonal


def by_cg(
    system: System, reduction: Array | float, preconditioner: Callable[[System], Map] = jacobi
) -> Direction:
    subproblem, point, damping, stationarity = system
    form, step = subproblem.form, 1 / subproblem.sigma
    jacobian = form.jacobian(subproblem.slack_argument(point.z), step, point.s_slope)

    def displacement(force: Array) -> Array:
        return point.x_slope * subproblem.metric.solve(force)

    def hessian(dz: Array) -> Array:
        return form.apply(displacement(form.adjoint(dz))) + step * jacobian(dz) + damping * dz

    right_side, offset = -point.residual, jnp.zeros_like(point.x)
    if stationarity is not None:
        offset = displacement(stationarity)
        right_side -= form.apply(offset)
    dz, steps = conjugate_gradient(
        hessian, right_side, preconditioner(system), reduction, _MAX_CG_STEPS
    )
    return Direction(-offset - displacement(form.adjoint(dz)), dz, steps)
