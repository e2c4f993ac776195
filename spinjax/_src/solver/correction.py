"""Newton corrections on the whole KKT system, for an oracle whose steps are not exact.

Such an oracle converges linearly, and its small residuals say little of x if the problem is ill
conditioned. A Newton correction is the error in x, whatever the conditioning (Deuflhard, *Newton
Methods for Nonlinear Problems*). It solves the system of the derivatives, for the residuals.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import epsilon, largest, reductions
from spinjax._src.model import sensitivity
from spinjax._src.model.canonical import Problem
from spinjax._src.model.residuals import Candidate
from spinjax._src.model.sensitivity import Point
from spinjax._src.oracles.newton.dual import snapped
from spinjax._src.solver.setting import Setting
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count, select

# Full steps may pass through a few wrong active sets.
_MOST_STEPS = 6
# A residual of this many rounding errors hides no more of the error in x than the data's own do.
_ROUNDING_ERRORS = 30


class _Search(NamedTuple):
    point: tuple[Array, Array]  # x and z
    residuals: tuple[Array, Array]
    error: Array
    best: tuple[Array, Array]
    least_error: Array
    is_done: Array
    steps: Array


def corrected(problem: Problem, setting: Setting, found: Candidate) -> Candidate:
    """The point of least residual among those that full Newton steps reach from `found`."""
    start, of_cones = Point.of(problem, found.x, found.multipliers, setting.geometry.scaling)
    scaling, plan, z, unit = (
        start.scaling,
        setting.plan,
        start.z,
        jnp.concatenate(start.scaling.slack),
    )
    extent = largest(found.x / scaling.x)
    goal = jnp.maximum(setting.accuracy.x, epsilon(z) * extent)
    noise = (1 if plan.hessian_metric else _ROUNDING_ERRORS) * epsilon(z)

    def measured(x: Array, z: Array) -> tuple[tuple[Array, Array], Array]:
        top, bottom = start._replace(x=x, z=z).conditions(None)
        return (top, bottom), largest(top * scaling.x / scaling.cost, bottom / unit)

    def step(last: _Search) -> _Search:
        (x, z), (top, bottom) = last.point, last.residuals
        system = sensitivity.linearise(start._replace(x=x, z=z), plan.hessian_metric)
        share = noise / last.error / 4
        dx, dz = sensitivity.solve(system, (-top, -bottom), False, plan.lock_step, share)
        point = x + dx, z + dz
        residuals, error = measured(*point)
        length, size = reductions(peaks=[dx / scaling.x, dz * unit / scaling.cost])
        is_done = (jnp.maximum(length, size) <= goal) | (error <= noise) | ~(error < jnp.inf)
        best, least = select(
            error < last.least_error, (point, error), (last.best, last.least_error)
        )
        return _Search(point, residuals, error, best, least, is_done, last.steps + 1)

    (residuals, error), point = measured(found.x, z), (found.x, z)
    first = _Search(point, residuals, error, point, error, error <= noise, count())
    end = loop(lambda last: ~last.is_done & (last.steps < _MOST_STEPS), step, first)

    best, form = start._replace(x=end.best[0], z=end.best[1]), start.form
    s, slope = best.slack(best.argument)
    multipliers = form.unpack((best.argument - s) / best.step / of_cones)
    x, anchor = snapped(form, best.x, s, slope), (s * of_cones)[form.separable :]
    return select(end.least_error < error, Candidate(x, multipliers, anchor), found)
