"""The strongly active rows K of a candidate, made orthonormal.

Rows such as those of dynamics are nearly dependent, and their plain squares would need a weight
that drowns the Hessian in float32. So they are replaced by S = Y K, with Y = (K'K + ε·I)⁻¹·K'.
S'S is nearly the projector on their span. And whatever the error in Y, S has the null space of K.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.operators import Dense
from spinjax._src.linalg.vectors import by_precision, matmul
from spinjax._src.model.canonical import PerBlock, Problem
from spinjax._src.model.scaling import Scaling
from spinjax._src.model.slack_form import SlackForm

# Below this slope of a proximal map, its direction is held. Above it, it only has curvature.
_HELD_SLOPE = 1e-3
# ε, for float64 and float32.
_REGULARISATION = 1e-10, 1e-5


class Held(NamedTuple):
    """In natural units. s is the value at which the rows are held."""

    gram: Array  # S'S
    gradient: Array  # S'Y(K x - s)
    curvature: Array  # what the boundaries of cones and a penalty add to the Hessian
    inverse: Array  # Y', with a row for each separable one


def held(problem: Problem, x: Array, multipliers: PerBlock, scaling: Scaling, weak: Array) -> Held:
    """The rows on which the proximal map at K x + step·z has no slope.

    A multiplier below `weak`, in natural units, holds no inequality.
    """
    slack = scaling.slack
    if problem.cones:
        units = problem.cone_units(slack)
        problem, slack = problem.with_cones_in_units(units), tuple(map(jnp.divide, slack, units))
        multipliers = tuple(map(jnp.multiply, multipliers, units))
    form = SlackForm.of(problem)
    unit, z, image, cut = form.pack(slack), form.pack(multipliers), form.apply(x), form.separable
    step = unit * (unit / scaling.cost)
    s, _, slope, bases = form.resolved(image + step * z, step)
    lower, upper = form.pieces.face(jnp.where(jnp.abs(z) * unit > weak * scaling.cost, z, 0)[:cut])
    is_held = (slope < _HELD_SLOPE) & ~jnp.pad(lower != upper, (0, len(z) - cut))

    dense = tuple(Dense(K.matrix(x.dtype)) for K in form.operators)
    form = SlackForm(dense, form.pieces, form.coupled).scaled(1 / unit, scaling.x).rotated(bases)
    rows = jnp.concatenate([K.matrix(x.dtype) for K in form.operators])
    K = jnp.where(is_held[:, None], rows, 0)
    gram = cholesky.add_diagonal(matmul(K.T, K), by_precision(x, *_REGULARISATION))
    Y = cholesky.factor(gram).solve(K.T)
    S, misses = matmul(Y, K), jnp.where(is_held, form.into((image - s) / unit), 0)
    weights = jnp.where(slope < _HELD_SLOPE, 0, (1 - slope) / slope)[cut:, None]
    return Held(
        gram=matmul(S.T, S),
        gradient=matmul(matmul(Y, misses), S),
        curvature=matmul(rows[cut:].T, weights * rows[cut:]),
        inverse=Y.T[:cut],
    )
