"""The Newton system of the dual, solved by a factorisation or by conjugate gradients.

    H dx + K'dz = -stationarity         (on the entries of x that r leaves free)
    D dz - K dx = -residual

D is the compliance Σ⁻¹·prox_g′ plus a small damping. Eliminating dx gives the generalised Hessian
K H⁻¹ K' + D of Ψ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.krylov import Map, conjugate_gradient
from spinjax._src.linalg.saddle import Saddle
from spinjax._src.linalg.vectors import epsilon
from spinjax._src.oracles.subproblem import DualPoint, Subproblem
from spinjax._src.tracing.trees import count

Pair = tuple[Array, Array]

_MAX_CG_STEPS = 500
# A coupled term's Jacobian has eigenvalues in [0, 1]; the preconditioner takes the middle.
_COUPLED_SLOPE = 0.5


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


def factored(system: System, saddle: Saddle, ridge: Array) -> Callable[[Array, Array], Pair]:
    """(top, residual) ↦ (dx, dz), for the system with `ridge` in the place of the metric's."""
    subproblem, point, damping, _ = system
    form, cut = subproblem.form, subproblem.form.separable
    weights, step = 1 / _compliance(system), 1 / subproblem.sigma
    jacobians = form.coupled_jacobians(subproblem.slack_argument(point.z), step)
    blocks = [
        cholesky.inverse(cholesky.add_diagonal(J * steps[None], own))
        for J, (*_, steps, own) in zip(jacobians, form.each_coupled(step, damping), strict=True)
    ]
    if form.direct is not None:  # an entry that r holds is too stiff to move
        ridge += (1 - point.x_slope) * subproblem.metric.diagonal() / epsilon(ridge) ** 2
    factor = form.factor(saddle, ridge, weights, coupled=blocks)

    def solve(top: Array, residual: Array) -> Pair:
        rest = form.coupled_products(blocks, residual)
        return factor.solve(top, jnp.concatenate([weights * residual[:cut], *rest]))

    return solve


def by_factor(saddle: Saddle, system: System, reduction: Array | float) -> Direction:
    solve, point = factored(system, saddle, system.subproblem.metric.ridge), system.point
    return Direction(*solve(jnp.zeros_like(point.x), point.residual), count())


def jacobi(system: System) -> Map:
    """Divides by the diagonal of the generalised Hessian, with diag(H) in the place of H."""
    subproblem, point = system.subproblem, system.point
    guessed = (_COUPLED_SLOPE / subproblem.sigma)[subproblem.form.separable :]
    diagonal = jnp.concatenate([_compliance(system), guessed])
    diagonal += subproblem.form.squared().apply(point.x_slope / subproblem.metric.diagonal())
    return lambda u: u / diagonal


def by_cg(
    system: System,
    reduction: Array | float,
    preconditioner: Callable[[System], Map] = jacobi,
    lock_step: bool = False,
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
        hessian, right_side, preconditioner(system), reduction, _MAX_CG_STEPS, lock_step
    )
    return Direction(-offset - displacement(form.adjoint(dz)), dz, steps)
