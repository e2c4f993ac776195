"""Checks the options of a solve, and fills in their defaults."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from spinjax._src.apg.loop import Monitor
from spinjax._src.apg.schedules import momentum_rule
from spinjax._src.api import planning
from spinjax._src.inputs.arrays import (
    Reader,
    as_array,
    check_not_negative,
    is_concrete,
    on_the_host,
)
from spinjax._src.inputs.terms import Terms
from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.sparse_saddle import Pattern
from spinjax._src.method import SpinAPG
from spinjax._src.oracles.protocol import Plan
from spinjax._src.status import DENSE_ITERATIONS, DIAGONAL_ITERATIONS

_DEFAULT_TOL = {"float64": 1e-6, "float32": 1e-4}
_DEFAULT_RTOL_OVER_TOL = {"float64": 1e-5, "float32": 1e-1}
_LEAST_ROUNDING_ERRORS = 4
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
    local: Any = False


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


class Planned(NamedTuple):
    plan: Plan
    max_iter: Array
    diagonal_max_iter: Array | None  # for a plan that `tries_diagonal`
    pattern: Pattern | None  # the tables of a sparse factorisation


def plan(
    options: Options, P: Operator | None, terms: Terms, penalty: Any, n: int, dtype: np.dtype
) -> Planned:
    """For checked terms. `penalty` is as the user gave it."""
    method = SpinAPG() if options.method is None else options.method
    if not isinstance(method, SpinAPG):
        raise TypeError(f"method must be a spinjax.SpinAPG(...), got {method!r}")
    if not isinstance(options.local, bool | np.bool_):
        raise TypeError(f"local must be True or False, got {options.local!r}")
    is_local = bool(options.local) or terms.constraints is not None
    proves_rays = not is_local or (P is not None and terms.constraints is None)
    if is_local:
        method, P = planning.for_a_local_solve(method, terms, n), None
    choice = planning.choose(method, P, terms, n, dtype)
    oracle, hessian_metric, solver, elimination, layout = choice
    default = DENSE_ITERATIONS if hessian_metric else DIAGONAL_ITERATIONS
    max_iter = iteration_limit(default if options.max_iter is None else options.max_iter)
    period = _DENSE_PROGRESS if hessian_metric else _DIAGONAL_PROGRESS
    trial, longest = None, max_iter
    if iterations := planning.diagonal_iterations(method, choice, penalty, n):
        if options.max_iter is None:
            longest = iteration_limit(max(default, iterations))
        trial = longest.clip(max=iterations)
    chosen = Plan(
        size=n,
        dtype=dtype,
        oracle=oracle,
        hessian_metric=hessian_metric,
        linear_solver=solver,
        elimination=elimination,
        momentum=momentum_rule(method.momentum, method.alpha),
        restart=bool(method.restart),
        monitor=monitor(options.history, options.progress, longest, period),
        lock_step_oracle=planning.lock_step_oracle(method, choice, n),
        tries_diagonal=trial is not None,
        local=is_local,
        nonlinear_rows=terms.nonlinear_rows,
        proves_rays=proves_rays,
    )
    return Planned(chosen, max_iter, trial, None if layout is None else layout.pattern())
