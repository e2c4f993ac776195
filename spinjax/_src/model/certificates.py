"""Verification of the certificates behind `INFEASIBLE` and `UNBOUNDED`.

In floating point a certificate leaves a residual, and so rules out solutions within a radius
only. That radius must be `_reach` times the size of the problem, unless the residual is so small
that a change of the data in its last digits would remove it. For infeasibility, that size and
that change are those of the rows in conflict, so the objective has no say.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Cones
from spinjax._src.linalg.vectors import (
    by_precision,
    epsilon,
    largest,
    positive_or,
    reductions,
)
from spinjax._src.model import origin
from spinjax._src.model.canonical import BOX, ROWS, PerBlock, Problem
from spinjax._src.model.geometry import Geometry
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.optimality import Accuracy
from spinjax._src.model.scaling import Scaling
from spinjax._src.term import Horizon
from spinjax._src.tracing.kernels import once, together

# A sum counts as negative when it is so by this many rounding errors of its terms.
_ROUNDING_ERRORS = 32
# A conflict is worth removing from this many, beyond what the certificate's own residual explains.
_VISIBLE = 4
# A row that misses by this many times `tol` of its natural size is not met, however small that is.
_OWN_SIZE = 10.0, 1.0
# A function is probed this many times farther out than the radius to be certified.
_PROBE_DISTANCE = 1e3
# Beside a curved surface, a ray's leak can buy about this many times its square root in descent.
_CURVED_GAIN = 4.0


def _reach(like: Array) -> float:
    return by_precision(like, 1e9, 1e5)


def _negligible(like: Array) -> float:
    return by_precision(like, 1e-12, 1e-6)


def _least_descent(like: Array) -> float:
    """In natural units, a ray along which the objective falls by less is none."""
    return by_precision(like, 1e-8, 2e-5)


def _doubt(residual: Array) -> Array:
    return _reach(residual) * jnp.maximum(residual - _negligible(residual), 0)


def _cleaned(direction: Array, floor: Array, size: Array) -> Array:
    """Normalises a direction and zeroes what is left in it of the iterates' bounded part."""
    direction = direction / positive_or(size, 1)
    return jnp.where(jnp.abs(direction) > floor, direction, 0)


def _horizon(unit: Array, scaling: Scaling) -> Horizon:
    return Horizon(unit, scaling.cost, _PROBE_DISTANCE * _reach(unit))


class Guess(NamedTuple):
    """An oracle's guesses at both certificates.

    For each block of cones, `slacks` has a point of the cones near F·ray, and `multipliers` one of
    the polar cones.
    """

    ray: Array
    multipliers: PerBlock
    slacks: tuple[Array, ...] = ()


class Conflict(NamedTuple):
    certificate: PerBlock
    proved: Array  # whether no point meets the constraints within the tolerance
    slight: Array  # whether, short of that, they do conflict
    shift: Array  # of the rows and cones, which removes a slight conflict


def infeasibility(
    problem: Problem, guess: PerBlock, geometry: Geometry, accuracy: Accuracy, shift: Array
) -> Conflict:
    """Turns a change of multipliers into a Farkas certificate, for a problem that had `shift`.

    The certificate has K'z ≈ 0, and a negative support value on the domains of the terms. The
    multiplier of the last block that is on x itself is whatever the others leave.
    """
    rows, scaling, (tol, rtol, *_) = problem.rows.hard, geometry.scaling, accuracy
    z, unit, floor = rows.admit(guess[ROWS]), scaling.slack[ROWS], by_precision(tol, 1e-10, 1e-6)
    cones = zip(problem.of_cones(guess), problem.of_cones(scaling.slack), strict=True)
    scale = largest(z * unit, *(own * units for own, units in cones))
    z = _cleaned(z, floor / unit, scale)

    residual, sizes = problem.C.adjoint(z), geometry.magnitudes.C.adjoint(jnp.abs(z))
    normals, terms = {ROWS: z}, [rows.support(z)]
    places = sorted(range(BOX, len(guess)), key=lambda place: problem.blocks[place].is_on_x)
    for place in places:
        block, own, units = problem.blocks[place], guess[place], scaling.slack[place]
        closes = place == places[-1] and block.is_on_x
        wanted = -residual if closes else own / positive_or(scale, largest(own * units))
        if not block.is_on_x:
            wanted = _cleaned(own, floor / units, scale)
        found = block.term.support(wanted, _horizon(units, scaling))
        residual = found.change if closes else residual + block.operator.adjoint(found.normal)
        normals[place] = found.normal
        if closes and not block.term.probed:
            # Rounding would put every finite bound in the conflict.
            is_rounding = jnp.abs(found.normal) <= _negligible(z) * sizes
            normals[place] = jnp.where(is_rounding, 0, found.normal)
        terms.append(found.terms)
        if block.term.probed:
            sizes += 1 / scaling.x
        if isinstance(block.term, Cones):
            sizes += block.operator.magnitudes().adjoint(jnp.abs(found.normal))

    certificate = tuple(normals[place] for place in range(len(guess)))
    support = jnp.concatenate(terms)
    offsets = (term.essential(term.offset.ravel()) for _, term in problem.cones)
    bound = jnp.abs(jnp.concatenate([rows.support(jnp.sign(z)), *offsets]))
    z, unit = map(problem.of_rows_and_cones, (certificate, scaling.slack))
    own_size = by_precision(z, *_OWN_SIZE) * (unit + scaling.locality * bound)
    leeway = tol * jnp.minimum(own_size, 1) + origin.relative(rtol, scaling.locality) * bound
    total, size, margin, removed, error = reductions(
        sums=[support, jnp.abs(support), jnp.abs(z) * leeway, z * shift],
        peaks=[jnp.where(residual == 0, 0, residual / sizes)],
    )
    total += _doubt(error) * size
    proved = total < -(_ROUNDING_ERRORS * epsilon(z) * size + margin)
    slight = ~proved & (total + removed < -(_VISIBLE * epsilon(z) + 2 * error) * size)
    share = (_doubt(error) * size - total - removed) / margin
    proved, slight, share = together((proved, slight & (margin > 0), share))
    return Conflict(certificate, proved, slight, shift + jnp.sign(z) * leeway * share)


