"""Runs every public set and status family, and compares the verdicts with a saved run.

Save a run, try a change such as a deletion, and run again: the cases that it breaks are listed. The
last bit of rounding decides a few of them, so compare runs of one machine and one version of JAX.
"""

import argparse
import json
import re
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

from benchmarks import conic, maros_meszaros, nonlinear, statuses, workloads
from benchmarks.harness import isolated
from benchmarks.harness.machine import cores
from benchmarks.harness.tables import markdown
from benchmarks.peers import solvers
from benchmarks.workloads import conic_workloads

Verdicts = dict[str, str]
"""One for each case."""


def measure(kind: str, *arguments: Any) -> Iterator[Verdicts]:
    jax.config.update("jax_enable_x64", True)
    if kind == "family":
        family, precision, oracle, count = arguments
        for _, case, verdict in statuses.all_verdicts([family], 0, count, precision, oracle):
            yield {case: verdict}
    elif kind == "sif2jax":
        for name, (verdict, *_) in nonlinear.public_verdicts():
            yield {name: verdict}
    elif kind == "maros_meszaros":
        (found,) = maros_meszaros.measure(*arguments, "spinjax")
        unsolved = "false" if found["status"] != "MAX_ITER" else found["status"]
        is_right = found["status"] == "SOLVED" and found["residual"] <= maros_meszaros.TOL
        yield {Path(*arguments).stem: "right" if is_right else unsolved}
    else:
        (found,) = conic.measure(*arguments, "spinjax")
        yield {Path(*arguments).stem: found["verdict"]}


def _tasks(count: int) -> Iterator[tuple[str, list[Any]]]:
    """The group and the arguments of each process, the long ones first."""
    yield "sif2jax", ["sif2jax"]
    for family, oracles in statuses.FAMILIES.items():
        for precision in solvers.TOLERANCES:
            for oracle in oracles:
                yield (
                    f"{family}, {precision}, {oracle}",
                    ["family", family, precision, oracle, count],
                )
    for path in sorted(workloads.DATA.glob("maros_meszaros/*/*.mat")):
        yield f"maros_meszaros, {path.parent.name}", ["maros_meszaros", str(path)]
    for subset in "conic", "netlib":
        for path in conic_workloads.public_files(subset):
            yield subset, ["conic", str(path)]


def _run(arguments: list[Any], seconds: float) -> Verdicts:
    found = isolated.run("benchmarks.regression", arguments, seconds)
    if "failure" in found:
        found[f"the process for {Path(str(arguments[-1])).stem}"] = found.pop("failure")
    return found


def compared(before: Verdicts, now: Verdicts) -> tuple[list[str], bool]:
    """A line for each case that broke or was mended, and whether the group is worse.

    It is if fewer cases are right, or more are false. An undecided one is neither.
    """
    changes = [
        f"{case}: {before.get(case, 'absent')} → {now.get(case, 'absent')}"
        for case in before | now
        if any(
            (before.get(case) in own) != (now.get(case) in own)
            for own in (statuses.RIGHT, statuses.FALSE)
        )
    ]
    right, false = (
        [sum(verdict in kinds for verdict in own.values()) for own in (before, now)]
        for kinds in (statuses.RIGHT, statuses.FALSE)
    )
    return changes, right[1] < right[0] or false[1] > false[0]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.regression", description=__doc__)
    parser.add_argument("--save", action="store_true", help="keep this run, for later ones")
    parser.add_argument("--groups", default="", help="a regular expression; default: all")
    parser.add_argument("--count", type=int, default=1000, help="problems of each family")
    parser.add_argument("--file", type=Path, default=Path("benchmarks/results/regression.json"))
    parser.add_argument("--timeout", type=float, default=1200, help="seconds for each process")
    arguments = parser.parse_args()
    saved = json.loads(arguments.file.read_text("utf-8")) if arguments.file.exists() else {}
    tasks = [task for task in _tasks(arguments.count) if re.search(arguments.groups, task[0])]
    if not tasks or not (arguments.save or all(group in saved for group, _ in tasks)):
        parser.error(f"no group matches, or {arguments.file} lacks one: run with --save first")

    groups: dict[str, Verdicts] = {}
    with ThreadPoolExecutor(cores()) as pool:
        results = pool.map(lambda task: _run(task[1], arguments.timeout), tasks)
        for (group, _), found in zip(tasks, results, strict=True):
            groups.setdefault(group, {}).update(found)
            print(group, dict(Counter(found.values())), flush=True)
    rows, is_worse = [], False
    for group, now in groups.items():
        changes, worse = compared(saved.get(group, now), now)
        print("".join(f"{group}, {line}\n" for line in changes), end="")
        counts = ", ".join(f"{number} {name}" for name, number in Counter(now.values()).items())
        rows.append([group, counts, "worse" * worse])
        is_worse |= worse
    print(markdown("group|verdicts|beside the saved run", rows))
    if arguments.save:
        arguments.file.parent.mkdir(parents=True, exist_ok=True)
        arguments.file.write_text(json.dumps(saved | groups), "utf-8")
    return int(is_worse and not arguments.save)


if __name__ == "__main__":
    raise SystemExit(main())
