"""The KKT check behind `SOLVED`: what each residual may be."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.linalg.vectors import by_precision, epsilon, positive_or, reductions
from spinjax._src.problem.canonical import ROWS, Problem
from spinjax._src.problem.geometry import Geometry
from spinjax._src.problem.residuals import Residuals, Trial, residuals
from spinjax._src.problem.scaling import Scaling
from spinjax._src.problem.slack_form import SlackForm
from spinjax._src.tracing.kernels import together

# A residual must pass with this many rounding errors to spare, so that it also passes when
# someone else computes it with the sums in another order.
_ROUNDING_MARGIN = 1.0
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
# The share of an L1 or elastic weight that may be left unbalanced where the Hessian is flat.
UNBALANCED_WEIGHT = 1e-4


class Accuracy(NamedTuple):
    tol: Array
    rtol: Array
    natural: Array  # on the scaled problem; it keeps tiny data from passing at any x
    x: Array  # the error in x, in natural units, that the Hessian's metric aims for
    optimal: Array  # false if any feasible point will do

    def backward_goal(self, amplification: Array | float, curved: bool) -> Array:
        """The backward error at which x is within its goal, or as exact as rounding allows."""
        if curved:
            amplification = jnp.minimum(amplification, _CURVED_AMPLIFICATION)
        rounding = (_CURVED_ROUNDING if curved else _EXACT_ROUNDING) * epsilon(self.x)
        return jnp.maximum(self.x / jnp.maximum(amplification, 1), rounding)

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
    imbalance: Array  # the part of `kkt_ratio` that the worst variable's stationarity makes
    drift: Array  # the part that `_by_weight` makes, if that alone is beyond its tolerance; else 0
    scaled_dual: Array  # the dual residual in natural units
    motion: Array  # the last step, as a share of x
    inflation: Array  # the terms of the gap over the objective's size
    value: Array
    doubt: Array  # the error that the value may have; infinite at an infeasible point

    @property
    def solved(self) -> Array:
        return self.kkt_ratio <= 1

    @property
    def merit(self) -> Array:
        """Ranks candidates: the smaller, the better."""
        return jnp.where(self.solved, jnp.minimum(self.backward_error, 1), self.kkt_ratio)


def row_allowance(tol: Array, rtol: Array, terms: Array) -> Array:
    """By how much a row whose terms have this size may be violated."""
    return jnp.maximum(tol, rtol) + _OWN_TERMS * rtol * terms


def _over(residual: Array, allowed: Array) -> Array:
    return jnp.where(residual == 0, 0, jnp.abs(residual) / jnp.maximum(allowed, 0))


def _worst(*ratios: Array) -> Array:
    return functools.reduce(jnp.maximum, (jnp.where(r >= 0, r, jnp.inf) for r in ratios))


def _by_variable(
    found: Residuals, geometry: Geometry, accuracy: Accuracy, total: dict[str, Array]
) -> list[Array]:
    """Stationarity over its tolerance, and over its terms.

    The multipliers of rows count for their rounding only, and not if that drowns the variable's
    own cost: they can be far larger than they need be.
    """
    (curvature, linear, scaling, _), (tol, rtol, natural, *_) = geometry, accuracy
    least, rounding = scaling.least / scaling.x, _CANCELLED * epsilon(linear)
    own = jnp.where(linear == 0, found.cost_terms + found.product_terms + least, found.cost_terms)
    noise = rounding * found.product_terms
    # The free variables set the scale, down to the rounding of the data's usual forces. Terms that
    # cancel, as they do far along a ray, count for no more than the largest net force.
    working = jnp.maximum(total["working"], epsilon(linear) ** 0.5 * scaling.cost)
    size = jnp.maximum(working / scaling.x, least) + own
    size = jnp.minimum(size, (scaling.cost + total["largest_term"]) / scaling.x)
    in_natural_units = natural * size + noise
    in_the_users = tol + _OWN_TERMS * rtol * own + jnp.minimum(noise, _MOST_CANCELLED * own)
    floor = positive_or(curvature.diagonal * scaling.x * jnp.minimum(total["extent"], 1), least)
    floor = jnp.minimum(floor, scaling.cost / scaling.x)
    return [
        _over(found.stationarity, jnp.minimum(in_natural_units, in_the_users)),
        _over(found.stationarity, floor + found.largest_term + found.product_terms),
    ]


def _by_weight(problem: Problem, found: Residuals, trial: Trial, geometry: Geometry) -> Array:
    """The force that moves x along the Hessian's null space, over what each weight allows.

    There only the weights decide x, however small they are beside the terms of P x + q. The
    stationarity residual cannot show that force, since it also holds P times the rounding of x. The
    ridge's force can: it is all that an exact step leaves unbalanced.
    """
    assert trial.proximal_term is not None
    weights = jnp.zeros_like(found.stationarity)
    if problem.box is not None and problem.box.soft is not None:
        weights += problem.box.soft.weight
    if problem.rows.soft is not None:
        weights += geometry.magnitudes.C.adjoint(problem.rows.soft.weight)
    force = jnp.where(jnp.isnan(trial.proximal_term), found.stationarity, trial.proximal_term)
    return jnp.where(weights > 0, _over(force, UNBALANCED_WEIGHT * weights), 0)


def _totals(
    problem: Problem, found: Residuals, trial: Trial, geometry: Geometry, accuracy: Accuracy
) -> dict[str, Array]:
    """Every sum and largest entry that the check needs, in one pass."""
    (x, multipliers, _), scaling, (tol, rtol, *_) = trial.candidate, geometry.scaling, accuracy
    unit, spread = jnp.concatenate(scaling.slack), jnp.abs(x) * found.product_terms

    def counted(slack: Array) -> Array:
        """Without the rows of a box that only pads."""
        if problem.unpadded is None:
            return slack
        is_row = np.arange(len(slack)) < len(multipliers[ROWS])
        return jnp.where(is_row | (problem.unpadded.boxed > 0), slack, 0)

    sums = {
        "gap": found.gap,
        "support": found.support,
        "support_terms": jnp.abs(found.support),
        "xPx": found.objective[0],
        "qx": found.objective[1],
        "objective_terms": jnp.abs(found.objective[0]) + jnp.abs(found.objective[1]),
        "squared_terms": jnp.square(spread / scaling.cost),
        "free_terms": jnp.where(found.free, spread, 0),
        "price": found.price,
        "shifted": problem.of_rows_and_cones(multipliers) * trial.shift,
    }
    peaks = {
        "primal": found.violation,
        "primal_size": counted(found.slack),
        "primal_terms": counted(found.row_terms),
        "dual": found.stationarity,
        "dual_size": found.largest_term,
        "dual_terms": found.product_terms,
        "scaled_dual": found.stationarity * scaling.x / scaling.cost,
        "largest_term": found.largest_term * scaling.x,
        "working": jnp.where(found.free, found.cost_terms * scaling.x, 0),
        "extent": x / scaling.x,
        "step": trial.step / scaling.x,
        "misfit": found.misfit / unit,
        "row": found.violation / row_allowance(tol, rtol, found.row_terms),
        "row_error": found.misfit / (unit + found.row_terms),
    }
    return dict(zip([*sums, *peaks], reductions([*sums.values()], [*peaks.values()]), strict=True))


def check(
    problem: Problem, trial: Trial, geometry: Geometry, accuracy: Accuracy
) -> tuple[Report, Scaling]:
    """Measures a candidate against each tolerance of the manual's page on precision.

    Also gives the natural units that it was measured in.
    """
    found = residuals(problem, trial, geometry)
    # Far along a ray the candidate's units grow without limit, and those of the data do not.
    usual = problem.extent.variables * jnp.minimum(geometry.scaling.cost, found.scaling.cost)
    geometry, cost = geometry._replace(scaling=found.scaling), found.scaling.cost
    tol, rtol, natural, *_ = accuracy
    rounding, spare = _CANCELLED * epsilon(cost), _ROUNDING_MARGIN * epsilon(cost)
    total = _totals(problem, found, trial, geometry, accuracy)
    by_variable = _by_variable(found, geometry, accuracy, total)
    by_weight = [] if trial.proximal_term is None else [_by_weight(problem, found, trial, geometry)]
    imbalance, dual_error, *drifts = reductions(peaks=[*by_variable, *by_weight])

    # The gap is relative to the objective, whose terms count only as far as the data explains them.
    # An absolute test makes no allowance for a shift. Rounding errors add as squares.
    gap = total["gap"] + total["support"] + jnp.where(rtol > 0, total["shifted"], 0)
    net = jnp.abs(total["xPx"]) + jnp.abs(total["qx"])
    gap_size = jnp.maximum(net, jnp.abs(total["support"]))
    gap_size += jnp.minimum(total["objective_terms"], usual) / 2
    summands = (total["objective_terms"] + total["support_terms"]) / 2
    gap_terms = cost * jnp.sqrt(total["squared_terms"]) + summands

    # Far along a ray, everything cancels. But there the iterate moves on, or the gap is as large as
    # the objective, or rounding is: then the precision cannot resolve the problem.
    motion = _over(total["step"], total["extent"])
    may_cancel = (motion <= _AT_REST) & (jnp.abs(gap) <= _MOST_CANCELLED * gap_size)
    resolved = rounding * total["free_terms"] / (tol + _MOST_CANCELLED * (net + usual))

    def allowed(size: Array, terms: Array, share: float) -> Array:
        cancelled = jnp.minimum(jnp.minimum(rtol, rounding) * terms, share * size)
        return tol + rtol * size + jnp.where(may_cancel, cancelled, 0)

    def ratio(name: str) -> Array:
        size, terms = total[f"{name}_size"], total[f"{name}_terms"]
        # The auxiliary variables of cones have no cost, and a function may cancel inside.
        if problem.cones or trial.constants is not None:
            size = jnp.maximum(size, terms)
        return _over(total[name], allowed(size, terms, _MOST_CANCELLED) - spare * size)

    most_gap = allowed(gap_size, gap_terms, by_precision(gap, *_MOST_OF_THE_GAP))
    value = total["xPx"] / 2 + total["qx"] if trial.value is None else trial.value
    # A search for any feasible point has no objective to show that x has run far along a ray.
    extent = total["extent"]
    extent = jnp.where(accuracy.optimal, extent, jnp.minimum(extent, epsilon(cost) ** -0.25))
    feasible, optimal = _worst(total["misfit"] / (1 + extent) / natural), _worst(imbalance)
    doubt = jnp.full_like(value, jnp.inf)
    if not problem.has_barrier:
        within = _worst(total["row"], ratio("primal"))
        feasible = _worst(feasible, within)
        # Where the summands are too large for an absolute test, a gap of zero is only luck.
        shown = jnp.where(rtol > 0, 0, spare * summands / tol)
        closed = _worst(_over(gap, most_gap - spare * summands), shown)
        optimal = _worst(optimal, ratio("dual"), closed, resolved)
        # Only a quadratic's value is made of the model's terms. Near an edge those are huge.
        error = most_gap + rounding * gap_terms if trial.value is None else tol + rtol * abs(value)
        doubt = jnp.where(within <= 1, error + total["price"], doubt)
    rest, drift = jnp.maximum(feasible, optimal), _worst(jnp.zeros_like(cost), *drifts)
    report = Report(
        primal=total["primal"],
        dual=total["dual"],
        kkt_ratio=jnp.where(accuracy.optimal, jnp.maximum(rest, drift), feasible),
        backward_error=jnp.where(accuracy.optimal, jnp.maximum(total["row_error"], dual_error), 0),
        imbalance=imbalance,
        drift=jnp.where(rest <= 1, drift, 0) if drifts else drift,
        scaled_dual=total["scaled_dual"],
        motion=motion,
        inflation=summands / (tol + gap_size),
        value=value + SlackForm.of(problem).value(found.slack),
        doubt=doubt,
    )
    return together(report), found.scaling
