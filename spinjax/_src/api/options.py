"""Checks the options of a solve and chooses what they leave open."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from spinjax._src.apg.loop import Monitor
from spinjax._src.apg.schedules import momentum_rule
from spinjax._src.linalg.operators import Dense, Operator
from spinjax._src.method import Plan, SpinAPG
from spinjax._src.problem.arrays import (
    Reader,
    as_array,
    check_not_negative,
    is_concrete,
    on_the_host,
)
from spinjax._src.problem.inputs import Terms

# A factorisation is refused beyond these sizes, where one n×n or m×n matrix takes 0.8 GB.
DENSE_VARIABLES, DENSE_ENTRIES = 10_000, 100_000_000
# Up to these sizes, sparse data and Hessians are made dense: such a solve takes seconds at most,
# and does not suffer from ill-conditioning.
_SMALL_VARIABLES, _SMALL_ENTRIES = 1_500, 6_000_000
# A penalty adds an n×n Jacobian and its inverse to every dense Newton step.
_SMALL_WITH_PENALTY = 400

# Up to this many variables, the active-set oracle is the faster one.
_ACTIVE_SET_VARIABLES = 64

_DEFAULT_TOL = {"float64": 1e-6, "float32": 1e-4}
_DEFAULT_RTOL_OVER_TOL = {"float64": 1e-5, "float32": 1e-1}
_LEAST_ROUNDING_ERRORS = 4
_DENSE_ITERATIONS, _DIAGONAL_ITERATIONS = 300, 20_000
_DENSE_PROGRESS, _DIAGONAL_PROGRESS = 1, 100


class Options(NamedTuple):
    """The keyword arguments that steer a solve, as the user gave them."""

    tol: Any = None
    rtol: Any = None
    max_iter: Any = None
    init: Any = None
    method: Any = None
    smoothing: Any = None
    history: Any = False
    progress: Any = False
    lipschitz: Any = None


def check_reachable(dtype: np.dtype, **tolerances: Array) -> None:
    """Refuses concrete tolerances that are all below what the precision can show."""
    for name, value in tolerances.items():
        check_not_negative(name, value)
        if is_concrete(value) and not np.isfinite(value):
            raise ValueError(f"{name} must be finite, got {value}")
    least = _LEAST_ROUNDING_ERRORS * float(np.finfo(dtype).eps)
    if all(is_concrete(value) and value < least for value in tolerances.values()):
        given = " with ".join(f"{name}={float(value):g}" for name, value in tolerances.items())
        advice = (
            ' For float64, call jax.config.update("jax_enable_x64", True) at start-up and pass'
            " float64 data."
        )
        raise ValueError(
            f"{given} cannot be reached in {dtype}, whose precision allows about {least:.0e}."
            + (advice if dtype == np.float32 else "")
        )


def tolerances(reader: Reader, options: Options) -> tuple[Array, Array]:
    dtype = reader.dtype
    tol = reader.scalar("tol", _DEFAULT_TOL[dtype.name] if options.tol is None else options.tol)
    if options.rtol is not None:
        rtol = reader.scalar("rtol", options.rtol)
        check_reachable(dtype, tol=tol, rtol=rtol)
        return tol, rtol
    check_reachable(dtype, tol=tol)
    floor = _LEAST_ROUNDING_ERRORS * np.finfo(dtype).eps
    capped = tol.clip(max=_DEFAULT_TOL[dtype.name])
    return tol, reader.cast((capped * _DEFAULT_RTOL_OVER_TOL[dtype.name]).clip(min=floor))


def iteration_limit(max_iter: Any) -> Array:
    limit = on_the_host(as_array("max_iter", max_iter))
    if limit.ndim or (is_concrete(limit) and not (limit >= 1 and limit == np.floor(limit))):
        raise ValueError(f"max_iter must be a positive integer, got {max_iter}")
    if is_concrete(limit):
        limit = np.asarray(min(float(limit), np.iinfo(np.int32).max))
    return limit.astype(np.int32)


def monitor(history: Any, progress: Any, max_iter: Array, period: int) -> Monitor:
    for name, value in ("history", history), ("progress", progress):
        if not isinstance(value, int | np.integer) or value < 0:
            raise ValueError(f"{name} must be a bool or a number of iterations, got {value!r}")
    if history is True and not is_concrete(max_iter):
        raise ValueError("history=True needs a concrete max_iter; pass history=<length> instead")
    return Monitor(
        int(max_iter if history is True else history), period if progress is True else int(progress)
    )


def _wants_dense(method: SpinAPG, P: Operator | None, terms: Terms, n: int) -> bool:
    if method.oracle == "active-set":
        return True
    if method.metric != "auto":
        return method.metric == "dense"
    if method.linear_solver == "cholesky":
        return True
    entries = sum(terms.rows()) * n
    small = n <= _SMALL_VARIABLES and entries <= _SMALL_ENTRIES
    if terms.penalty is not None:
        small &= n <= _SMALL_WITH_PENALTY
    matrices = [matrix for matrix in (P, terms.A, terms.G) if matrix is not None]
    arrays = all(isinstance(matrix, Dense) for matrix in matrices)
    if method.linear_solver == "cg":
        return small and arrays
    return small or (arrays and P is not None and terms.penalty is None)


def _oracle(method: SpinAPG, dense: bool, terms: Terms, n: int) -> str:
    if method.oracle == "active-set" and terms.penalty is not None:
        raise ValueError(
            "penalty needs oracle='newton' or 'auto': the active-set oracle takes only linear"
            " constraints, l1 and elastic"
        )
    if method.oracle == "active-set":
        return "active-set"
    if not dense or not method.cold_start or terms.penalty is not None:
        return "damped"
    free = method.oracle == method.linear_solver == "auto"
    return "active-set" if free and n <= _ACTIVE_SET_VARIABLES else "crossover"


def plan(options: Options, P: Operator | None, terms: Terms, n: int) -> tuple[Plan, Array]:
    """The plan for this problem, and its iteration limit."""
    method = SpinAPG() if options.method is None else options.method
    if not isinstance(method, SpinAPG):
        raise TypeError(f"method must be a spinjax.SpinAPG(...), got {method!r}")
    dense = _wants_dense(method, P, terms, n)
    cg = method.linear_solver == "cg" or (method.linear_solver == "auto" and not dense)
    m = sum(terms.rows())
    if (dense or not cg) and (n > DENSE_VARIABLES or m * n > DENSE_ENTRIES):
        raise ValueError(
            f"this problem is too large for a dense solve: it has n={n} variables and {m} rows in A"
            f" and G, and the size limit is {DENSE_VARIABLES} variables and {DENSE_ENTRIES:.0e}"
            " constraint entries. Pass P, A and G as sparse matrices or functions, or use"
            ' method=spinjax.SpinAPG(linear_solver="cg").'
        )
    default = _DENSE_ITERATIONS if dense else _DIAGONAL_ITERATIONS
    max_iter = iteration_limit(default if options.max_iter is None else options.max_iter)
    period = _DENSE_PROGRESS if dense else _DIAGONAL_PROGRESS
    oracle = _oracle(method, dense, terms, n)
    # A bound or an L1 term changes the diagonal of H in every step, so H cannot be factored once.
    by_rows = 0 < m < n and all(term is None for term in (terms.lb, terms.ub, terms.l1))
    return Plan(
        oracle=oracle,
        hessian_metric=dense,
        linear_solver="cg" if cg else "cholesky",
        elimination="rows" if by_rows and oracle == "crossover" else "columns",
        momentum=momentum_rule(method.momentum, method.alpha),
        restart=bool(method.restart),
        monitor=monitor(options.history, options.progress, max_iter, period),
    ), max_iter
