"""Checks spinjax on JAX's default device against the CPU, and then times it beside qpax.

Each result is printed and logged as it arrives. The exit status is 1 if any is wrong or missing.
On a CPU, the checks run the lock-step programs that a GPU would.
"""

import argparse
import importlib.util
import itertools
import json
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.device import cases, correctness, report, speed
from benchmarks.device.speed import Program
from benchmarks.harness import isolated
from benchmarks.harness.machine import cores

# The whole run's time on 16 cores or more. With fewer it gets more, in proportion.
_SECONDS, _CORES = 450, 16
# The share of that after which each stage must be over, so that a hang leaves time for the next.
_CHECKED, _COMPILED = 0.4, 0.65
# The share that one process may take while it has the device to itself.
_TIMED = 0.15
# The precision, and whether loops are among XLA's command buffers.
_VARIANTS = {
    "float32": ("float32", False),
    "while": ("float32", True),
    "float64": ("float64", False),
}
# Processes that share the device hold only the memory that they are using.
_SHARING = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "XLA_PYTHON_CLIENT_ALLOCATOR": "platform"}


class Task(NamedTuple):
    """A process."""

    label: dict[str, Any]
    module: str
    arguments: list[Any]
    flags: str = ""  # for XLA


class Runner:
    """Runs tasks against one clock, and writes down their results."""

    def __init__(self, log: Path, seconds: float) -> None:
        self.results: list[dict[str, Any]] = []
        self._log, self._seconds = log, seconds
        self._started, self._lock = time.monotonic(), threading.Lock()
        log.parent.mkdir(parents=True, exist_ok=True)
        log.write_text("", encoding="utf-8")

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def record(self, result: dict[str, Any]) -> None:
        with self._lock, self._log.open("a", encoding="utf-8") as log:
            self.results.append(result)
            print(json.dumps(result), file=log)
            print(f"{self.elapsed:4.0f} s  {report.line(result)}", flush=True)

    def run(self, tasks: Iterable[Task], workers: int, until: float, each: float = 1) -> None:
        """`until` and `each` are shares of the time: for all the tasks, and for any one."""

        def run(task: Task) -> None:
            left = min(until * self._seconds - self.elapsed, each * self._seconds)
            environment = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {task.flags}".strip()}
            environment |= _SHARING if workers > 1 else {}
            found: Iterable[dict[str, Any]] = [{"failure": "no time was left"}]
            if left > 0:
                found = isolated.stream(task.module, task.arguments, round(left, 1), environment)
            for result in found:
                self.record(task.label | result)

        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(run, tasks))


def _programs(options: argparse.Namespace, is_cpu: bool) -> list[Program]:
    """A CPU has no command buffers, and takes minutes over qpax's largest batch."""
    variants = options.variants or [name for name in _VARIANTS if not (is_cpu and name == "while")]
    batches = options.batches or [1, 1024, *[65_536] * (not is_cpu)]
    every = itertools.product(variants, options.workloads, batches, options.solvers, (False, True))
    return [
        Program(workload, *_VARIANTS[variant], batch, solver, gradient)
        for variant, workload, batch, solver, gradient in every
        if solver in speed.WORKLOADS[workload].solvers
    ]


def _speed(runner: Runner, programs: list[Program], workers: int) -> None:
    def tasks(stage: str, key: Callable[[Program], Any]) -> list[Task]:
        groups = (
            [p for p in programs if key(p) == own] for own in dict.fromkeys(map(key, programs))
        )
        return [
            Task(
                {"stage": stage, "workload": group[0].workload},
                speed.__name__,
                [stage, folder, group],
                "--xla_gpu_enable_command_buffer=+WHILE" * group[0].while_buffers,
            )
            for group in groups
        ]

    with tempfile.TemporaryDirectory() as folder:
        compiling = tasks("compile", lambda program: program[:4])
        # Those without peers take longest.
        compiling.sort(key=lambda task: len(speed.WORKLOADS[task.label["workload"]].solvers))
        references = tasks("reference", lambda program: program.workload)
        runner.run(references + compiling, workers, _COMPILED)
        runner.run(tasks("time", lambda program: program[:3]), 1, 1, _TIMED)


def _options(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
    peers = ["qpax"] if importlib.util.find_spec("qpax") else []

    def some(name: str, choices: Iterable[str], default: Any = None) -> None:
        parser.add_argument(name, nargs="+", choices=list(choices), default=default)

    parser.add_argument("--quick", action="store_true", help="a small selection, on the CPU")
    some("--parts", ["checks", "speed"], ["checks", "speed"])
    some("--cases", cases.CASES)
    some("--workloads", speed.WORKLOADS)
    some("--variants", _VARIANTS)
    some(
        "--solvers",
        ["spinjax", *peers, "spinjax-active-set", "spinjax-newton"],
        ["spinjax", *peers],
    )
    parser.add_argument("--batches", nargs="+", type=int)
    parser.add_argument("--workers", type=int, default=min(cores(), _CORES))
    parser.add_argument("--seconds", type=float, help="the limit for the whole run")
    parser.add_argument("--log", type=Path, default=Path("benchmarks/results/device.jsonl"))
    options = parser.parse_args(argv)
    defaults = {"cases": cases.CASES, "workloads": speed.WORKLOADS}
    defaults["seconds"] = _SECONDS * max(_CORES / options.workers, 1)
    if options.quick:
        defaults |= {"cases": cases.QUICK, "workloads": ["layer-8"], "batches": [1024]}
        defaults["variants"] = ["while"]
    for name, value in defaults.items():
        setattr(options, name, getattr(options, name) or value)
    return options


def main(argv: list[str] | None = None) -> int:
    options = _options(argv)
    if options.quick:
        os.environ["JAX_PLATFORMS"] = "cpu"
    runner = Runner(options.log, options.seconds)
    runner.run([Task({"stage": "machine"}, "benchmarks.harness.machine", [])], 1, 1, _TIMED)
    if "checks" in options.parts:
        checks = (
            Task({"stage": "check", "case": name}, correctness.__name__, [name])
            for name in options.cases
        )
        runner.run(checks, options.workers, _CHECKED if "speed" in options.parts else 1)
    if "speed" in options.parts:
        is_cpu = runner.results[0].get("platform") == "cpu"
        _speed(runner, _programs(options, is_cpu), options.workers)
    print(report.summary(runner.results, runner.elapsed))
    return int(any("failure" in result for result in runner.results))


if __name__ == "__main__":
    sys.exit(main())
