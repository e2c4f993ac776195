"""The residuals of the KKT conditions at a candidate, on the user's own data."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Cones
from spinjax._src.linalg.vectors import epsilon, reductions
from spinjax._src.model import origin
from spinjax._src.model.canonical import BOX, ROWS, PerBlock, Problem
from spinjax._src.model.geometry import Geometry, from_nearest_end
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.scaling import Scaling, Sizes, at_iterate
from spinjax._src.model.slack_form import SlackForm


class Candidate(NamedTuple):
    """A point with multipliers. Those of the coupled blocks are subgradients at `anchor`.

    For a cone the oracle promises only that anchor + g lies in it, and -z in its dual.
    """

    x: Array
    multipliers: PerBlock
    anchor: Array


class Trial(NamedTuple):
    """A candidate, with what is known of it from the step that led there."""

    candidate: Candidate
    value: Array | None  # of f, unless that is quadratic
    gradient: Array
    step: Array
    shift: Array  # of the rows and cones that conflict within the tolerance
    cost_floor: Array | None  # with cones: see `at_iterate`
    proximal_term: Array | None = None  # ridge·(x - y) of an exact step, and NaN after any other
    constants: Array | None = None  # for a linearised row, |c(x)|, which is one of its terms


class Residuals(NamedTuple):
    """Those of the KKT conditions, entry by entry, with the sizes to compare them to."""

    slack: Array  # Kx
    violation: Array
    misfit: Array  # |Kx - prox(Kx + z)|, which covers feasibility and complementarity at once
    row_terms: Array  # |K||x|
    price: Array  # what each violation is worth
    stationarity: Array
    largest_term: Array  # of each variable's stationarity: P x, q, K'z or a bound's multiplier
    product_terms: Array  # |P||x| + |K'||z|
    cost_terms: Array  # |P||x| + |q| from the local origin, with the variable's own multipliers
    free: Array  # whether neither a bound nor a kink holds the variable
    objective: tuple[Array, Array]  # the terms of x'Px and of q'x
    support: Array
    gap: Array
    scaling: Scaling  # with cones, corrected by the candidate


def admitted_rows(problem: Problem, z: Array) -> Array:
    """The nearest multipliers of the rows that have a valid sign and size.

    A row is either hard or soft.
    """
    soft, normal = problem.rows.soft, problem.rows.hard.admit(z)
    if soft is None:
        return normal
    return normal + soft.interval.admit(jnp.clip(z, -soft.weight, soft.weight))


def _support(
    problem: Problem, x: Array, multipliers: PerBlock, z_box: Array, noise: Array
) -> Array:
    """The terms g(Kx) + g*(z) that the constraints add to the duality gap.

    An elastic row does not pay for a violation within its `noise`, however heavy its weight.
    """
    soft, box, z = problem.rows.soft, problem.box, multipliers[ROWS]
    if soft is None:
        terms = [problem.rows.hard.support(z)]
    else:
        excess = soft.interval.ordered().violation(problem.C.apply(x))
        price = jnp.where(excess > noise, soft.weight, jnp.abs(z))
        terms = [problem.rows.ends.ordered().support(z) + price * excess]
    if box is not None:
        terms.append(box.hard.support(z_box) + (0 if box.soft is None else box.soft.value(x)))
    cones = zip(problem.cones, problem.of_cones(multipliers), strict=True)
    return jnp.concatenate([*terms, *(-z * term.offset.ravel() for (_, term), z in cones)])


def _sizes(x: Array, primal: Array, dual_terms: Array, support: Array, objective: Array) -> Sizes:
    """Without an objective the multipliers may vanish, and say nothing of the unit of cost."""
    *totals, has_objective = reductions([jnp.abs(primal), jnp.abs(support)], [objective])
    terms = jnp.where(has_objective > 0, sum(totals) / len(x), jnp.nan)
    return Sizes(jnp.abs(x), dual_terms, terms)


def residuals(problem: Problem, trial: Trial, geometry: Geometry) -> Residuals:
    (x, multipliers, anchor), (curvature, linear, scaling, magnitudes) = trial.candidate, geometry
    image, z = problem.C.apply(x), admitted_rows(problem, multipliers[ROWS])
    subgradient, z_box = problem.split_box(x, multipliers)

    # Stationarity and the gap.
    adjoints, z_cones = problem.coupled_forces(multipliers), problem.of_cones(multipliers)
    Kt_z, penalties = sum(adjoints[: len(z_cones)], problem.C.adjoint(z)), adjoints[len(z_cones) :]
    P_x, Kt_z_terms = trial.gradient - linear, magnitudes.C.adjoint(jnp.abs(z))
    for (F, _), z_cone in zip(problem.cones, z_cones, strict=True):
        Kt_z_terms += F.magnitudes().adjoint(jnp.abs(z_cone))
    admitted, locality = (z, *multipliers[BOX:]), scaling.locality
    noise = origin.ROUNDING_ERRORS * epsilon(x) * magnitudes.C.apply(jnp.abs(x))
    support = _support(problem, x, admitted, z_box, noise)
    P_x_terms = magnitudes.hessian.apply(jnp.abs(x))
    if isinstance(problem.objective, Quadratic) and trial.constants is None:
        gap, cost_terms = x * sum(penalties, trial.gradient), locality * P_x_terms
        local_linear = linear + (1 - locality) * P_x
    else:  # there is no dual objective, and complementarity takes the gap's place
        gap, local_linear = -x * (Kt_z + z_box + subgradient), linear
        cost_terms = magnitudes.hessian.apply(jnp.abs(from_nearest_end(problem, x, locality)))
    costs = [z_box, subgradient, *penalties]
    if (soft := problem.rows.soft) is not None:  # a row that is relaxed is a cost
        costs.append(magnitudes.C.adjoint(jnp.where(jnp.abs(z) >= soft.weight, soft.weight, 0)))
    cost_terms += sum(map(jnp.abs, (local_linear, *costs)))
    if problem.cones:
        near, u = origin.seen_from(problem, origin.centre(x, locality)), locality * x
        objective = jnp.abs(linear) + curvature.diagonal + jnp.abs(subgradient)
        net = sum(map(jnp.abs, (trial.gradient - local_linear, local_linear, *costs)))
        terms = cost_terms + Kt_z_terms, _support(near, u, admitted, z_box, noise)
        assert trial.cost_floor is not None
        sizes = _sizes(u, u * net, *terms, objective)
        scaling = at_iterate(near, scaling, magnitudes.C, local_linear, sizes, trial.cost_floor)

    # Feasibility and complementarity.
    form, valid = SlackForm.of(problem), jnp.concatenate(admitted)
    boxed, (shift, *shifts) = x[: form.separable - len(z)], problem.by_rows_and_cones(trial.shift)
    slack, shifted = (jnp.concatenate([rows, boxed]) for rows in (image, image - shift))
    unit = jnp.concatenate(scaling.slack[: len(problem.separable)])
    step = unit * (unit / scaling.cost)
    proximal, slope = form.pieces.prox(shifted + step * valid[: len(unit)], step)
    violation, misfit = [form.pieces.hard.violation(slack)], [jnp.abs(shifted - proximal)]
    if form.pieces.soft is not None:  # a weight that is paid goes into that map and out again
        weight = form.pieces.soft.weight
        paid = jnp.where(jnp.abs(valid[: len(unit)]) >= weight, weight, 0)
        misfit = [jnp.maximum(misfit[0] - 2 * epsilon(x) * step * paid, 0)]
    slack = jnp.concatenate([slack, anchor])
    row_terms = list(form.split(form.magnitudes(magnitudes.C).apply(jnp.abs(x))))
    if trial.constants is not None:
        row_terms[ROWS] += trial.constants
    for place, (K, term) in enumerate(problem.coupled, len(problem.separable)):
        s, unit = form.split(slack)[place], scaling.slack[place]
        residual = error = K.apply(x) - s
        if isinstance(term, Cones):
            residual, shift = term.essential(residual), shifts[place - len(problem.separable)]
            complementarity = term.complementarity(
                s - shift, multipliers[place], scaling.cost, locality
            )
            residual, error = residual + shift, jnp.abs(residual) + complementarity * unit
            # An entry's rounding is that of its whole cone, in the cone's units.
            entries = (row_terms[place] + jnp.abs(term.offset).ravel()) / unit
            row_terms[place] = term.evened(entries) * unit
        violation.append(residual)
        misfit.append(error)

    summands = P_x, linear, Kt_z, *costs
    return Residuals(
        slack=slack,
        violation=jnp.concatenate(violation),
        misfit=jnp.concatenate(misfit),
        row_terms=jnp.concatenate(row_terms),
        price=jnp.abs(valid * jnp.concatenate(violation)),
        stationarity=sum(penalties, trial.gradient + Kt_z + z_box + subgradient),
        largest_term=functools.reduce(jnp.maximum, map(jnp.abs, summands)),
        product_terms=P_x_terms + Kt_z_terms,
        cost_terms=cost_terms,
        free=slope[len(z) :] > 0 if boxed.size else jnp.ones(len(x), bool),
        objective=(x * P_x, x * linear),
        support=support,
        gap=gap,
        scaling=scaling,
    )
