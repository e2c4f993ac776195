"""The phase NEWTON: semismooth Newton with full steps, from a good start. All is in natural units.

It solves ∇(smooth part) + K'z = 0 and Kx = prox_g(Kx + z/k), with a stiffness k for each cone.

With the metric close to the Hessian, x(z) is too sensitive to z to be computed from it, and a line
search on the dual frees only one wrongly active row for each step. So x is carried beside z, and
every step is taken in full. What x then lacks of x(z) is the error Δ of Algorithm 1. Full steps end
in two or three iterations near a solution, but can cycle far from one: the path then goes on.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.apg.schedules import Tolerances
from spinjax._src.linalg.vectors import by_precision, epsilon, reductions
from spinjax._src.model.slack_form import Resolved, SlackForm
from spinjax._src.oracles import criterion
from spinjax._src.oracles.newton.model import Model, Request
from spinjax._src.tracing.trees import select

# Of the factor, for float64 and float32. Their product must not fall below rounding.
PRIMAL_REGULARISATION = 1e-7, 1e-3
DUAL_REGULARISATION = 1e-7, 1e-4
# Of the residuals, relative to x and z. No step can take it out.
_ROUNDING = 1e-15, 1e-6
# Of a step. On a cone no step is exact, so there the next one does the refining.
_REFINEMENTS, _CURVED_REFINEMENTS = 2, 1
# With cones: after this many steps, each must lower the error.
_TRIAL_STEPS = 4
# A step that leaves less than this share of the error shows quadratic convergence.
_CONVERGING = 0.1


class Iterate(NamedTuple):
    """A point with z ∈ ∂g(s)."""

    x: Array
    s: Array
    z: Array
    is_free: Array  # whether no bound or kink holds each separable row
    met: Array  # whether the criterion holds
    error: Array  # the larger of Δ and the residual, beyond their rounding
    least_error: Array  # of the earlier steps

    @classmethod
    def blank(cls, form: SlackForm, x: Array, z: Array) -> "Iterate":
        unknown, is_free = jnp.full_like(x[0], jnp.inf), jnp.ones(form.separable, bool)
        return cls(x, z, z, is_free, jnp.array(False), unknown, unknown)


def stiffness(form: SlackForm, image: Array, z: Array) -> Array:
    """The k at which neither s nor z drowns the other in a cone's projection."""
    (first, *images), (_, *multipliers) = form.by_term(image), form.by_term(z)
    ratios = (
        (1 + term.evened(z)) / (1 + term.evened(v + term.offset.ravel()))
        for term, v, z in zip(form.cones, images, multipliers, strict=True)
    )
    return jnp.concatenate([jnp.ones_like(first), *ratios])


def subgradient(form: SlackForm, found: Resolved, k: Array, z: Array) -> Array:
    """On a linear row that stays active, z is already valid and is free of the rounding in Kx."""
    stays = (found.slope == 0) & (z * jnp.sign(found.excess) > 0)
    if form.coupled:
        stays &= np.arange(len(z)) < form.separable
    return jnp.where(stays, z, k * found.excess)


def request(model: Model, residuals: tuple[Array, Array], expects_large_z: Array) -> Request:
    """The step that removes the primal and the dual residual."""
    primal, dual = residuals
    steps = _CURVED_REFINEMENTS if model.form.cones else _REFINEMENTS
    z_unit = jnp.where(expects_large_z, epsilon(dual) ** -0.5, jnp.ones_like(dual[0]))
    every = jnp.ones(len(dual) + len(primal), bool)
    return Request((-dual, primal), False, model.ridge, steps, every, z_unit)


def measured(
    trial: Iterate, last: Iterate, residuals: tuple[Array, Array], limits: Tolerances, steps: Array
) -> Iterate:
    """With the errors that its primal and dual residuals show. At least one step must be taken."""
    primal, dual, z_size, x_size = reductions(peaks=[*residuals, trial.z, trial.x])
    rounding = by_precision(primal, *_ROUNDING)
    dual, primal = dual - rounding * (z_size + x_size), primal - rounding * x_size
    return trial._replace(
        met=criterion.holds(limits, dual, primal, z_size) & (steps > 0),
        error=jnp.maximum(dual, primal),
        least_error=jnp.minimum(last.least_error, last.error),
    )


def accepted(
    trial: Iterate, last: Iterate, steps: Array, goal: Array | None
) -> tuple[Iterate, Array]:
    """The iterate to keep, and whether another step is worth taking.

    Linear rows are exact once the criterion holds. On a cone no step is exact, so they go on to the
    error `goal` while they converge fast.
    """
    if goal is None:
        return trial, ~trial.met & (trial.error < jnp.inf)
    is_worse = last.met & ~(trial.error < last.error)
    is_converging = (trial.error > goal) & (trial.error < _CONVERGING * trial.least_error)
    diverges = (steps >= _TRIAL_STEPS) & (trial.error > trial.least_error)
    proceeds = jnp.where(trial.met, is_converging, ~diverges) & (trial.error < jnp.inf)
    return select(is_worse, last, trial), proceeds & ~is_worse
