"""The KKT check behind `SOLVED`, made on the user's own data."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import by_precision, epsilon, largest, reductions
from spinjax._src.problem.canonical import Blocks, Problem
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.scaling import Scaling
from spinjax._src.problem.slack_form import SlackForm

# A residual must pass with this many rounding errors to spare, so that it also passes when
# someone else computes it with the sums in another order.
_ROUNDING_MARGIN = 1.0


class Accuracy(NamedTuple):
    tol: Array
    rtol: Array
    natural: Array  # on the scaled problem; it keeps tiny data from passing at any x

    @classmethod
    def of(cls, tol: Array, rtol: Array, exact_steps: bool) -> "Accuracy":
        """A solve that finds the exact active set is held to more, since that costs it nothing."""
        natural = jnp.maximum(tol * (1e-2 if exact_steps else 1), rtol)
        return cls(tol, rtol, jnp.maximum(natural, by_precision(tol, 1e-10, 2e-5)))


class Candidate(NamedTuple):
    """A point with multipliers. `multipliers.penalty` is a subgradient at `anchor`."""

    x: Array
    multipliers: Blocks
    anchor: Array


class Report(NamedTuple):
    """Residuals in the user's units, and the largest ratio of any residual to its tolerance."""

    primal: Array
    dual: Array
    kkt_ratio: Array

    @property
    def solved(self) -> Array:
        return self.kkt_ratio <= 1


def admitted_rows(problem: Problem, z: Array) -> Array:
    """The nearest multipliers of the rows that have a valid sign and size."""
    soft = problem.rows.soft
    if soft is None:
        return problem.rows.hard.admit(z)
    return soft.interval.admit(jnp.clip(z, -soft.weight, soft.weight))


def _gap_terms(problem: Problem, x: Array, image: Array, z: Array, z_box: Array) -> list[Array]:
    """The terms g(Kx) + g*(z) that the rows and the box add to the duality gap."""
    soft, box = problem.rows.soft, problem.box
    if soft is None:
        terms = [problem.rows.hard.support(z)]
    else:
        interval = soft.interval.ordered()
        terms = [interval.support(z) + soft.weight * interval.violation(image)]
    if box is not None:
        terms.append(box.hard.support(z_box) + (0 if box.soft is None else box.soft.value(x)))
    return terms


def check(
    problem: Problem,
    candidate: Candidate,
    gradient: Array,
    linear: Array,
    scaling: Scaling,
    accuracy: Accuracy,
) -> Report:
    """Measures a candidate. `gradient` is ∇f(x), and `linear` is q or f's local equivalent."""
    x, multipliers, anchor = candidate
    smoothed = problem.rows.smoothing is not None
    image = problem.C.apply(x)
    z = admitted_rows(problem, multipliers.rows)
    subgradient, z_box = problem.split_box(x, multipliers.box)
    if smoothed and problem.box is not None:
        subgradient, z_box = jnp.zeros_like(x), multipliers.box
    penalty = multipliers.penalty if anchor.size else jnp.zeros_like(x)

    pull = problem.C.adjoint(z)
    stationarity = gradient + pull + z_box + subgradient + penalty
    forces = functools.reduce(
        jnp.maximum, map(jnp.abs, (gradient - linear, linear, pull, z_box, penalty))
    )
    boxed, drift = x[: len(multipliers.box)], x[: len(anchor)] - anchor
    violations = [problem.rows.hard.violation(image), drift]
    if problem.box is not None:
        violations.append(problem.box.hard.violation(x))

    # The natural residual Kx - prox(Kx + z) covers feasibility and complementarity at once.
    form = SlackForm.of(problem)
    slack, unit = jnp.concatenate([image, boxed]), jnp.concatenate(scaling.slack[:2])
    step = unit**2 / scaling.cost
    moved, _ = form.pieces.prox(slack + step * jnp.concatenate([z, multipliers.box]), step)
    # Without a quadratic there is no dual objective, and complementarity takes the gap's place.
    quadratic = isinstance(problem.objective, Quadratic)
    work = [x * (gradient - linear), x * (linear + penalty)]
    if not quadratic:
        work = [-x * pull, -x * (z_box + subgradient)]
    terms = jnp.concatenate([*work, *_gap_terms(problem, x, image, z, z_box)])

    gap, gap_size, *peaks = reductions(
        sums=[terms, jnp.abs(terms)],
        peaks=[
            *(jnp.concatenate(violations), stationarity),
            *(jnp.concatenate([slack, anchor]), forces),
            *(
                jnp.concatenate([(slack - moved) / unit, drift / scaling.slack.penalty]),
                x / scaling.x,
            ),
            *(stationarity * scaling.x / scaling.cost, forces * scaling.x / scaling.cost),
        ],
    )
    residuals, sizes = jnp.stack([*peaks[:2], jnp.abs(gap)]), jnp.stack([*peaks[2:4], gap_size / 2])
    error = jnp.maximum(peaks[4] / (1 + peaks[5]), peaks[6] / (1 + peaks[7]))
    allowed = accuracy.tol + (accuracy.rtol - _ROUNDING_MARGIN * epsilon(x)) * sizes
    ratios = jnp.where(residuals == 0, 0, residuals / jnp.where(allowed > 0, allowed, 0))
    natural = (error / accuracy.natural)[None]
    return Report(residuals[0], residuals[1], largest(natural, ratios[: 0 if smoothed else 3]))
