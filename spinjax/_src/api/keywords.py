"""Tells a user who writes another solver's arguments what to write instead."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")

_DERIVATIVES = (
    "leave it out, since JAX differentiates fun. Write fun with jax.numpy, and return the value"
    " alone; for a derivative of your own, use jax.custom_jvp"
)
_INEQUALITIES = "write G=A_ub, h=b_ub, which state G x ≤ h"
_EQUALITIES = "write A=A_eq, b=b_eq, which state A x = b"
_ADVICE = {
    "bounds": "write lb= and ub=, each a scalar or with an entry for each variable, and None for no"
    " bound. From pairs, that is lb, ub = zip(*bounds); from SciPy's Bounds, lb=bounds.lb,"
    " ub=bounds.ub. Unlike linprog, spinjax does not assume x ≥ 0",
    "A_ub": _INEQUALITIES,
    "b_ub": _INEQUALITIES,
    "A_eq": _EQUALITIES,
    "b_eq": _EQUALITIES,
    "jac": _DERIVATIVES,
    "hess": _DERIVATIVES,
    "hessp": _DERIVATIVES,
    "options": "give tol=, rtol= and max_iter= as keywords of their own",
    "maxiter": "write max_iter=",
    "callback": "solve_qp and minimize take progress=True to print, and history=True to record",
    "verbose": "solve_qp and minimize take progress=True",
    "initvals": "a warm start is init=, with the Solution of an earlier solve or a point",
    "solver_tol": "write tol=",
    "target_kappa": "write smoothing=",
}


def advising(function: Callable[_P, _T]) -> Callable[_P, _T]:
    parameters = inspect.signature(function).parameters.values()
    leading = [own.name for own in parameters if own.kind == own.POSITIONAL_OR_KEYWORD]

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if len(args) > len(leading):
            raise TypeError(
                f"{function.__name__}() takes {' and '.join(leading) or 'nothing'} by position, but"
                f" got {len(args)} such arguments. Solvers differ in the order of the rest, so name"
                f" them: {function.__name__}({', '.join([*leading, 'A=A, b=b, G=G, h=h'])}). Leave"
                " out any that you do not have."
            )
        if foreign := [name for name in kwargs if name in _ADVICE]:
            lines = [
                f"{function.__name__}() takes no {name}=: {_ADVICE[name]}." for name in foreign
            ]
            raise TypeError("\n".join(lines))
        return function(*args, **kwargs)

    return checked
