"""The KKT check behind `SOLVED`: one function for each inequality of the manual.

Each returns the largest ratio of a residual to what it may be. ε is the precision's rounding error,
and ρ the problem's locality (see `origin`).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.linalg.vectors import by_precision, epsilon, largest, positive_or, reductions
from spinjax._src.model import origin
from spinjax._src.model.canonical import ROWS, Problem
from spinjax._src.model.geometry import Geometry
from spinjax._src.model.residuals import Residuals, Trial, residuals
from spinjax._src.model.scaling import Scaling
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.tracing.kernels import together

# Where a product cancels, this many rounding errors of its terms are allowed too, but no more than
# this share of what is left.
_CANCELLED, _MOST_CANCELLED = 2.0, 0.05
# The gap's share, for float64 and float32. It is the error of the reported objective.
_MOST_OF_THE_GAP = 1e-7, 1e-2
# An iterate is at rest if its last step was shorter than this share of it.
_AT_REST = 0.01
# A row or a variable may miss by this many times `rtol` of its own terms: a large entry elsewhere
# is no excuse.
_OWN_TERMS = 10.0
# A backward error of this many rounding errors is as small as it gets; with a projection, this
# many.
_EXACT_ROUNDING, _CURVED_ROUNDING = 3, 30
# Cones add curvature that the Hessian does not show. Its amplification then counts up to this.
_CURVED_AMPLIFICATION = 100.0
# The share of the cheapest cost without curvature that a residual may be, in float64 and float32.
_OF_THE_CHEAPEST = 1e-3, 5e-2
# The share of an L1 or elastic weight that may be left unbalanced where the Hessian is flat.
UNBALANCED_WEIGHT = 1e-4


class Accuracy(NamedTuple):
    tol: Array
    rtol: Array
    natural: Array  # on the scaled problem; it keeps tiny data from passing at any x
    x: Array  # the error in x, in natural units, that the Hessian's metric aims for
    optimal: Array  # false if any feasible point will do

    def backward_goal(
        self, amplification: Array | float, curved: bool, share: Array | float
    ) -> Array:
        """The backward error at which x is within this share of its goal, or down to rounding."""
        if curved:
            amplification = jnp.minimum(amplification, _CURVED_AMPLIFICATION)
        rounding = (_CURVED_ROUNDING if curved else _EXACT_ROUNDING) * epsilon(self.x)
        return jnp.maximum(share * self.x / jnp.maximum(amplification, 1), rounding)

    @classmethod
    def of(cls, tol: Array, rtol: Array, exact_steps: bool, optimal: Array) -> "Accuracy":
        """A solve that finds the exact active set is held to more, since that costs it nothing."""
        loosest = jnp.minimum(jnp.maximum(tol, rtol), 0.1)
        share = jnp.maximum(jnp.sqrt(loosest), 1e-2) if exact_steps else 1
        natural = jnp.maximum(jnp.maximum(tol * share, rtol), by_precision(tol, 1e-10, 2e-5))
        return cls(tol, rtol, natural, loosest * jnp.sqrt(loosest), optimal)


class Report(NamedTuple):
    """Residuals in the user's units, and the largest ratio of any residual to its tolerance."""

    primal: Array
    dual: Array
    kkt_ratio: Array
    backward_error: Array  # the largest residual of any equation, relative to its own terms
    imbalance: Array  # the part of `kkt_ratio` that `_each_variable` makes
    drift: Array  # the part that `_each_weight` makes, if that alone is beyond 1; else 0
    scaled_dual: Array  # the dual residual in natural units
    motion: Array  # the last step, as a share of x
    inflation: Array  # the terms of the gap over the objective's size
    value: Array
    doubt: Array  # the error that the value may have; infinite at an infeasible point
    locality: Array  # that the candidate shows
    net_gradient: Array  # the share of its terms that ∇f has

    @property
    def solved(self) -> Array:
        return self.kkt_ratio <= 1

    def unverified_if(self, condition: Array) -> "Report":
        """Where `condition` holds, it does not count as solved."""
        return self._replace(kkt_ratio=jnp.where(condition & self.solved, 2, self.kkt_ratio))

    @property
    def merit(self) -> Array:
        """Ranks candidates: the smaller, the better."""
        return jnp.where(self.solved, jnp.minimum(self.backward_error, 1), self.kkt_ratio)


