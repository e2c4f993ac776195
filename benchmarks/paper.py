"""Regenerates Tables 2 and 3 and both scaling figures of the paper, beside its own numbers.

Every finished run is appended to a log, and a second call goes on where the first one stopped.
"""

import argparse
import functools
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import spinjax
from benchmarks.harness import paper_report
from benchmarks.harness.machine import describe_machine
from benchmarks.peers.paper_published import FIGURE_SETTINGS, TABLES, Setting


class Run(NamedTuple):
    n: int
    sparse: bool
    seed: int
    setting: Setting


class Scope(NamedTuple):
    table_size: int
    figure_sizes: tuple[int, ...]
    seeds: int


FULL = Scope(200, (50, 100, 150, 200, 250, 300), 10)
QUICK = Scope(20, (10, 20), 2)


def runs(scope: Scope) -> Iterator[Run]:
    """Seed by seed, so that an interrupted log still covers every setting."""
    for seed in range(scope.seeds):
        for n in scope.figure_sizes:
            for sparse in (False, True):
                settings = TABLES[sparse] if n == scope.table_size else FIGURE_SETTINGS
                yield from (Run(n, sparse, seed, setting) for setting in settings)


@functools.cache
def _compile(method: str, n: int) -> None:
    problem = spinjax.paper.random_qp(jax.random.key(0), n)
    jax.block_until_ready(spinjax.paper.solve(*problem, method=method, max_iter=1))


def measure(run: Run) -> dict[str, Any]:
    P, q, G, h = spinjax.paper.random_qp(jax.random.key(run.seed), run.n)
    l1 = 10 * float(np.abs(q).max()) if run.sparse else 0.0
    _compile(run.setting.method, run.n)
    wall, processor = time.perf_counter(), time.process_time()
    solution = jax.block_until_ready(spinjax.paper.solve(P, q, G, h, l1, **run.setting.options()))
    return {
        "time": time.process_time() - processor,
        "wall_time": time.perf_counter() - wall,
        "zeros": float(np.mean(np.asarray(solution.x) == 0)),
        **{name: value.item() for name, value in vars(solution.stats).items()},
    }


def read_log(log: Path) -> dict[Run, dict[str, Any]]:
    """The finished runs. A line that an interruption cut short is passed over."""
    finished = {}
    for line in log.read_text(encoding="utf-8").splitlines() if log.exists() else []:
        try:
            (*key, setting), result = json.loads(line)
        except ValueError:
            continue
        if "unmet_criteria" in result:  # a run that did not count them is made again
            finished[Run(*key, Setting(*setting))] = result
    return finished


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny problems and two seeds")
    parser.add_argument("--seeds", type=int, help="number of seeds (default: 10)")
    parser.add_argument("--log", type=Path, default=Path("benchmarks/results/paper.jsonl"))
    parser.add_argument("--output", type=Path, help="default: docs, or beside the log if --quick")
    arguments = parser.parse_args(argv)
    scope = QUICK if arguments.quick else FULL
    scope = scope._replace(seeds=arguments.seeds or scope.seeds)

    jax.config.update("jax_enable_x64", True)
    wanted, finished = list(runs(scope)), read_log(arguments.log)
    arguments.log.parent.mkdir(parents=True, exist_ok=True)
    for index, run in enumerate(wanted, start=1):
        if run not in finished:
            result = finished[run] = {**measure(run), "machine": describe_machine()}
            with arguments.log.open("a", encoding="utf-8") as log:
                log.write("\n" + json.dumps([run, result]))
            print(
                f"[{index}/{len(wanted)}] n={run.n} λ{'>' if run.sparse else '='}0 seed {run.seed}"
                f" {run.setting.method} {run.setting.label}: {result['outer_iterations']}"
                f" iterations, kkt {result['kkt']:.1e}, {result['time']:.1f} s",
                flush=True,
            )

    output = arguments.output or (arguments.log.parent if arguments.quick else Path("docs"))
    records = [{**run._asdict(), **finished[run]} for run in wanted]
    print("wrote", paper_report.write(records, scope.table_size, output))
    return int(not all(record["kkt"] < 1e-6 for record in records))


if __name__ == "__main__":
    raise SystemExit(main())
