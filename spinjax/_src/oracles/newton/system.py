"""The Newton system of the dual, solved by a factorisation or by conjugate gradients.

    H dx + K'dz = 0                     (on the entries of x that r leaves free)
    D dz - K dx = -residual

D is the compliance Σ⁻¹·prox_g′ plus a small damping. Eliminating dx gives the generalised Hessian
K H⁻¹ K' + D of Ψ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.krylov import Map, conjugate_gradient
from spinjax._src.linalg.saddle import Saddle
from spinjax._src.linalg.vectors import epsilon
from spinjax._src.model import kkt
from spinjax._src.oracles.newton.dual import Dual, DualPoint
from spinjax._src.tracing.trees import count

MAX_CG_STEPS = 500
# A coupled term's Jacobian has eigenvalues in [0, 1]; the preconditioner takes the middle.
_COUPLED_SLOPE = 0.5


class System(NamedTuple):
    dual: Dual
    point: DualPoint
    damping: Array


class Direction(NamedTuple):
    x: Array
    z: Array
    cg_steps: Array


LinearSolver = Callable[[System, Array | float], Direction]
"""Solves a `System`; an inexact solver reduces its residual by the given factor."""


def _compliance(system: System) -> Array:
    """D, on the rows whose slopes are known."""
    cut = len(system.point.s_slope)
    return system.point.s_slope / system.dual.sigma[:cut] + system.damping[:cut]


def by_factor(saddle: Saddle, system: System, reduction: Array | float) -> Direction:
    dual, point, _ = system
    form, ridge = dual.form, dual.metric.ridge
    if form.coupled:  # D is diagonal in the bases of their Jacobians
        found = form.resolved(dual.slack_argument(point.z), 1 / dual.sigma)
        form, point = form.rotated(found.bases), point._replace(s_slope=found.slope)
    if form.direct is not None:  # an entry that r holds is too stiff to move
        ridge += (1 - point.x_slope) * dual.metric.diagonal() / epsilon(ridge) ** 2
    weights = 1 / _compliance(system._replace(point=point))
    factored = kkt.factor(form, saddle, ridge, weights)
    dx, dz = factored.solve(jnp.zeros_like(point.x), weights * form.into(point.residual))
    return Direction(dx, form.out_of(dz), count())


def jacobi(system: System) -> Map:
    """Divides by the diagonal of the generalised Hessian, with diag(H) in the place of H."""
    dual, point = system.dual, system.point
    guessed = (_COUPLED_SLOPE / dual.sigma)[dual.form.separable :]
    diagonal = jnp.concatenate([_compliance(system), guessed])
    diagonal += dual.form.squared().apply(point.x_slope / dual.metric.diagonal())
    return lambda u: u / diagonal


def by_cg(
    system: System,
    reduction: Array | float,
    preconditioner: Callable[[System], Map] = jacobi,
    lock_step: bool = False,
) -> Direction:
    dual, point, damping = system
    form, step = dual.form, 1 / dual.sigma
    jacobian = form.jacobian(dual.slack_argument(point.z), step, point.s_slope)

    def displacement(force: Array) -> Array:
        return point.x_slope * dual.metric.solve(force)

    def hessian(dz: Array) -> Array:
        return form.apply(displacement(form.adjoint(dz))) + step * jacobian(dz) + damping * dz

    dz, steps = conjugate_gradient(
        hessian, -point.residual, preconditioner(system), reduction, MAX_CG_STEPS, lock_step
    )
    return Direction(-displacement(form.adjoint(dz)), dz, steps)
