"""Times a new process, with no compilation cache, from its first call to the result.

`batch` is 64 layer-20 problems under `jit`. `notebook` is ten small problems of different shapes,
one after another and outside `jit`.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import isolated, solvers, workloads
from benchmarks.tables import markdown

_SOLVERS = "spinjax", "qpax"
_COLUMNS = {
    "batch": {"first": "first answer, s"},
    "notebook": {"first": "first problem, s", "all": "all ten, s", "again": "a shape again, ms"},
}


def _seconds(function: Callable[[Any], Any], data: Any) -> float:
    started = time.perf_counter()
    jax.block_until_ready(function(data))
    return time.perf_counter() - started


def measure(workload: str, solver: str, gradient: bool) -> Iterator[dict[str, float]]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    __import__(solver)

    def forward(data: Any) -> Any:
        return solvers.MAPPED["dense"][solver](data, 1e-6)

    if workload == "batch":
        problems, forward = [workloads.layer(20, 64)], jax.vmap(forward)
    else:
        problems = workloads.notebook()
    function = jax.grad(lambda data: jnp.sum(forward(data) ** 2)) if gradient else forward
    function = jax.jit(function) if workload == "batch" else function
    problems = jax.block_until_ready(jax.device_put(problems))
    times = [_seconds(function, data) for data in problems]
    again = [min(_seconds(function, data) for _ in range(3)) for data in problems]
    yield {"first": times[0], "all": sum(times), "again": 1e3 * float(np.median(again))}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_answer", description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=_COLUMNS, default=list(_COLUMNS))
    parser.add_argument("--repeats", type=int, default=2, help="the best run is reported")
    arguments = parser.parse_args()
    for workload in arguments.workloads:
        columns, rows = _COLUMNS[workload], []
        for gradient in False, True:
            runs = [
                [isolated.run(__spec__.name, [workload, name, gradient], 300) for name in _SOLVERS]
                for _ in range(arguments.repeats)
            ]
            for name, own in zip(_SOLVERS, zip(*runs, strict=True), strict=True):
                best = (min(run.get(key, float("inf")) for run in own) for key in columns)
                rows.append([name + ", with the gradient" * gradient, *(f"{t:.2f}" for t in best)])
        print(markdown("|".join([workload, *columns.values()]), rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