def row_allowance(tol: Array, rtol: Array, terms: Array, locality: Array) -> Array:
    """By how much a row whose terms have this size may be violated."""
    return jnp.maximum(tol, rtol) + origin.relative(_OWN_TERMS * rtol, locality) * terms


def _over(residual: Array, allowed: Array) -> Array:
    return jnp.where(residual == 0, 0, jnp.abs(residual) / jnp.maximum(allowed, 0))


def _worst(*ratios: Array) -> Array:
    return functools.reduce(jnp.maximum, (jnp.where(r >= 0, r, jnp.inf) for r in ratios))


class _Case(NamedTuple):
    """What every test reads."""

    problem: Problem
    trial: Trial
    found: Residuals
    geometry: Geometry  # in the units of the candidate
    accuracy: Accuracy
    extent: Array  # the largest entry of x, in natural units
    is_at_rest: Array

    def allowed(self, size: Array, terms: Array, most: float = _MOST_CANCELLED) -> Array:
        """tol + rtol·size + min(2ε·terms, most·size).

        Far along a ray everything cancels, so the last part needs an iterate that is at rest.
        """
        tol, rtol, *_ = self.accuracy
        cancelled = jnp.minimum(jnp.minimum(rtol, _CANCELLED * epsilon(size)) * terms, most * size)
        return tol + rtol * size + jnp.where(self.is_at_rest, cancelled, 0)

    def largest_entry(self, residual: Array, summands: Array, terms: Array) -> tuple[Array, Array]:
        """It, and its ratio with one rounding error to spare for sums in another order."""
        residual, size, terms = reductions(peaks=[residual, summands, terms])
        # The auxiliary variables of cones have no cost, and a function may cancel inside.
        if self.problem.cones or self.trial.constants is not None:
            size = jnp.maximum(size, terms)
        return residual, _over(residual, self.allowed(size, terms) - epsilon(size) * size)


def _violation(case: _Case) -> tuple[Array, Array]:
    """‖violation‖ ≤ allowed(‖K x‖, ‖|K||x|‖)."""
    found, padding = case.found, case.problem.unpadded
    sizes = [found.slack, found.row_terms]
    if padding is not None:  # its box may be there only to pad
        is_row = np.arange(len(found.slack)) < len(case.trial.candidate.multipliers[ROWS])
        sizes = [jnp.where(is_row | (padding.boxed > 0), size, 0) for size in sizes]
    return case.largest_entry(found.violation, *sizes)


def _stationarity(case: _Case) -> tuple[Array, Array]:
    """‖∇f + K'z‖ ≤ allowed(its largest summand, ‖|P||x| + |K'||z|‖)."""
    found = case.found
    return case.largest_entry(found.stationarity, found.largest_term, found.product_terms)


class _Gap(NamedTuple):
    ratio: Array
    inflation: Array
    value: Array  # of a quadratic f
    error: Array  # that this value may have
    size: Array  # of the objective, or at least its natural size


def _gap(case: _Case, usual: Array, paid: Array) -> _Gap:
    """|gap| ≤ allowed(the objective's size, its terms), where rounding errors add as squares.

    The objective's summands count towards that size only up to the `usual` ones of the data.
    `paid` is the value of its penalties.
    """
    (x, multipliers, _), found, (tol, rtol, *_) = case.trial.candidate, case.found, case.accuracy
    cost, rounding = found.scaling.cost, epsilon(x)
    gap, support, shifted, xPx, qx, of_support, of_objective, squares = reductions(
        [
            found.gap,
            found.support,
            case.problem.of_rows_and_cones(multipliers) * case.trial.shift,
            *found.objective,
            jnp.abs(found.support),
            jnp.abs(found.objective[0]) + jnp.abs(found.objective[1]),
            jnp.square(x * found.product_terms / cost),
        ]
    )
    gap += support + jnp.where(rtol > 0, shifted, 0)  # an absolute test allows for no shift
    net = jnp.maximum(jnp.abs(xPx) + jnp.abs(qx), jnp.abs(paid))
    summands = (of_objective + of_support) / 2
    size = jnp.maximum(net, jnp.abs(support)) + jnp.minimum(of_objective, usual) / 2
    terms = cost * jnp.sqrt(squares) + summands
    most = case.allowed(size, terms, by_precision(x, *_MOST_OF_THE_GAP))
    # Where the summands are too large for an absolute test, a gap of zero is only luck.
    luck = jnp.where(rtol > 0, 0, rounding * summands / tol)
    return _Gap(
        ratio=_worst(_over(gap, most - rounding * summands), luck),
        inflation=summands / (tol + size),
        value=xPx / 2 + qx,
        error=most + _CANCELLED * rounding * terms,
        size=net + usual,
    )


