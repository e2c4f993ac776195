"""The KKT check behind `SOLVED`, made on the user's own data."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.vectors import by_precision, epsilon, positive_or, reductions
from spinjax._src.problem.canonical import Blocks, Problem
from spinjax._src.problem.curvature import Curvature
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.scaling import Scaling
from spinjax._src.problem.slack_form import SlackForm

# A residual must pass with this many rounding errors to spare, so that it also passes when
# someone else computes it with the sums in another order.
_ROUNDING_MARGIN = 1.0
# Where a product cancels, this many rounding errors of its terms are allowed too, but no more than
# this share of what is left.
_CANCELLED, _MOST_CANCELLED = 2.0, 0.05
# An iterate is at rest if its last step was shorter than this share of it.
_AT_REST = 0.01
# A row may miss by this many times `rtol` of its own terms: a large entry elsewhere is no excuse.
_OWN_ROW = 10.0


class Accuracy(NamedTuple):
    tol: Array
    rtol: Array
    natural: Array  # on the scaled problem; it keeps tiny data from passing at any x
    x: Array  # the error in x, in natural units, that the Hessian's metric aims for
    optimal: Array  # false if any feasible point will do

    @classmethod
    def of(cls, tol: Array, rtol: Array, exact_steps: bool, optimal: Array) -> "Accuracy":
        """A solve that finds the exact active set is held to more, since that costs it nothing."""
        loosest = jnp.minimum(jnp.maximum(tol, rtol), 0.1)
        share = jnp.maximum(jnp.sqrt(loosest), 1e-2) if exact_steps else 1
        natural = jnp.maximum(jnp.maximum(tol * share, rtol), by_precision(tol, 1e-10, 2e-5))
        return cls(tol, rtol, natural, loosest * jnp.sqrt(loosest), optimal)


class Magnitudes(NamedTuple):
    """The absolute values of the entries of the Hessian, or of its diagonal, and of C."""

    hessian: Operator
    C: Operator


class Geometry(NamedTuple):
    """Fixed for a quadratic; for any other objective, measured again at restarts."""

    curvature: Curvature
    linear: Array  # the linear term of the quadratic model
    scaling: Scaling
    magnitudes: Magnitudes

    @property
    def amplification(self) -> Array:
        """The error in x for each unit of a residual, in natural units; infinite if unknown."""
        flexibility = self.curvature.flexibility / self.scaling.x * jnp.sqrt(self.scaling.cost)
        return reductions([flexibility**2])[0]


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
    backward_error: Array  # the largest residual of any equation, relative to its own terms

    @property
    def solved(self) -> Array:
        return self.kkt_ratio <= 1

    @property
    def merit(self) -> Array:
        """Ranks candidates: the smaller, the better."""
        return jnp.where(self.solved, jnp.minimum(self.backward_error, 1), self.kkt_ratio)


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
    step: Array,
    geometry: Geometry,
    accuracy: Accuracy,
) -> Report:
    """Measures a candidate, at which ∇f is `gradient`, and which `step` led to."""
    (x, multipliers, anchor), (curvature, linear, scaling, magnitudes) = candidate, geometry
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
    form, slack = SlackForm.of(problem), jnp.concatenate([image, boxed])
    violation = jnp.concatenate([form.pieces.hard.violation(slack), drift])

    # The natural residual Kx - prox(Kx + z) covers feasibility and complementarity at once.
    unit = jnp.concatenate(scaling.slack[:2])
    reach = unit * (unit / scaling.cost)
    moved, _ = form.pieces.prox(slack + reach * jnp.concatenate([z, multipliers.box]), reach)
    misfit, unit = jnp.concatenate([slack - moved, drift]), jnp.concatenate(scaling.slack)
    # Without a quadratic there is no dual objective, and complementarity takes the gap's place.
    work = [x * (gradient - linear), x * (linear + penalty)]
    if not isinstance(problem.objective, Quadratic):
        work = [-x * pull, -x * (z_box + subgradient)]
    terms = jnp.concatenate([*work, *_gap_terms(problem, x, image, z, z_box)])

    # The sizes of the products before they cancel.
    row_terms = form.apply(jnp.abs(x), magnitudes.C)
    force_terms = magnitudes.hessian.apply(jnp.abs(x)) + magnitudes.C.adjoint(jnp.abs(z))
    force_unit = scaling.cost / scaling.x
    own_unit = jnp.minimum(positive_or(curvature.diagonal * scaling.x, jnp.inf), force_unit)

    tol, rtol, natural, rounding = *accuracy[:3], _CANCELLED * epsilon(x)
    sums = {
        "gap": terms,
        "gap_size": jnp.abs(terms) / 2,
        "gap_terms": jnp.abs(x) * force_terms,
        "bend": work[0],
        "slope": work[1],
    }
    peaks = {
        "primal": violation,
        "primal_size": jnp.concatenate([slack, anchor]),
        "primal_terms": row_terms,
        "dual": stationarity,
        "dual_size": forces,
        "dual_terms": force_terms,
        "natural": stationarity / force_unit,
        "natural_size": forces / force_unit,
        "natural_terms": force_terms / force_unit,
        "misfit": misfit / unit,
        "extent": x / scaling.x,
        "step": step / scaling.x,
        "row": violation / (jnp.maximum(tol, rtol) + _OWN_ROW * rtol * row_terms),
        "row_error": misfit / (unit + row_terms),
        "force_error": stationarity / (own_unit + forces + force_terms),
    }
    found = dict(zip([*sums, *peaks], reductions([*sums.values()], [*peaks.values()]), strict=True))

    # Far along a ray, everything cancels. But there the iterate moves on, or the gap or its
    # rounding is as large as the objective.
    doubt = jnp.maximum(jnp.abs(found["gap"]) / _MOST_CANCELLED, rounding * found["gap_terms"])
    may_cancel = doubt <= jnp.abs(found["bend"]) + jnp.abs(found["slope"])
    may_cancel &= found["step"] <= _AT_REST * found["extent"]

    def ratio(name: str, tol: Array, rtol: Array) -> Array:
        size, residual = found[f"{name}_size"], jnp.abs(found[name])
        cancelled = jnp.minimum(rtol, rounding) * found[f"{name}_terms"]
        allowed = tol + (rtol - _ROUNDING_MARGIN * epsilon(x)) * size
        allowed += jnp.where(may_cancel, jnp.minimum(cancelled, _MOST_CANCELLED * size), 0)
        return jnp.where(residual == 0, 0, residual / jnp.maximum(allowed, 0))

    def worst(*ratios: Array) -> Array:
        return functools.reduce(jnp.maximum, (jnp.where(r >= 0, r, jnp.inf) for r in ratios))

    feasible = worst(found["misfit"] / (1 + found["extent"]) / natural)
    optimal = worst(ratio("natural", natural, natural))
    if not smoothed:
        feasible = worst(feasible, found["row"], ratio("primal", tol, rtol))
        optimal = worst(optimal, ratio("dual", tol, rtol), ratio("gap", tol, rtol))
    kkt_ratio = jnp.where(accuracy.optimal, jnp.maximum(feasible, optimal), feasible)
    error = jnp.where(accuracy.optimal, jnp.maximum(found["row_error"], found["force_error"]), 0)
    return Report(found["primal"], found["dual"], kkt_ratio, error)
