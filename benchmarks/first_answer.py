"""Times a new process from its first call to the result.

`batch` is 64 problems under `jit`. `notebook` is ten small problems of different shapes, one after
another and outside `jit`. Only the column that says so has JAX's persistent compilation cache.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import spinjax
from benchmarks import workloads
from benchmarks.harness import isolated
from benchmarks.harness.tables import markdown
from benchmarks.peers import solvers
from benchmarks.workloads import conic_workloads, nonlinear_workloads

_BATCH = 64
_BATCHES = [
    ("layer-20", "spinjax"),
    ("layer-20", "spinjax-smoothed"),
    ("layer-20", "qpax"),
    ("socp-20", "spinjax"),
    ("softmax-20", "spinjax"),
    ("arm-7", "spinjax"),
]


def _seconds(function: Callable[[Any], Any], data: Any) -> float:
    started = time.perf_counter()
    jax.block_until_ready(function(data))
    return time.perf_counter() - started


def _problems(workload: str, solver: str) -> tuple[Callable[[Any], Any], list[Any]]:
    """The function from one problem to its x, and the arguments of each call."""
    if workload in conic_workloads.BATCHES:
        return lambda data: spinjax.solve_qp(**data).x, [conic_workloads.BATCHES[workload](_BATCH)]
    if workload in nonlinear_workloads.BATCHES:
        model, batch, _ = nonlinear_workloads.BATCHES[workload](_BATCH)
        return lambda data: model.solve(data).x, [batch]
    problems = workloads.notebook() if workload == "notebook" else [workloads.layer(20, _BATCH)]
    return lambda data: solvers.MAPPED["dense"][solver](data, 1e-6), problems


def measure(
    workload: str, solver: str, gradient: bool, cache: str | None
) -> Iterator[dict[str, float]]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    __import__(solver.partition("-")[0])
    member, problems = _problems(workload, solver)
    forward = member if workload == "notebook" else jax.vmap(member)
    function = jax.grad(lambda data: jnp.sum(forward(data) ** 2)) if gradient else forward
    function = function if workload == "notebook" else jax.jit(function)
    problems = jax.block_until_ready(jax.device_put(problems))
    times = [_seconds(function, data) for data in problems]
    again = [min(_seconds(function, data) for _ in range(3)) for data in problems]
    yield {"first": times[0], "all": sum(times), "again": 1e3 * float(np.median(again))}


def _best(repeats: int, keys: list[str], *arguments: Any) -> list[str]:
    runs = [isolated.run(__spec__.name, list(arguments), 300) for _ in range(repeats)]
    return [f"{min(run.get(key, np.inf) for run in runs):.1f}" for key in keys]


def _batches(repeats: int) -> str:
    rows = []
    for case in _BATCHES:
        cold = [_best(repeats, ["first"], *case, gradient, None)[0] for gradient in (False, True)]
        with tempfile.TemporaryDirectory() as cache:  # which the first run fills
            rows.append([*case, *cold, *_best(1 + repeats, ["first"], *case, True, cache)])
    return markdown("batch|solver|forward, s|with the gradient|that again, from the cache", rows)


def _notebook(repeats: int) -> str:
    rows = [
        [
            solver + ", with the gradient" * gradient,
            *_best(repeats, ["first", "all", "again"], "notebook", solver, gradient, None),
        ]
        for gradient in (False, True)
        for solver in ("spinjax", "qpax")
    ]
    return markdown("notebook|first problem, s|all ten, s|a shape again, ms", rows)


def main() -> None:
    tables = {"batch": _batches, "notebook": _notebook}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_answer", description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--repeats", type=int, default=2, help="the best run is reported")
    arguments = parser.parse_args()
    for workload in arguments.workloads:
        print(tables[workload](arguments.repeats), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
