"""Solves problems with a known outcome, and counts right, undecided and false answers.

Planted problems test the statuses, and the gradient where there is one. Conditioned ones, and those
of `families`, test the accuracy of x and of the gradient. `invariance` changes what must not
matter.
"""

import argparse
import functools
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import spinjax
from benchmarks.checks import family_checks, planted_gradients
from benchmarks.checks.planted_gradients import FINITE
from benchmarks.harness.tables import markdown
from benchmarks.workloads import (
    Data,
    conditioned,
    cvxpy_units,
    families,
    invariance,
    planted,
    planted_cones,
    planted_nonlinear,
)

VERDICTS = "right", "loose certificate", "MAX_ITER", "false", "wrong x", "wrong gradient"
RIGHT, FALSE = ("right", FINITE, planted_nonlinear.ELSEWHERE), VERDICTS[3:]
_BOTH = "active-set", "newton"
# With the oracles under whose names they run.
FAMILIES = {
    "invariance": _BOTH[:1],
    **dict.fromkeys(("cones", "cone-units", "cvxpy-units"), _BOTH[1:]),
    **dict.fromkeys(("planted", "convex", "nonconvex", *families.FAMILIES), _BOTH),
}


@functools.partial(jax.jit, static_argnames="oracle")
def _solve(batch: Data, weights: Any, oracle: str) -> Any:
    """Each member's solution, and the gradient of weights'x in q."""

    def member(problem: Data, weights: Any) -> Any:
        def loss(q: Any) -> Any:
            method = spinjax.SpinAPG(oracle=oracle)
            solution = spinjax.solve_qp(**{**problem, "q": q}, method=method)
            return weights @ solution.x, solution

        return jax.grad(loss, has_aux=True)(problem["q"])[::-1]

    if "cones" in batch:  # a few go on to MAX_ITER, which those in step with them would wait for
        return jax.lax.map(lambda own: member(*own), (batch, weights))
    return jax.vmap(member)(batch, weights)


def _gradient_verdict(case: planted.Planted, solution: Any, gradient: Any, nearby: Any) -> str:
    if not solution.success:
        return "wrong gradient" if np.any(gradient) else "right"
    if not np.isfinite(gradient).all():
        return "wrong gradient"
    if nearby is None:
        error = planted_gradients.by_optimality(case, solution, gradient)
    else:
        error = planted_gradients.by_differences(case, gradient, nearby)
    return FINITE if error is None else "right" if error <= 1 else "wrong gradient"


def verdict_of(case: Any, solution: spinjax.Solution, gradient: Any, nearby: Any = None) -> str:
    """`nearby` has the solutions for the finite differences of a conic problem."""
    status = spinjax.Status(int(solution.status)).name
    if status == "MAX_ITER":
        return status
    if isinstance(case, planted.Planted):
        family = planted_cones if isinstance(case, planted_cones.Planted) else planted
        if family.is_right(case, status, solution):
            is_planted = status == case.outcome
            return _gradient_verdict(case, solution, gradient, nearby) if is_planted else "right"
        if status != case.outcome:
            return "false"
        return "wrong x" if status == "SOLVED" else "loose certificate"
    if status != "SOLVED":
        return "false"
    x_error, gradient_error = conditioned.errors(case, solution.x, gradient)
    return "wrong x" if x_error > 1 else "wrong gradient" if gradient_error > 1 else "right"


def _solved(cases: list[Any], precision: str, oracle: str, step: float = 0.0) -> Any:
    """With `step` added to each entry of q, before scaling."""

    def posed(case: Any) -> tuple[Data, np.ndarray]:
        if not step:
            return case.problem, case.weights
        q = case.problem["q"] + step * case.scales[0] * case.weights
        return {**case.problem, "q": q}, case.weights

    batch = jax.tree.map(lambda *leaves: np.stack(leaves).astype(precision), *map(posed, cases))
    return jax.device_get(_solve(*batch, oracle))


def _judged(
    seeds: range, cases: list[Any], precision: str, oracle: str
) -> Iterator[tuple[int, str, str]]:
    found = _solved(cases, precision, oracle)
    if "cones" in cases[0].problem:
        steps = planted_gradients.STEPS
        found += (np.stack([_solved(cases, "float64", oracle, step)[0].x for step in steps], 1),)
    for index, (seed, case) in enumerate(zip(seeds, cases, strict=True)):
        own = jax.tree.map(lambda leaf, index=index: leaf[index], found)
        yield seed, getattr(case, "outcome", "conditioned"), verdict_of(case, *own)


