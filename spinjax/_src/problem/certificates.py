"""Verification of the certificates behind `INFEASIBLE` and `UNBOUNDED`.

In floating point a certificate leaves a residual, and so rules out solutions within a radius
only. That radius must be `_reach` times the natural size of the problem, unless the residual is
so small that a change of the data in its last digits would remove it.
"""

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import (
    by_precision,
    dot,
    epsilon,
    largest,
    norm,
    positive_or,
    reductions,
)
from spinjax._src.problem.canonical import Blocks, Penalty, Problem
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.scaling import Scaling

# A sum counts as negative when it is so by this many rounding errors of its terms.
_ROUNDING_ERRORS = 100
# A function is probed this many times farther out than the radius to be certified.
_PROBE_DISTANCE = 1e3


def _reach(like: Array) -> float:
    return by_precision(like, 1e9, 1e5)


def _negligible(like: Array) -> float:
    return by_precision(like, 1e-12, 1e-6)


def _clearly_negative(terms: Array, residual: Array) -> Array:
    """Whether the sum stays negative against rounding, and against the residual within reach."""
    total, size = reductions(sums=[terms, jnp.abs(terms)])
    noise = _ROUNDING_ERRORS * epsilon(terms) * size
    doubt = _reach(terms) * jnp.maximum(residual - _negligible(terms), 0)
    return total < -(noise + doubt + by_precision(terms, 1e-8, 1e-3))


def _cleaned(direction: Array, unit: Array, size: Array) -> Array:
    """Normalises a direction and zeroes what is left in it of the iterates' bounded part."""
    direction = direction / positive_or(size, 1)
    return jnp.where(jnp.abs(direction) > unit * _negligible(unit) / 10, direction, 0)


def _far_point(penalty: Penalty, direction: Array, scaling: Scaling) -> tuple[Array, Array]:
    """The point of the penalty's domain nearest to a distant multiple of `direction`."""
    unit = scaling.slack.penalty[0]
    multiple = _PROBE_DISTANCE * _reach(unit) * unit / positive_or(norm(direction), 1)
    return penalty.prox(multiple * direction, epsilon(unit) * unit**2 / scaling.cost), multiple


def infeasibility(problem: Problem, guess: Blocks, scaling: Scaling) -> tuple[Blocks, Array]:
    """Turns a change of multipliers into a Farkas certificate, and says whether it holds.

    The certificate has C'z + z_box ≈ 0 and a negative support value on the bounds.
    """
    rows, box = problem.rows.hard, problem.box
    z = rows.admit(guess.rows)
    z = _cleaned(z, 1 / scaling.slack.rows, largest(z * scaling.slack.rows))
    residual = problem.C.adjoint(z)
    terms, z_box, normal = [rows.support(z)], guess.box, guess.penalty
    if box is not None:
        if problem.penalty is None:
            z_box = box.hard.admit(-residual)
        else:
            scale = positive_or(largest(rows.admit(guess.rows) * scaling.slack.rows), 0)
            z_box = box.hard.admit(z_box) / positive_or(scale, largest(z_box * scaling.x))
        residual += z_box
        terms.append(box.hard.support(z_box))
    if problem.penalty is not None:
        nearest, multiple = _far_point(problem.penalty, -residual, scaling)
        normal, residual = -residual - nearest / multiple, -nearest / multiple
        terms.append(normal * nearest)

    holds = _clearly_negative(jnp.concatenate(terms), largest(residual * scaling.x))
    return Blocks(z, z_box, normal), holds


def unboundedness(
    problem: Problem, origin: Array, guess: Array, curvature: Array, scaling: Scaling
) -> tuple[Array, Array]:
    """Turns a step into a ray, and says whether the objective falls along it for ever.

    `curvature` is the diagonal of P. The ray proves unboundedness only of a feasible problem.
    """
    ray = _cleaned(guess, scaling.x, largest(guess / scaling.x))
    image = problem.C.apply(ray)
    slopes, leaks = [], []
    for piece, change, unit in (
        (problem.rows, image, scaling.slack.rows),
        (problem.box, ray, scaling.x),
    ):
        if piece is not None:
            leaks.append(piece.hard.recession().violation(change) / unit)
            if piece.soft is not None:
                slopes.append(piece.soft.weight * piece.soft.interval.recession().violation(change))
    if problem.penalty is not None:
        nearest, multiple = _far_point(problem.penalty, ray, scaling)
        leaks.append((nearest / multiple - ray) / scaling.x)
        slopes.append(problem.penalty.finite_value(nearest)[None] / multiple)

    objective, flat = problem.objective, jnp.array(True)
    if isinstance(objective, Quadratic):
        bend = objective.P.apply(ray)
        slopes.append(objective.q * ray)
        leaks.append(bend * scaling.x / scaling.cost)
        # However small the curvature along the ray, it stops the descent unless it is rounding.
        rounding = _ROUNDING_ERRORS * dot(ray, curvature * ray) + epsilon(ray) ** 0.3 * scaling.cost
        flat = dot(ray, bend) <= epsilon(ray) * rounding
    else:
        # The slope of a convex function only grows, so it is negative all the way to this point.
        slopes.append(objective.gradient(origin + _PROBE_DISTANCE * _reach(ray) * ray) * ray)

    return ray, flat & _clearly_negative(jnp.concatenate(slopes) / scaling.cost, largest(*leaks))