def _each_row(case: _Case) -> tuple[Array, Array, Array]:
    """violationᵢ ≤ tol + 10ρ·rtol·termsᵢ, and |misfitᵢ| ≤ natural·unitᵢ·(1 + ρ·extent).

    Returns the two ratios, and the rows' backward error.
    """
    found, (tol, rtol, natural, _, optimal) = case.found, case.accuracy
    unit, locality = jnp.concatenate(found.scaling.slack), found.scaling.locality
    in_the_users, misfit, error = reductions(
        peaks=[
            found.violation / row_allowance(tol, rtol, found.row_terms, locality),
            found.misfit / unit,
            found.misfit / (unit + found.row_terms),
        ]
    )
    # A search for any feasible point has no objective to show that x has run far along a ray.
    extent = jnp.where(optimal, case.extent, jnp.minimum(case.extent, epsilon(tol) ** -0.25))
    return in_the_users, misfit / (natural + origin.relative(natural, locality) * extent), error


def _each_variable(case: _Case) -> tuple[Array, Array]:
    """|stationarityⱼ| ≤ min(tol + 10·rtol·ownⱼ, natural·sizeⱼ) + rounding; and the backward error.

    The multipliers of rows count for their rounding only, and not if that drowns the variable's
    own cost: they can be far larger than they need be. Without curvature, the cheapest free
    variable may decide x, so no residual may be more than rounding and a share of its cost.
    """
    found, (curvature, linear, scaling, _) = case.found, case.geometry
    (tol, rtol, natural, *_), rounding = case.accuracy, epsilon(linear)
    of_the_free = jnp.where(found.free, found.cost_terms, 0) * scaling.x
    is_flat = found.free & (curvature.diagonal == 0) & (linear != 0) & (case.trial.value is None)
    working, largest_term, reciprocal = reductions(
        peaks=[of_the_free, found.largest_term * scaling.x, jnp.where(is_flat, 1 / of_the_free, 0)]
    )
    least, noise = scaling.least / scaling.x, _CANCELLED * rounding * found.product_terms
    own = found.cost_terms + jnp.where(
        linear == 0, scaling.locality * found.product_terms + least, 0
    )
    # The free variables set the scale, down to the rounding of the data's usual forces. Terms that
    # cancel, as they do far along a ray, count for no more than the largest net force.
    size = jnp.maximum(jnp.maximum(working, rounding**0.5 * scaling.cost) / scaling.x, least) + own
    size = jnp.minimum(size, (scaling.cost + largest_term) / scaling.x)
    in_the_users = tol + _OWN_TERMS * rtol * own + jnp.minimum(noise, _MOST_CANCELLED * own)
    deciding = by_precision(noise, *_OF_THE_CHEAPEST) / reciprocal / scaling.x
    allowed = jnp.minimum(
        natural * size + noise, deciding + origin.ROUNDING_ERRORS * rounding * size
    )
    floor = positive_or(curvature.diagonal * scaling.x * jnp.minimum(case.extent, 1), least)
    floor = jnp.minimum(floor, scaling.cost / scaling.x)
    ratio, error = reductions(
        peaks=[
            _over(found.stationarity, jnp.minimum(allowed, in_the_users)),
            _over(found.stationarity, floor + found.largest_term + found.product_terms),
        ]
    )
    return ratio, error


def _resolution(case: _Case, size: Array) -> Array:
    """2ε·Σ|xⱼ|·termsⱼ ≤ tol + 5% of the objective's size, over the free variables.

    Far along a ray it fails, since the precision cannot resolve the problem there. Such a point
    looks like a distant origin, so x counts from the local one only if f is not a quadratic, whose
    size grows with a shift as these terms do.
    """
    found, x = case.found, case.trial.candidate.x
    if case.trial.value is not None:
        x = found.scaling.locality * x
    (terms,) = reductions([jnp.where(found.free, jnp.abs(x) * found.product_terms, 0)])
    return _CANCELLED * epsilon(x) * terms / (case.accuracy.tol + _MOST_CANCELLED * size)