def verdicts(
    seeds: range, shape: tuple[int, int, int], precision: str, oracle: str
) -> Iterator[tuple[int, str, str]]:
    """The seed, the kind and the verdict of one planted and one conditioned problem a seed."""
    for family in planted, conditioned:
        cases = [family.plant(seed, shape, precision) for seed in seeds]
        yield from _judged(seeds, cases, precision, oracle)


def conic_verdicts(
    seeds: range, precision: str, any_units: bool = False
) -> Iterator[tuple[int, str, str]]:
    """The same for one planted conic problem a seed."""
    return _judged(
        seeds,
        [planted_cones.plant(seed, precision, any_units) for seed in seeds],
        precision,
        "auto",
    )


def all_verdicts(
    names: list[str], first: int, count: int, precision: str, oracle: str
) -> Iterator[tuple[str, str, str]]:
    """The row of the table, a description and the verdict of `count` problems of each family."""
    names = [name for name in names if oracle in FAMILIES[name]]
    share = count // len(planted.SHAPES)
    for index, shape in enumerate(planted.SHAPES if "planted" in names else ()):
        seeds = range(first + index * share, first + (index + 1) * share)
        for seed, kind, verdict in verdicts(seeds, shape, precision, oracle):
            yield kind, f"seed {seed}, {shape}, {kind}", verdict
    for family in filter(names.__contains__, ("cones", "cone-units")):
        seeds = range(first, first + count)
        for seed, kind, verdict in conic_verdicts(seeds, precision, family == "cone-units"):
            yield f"{family}, {kind}", f"seed {seed}, {family}, {kind}", verdict
    for family in filter(names.__contains__, ("convex", "nonconvex")):
        seeds = range(first, first + count)
        for seed, kind, verdict in planted_nonlinear.verdicts(
            seeds, precision, family == "convex", oracle
        ):
            yield f"{family}, {kind}", f"seed {seed}, {family}, {kind}", verdict
    models = cvxpy_units.MODELS if "cvxpy-units" in names else {}
    for index, (name, model) in enumerate(models.items()):
        seeds = range(first + index, first + count, len(models))
        for seed, verdict in cvxpy_units.verdicts(model, seeds, precision):
            yield "cvxpy-units", f"seed {seed}, {name}", verdict
    changes = invariance.CHANGES if "invariance" in names else {}
    for change, kinds_of_problem in changes.items():
        for index, kind in enumerate(kinds_of_problem):
            seeds = range(first + index, first + count, len(kinds_of_problem))
            for seed, verdict in invariance.verdicts(seeds, kind, change, precision):
                yield change, f"seed {seed}, {kind}, {change}", verdict
    for family in filter(names.__contains__, families.FAMILIES):
        kinds = families.FAMILIES[family]
        for index, (name, own) in enumerate(kinds.items()):
            seeds = range(first + index, first + count, len(kinds))
            for seed, verdict in family_checks.verdicts(own, seeds, precision, oracle):
                yield family, f"seed {seed}, {name}", verdict


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.statuses", description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--count", type=int, default=10_000, help="problems of each family")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--precisions", nargs="+", default=["float64", "float32"])
    parser.add_argument("--oracles", nargs="+", default=["active-set", "newton"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    counts: dict[tuple[str, ...], Counter[str]] = {}
    chosen = arguments.families, arguments.first_seed, arguments.count
    for precision in arguments.precisions:
        for oracle in arguments.oracles:
            for kind, description, verdict in all_verdicts(*chosen, precision, oracle):
                counts.setdefault((precision, oracle, kind), Counter())[verdict] += 1
                if verdict not in ("right", FINITE):
                    print(f"{precision}, {oracle}, {description}: {verdict}", flush=True)

    columns = *RIGHT, *VERDICTS[1:]
    rows = [[*key, *(str(own[verdict]) for verdict in columns)] for key, own in counts.items()]
    print(markdown("|".join(["precision", "oracle", "problems", *columns]), rows))
    return int(any(own[verdict] for own in counts.values() for verdict in FALSE))


if __name__ == "__main__":
    raise SystemExit(main())
