"""Scaling: the natural size of each variable, each row and the objective.

The metric, the regularisation and the inner tolerances are stated in these *natural units*. The
KKT check is made on the user's own numbers. No entry of the data is squared here, since float32
would overflow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Cones
from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.vectors import (
    epsilon,
    geometric_mean,
    largest,
    logarithms,
    positive_or,
    reductions,
    typical,
)
from spinjax._src.model.canonical import BOX, ROWS, PerBlock, Problem, replaced
from spinjax._src.model.equilibration import Balance
from spinjax._src.prox.piecewise import Interval
from spinjax._src.tracing.kernels import once, together

_ROUNDING_ERRORS = 16
# A unit from the data is kept for as long as an iterate does not contradict it by this factor.
_BAND = 4.0


class Scaling(NamedTuple):
    """Natural sizes of x, of each block of the slack, and of the objective."""

    x: Array
    slack: PerBlock
    cost: Array
    least: Array  # the smallest cost that any variable's linear term has
    locality: Array  # the share of |x| that they were measured on: see `origin`


def _typical_terms(magnitudes: Operator, x: Array) -> Array:
    """About the 2-norm of each row's terms."""
    return magnitudes.apply(x) / jnp.sqrt(jnp.maximum(magnitudes.occupancy(x.dtype)[0], 1))


def _slack_units(problem: Problem, rows: Array, x: Array, sizes: Array | None = None) -> PerBlock:
    """With the `sizes` of an iterate, the entries that a cone bounds count only as they are."""

    def units(F: Operator, term: Cones) -> Array:
        terms = term.by_cone(_typical_terms(F, x))
        if sizes is not None:
            terms = jnp.where(term.is_bounding[None], terms, term.by_cone(_typical_terms(F, sizes)))
        return term.units(once(terms + jnp.abs(term.offset))).ravel()

    cones = [units(F.magnitudes(), term) for F, term in problem.cones]
    penalties = (term.evened(x) for term in problem.coupled_terms[len(cones) :])
    return rows, *[x] * (problem.box is not None), *cones, *penalties


def _least_cost(linear: Array, x: Array, cost: Array) -> Array:
    return 1 / largest(1 / positive_or(jnp.abs(linear) * x, cost))


def _completed(problem: Problem, x: Array, rows: Array, cost: Array, linear: Array) -> Scaling:
    slack, least = _slack_units(problem, rows, x), _least_cost(linear, x, cost)
    return Scaling(x, slack, cost, least, jnp.ones_like(cost))


def natural_scaling(
    problem: Problem, balance: Balance, curvature: Array, linear: Array, visited: Array
) -> Scaling:
    """Units for the objective ½ x'diag(curvature)x + linear'x and the problem's constraints.

    `visited` is a point whose size is known to matter, or zero.
    """
    columns, n = balance.columns, problem.extent.variables
    ends, scales = problem.rows.ends, positive_or(balance.rows, jnp.inf)
    if problem.box is not None:
        ends = Interval(*map(jnp.concatenate, zip(ends, problem.box.hard, strict=True)))
        scales = jnp.concatenate([scales, columns])

    outside = ends.violation(jnp.zeros_like(scales)) / scales
    limits = [jnp.abs(end / scales) for end in ends]
    for _, term in problem.cones:
        assert balance.constant is not None
        sizes = jnp.sign(jnp.max(jnp.abs(term.offset), axis=1)) / balance.constant
        pairs = zip([outside, *limits], [0 * sizes, sizes, 0 * sizes], strict=True)
        outside, *limits = map(jnp.concatenate, pairs)

    # x is at least as large as the constraints force it to be, and no larger than the objective
    # wants it or the bounds let it be.
    limits = [positive_or(limit, 0) for limit in limits]
    pulls = unopposed = jnp.abs(linear) * columns / n
    if problem.box is not None:
        unopposed = jnp.where(jnp.isinf(jnp.where(linear > 0, *problem.box.hard)), pulls, 0)
    pull, free_pull, bends, curved, *peaks = reductions(
        sums=[pulls, unopposed, *logarithms(curvature * columns * columns)],
        peaks=[outside, visited / columns, *limits],
    )
    forced, stiffness = jnp.maximum(*peaks[:2]), geometric_mean(bends, curved, 0.0)
    reached = jnp.maximum(jnp.maximum(*peaks[2:]), positive_or(free_pull / stiffness, 0))
    # A bound that is rounding beside the others is a zero, and says nothing of size.
    noise, stiffness = together((_ROUNDING_ERRORS * epsilon(linear) * reached, stiffness))
    total, number = reductions(logarithms(*(jnp.where(end > noise, end, 0) for end in limits)))
    allowed, wanted = geometric_mean(total, number, jnp.inf), positive_or(pull / stiffness, jnp.inf)
    size = jnp.maximum(forced, positive_or(jnp.minimum(wanted, allowed), 0))
    size = once(positive_or(size, 1))

    x, cost = size * columns, pull * size
    if problem.box is not None:
        widest = jnp.maximum(*map(jnp.abs, problem.box.hard))
        x = jnp.minimum(x, positive_or(widest, jnp.inf))
        cost = reductions([jnp.abs(linear) * x / n])[0]
    cost += stiffness * size * size
    if problem.box is not None and problem.box.soft is not None:
        cost = positive_or(cost, typical(problem.box.soft.weight * x, 1.0))

    cost, rows = positive_or(cost, 1), positive_or(size * balance.rows, 1)
    return _completed(problem, x, rows, cost, linear)


