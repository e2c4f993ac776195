"""Solves problems with a planted outcome, and counts right, undecided and false statuses."""

import argparse
from collections import Counter

import jax
import numpy as np

import spinjax
from benchmarks import planted
from benchmarks.tables import markdown


def _verdict(case: planted.Planted, status: str, solution: spinjax.Solution) -> str:
    if planted.is_right(case, status, solution):
        return "right"
    if status == case.outcome != "SOLVED":
        return "loose certificate"
    return "MAX_ITER" if status == "MAX_ITER" else "false"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.statuses", description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solve = jax.jit(jax.vmap(lambda problem: spinjax.solve_qp(**problem)))

    verdicts: Counter[tuple[str, str]] = Counter()
    steps: dict[str, list[int]] = {outcome: [] for outcome in planted.OUTCOMES}
    seeds = np.array_split(arguments.first_seed + np.arange(arguments.count), len(planted.SHAPES))
    for shape, own_seeds in zip(planted.SHAPES, seeds, strict=True):
        cases = [planted.plant(seed, shape) for seed in own_seeds]
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *(case.problem for case in cases))
        solutions = jax.device_get(solve(batch))
        for index, case in enumerate(cases):
            solution = jax.tree.map(lambda leaf, index=index: leaf[index], solutions)
            status = spinjax.Status(solution.status).name
            verdict = _verdict(case, status, solution)
            verdicts[case.outcome, verdict] += 1
            steps[case.outcome].append(
                solution.stats.start_iterations + solution.stats.newton_iterations
            )
            if verdict != "right":
                print(f"seed {own_seeds[index]}, shape {shape}, {case.outcome}: {verdict}")

    columns = "right", "loose certificate", "MAX_ITER", "false"
    rows = [
        [
            outcome,
            *(str(verdicts[outcome, column]) for column in columns),
            f"{np.median(counts):.0f}",
        ]
        for outcome, counts in steps.items()
    ]
    print(markdown("|".join(["planted", *columns, "median factorisations"]), rows))
    return int(any(verdict == "false" for _, verdict in verdicts))


if __name__ == "__main__":
    raise SystemExit(main())
