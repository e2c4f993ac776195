"""Names the argument behind `INVALID_DATA` or an empty interval, after a solve outside `jit`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.inputs.arrays import Argument, Reader, is_concrete
from spinjax._src.inputs.terms import NO_BOUND, Terms
from spinjax._src.linalg.operators import Dense, Function, Sparse
from spinjax._src.model.objective import Objective, Smooth
from spinjax._src.solution import Solution, Status
from spinjax._src.tracing.closure import Closure


def _place(index: Any) -> str:
    return f"[{', '.join(map(str, index))}]" if len(index) else ""


def _of_an_argument(reader: Reader, argument: Argument) -> Iterator[str]:
    name, value, is_bound = argument
    if isinstance(value, Function):
        at_zero = np.asarray(value.apply(reader.cast(np.zeros(value.shape[1]))))
        if not np.isfinite(at_zero).all():
            yield f"{name}(x) is not finite at x = 0"
        elif at_zero.any():
            yield f"{name} must be a linear function, but {name}(0) is not zero"
        return
    stored = value.values if isinstance(value, Sparse) else value
    entries = np.asarray(reader.cast(stored.entries if isinstance(stored, Dense) else stored))
    for index in np.argwhere(np.isnan(entries) if is_bound else ~np.isfinite(entries))[:1]:
        fault = "NaN" if np.isnan(entries[tuple(index)]) else f"infinite in {reader.dtype}"
        if isinstance(value, Sparse):
            index = [int(value.rows[index[0]]), int(value.columns[index[0]])]
        yield f"{name}{_place(index)} is {fault}"


def first_bad_array(reader: Reader) -> str | None:
    faults = (fault for argument in reader.arguments for fault in _of_an_argument(reader, argument))
    return next(faults, None)


def _is_finite(values: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values))


def _of_a_function(name: str, function: Closure, gradient: Any, x0: Array) -> Iterator[str]:
    if _is_finite(function(x0)) and _is_finite(gradient):
        return
    part = f"the gradient of {name}" if _is_finite(function(x0)) else name
    floats = (a for a in function.values if jnp.issubdtype(a.dtype, np.floating))
    has_nan = any(np.isnan(array).any() for array in floats)
    yield f"{part} is not finite at the starting point" + (
        ", and there is a NaN in the data that it reads" if has_nan else ""
    )


def _of_invalid_data(reader: Reader, objective: Objective, terms: Terms, x0: Array) -> str | None:
    """The first array that has no meaning; or if there is none, each function that has none."""
    if (first := first_bad_array(reader)) is not None:
        return first
    found: list[str] = []
    if isinstance(objective, Smooth):
        found += _of_a_function("fun", objective.function, objective.gradient(x0), x0)
    for index, entry in enumerate(terms.constraints.entries if terms.constraints else ()):
        found += _of_a_function(f"constraints[{index}].fun", entry.values, None, x0)
    if terms.penalty is not None and not terms.penalty.has_meaning(x0):
        found.append("penalty gives NaN at the starting point")
    return ", and ".join(found) or None


def _of_an_empty_interval(terms: Terms) -> str | None:
    """The first one. Elastic rows may have crossed ends."""
    entries = terms.constraints.entries if terms.constraints else ()
    intervals = [("lb", terms.lb, "ub", terms.ub), ("h_lower", terms.h_lower, "h", terms.h)]
    for index, entry in enumerate(entries):
        name = f"constraints[{index}]"
        intervals.append((f"{name}.lb", entry.lower, f"{name}.ub", entry.upper))
    weights = np.inf, *(terms.elastic or [np.inf] * (2 + len(entries)))[1:]
    for (low, lower, high, upper), weight in zip(intervals, weights, strict=True):
        lower, upper = np.broadcast_arrays(
            -np.inf if lower is None else lower, np.inf if upper is None else upper
        )
        crosses = (lower > upper) & (np.asarray(weight) >= NO_BOUND)
        for index in np.argwhere(lower >= NO_BOUND)[:1]:
            return f"{low}{_place(index)} is +inf"
        for index in np.argwhere(upper <= -NO_BOUND)[:1]:
            return f"{high}{_place(index)} is -inf"
        for index in np.argwhere(crosses)[:1]:
            return f"{low}{_place(index)} > {high}{_place(index)}"
    return None


def of(
    solution: Solution, reader: Reader, objective: Objective, terms: Terms, x0: Array
) -> str | None:
    """What the arguments show of a failure. Traced ones show nothing."""
    status = int(solution.status) if is_concrete(solution.status) else None
    if status not in (Status.INVALID_DATA, Status.INFEASIBLE):
        return None
    given = solution, objective, terms, [argument.value for argument in reader.arguments]
    if not all(map(is_concrete, jax.tree.leaves(given))):
        return None
    if status == Status.INFEASIBLE:
        return None if solution.conflicts() else _of_an_empty_interval(terms)
    with jax.debug_nans(False), jax.debug_infs(False):
        return _of_invalid_data(reader, objective, terms, x0)
