"""The words in which a `Solution` reports itself, when it is printed or raises an error."""

import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from spinjax._src.status import DENSE_ITERATIONS, DIAGONAL_ITERATIONS, LEAST_PATIENCE, Status

_ADVICE = {
    Status.INFEASIBLE: "no point meets the constraints; conflicts() lists those in conflict, and"
    " elastic= relaxes the rows of A and G",
    Status.UNBOUNDED: "the objective falls without end along the direction x; add bounds or a"
    " regulariser",
    Status.NONCONVEX: "the objective has negative curvature; check its sign, or add a multiple of"
    " the identity to P, or ask for a local minimum with local=True",
    Status.INVALID_DATA: "look in the data for NaN, an infinity that is not a bound, a negative"
    " weight, or a function that is not finite at x0; one solve outside jit and vmap names the"
    " argument",
    Status.LOCALLY_INFEASIBLE: "the violation of the constraints has a positive local minimum at x;"
    " conflicts() lists those in conflict. Unless they are convex, another x0 may do; elastic="
    " relaxes them",
}
_AT_THE_LIMIT = "the iterations ran out; raise max_iter, or continue with init="
_AFTER_A_STALL = (
    "Small residuals do not suffice, since the gap and each variable are tested too. A function"
    " must be smooth at the solution: write abs(x) as l1=, a norm as penalty= or a cone, and a"
    " maximum as constraints. Otherwise use float64, or loosen tol"
)
_ANY_EMPTY_INTERVAL = (
    "a lower bound in lb, h_lower or constraints is above its upper bound, or a bound is an"
    " infinity of the wrong sign"
)
_MOST_INDICES = 12


class Wording(NamedTuple):
    """What differs between kinds of result."""

    variables: tuple[str, ...]
    advice: dict[Status, str]
    after_a_stall: str
    any_empty_interval: str


OF_A_SOLUTION = Wording(("x",), _ADVICE, _AFTER_A_STALL, _ANY_EMPTY_INTERVAL)

CAUSES: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()
"""What a call outside `jit` found in its arguments. A solution's fields are a stored format."""
LIMITS: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()
"""Likewise its `max_iter`."""


def _indices(indices: np.ndarray) -> str:
    more = f", and {len(indices) - _MOST_INDICES} more" * (len(indices) > _MOST_INDICES)
    return f"[{', '.join(map(str, indices[:_MOST_INDICES]))}{more}]"


def _conflicts(solution: Any) -> str | None:
    """Of one problem."""
    found = solution.conflicts()
    return ", ".join(f"{name}{_indices(indices)}" for name, indices in found.items()) or None


def _why_unfinished(iterations: int, limit: int | None, remedy: str) -> str:
    """Without the `limit`, the count itself must tell a stall from the end of the iterations."""
    is_a_default = iterations in (DENSE_ITERATIONS, DIAGONAL_ITERATIONS)
    if iterations >= limit if limit else is_a_default or iterations < LEAST_PATIENCE:
        return _AT_THE_LIMIT
    known = f"of {limit} iterations" if limit else "iterations (unless that was its max_iter)"
    return f"it stalled after {iterations} {known}, so more will not help. {remedy}"


def _explained(solution: Any) -> str:
    """The status of one problem, with what to do about it."""
    status, advice = Status(int(solution.status)), CAUSES.get(solution)
    wording, (iterations, *_) = solution._WORDING, solution._counts().values()
    if status == Status.MAX_ITER:
        advice = _why_unfinished(int(iterations), LIMITS.get(solution), wording.after_a_stall)
    elif status == Status.INFEASIBLE and not solution.conflicts():
        advice = f"an interval is empty, since {advice or wording.any_empty_interval}"
    elif status == Status.INVALID_DATA and solution.objective == 0:  # a solve's would be NaN
        advice = "it is blank, since no solve has run"
    advice = advice or wording.advice.get(status)
    return status.name if advice is None else f"{status.name}: {advice}"


def _status_lines(solution: Any) -> list[str]:
    """In a batch, the first member with each status stands for the others."""
    status = np.asarray(solution.status)
    if not status.ndim:
        return [_explained(solution)]
    _, firsts, numbers = np.unique(status, return_index=True, return_counts=True)
    members = (member(solution, np.unravel_index(first, status.shape)) for first in firsts)
    return [
        f"{number} of {status.size} {_explained(first)}"
        for number, first in zip(numbers, members, strict=True)
    ]


def member(solution: Any, index: tuple[Any, ...]) -> Any:
    """One of a batch, in NumPy."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], solution) if index else solution


def _first_failure(solution: Any) -> list[tuple[str, str]]:
    """Where it is in a batch, and its conflicts."""
    for index in np.argwhere(np.asarray(solution.status) != Status.SOLVED)[:1].tolist():
        first, rows = member(solution, tuple(index)), []
        if index:
            rows.append(("first failed member", f"{index} is {Status(int(first.status)).name}"))
        if (conflicts := _conflicts(first)) is not None:
            rows.append(("conflicts", conflicts))
        return rows
    return []


def failure(solution: Any) -> str:
    """The text of a `SolveError`."""
    details = (f"{name}: {text}" for name, text in _first_failure(solution))
    return "\n".join([*_status_lines(solution), *details])


def _variable(solution: Any, name: str) -> str:
    def brief(x: Array) -> str:
        if solution.status.ndim or x.ndim > 1:
            return f"{x.dtype}{list(x.shape)}"
        return np.array2string(np.asarray(x), precision=6, threshold=8, max_line_width=200)

    values = ", ".join(map(brief, jax.tree.leaves(getattr(solution, name))))
    if solution.status.ndim:
        return values
    return {
        Status.INFEASIBLE: "none",
        Status.UNBOUNDED: f"none; the direction of descent is {values}",
        Status.LOCALLY_INFEASIBLE: f"none; the violation is least at {values}",
    }.get(Status(int(solution.status)), values)


def table(solution: Any) -> list[tuple[str, str]] | None:
    """Its rows, or None if the leaves are tracers or other stand-ins for results."""
    concrete = all(
        isinstance(leaf, Array | np.ndarray | np.generic) and not isinstance(leaf, jax.core.Tracer)
        for leaf in jax.tree.leaves(solution)
    )
    status = np.asarray(solution.status) if concrete else np.empty(0)
    if not status.size or status.dtype.kind != "i" or not np.isin(status, list(Status)).all():
        return None

    def spread(values: Array, form: str) -> str:
        finite = np.asarray(values)[np.isfinite(values)]
        if not status.ndim or not finite.size:
            return format(np.ravel(values)[0], form)
        return f"{finite.min():{form}} to {finite.max():{form}}"

    counts = [f"{name} {spread(count, 'd')}".lstrip() for name, count in solution._counts().items()]
    return [
        *(("" if i else "status", line) for i, line in enumerate(_status_lines(solution))),
        *_first_failure(solution),
        *((name, _variable(solution, name)) for name in solution._WORDING.variables),
        ("objective", spread(solution.objective, ".9g")),
        ("primal_residual", spread(solution.primal_residual, ".1e")),
        ("dual_residual", spread(solution.dual_residual, ".1e")),
        ("iterations", ", ".join(counts)),
    ]
