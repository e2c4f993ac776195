"""The words in which a `Solution` reports itself, when it is printed or raises an error."""

import weakref
from typing import Any

import jax
import numpy as np
from jax import Array

from spinjax._src.status import Status

_ADVICE = {
    Status.MAX_ITER: "the tolerance was not met; raise max_iter, loosen tol or rtol, use float64,"
    " or continue with init=",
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
_ANY_EMPTY_INTERVAL = (
    "a lower bound in lb, h_lower or constraints is above its upper bound, or a bound is an"
    " infinity of the wrong sign"
)
_MOST_INDICES = 12
_COUNTS = "outer_iterations", "newton_iterations", "cg_iterations", "start_iterations", "pivots"

CAUSES: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()
"""What a call outside `jit` found in its arguments. A solution's fields are a stored format."""


def _indices(indices: np.ndarray) -> str:
    more = f", and {len(indices) - _MOST_INDICES} more" * (len(indices) > _MOST_INDICES)
    return f"[{', '.join(map(str, indices[:_MOST_INDICES]))}{more}]"


def _conflicts(solution: Any) -> str | None:
    """Of one problem."""
    found = solution.conflicts()
    return ", ".join(f"{name}{_indices(indices)}" for name, indices in found.items()) or None


def _status_of_one(solution: Any) -> str:
    status, cause = Status(int(solution.status)), CAUSES.get(solution)
    if status == Status.INFEASIBLE and not solution.conflicts():
        return f"INFEASIBLE: an interval is empty, since {cause or _ANY_EMPTY_INTERVAL}"
    advice = cause or _ADVICE.get(status)
    return status.name if advice is None else f"{status.name}: {advice}"


def _status_lines(solution: Any) -> list[str]:
    status = np.asarray(solution.status)
    if not status.ndim:
        return [_status_of_one(solution)]
    lines = []
    for code, number in zip(*np.unique(status, return_counts=True), strict=True):
        kind = Status(int(code))
        label = f"{number} of {status.size} {kind.name}"
        lines.append(f"{label}: {_ADVICE[kind]}" if kind in _ADVICE else label)
    return lines


def member(solution: Any, index: tuple[int, ...]) -> Any:
    """One of a batch, in NumPy."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], solution) if index else solution


def _first_failure(solution: Any) -> list[tuple[str, str]]:
    """Where it is in a batch, and its conflicts."""
    for index in np.argwhere(np.asarray(solution.status) != Status.SOLVED)[:1].tolist():
        first, rows = member(solution, tuple(index)), []
        if index:
            is_empty = first.status == Status.INFEASIBLE and not first.conflicts()
            words = _status_of_one(first) if is_empty else Status(int(first.status)).name
            rows.append(("first failed member", f"{index} is {words}"))
        if (conflicts := _conflicts(first)) is not None:
            rows.append(("conflicts", conflicts))
        return rows
    return []


def failure(solution: Any) -> str:
    """The text of a `SolveError`."""
    details = (f"{name}: {text}" for name, text in _first_failure(solution))
    return "\n".join([*_status_lines(solution), *details])


def _x(solution: Any) -> str:
    def brief(x: Array) -> str:
        if solution.status.ndim or x.ndim > 1:
            return f"{x.dtype}{list(x.shape)}"
        return np.array2string(np.asarray(x), precision=6, threshold=8, max_line_width=200)

    values = ", ".join(map(brief, jax.tree.leaves(solution.x)))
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

    counts = [
        f"{name.removesuffix('_iterations')} {spread(getattr(solution.stats, name), 'd')}"
        for name in _COUNTS
    ]
    return [
        *(("" if i else "status", line) for i, line in enumerate(_status_lines(solution))),
        *_first_failure(solution),
        ("x", _x(solution)),
        ("objective", spread(solution.objective, ".9g")),
        ("primal_residual", spread(solution.primal_residual, ".1e")),
        ("dual_residual", spread(solution.dual_residual, ".1e")),
        ("iterations", ", ".join(counts)),
    ]
