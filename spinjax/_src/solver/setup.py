"""What is worked out before the first iteration: the geometry, and the starting point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Dense, Diagonal, Operator, for_gram
from spinjax._src.linalg.sparse_saddle import Pattern, Sparsely
from spinjax._src.linalg.vectors import all_finite, epsilon, largest, positive_or
from spinjax._src.oracles.protocol import Plan
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.curvature import (
    Curvature,
    bounded_curvature,
    dense_curvature,
    diagonal_curvature,
    sparse_curvature,
)
from spinjax._src.problem.equilibration import Balance, equilibrate
from spinjax._src.problem.geometry import Geometry, Magnitudes, from_nearest_end
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.residuals import Candidate
from spinjax._src.problem.scaling import natural_scaling
from spinjax._src.solution import Status
from spinjax._src.solver.backtracking import enter_domain
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.trees import select

# Near a bound, curvature counts for at most this many times the force over the size of x.
_STEEPEST = 1e3
# Where f is straight, its Hessian is noise of up to this many rounding errors of its slope.
_HESSIAN_NOISE = 1e3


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


def _curvature(hessian: Operator, plan: Plan, like: Array) -> Curvature:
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
        curvature = _curvature(P, plan, ones)
    P_magnitudes = P.magnitudes()
    balance = None if cones else equilibrate(curvature.diagonal, magnitudes)
    rows = [balance.rows] if balance else [M.apply(ones) for M in (C, *cones)]
    finite = all_finite(*rows, P_magnitudes.apply(ones))
    return Setup(C, magnitudes, cones, finite, P, P_magnitudes, curvature, balance)


def quadratic_geometry(problem: Problem, setup: Setup, x0: Array) -> Geometry:
    assert isinstance(problem.objective, Quadratic)
    assert setup.curvature and setup.P_magnitudes
    q, magnitudes = problem.objective.q, Magnitudes(setup.P_magnitudes, setup.C_magnitudes)
    curvature = setup.curvature
    balance = setup.balance or equilibrate(curvature.diagonal, setup.C_magnitudes, problem)
    scaling = natural_scaling(problem, balance, curvature.diagonal, q, x0)
    if problem.unpadded is not None:
        used = jnp.arange(len(q), dtype=q.dtype) < problem.unpadded.variables
        curvature = curvature._replace(flexibility=jnp.where(used, curvature.flexibility, 0))
    return Geometry(curvature, q, once(scaling), magnitudes)


def local_geometry(
    problem: Problem, C: Operator, plan: Plan, x: Array, visited: Array, lipschitz: Array | None
) -> Geometry:
    """The geometry of f's quadratic model at x. `C` holds the magnitudes of the rows."""
    hessian = problem.objective.hessian(x)
    if plan.hessian_metric:
        entries = jnp.nan_to_num(hessian.matrix(x.dtype), posinf=0, neginf=0)
        curvature = _curvature(Dense((entries + entries.T) / 2), plan, x)
    elif lipschitz is None:
        curvature = _curvature(hessian, plan, x)
    else:
        bound = jnp.full_like(x, lipschitz)
        curvature = bounded_curvature(bound, bound, jnp.array(True))
    gradient, lever = problem.objective.gradient(x), from_nearest_end(problem, x)
    linear = gradient - jnp.nan_to_num(hessian.apply(lever), posinf=0, neginf=0)

    # Far out on a robust loss, and near the edge of an entropy, the curvature at x is very unlike
    # that over a step, and must not set the units.
    diagonal, reach = curvature.diagonal, largest(visited)
    slight = epsilon(x) ** 0.5 * largest(gradient) / positive_or(reach, 1)
    most = _STEEPEST * (jnp.abs(linear) + diagonal * jnp.abs(lever)) / reach
    felt = jnp.where(diagonal < slight, 0, diagonal)
    if problem.box is not None:
        near = jnp.minimum(*(jnp.abs(x - end) for end in problem.box.hard)) * _STEEPEST < reach
        felt = jnp.where(near, jnp.minimum(felt, positive_or(most, jnp.inf)), felt)
    scaling = natural_scaling(problem, equilibrate(felt, C, problem), felt, linear, visited)
    rounding = curvature.shift < jnp.minimum(
        slight, _HESSIAN_NOISE * epsilon(x) * largest(gradient)
    )
    curvature = curvature._replace(convex=curvature.convex | (rounding & plan.hessian_metric))
    return Geometry(curvature, linear, scaling, Magnitudes(Diagonal(diagonal), C))


def starting_point(problem: Problem, controls: Controls) -> tuple[Candidate, Array | None]:
    """x⁰ with its multipliers; and if there is a warm start, whether they come from it."""
    (_, zeros), x, warm, usable = problem.zeros(), controls.x0, controls.warm, None
    if warm is not None:
        cones = [-z.astype(x.dtype).ravel() for z in warm.z_cones]
        warm = Warm._make([*(part.astype(x.dtype) for part in warm[:4]), warm.status, ()])
        rows = jnp.concatenate([warm.y, warm.z])
        usable = (warm.status <= Status.MAX_ITER.value) & all_finite(
            warm.x, rows, warm.z_box, *cones
        )
        x = jnp.where(usable, warm.x, x)
    if not isinstance(problem.objective, Quadratic):
        x = enter_domain(problem, [x] if warm is None else [x, controls.x0])
    anchor = problem.coupled_image(x)
    if problem.cones:  # nothing shows yet that the multipliers belong to a point of the cones
        anchor = jnp.full_like(anchor, jnp.inf)
    if warm is None or usable is None:
        return Candidate(x, zeros, anchor), None

    # A `Solution` has no multipliers for the L1 term and the penalty: stationarity gives them.
    missing = -(problem.objective.gradient(x) + problem.C.adjoint(rows) + warm.z_box)
    for (matrix, _), z in zip(problem.cones, cones, strict=True):
        missing -= matrix.adjoint(z)
    multipliers = [rows]
    if problem.box is not None:
        subgradient, _ = problem.box.split(x, missing)
        multipliers.append(warm.z_box + subgradient)
        missing -= subgradient
    multipliers += cones + [missing for block in problem.coupled if block.is_on_x]
    return Candidate(x, select(usable, tuple(multipliers), zeros), anchor), usable
