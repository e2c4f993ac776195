"""A convex metric from the Lagrangian's Hessian H, and the test for negative curvature.

At a strict local minimum H is positive only along the strongly active rows K. But then

    B = H + σ·K'K

is positive definite for a large σ (Finsler's lemma). So ½σ‖K(x + d) - s‖² is added to the model,
where s is the value at which those rows are held. While they stay held it changes neither the step
nor the multipliers. If no σ will do, H has negative curvature along them, and B gets a shift δ·I.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.operators import Dense, diagonal_of
from spinjax._src.linalg.vectors import all_finite, by_precision, largest, matmul, probes
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.residuals import Candidate
from spinjax._src.problem.scaling import Scaling
from spinjax._src.problem.slack_form import SlackForm
from spinjax._src.tracing.loops import computed_if, loop, repeat
from spinjax._src.tracing.trees import count, take

# All are in natural units, relative to the size of H. Pairs are for float64 and float32.
# An eigenvalue above minus this is not negative.
_CURVATURE_TOLERANCE = 1e-6, 1e-3
# The values of σ, in the order that they are tried.
_PENALTIES = (0, 1, 30, 1e3, 1e5, 1e7), (0, 1, 30, 1e3)
# σ·‖K'(K x - s)‖ is at most this, or the squares would overrule the elastic weights.
_MOST_PENALTY_FORCE = 0.3
# Beside a shift, σ is this. The shift starts at this, and grows by this factor.
_PENALTY_WITH_A_SHIFT, _FIRST_SHIFT, _SHIFT_FACTOR = 100.0, 1e-4, 4.0
# Below this slope of a proximal map, its direction is held. Above it, it only has curvature.
_HELD_SLOPE = 1e-3
_INVERSE_ITERATIONS = 8
# The length of a step away from a saddle point.
_ESCAPE_LENGTH = 0.1
# If x and z have just changed by some share, H is taken to be uncertain by this many times that.
_UNCERTAINTY = 10.0


class Held(NamedTuple):
    """The strongly active rows K, in natural units."""

    separable: Array  # 1 for each such row or bound, and 0 for the others
    gram: Array  # K'K
    gradient: Array  # K'(K x - s)
    curvature: Array  # what the boundaries of cones and a penalty add to H


def held_rows(problem: Problem, candidate: Candidate, scaling: Scaling, weak: Array) -> Held:
    """They are those on which the proximal map at K x + step·z has no slope.

    A multiplier below `weak`, in natural units, holds no inequality.
    """
    (x, multipliers, _), slack = candidate, scaling.slack
    if problem.cones:
        units = problem.cone_units(slack)
        problem, slack = problem.with_cones_in_units(units), tuple(map(jnp.divide, slack, units))
        multipliers = tuple(map(jnp.multiply, multipliers, units))
    form = SlackForm.of(problem)
    unit, z, image = form.pack(slack), form.pack(multipliers), form.apply(x)
    step = unit * (unit / scaling.cost)
    s, _, slope, bases = form.resolved(image + step * z, step)
    strong = jnp.where(jnp.abs(z) * unit > weak * scaling.cost, z, 0)
    lower, upper = form.pieces.face(strong[: form.separable])
    is_held = (slope < _HELD_SLOPE) & ~jnp.pad(lower != upper, (0, len(z) - form.separable))

    cut = len(form.operators) - len(bases)
    dense = (Dense(K.matrix(x.dtype)) for K in form.operators[cut:])
    form = replace(form, operators=(*form.operators[:cut], *dense))
    form = form.scaled(1 / unit, scaling.x).rotated(bases)

    def gram(weights: Array, first: int = 0) -> Array:
        total = jnp.zeros((len(x), len(x)), x.dtype)
        for K, part in list(zip(form.operators, form.split(weights), strict=True))[first:]:
            is_dense = isinstance(K, Dense)
            total = total + K.gram(part) if is_dense else cholesky.add_diagonal(total, part)
        return total

    return Held(
        separable=is_held[: form.separable].astype(x.dtype),
        gram=gram(is_held.astype(x.dtype)),
        gradient=form.adjoint(jnp.where(is_held, form.into((image - s) / unit), 0)),
        curvature=gram(jnp.where(slope < _HELD_SLOPE, 0, (1 - slope) / slope), cut),
    )


class Convexified(NamedTuple):
    """The model ½ d'Bd + (∇f + correction)'d, in natural units."""

    B: Array
    correction: Array
    is_convex: Array  # whether H has no negative curvature along the strongly active rows
    penalty: Array  # a σ that shows it
    factor: Array  # of H + σ·K'K


class _Attempt(NamedTuple):
    tries: Array
    penalty: Array  # σ
    shift: Array  # δ
    factor: Array
    failed: Array


def _augmented(H: Array, held: Held, penalty: Array, shift: Array) -> Array:
    added = jnp.where(penalty > 0, penalty * held.gram + held.curvature, 0)
    return cholesky.add_diagonal(H + added, shift)


def _lowest(factor: Array, like: Array) -> tuple[Array, Array]:
    """The least eigenvalue of a factored matrix, and its vector, by inverse iteration."""

    def improved(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        v = cholesky.solve(factor, pair[1])
        return 1 / largest(v), v / largest(v)

    return repeat(_INVERSE_ITERATIONS, improved, (like[0], probes(1, like)[0]))


def _downhill(v: Array, residual: Array, parity: Array) -> Array:
    """Where the slope is no guide, a weakly active row may block one sense, so they take turns."""
    slope, turn = jnp.sum(v * residual), (1 - 2 * parity).astype(v.dtype)
    is_level = jnp.abs(slope) <= by_precision(v, *_CURVATURE_TOLERANCE)
    return v * jnp.where(is_level, turn, -jnp.sign(slope))


def convexified(
    H: Array, size: Array, held: Held, residual: Array, change: Array, iteration: Array
) -> Convexified:
    """`size` is that of the terms of H, and `residual` is the Lagrangian's gradient.

    `change` is the share by which the last step changed x and z. If they have come to rest at a
    saddle point, the model's minimum is moved along a direction of negative curvature.
    """
    penalties = jnp.asarray(np.array(_PENALTIES[H.dtype != jnp.float64], H.dtype))
    tolerance = by_precision(H, *_CURVATURE_TOLERANCE) * size
    most = _MOST_PENALTY_FORCE / largest(held.gradient)

    def attempt(last: _Attempt) -> _Attempt:
        is_shifted = last.tries >= len(penalties)
        penalty = take(penalties, jnp.minimum(last.tries, len(penalties) - 1))
        penalty = jnp.minimum(jnp.where(is_shifted, _PENALTY_WITH_A_SHIFT, penalty), most) * size
        raised = _SHIFT_FACTOR * jnp.maximum(last.shift, _FIRST_SHIFT * size)
        shift = jnp.where(is_shifted, raised, tolerance)
        factor = cholesky.factor(_augmented(H, held, penalty, shift))
        tries = jnp.where(
            penalty < most * size, last.tries, jnp.maximum(last.tries, len(penalties) - 1)
        )
        failed = ~all_finite(diagonal_of(factor))
        return _Attempt(tries + 1, penalty, shift, factor, failed)

    first = _Attempt(count(), size, tolerance, H, jnp.array(True))
    end = loop(lambda last: last.failed & (last.shift < len(H) * size), attempt, first)
    is_convex = (end.tries <= len(penalties)) & ~end.failed
    lowest, v = computed_if(~is_convex, lambda: _lowest(end.factor, residual))
    # Twice what is needed, so that B is not nearly singular: the least eigenvalue is reflected.
    shift = jnp.where(is_convex, 0, 2 * jnp.maximum(end.shift - lowest, tolerance))
    B = _augmented(H, held, 2 * end.penalty, shift)
    is_saddle = ~is_convex & ~end.failed & (_UNCERTAINTY * change * size < end.shift)
    is_saddle &= _UNCERTAINTY * change < _ESCAPE_LENGTH
    v = _downhill(v, residual / size, iteration % 2)
    push = jnp.where(is_saddle, _ESCAPE_LENGTH * matmul(B, v), 0)
    return Convexified(
        B, 2 * end.penalty * held.gradient - push, is_convex, end.penalty, end.factor
    )
