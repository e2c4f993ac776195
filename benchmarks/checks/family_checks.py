"""Solves the problems of `families`, and judges x, the objective and two gradients."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import spinjax
from benchmarks.workloads import Data, families
from benchmarks.workloads.families import Case, Kind

# Errors below these shares of the largest entry are none, whatever the conditioning would allow.
_X, _GRADIENT = {"float64": 1e-6, "float32": 1e-3}, {"float64": 1e-4, "float32": 2e-2}


@functools.partial(jax.jit, static_argnames=("fun", "method"))
def solve(batch: Data, fun: Callable | None, method: spinjax.SpinAPG) -> Any:
    """Each member's solution, and the Jacobians of x and of the objective in a linear term."""

    def member(problem: Data) -> Any:
        def tilted(tilt: Any) -> Any:
            if fun is None:
                posed = {**problem, "q": problem["q"] + tilt}
                found = spinjax.solve_qp(jnp.diag(0 * problem["q"]), **posed, method=method)
            else:
                objective = lambda x, *args: fun(x, *args) + tilt @ x  # noqa: E731
                found = spinjax.minimize(objective, **problem, method=method)
            return (found.x, found.objective), found

        return jax.jacrev(tilted, has_aux=True)(jnp.zeros_like(problem["lb"]))[::-1]

    return jax.vmap(member)(batch)


def errors(case: Case, solution: Any, jacobians: Any, precision: str) -> dict[str, float]:
    """Each as a share of what is allowed."""
    rounding, extent = np.finfo(precision).eps, np.abs(case.x).max()
    noise = families.ALLOWANCE * rounding
    inverse = np.zeros_like(jacobians[0]) if case.inverse is None else case.inverse
    # Without curvature at the solution, the objective changes as the fourth power of the error.
    doubt = rounding**0.25 if case.inverse is None else noise * (np.abs(inverse) @ case.terms).max()
    x = _X[precision] * extent + doubt
    value = _X[precision] * abs(case.value) + noise * (
        case.terms @ np.abs(case.x) + (case.inverse is None)
    )
    # A derivative is none if changing a usual term by its own size would hardly move x by it, or
    # changing the least term would move x by one rounding error.
    terms = case.terms + 1e-300
    slope = extent * (_X[precision] / np.median(terms) + rounding / terms.min())
    slope += np.abs(inverse).max() * (_GRADIENT[precision] + doubt)
    misses = {
        "x": (solution.x - case.x) / x,
        "objective": (solution.objective - case.value) / value,
        "its gradient": (jacobians[1] - case.x) / x,
        "gradient": 0 if case.inverse is None else (jacobians[0] + inverse) / slope,
    }
    return {name: np.nan_to_num(np.abs(miss).max(), nan=np.inf) for name, miss in misses.items()}


def verdict(case: Case, solution: Any, jacobians: Any, precision: str) -> str:
    status = spinjax.Status(solution.status).name
    if status != "SOLVED":
        return status if status == "MAX_ITER" else "false"
    x, objective, *gradients = errors(case, solution, jacobians, precision).values()
    return (
        "wrong x" if max(x, objective) > 1 else "wrong gradient" if max(gradients) > 1 else "right"
    )


def verdicts(kind: Kind, seeds: range, precision: str, oracle: str) -> Iterator[tuple[int, str]]:
    cases = [families.case(kind, seed, precision) for seed in seeds]
    problems = (case.problem for case in cases)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves).astype(precision), *problems)
    found = jax.device_get(solve(batch, kind.fun, spinjax.SpinAPG(oracle=oracle)))
    for index, (seed, case) in enumerate(zip(seeds, cases, strict=True)):
        own = jax.tree.map(lambda leaf, index=index: leaf[index], found)
        yield seed, verdict(case, *own, precision)