def of_variables(
    problem: Problem, x: Array, C: Operator, curvature: Array, linear: Array
) -> Scaling:
    """The units that go with these of x. C holds magnitudes."""
    cost = reductions([jnp.abs(linear) * x / len(x)])[0] + typical(curvature * x * x, 0.0)
    if problem.box is not None and problem.box.soft is not None:
        cost = positive_or(cost, typical(problem.box.soft.weight * x, 1.0))
    cost, rows = positive_or(cost, 1), positive_or(_typical_terms(C, x), 1)
    return _completed(problem, x, rows, cost, linear)


def grown(problem: Problem, scaling: Scaling, sizes: Array) -> Scaling:
    """The units once the entries of x have come to these sizes."""
    x = _within(scaling.x, sizes, jnp.full_like(sizes, jnp.inf))
    rows = positive_or(_typical_terms(problem.C.magnitudes(), x), scaling.slack[ROWS])
    return scaling._replace(x=x, slack=_slack_units(problem, rows, x, sizes))


class Sizes(NamedTuple):
    """What an iterate shows of the solution's scale."""

    x: Array  # |x|
    dual_terms: Array  # of each variable's stationarity
    objective_terms: Array  # of the primal and the dual objective, for one variable; or NaN


def _within(unit: Array, least: Array, most: Array) -> Array:
    """`unit` if it is near the interval, and otherwise the nearer end."""
    return jnp.where(_BAND * unit < least, least, jnp.where(unit > _BAND * most, most, unit))


def at_iterate(
    problem: Problem, data: Scaling, C: Operator, linear: Array, sizes: Sizes, floor: Array
) -> Scaling:
    """The units of the data, corrected where an iterate contradicts them. C holds magnitudes.

    The data cannot show that t ≥ exp(20) is large. A variable's unit is too large if a step of one
    unit would cost far more than the objective, or leave a cone far behind. It is too small if the
    variable is far larger, or if such a step would show in no row and not in the objective. The
    objective's terms may vanish, so its unit keeps the share `floor` of the data's.
    """
    terms = sizes.objective_terms
    cost = _within(data.cost, terms, terms)
    cost = jnp.maximum(cost, floor * data.cost)
    cost = once(positive_or(cost, data.cost))
    x = _within(data.x, sizes.x, jnp.maximum(sizes.x, cost / sizes.dual_terms))
    x = once(positive_or(x, data.x))
    rows = positive_or(_typical_terms(C, x), data.slack[ROWS])
    slack = once(_slack_units(problem, rows, x, sizes.x))
    load, number = sizes.dual_terms / cost + C.adjoint(1 / rows), 1 + C.occupancy(x.dtype)[1]
    for (F, _), unit in zip(problem.cones, problem.of_cones(slack), strict=True):
        load, number = load + F.magnitudes().adjoint(1 / unit), number + F.occupancy(x.dtype)[1]
    least = 1 / (_BAND * load)
    if problem.box is not None:
        least = jnp.minimum(least, jnp.maximum(*map(jnp.abs, problem.box.hard)))
    x = positive_or(jnp.clip(x, least, jnp.maximum(sizes.x, _BAND * number / load)), x)
    slack = slack if problem.box is None else replaced(slack, BOX, x)
    return once(Scaling(x, slack, cost, _least_cost(linear, x, cost), data.locality))
