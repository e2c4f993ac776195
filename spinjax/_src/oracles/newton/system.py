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

from spinjax._src.linalg.bases import Basis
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
    """D, on the rows whose slopes are known."""
    cut = len(system.point.s_slope)
    return system.point.s_slope / system.subproblem.sigma[:cut] + system.damping[:cut]


def factored(system: System, saddle: Saddle, ridge: Array) -> Callable[[Array, Array], Pair]:
    """(top, residual) ↦ (dx, dz), for a `rotated` system with `ridge` in the metric's place."""
    subproblem, point, *_ = system
    form, weights = subproblem.form, 1 / _compliance(system)
    if form.direct is not None:  # an entry that r holds is too stiff to move
        ridge += (1 - point.x_slope) * subproblem.metric.diagonal() / epsilon(ridge) ** 2
    factor = form.factor(saddle, ridge, weights)
    return lambda top, residual: factor.solve(top, weights * residual)


def rotated(system: System, bases: tuple[Basis, ...]) -> System:
    """In the bases in which D is diagonal. Its point must have the slopes of all rows."""
    form = system.subproblem.form.rotated(bases)
    point = system.point._replace(residual=form.into(system.point.residual))
    return system._replace(subproblem=system.subproblem._replace(form=form), point=point)


def by_factor(saddle: Saddle, system: System, reduction: Array | float) -> Direction:
    subproblem, point, *_ = system
    if subproblem.form.coupled:
        found = subproblem.form.resolved(subproblem.slack_argument(point.z), 1 / subproblem.sigma)
        system = rotated(system._replace(point=point._replace(s_slope=found.slope)), found.bases)
    solve = factored(system, saddle, subproblem.metric.ridge)
    dx, dz = solve(jnp.zeros_like(point.x), system.point.residual)
    return Direction(dx, system.subproblem.form.out_of(dz), count())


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
