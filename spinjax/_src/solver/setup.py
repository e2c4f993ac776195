"""The inputs of a solve beside its problem, and what its matrices alone determine."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Dense, Operator, for_gram
from spinjax._src.linalg.sparse_saddle import Pattern, Sparsely
from spinjax._src.linalg.vectors import all_finite
from spinjax._src.model.curvature import (
    Curvature,
    dense_curvature,
    diagonal_curvature,
    sparse_curvature,
)
from spinjax._src.model.equilibration import Balance, equilibrate
from spinjax._src.oracles.protocol import Plan
from spinjax._src.tracing.kernels import once


class Warm(NamedTuple):
    """The parts of an earlier solution that a solve starts from."""

    x: Array
    y: Array
    z: Array
    z_box: Array
    status: Array
    z_cones: tuple[Array, ...] = ()  # for each block


class Controls(NamedTuple):
    """The traced inputs of a solve that its solution does not depend on."""

    tol: Array
    rtol: Array
    max_iter: Array
    valid: Array  # false if the vectors hold NaN or a meaningless infinity
    x0: Array
    warm: Warm | None
    lipschitz: Array | None
    diagonal_max_iter: Array | None = None  # for a plan that `tries_diagonal`


class Setup(NamedTuple):
    """What the matrices alone determine. A batch that shares them computes it once."""

    C: Operator
    C_magnitudes: Operator
    cones: tuple[Operator, ...]
    finite: Array
    P: Operator | None = None
    P_magnitudes: Operator | None = None
    curvature: Curvature | None = None
    balance: Balance | None = None  # with cones it depends on their offsets too


def curvature_of(hessian: Operator, plan: Plan, like: Array) -> Curvature:
    if not plan.hessian_metric:
        return diagonal_curvature(hessian, like)
    return dense_curvature(hessian.matrix(like.dtype), whiten=plan.oracle.traits.whitens)


def set_up(
    P: Operator | None,
    C: Operator,
    cones: tuple[Operator, ...],
    pattern: Pattern | None,
    plan: Plan,
) -> Setup:
    """Gathers, checks and equilibrates the matrices. P is None unless f is quadratic."""
    dtype, ones = plan.dtype, jnp.ones(plan.size, plan.dtype)
    if pattern is None and (plan.hessian_metric or plan.linear_solver == "cholesky"):
        C = (Dense if plan.oracle.traits.whitens else for_gram)(once(C.matrix(dtype)))
        cones = tuple(Dense(once(F.matrix(dtype))) for F in cones)
    magnitudes = C.magnitudes()
    if P is None:
        return Setup(C, magnitudes, cones, all_finite(*(M.apply(ones) for M in (C, *cones))))
    if pattern is not None and plan.hessian_metric:
        curvature = sparse_curvature(Sparsely(P, C, pattern), ones)
    else:
        P = Dense(once(P.matrix(dtype))) if plan.hessian_metric else P
        curvature = curvature_of(P, plan, ones)
    P_magnitudes = P.magnitudes()
    balance = None if cones else equilibrate(curvature.diagonal, magnitudes)
    rows = [balance.rows] if balance else [M.apply(ones) for M in (C, *cones)]
    finite = all_finite(*rows, P_magnitudes.apply(ones))
    return Setup(C, magnitudes, cones, finite, P, P_magnitudes, curvature, balance)