def _holds_by_its_terms(problem: Problem, ray: Array, error: Any, geometry: Geometry) -> Array:
    """Whether the ray, without entries below `error`, keeps each row within a share of its terms.

    A leak that is small in natural units may still be all that lets the ray pass: x·log x - 15x
    falls along (1, 14), which misses the exponential cone by exp(-14).
    """
    ray = jnp.where(jnp.abs(ray) > error * geometry.scaling.x, ray, 0)
    holds, share = jnp.array(True), jnp.sqrt(error)
    for place, (K, term) in enumerate(problem.blocks):
        magnitudes = geometry.magnitudes.C if place == ROWS else K.magnitudes()
        image, allowance = K.apply(ray), share * magnitudes.apply(jnp.abs(ray))
        if isinstance(term, Cones):
            holds &= term.contains(term.essential(image), allowance, geometry.scaling.slack[place])
        elif place == ROWS:
            holds &= jnp.all(problem.rows.hard.recession().violation(image) <= allowance)
    return holds


def unboundedness(
    problem: Problem, x: Array, guess: Guess, geometry: Geometry
) -> tuple[Array, Array]:
    """Turns a step into a ray, and says whether the objective falls along it for ever.

    The ray proves unboundedness only of a feasible problem.
    """
    curvature, scaling = geometry.curvature.diagonal, geometry.scaling
    length = positive_or(largest(guess.ray / scaling.x), 1)
    ray = _cleaned(guess.ray, scaling.x * _negligible(length) / 10, length)
    own = zip(problem.cones, guess.slacks, problem.of_cones(scaling.slack), strict=True)
    slopes, leaks = [], [term.essential(F.apply(ray) - s / length) / u for (F, term), s, u in own]
    for block, unit in zip(problem.blocks, scaling.slack, strict=True):
        if isinstance(block.term, Cones):
            continue
        found = block.term.recession(block.operator.apply(ray), _horizon(unit, scaling))
        leaks.append(found.leak / (scaling.x if block.is_on_x else unit))
        slopes.append(found.slopes)

    objective, bends = problem.objective, jnp.zeros_like(ray)
    if isinstance(objective, Quadratic):
        bend = objective.P.apply(ray)
        slopes.append(objective.q * ray)
        leaks.append(bend * scaling.x / scaling.cost)
        # However small the curvature along the ray, it stops the descent unless it is rounding.
        bends = ray * (bend - _ROUNDING_ERRORS * epsilon(ray) * curvature * ray) / scaling.cost
    else:
        # The slope of a convex function only grows, so it is negative all the way to this point.
        # Beyond its domain a logarithm has no value, but JAX still gives it a slope.
        value, gradient = objective.value_and_gradient(x + _PROBE_DISTANCE * _reach(ray) * ray)
        slopes.append(jnp.where(value < jnp.inf, gradient * ray, jnp.nan))

    terms = jnp.concatenate(slopes) / scaling.cost
    total, size, bent, *leaked = reductions([terms, jnp.abs(terms), bends], leaks)
    leak = functools.reduce(jnp.maximum, leaked)
    least: Array | float = _least_descent(ray)
    if problem.cones:
        least += _CURVED_GAIN * jnp.sqrt(leak + epsilon(ray))
    falls = total < -(_ROUNDING_ERRORS * epsilon(ray) * size + _doubt(leak) + least)
    if problem.cones:
        falls &= _holds_by_its_terms(problem, ray, least, geometry)
    return ray, once(falls & (bent <= epsilon(ray) ** 1.3))
