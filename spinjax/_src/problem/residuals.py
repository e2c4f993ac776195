"""The residuals of the KKT conditions at a candidate, on the user's own data."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.problem.canonical import BOX, ROWS, PerBlock, Problem
from spinjax._src.problem.geometry import Geometry, from_nearest_end
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.slack_form import SlackForm


class Candidate(NamedTuple):
    """A point with multipliers. Those of the coupled blocks are subgradients at `anchor`."""

    x: Array
    multipliers: PerBlock
    anchor: Array


class Trial(NamedTuple):
    """A candidate, with what is known of it from the step that led there."""

    candidate: Candidate
    value: Array | None  # of f, unless that is quadratic
    gradient: Array
    step: Array
    shift: Array  # by which rows were moved that conflict within the tolerance
    ridge_force: Array | None = None  # ridge·(x - y) of an exact step, and NaN after any other


class Residuals(NamedTuple):
    """Those of the KKT conditions, entry by entry, with the sizes to compare them to."""

    slack: Array  # Kx
    violation: Array
    misfit: Array  # Kx - prox(Kx + z), which covers feasibility and complementarity at once
    row_terms: Array  # |K||x|
    price: Array  # what each violation is worth
    stationarity: Array
    forces: Array  # the largest on each variable
    force_terms: Array  # the products among them, before they cancel
    own: Array  # the objective's part of those, with the variable's own multipliers
    free: Array  # whether neither a bound nor a kink holds the variable
    work: tuple[Array, Array]  # the terms of x'Px and of q'x
    support: Array
    gap: Array


def admitted_rows(problem: Problem, z: Array) -> Array:
    """The nearest multipliers of the rows that have a valid sign and size.

    A row is either hard or soft.
    """
    soft, normal = problem.rows.soft, problem.rows.hard.admit(z)
    if soft is None:
        return normal
    return normal + soft.interval.admit(jnp.clip(z, -soft.weight, soft.weight))


def _gap_terms(problem: Problem, x: Array, image: Array, z: Array, z_box: Array) -> Array:
    """The terms g(Kx) + g*(z) that the rows and the box add to the duality gap."""
    soft, box = problem.rows.soft, problem.box
    if soft is None:
        terms = [problem.rows.hard.support(z)]
    else:
        ends, excess = problem.rows.ends.ordered(), soft.interval.ordered().violation(image)
        terms = [ends.support(z) + soft.weight * excess]
    if box is not None:
        terms.append(box.hard.support(z_box) + (0 if box.soft is None else box.soft.value(x)))
    return jnp.concatenate(terms)


def residuals(problem: Problem, trial: Trial, geometry: Geometry) -> Residuals:
    (x, multipliers, anchor), (_, linear, scaling, magnitudes) = trial.candidate, geometry
    image, z = problem.C.apply(x), admitted_rows(problem, multipliers[ROWS])
    subgradient, z_box = problem.split_box(x, multipliers)
    if problem.has_barrier and problem.box is not None:
        subgradient, z_box = jnp.zeros_like(x), multipliers[BOX]
    forces, conic = problem.coupled_forces(multipliers), problem.of_cones(multipliers)
    coupled = forces[len(conic) :]

    form, valid = SlackForm.of(problem), jnp.concatenate([z, *multipliers[BOX:]])
    boxed, drift = x[: form.separable - len(z)], problem.coupled_image(x) - anchor
    slack = jnp.concatenate([image, boxed])
    violation = jnp.concatenate([form.pieces.hard.violation(slack), drift])
    unit = jnp.concatenate(scaling.slack[: len(problem.separable)])
    shifted, reach = jnp.concatenate([image - trial.shift, boxed]), unit * (unit / scaling.cost)
    moved, slope = form.pieces.prox(shifted + reach * valid[: len(unit)], reach)

    pull, curved = sum(forces[: len(conic)], problem.C.adjoint(z)), trial.gradient - linear
    row_terms = form.magnitudes(magnitudes.C).apply(jnp.abs(x))
    pulls = magnitudes.C.adjoint(jnp.abs(z))
    misfit = jnp.concatenate([shifted - moved, drift])
    slack = jnp.concatenate([slack, anchor])
    bends = own_bends = magnitudes.hessian.apply(jnp.abs(x))
    work, support = (x * curved, x * linear), _gap_terms(problem, x, image, z, z_box)
    if conic:
        terms, misfits = list(form.split(row_terms)), list(form.split(misfit))
        for place, (matrix, term) in enumerate(problem.cones, len(problem.separable)):
            own, offset = multipliers[place], term.offset.ravel()
            terms[place] = term.pooled(terms[place] + jnp.abs(offset))
            slackness = term.slackness(form.split(slack)[place], own, scaling.cost)
            misfits[place] = jnp.abs(misfits[place]) + slackness * scaling.slack[place]
            pulls += matrix.magnitudes().adjoint(jnp.abs(own))
            support = jnp.concatenate([support, -own * offset])
        row_terms, misfit = jnp.concatenate(terms), jnp.concatenate(misfits)
    gap = x * sum(coupled, trial.gradient)
    if not isinstance(problem.objective, Quadratic):
        own_bends = magnitudes.hessian.apply(jnp.abs(from_nearest_end(problem, x)))
        # There is no dual objective, and complementarity takes the gap's place.
        gap = -x * (pull + z_box + subgradient)
    return Residuals(
        slack=slack,
        violation=violation,
        misfit=misfit,
        row_terms=row_terms,
        price=jnp.abs(valid) * violation,
        stationarity=sum(coupled, trial.gradient + pull + z_box + subgradient),
        forces=functools.reduce(jnp.maximum, map(jnp.abs, (curved, linear, pull, z_box, *coupled))),
        force_terms=bends + pulls,
        own=own_bends + sum(map(jnp.abs, (linear, z_box, subgradient, *coupled))),
        free=slope[len(z) :] > 0 if boxed.size else jnp.ones(len(x), bool),
        work=work,
        support=support,
        gap=gap,
    )
