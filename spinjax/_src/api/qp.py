"""Quadratic programs and Euclidean projections."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.api import pipeline
from spinjax._src.api.keywords import advising
from spinjax._src.api.options import Options
from spinjax._src.api.planning import DENSE_VARIABLES
from spinjax._src.inputs import function_input
from spinjax._src.inputs.arrays import (
    Reader,
    is_concrete,
    on_the_host,
    warn_if_triangular,
    working_dtype,
)
from spinjax._src.inputs.terms import Terms
from spinjax._src.linalg.operators import Dense, Diagonal
from spinjax._src.method import SpinAPG
from spinjax._src.model.objective import Quadratic
from spinjax._src.solution import Solution, Status
from spinjax._src.tracing import meshes
from spinjax._src.tracing.frames import allowing_transfers


@advising
def solve_qp(
    P: Any,
    q: Any,
    *,
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    h_lower: Any = None,
    lb: Any = None,
    ub: Any = None,
    l1: Any = None,
    penalty: Any = None,
    cones: Any = None,
    constraints: Any = None,
    local: bool = False,
    tol: float | Array | None = None,
    rtol: float | Array | None = None,
    max_iter: int | Array | None = None,
    init: Any = None,
    method: SpinAPG | None = None,
    smoothing: float | Array | None = None,
    elastic: Any = None,
    history: bool | int = False,
    progress: bool | int = False,
) -> Solution:
    """Solves a convex quadratic or conic program. Works under `jit`, `vmap` and `grad`.

        minimise    ½ x'Px + q'x + Σ l1ᵢ·|xᵢ| + penalty(x)
        subject to  A x = b,   h_lower ≤ G x ≤ h,   lb ≤ x ≤ ub,   F x + g in each cone,
                    and each of `constraints`

    A matrix may be an array, a SciPy or JAX sparse matrix, or a linear function of x. For A and G
    the function may be affine, and stands for A x or G x. A bound may be a scalar. An entry that is
    None, ±inf, or of a size of 1e20 and more means no bound.

    Args:
        P: Shape (n, n), positive semidefinite; it may be singular, or None for zero. Only its
            symmetric part counts.
        q: Shape (n,).
        A: Shape (rows of A, n).
        b: Shape (rows of A,).
        G: Shape (rows of G, n).
        h: Shape (rows of G,).
        h_lower: Shape (rows of G,).
        lb: Shape (n,).
        ub: Shape (n,).
        l1: A non-negative scalar, or one weight for each variable.
        penalty: An object of `spinjax.prox`, or any with `value(x)` and `prox(x, step)`.
        cones: A list of objects of `spinjax.cones`. Their multipliers are `Solution.z_cones`.
        constraints: A list of `NonlinearConstraint`, or of SciPy's class of that name. Their
            multipliers are `Solution.z_constraints`. They imply `local=True`.
        local: Whether a local minimum will do, so that P may be indefinite. The search for one
            begins at zero, or at `init`.
        tol: The primal residual, the dual residual and the duality gap must each be within
            tol + rtol·(size of its terms). The default is 1e-6 in float64 and 1e-4 in float32.
        rtol: By default 1e-11 in float64 and 1e-5 in float32, and less with a smaller `tol`.
        max_iter: The limit on outer iterations: by default 300 in the dense metric and 20,000 in
            the diagonal one.
        init: An earlier solution to start from, or a point. A failed solution is ignored.
        method: A `SpinAPG` with the method's options.
        smoothing: If above 0, derivatives are those of the problem with a logarithmic barrier of
            this weight in place of each inequality and cone. Values stay exact.
        elastic: Weights at which rows cost weight·violation instead of being enforced. A scalar is
            for all rows of A, G and `constraints`. A dictionary has some of those three as keys,
            each with a weight that broadcasts to its rows; "constraints" may have a list, with an
            entry for each. A missing key, None or an infinite weight keeps a row hard.
        history: True, or a number of iterations, to fill `Solution.history`.
        progress: True, or a number of iterations between lines, to print progress.

    >>> sol = spinjax.solve_qp(jnp.eye(2), jnp.array([-1.0, -3.0]), G=[[1.0, 1.0]], h=[2.0], lb=0.5)
    >>> sol.x.round(3).tolist()
    [0.5, 1.5]
    """
    terms = Terms(A, b, G, h, h_lower, lb, ub, l1, elastic, penalty, cones, constraints)
    options = Options(tol, rtol, max_iter, init, method, smoothing, history, progress, local=local)
    terms.warn_if_misaligned(P=P, q=q)
    return solution_of(P, q, terms, options)


@allowing_transfers
def solution_of(P: Any, q: Any, terms: Terms, options: Options) -> Solution:
    """`solve_qp`, from its gathered arguments."""
    reader = Reader("solve_qp", working_dtype([P, q, *terms.arrays()]))
    with meshes.assumed((P, q, terms)):
        matrix, linear, because = reader.quadratic(P, q)
        n = len(linear)
        if n <= DENSE_VARIABLES or not isinstance(matrix, Dense):
            warn_if_triangular(matrix)
        origin = reader.cast(np.zeros(n))
        return pipeline.solve(reader, Quadratic(matrix, linear), origin, terms, options, because)


def projection(caller: str, v: Any, terms: Terms, options: Options) -> Solution:
    """The whole solution of the projection of v. The search for a local one begins there."""
    reader = Reader(caller, working_dtype([v, *terms.arrays()]))
    point = reader.flat("v", v).reshape(-1)
    ones, origin = (reader.cast(fill(len(point))) for fill in (np.ones, np.zeros))
    objective = Quadratic(Diagonal(ones), -on_the_host(point))
    because = f"{'v' if caller == 'project' else 'the raveled params'} has shape {np.shape(v)}"
    start = point if terms.constraints else origin
    return pipeline.solve(reader, objective, start, terms, options, because)


@advising
@allowing_transfers
def project(
    v: Any,
    *,
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    h_lower: Any = None,
    lb: Any = None,
    ub: Any = None,
    l1: Any = None,
    penalty: Any = None,
    cones: Any = None,
    constraints: Any = None,
    tol: float | Array | None = None,
    rtol: float | Array | None = None,
    max_iter: int | Array | None = None,
    init: Any = None,
    method: SpinAPG | None = None,
    smoothing: float | Array | None = None,
    elastic: Any = None,
) -> Array:
    """The point nearest to `v`, of shape (n,), that meets the constraints.

    It minimises ½‖x - v‖², so with `l1` or `penalty` it is their proximal point. The keywords are
    those of `solve_qp`. There is no status to return: unless the solve ends `SOLVED`, the result is
    NaN and has zero derivative.

    >>> spinjax.project(jnp.array([1.5, 1.0, -1.0]), A=jnp.ones(3), b=1.0, lb=0.0).round(3).tolist()
    [0.75, 0.25, 0.0]
    """
    shaped = function_input.composed(constraints, lambda x: x.reshape(np.shape(v)))
    terms = Terms(A, b, G, h, h_lower, lb, ub, l1, elastic, penalty, cones, shaped)
    terms.warn_if_misaligned(v=v)
    solution = projection(
        "project", v, terms, Options(tol, rtol, max_iter, init, method, smoothing)
    )
    solved, x = on_the_host(solution.status) == Status.SOLVED.value, solution.x
    return (x if is_concrete(solved) and solved else jnp.where(solved, x, jnp.nan)).reshape(
        np.shape(v)
    )