def _each_weight(case: _Case) -> Array:
    """|ridge·(x - y)|ⱼ ≤ 1e-4 of the L1 and elastic weights on variable j.

    Along the Hessian's null space only the weights decide x, however small they are beside the
    terms of P x + q. The stationarity residual cannot show that force, since it also holds P times
    the rounding of x. The ridge's force can: it is all that an exact step leaves unbalanced.
    """
    problem, residual, force = case.problem, case.found.stationarity, case.trial.proximal_term
    if force is None:
        return jnp.zeros_like(case.extent)
    weights = jnp.zeros_like(residual)
    if problem.box is not None and problem.box.soft is not None:
        weights += problem.box.soft.weight
    if problem.rows.soft is not None:
        weights += case.geometry.magnitudes.C.adjoint(problem.rows.soft.weight)
    force = jnp.where(jnp.isnan(force), residual, force)
    return largest(jnp.where(weights > 0, _over(force, UNBALANCED_WEIGHT * weights), 0))


def check(
    problem: Problem, trial: Trial, geometry: Geometry, accuracy: Accuracy
) -> tuple[Report, Scaling]:
    """Measures a candidate against each tolerance. Also gives the units that it was measured in."""
    found, (x, multipliers, _) = residuals(problem, trial, geometry), trial.candidate
    scaling, (tol, rtol, *_) = found.scaling, accuracy
    # Far along a ray the candidate's units grow without limit, and those of the data do not.
    usual = problem.extent.variables * jnp.minimum(geometry.scaling.cost, scaling.cost)
    ratios = x / scaling.x, x / geometry.scaling.x, trial.step / scaling.x
    extent, of_the_data, step, scaled_dual = reductions(
        peaks=[*ratios, found.stationarity * scaling.x / scaling.cost]
    )
    motion, geometry = _over(step, scaling.locality * extent), geometry._replace(scaling=scaling)
    case = _Case(problem, trial, found, geometry, accuracy, extent, motion <= _AT_REST)

    (primal, violation), (dual, stationarity) = _violation(case), _stationarity(case)
    paid = SlackForm.of(problem).value(found.slack)
    gap, drift = _gap(case, usual, paid), _each_weight(case)
    (each_row, feasible, row_error), (imbalance, error) = _each_row(case), _each_variable(case)
    value = gap.value if trial.value is None else trial.value
    within = _worst(violation, each_row)
    feasible = _worst(feasible, within)
    optimal = _worst(imbalance, stationarity, gap.ratio, _resolution(case, gap.size))
    # Only a quadratic's value is made of the model's terms. Near an edge those are huge.
    of_the_value = gap.error if trial.value is None else tol + rtol * abs(value)
    doubt = jnp.where(within <= 1, of_the_value + reductions([found.price])[0], jnp.inf)
    terms = geometry.magnitudes.hessian.apply(jnp.abs(x))
    net_gradient = origin.net_share(trial.gradient, terms, scaling.x, 0.0)
    locality = scaling.locality
    if trial.constants is None:  # a local solve measures it at every iterate
        C = geometry.magnitudes.C
        locality = origin.locality(problem, C, x, multipliers, scaling, net_gradient)
    if trial.value is None:  # an iterate that has outrun the data's units is no distant origin
        locality = jnp.where(locality * of_the_data > 1, scaling.locality, locality)
    rest = _worst(feasible, optimal)
    report = Report(
        primal=primal,
        dual=dual,
        kkt_ratio=jnp.where(accuracy.optimal, _worst(rest, drift), _worst(feasible)),
        backward_error=jnp.where(accuracy.optimal, jnp.maximum(row_error, error), 0),
        imbalance=imbalance,
        drift=jnp.where(rest <= 1, drift, 0),
        scaled_dual=scaled_dual,
        motion=motion,
        inflation=gap.inflation,
        value=value + paid,
        doubt=doubt,
        locality=jnp.where(accuracy.optimal, locality, 1),
        net_gradient=positive_or(net_gradient, 1),
    )
    return together(report), scaling
