"""Times spinjax and its peers on every workload, and checks every answer.

Each solver runs in its own process. Results go to a table, a JSON file and a plot.
"""

import argparse
import json
import resource
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks import checks, workloads
from benchmarks.harness import isolated
from benchmarks.harness.machine import cores
from benchmarks.peers import solvers
from benchmarks.peers.solvers import TOLERANCES, Job, Timed
from benchmarks.workloads import Data

_WITH_GRADIENT = "spinjax", "spinjax-smoothed", "qpax"
# Runs repeat for this long, and at least three times unless one alone takes longer.
_SECONDS = 1.5


class Workload(NamedTuple):
    kind: str
    build: Callable[[], tuple[Data, Data]]
    solvers: tuple[str, ...]
    layer: bool = False  # whether spinjax and qpax also run it in float32, and with gradients


def _stacked(problems: list[Data]) -> tuple[Data, Data]:
    return {name: np.stack([problem[name] for problem in problems]) for name in problems[0]}, {}


def _workloads() -> dict[str, Workload]:
    main, oracles = (
        ("spinjax", "qpax", "daqp", "piqp", "moreau"),
        ("spinjax-active-set", "spinjax-newton"),
    )
    found = {}
    for n in workloads.LAYERS:
        names = (
            *main,
            "spinjax-sharded",
            "spinjax-smoothed",
            *["mpax", "boxosqp"] * (n == 8),
            *["spinjax-warm"] * (n == 50),
        )
        found[f"layer-{n}"] = Workload("dense", lambda n=n: (workloads.layer(n), {}), names, True)
    for n, batch in (50, 64), (200, 1):
        for suffix, l1 in ("", False), ("-l1", True):
            found[f"paper-{n}{suffix}"] = Workload(
                "dense", lambda sizes=(n, batch, l1): (workloads.paper(*sizes), {}), main, not l1
            )
    for n in 50, 100:
        found[f"shared-{n}"] = Workload(
            "dense", lambda n=n: workloads.shared(n), (*main[:3], "daqp-update")
        )
    for robot in ("LIPMWALK", "WHLIPBAL") if workloads.DATA.is_dir() else ():

        def series(robot: str = robot) -> tuple[Data, Data]:
            return _stacked(workloads.mpc_series()[robot])

        found[f"mpc-{robot.lower()}"] = Workload("dense", series, main[:4], True)
        found[f"mpc-loop-{robot.lower()}"] = Workload("loop", series, ("spinjax", "daqp"))
    found["cbf-7"] = Workload("single", lambda: (workloads.cbf(), {}), main[:3])
    found["single-20"] = Workload("single", lambda: (workloads.layer(20, 64), {}), main[:3])
    for n in 128, 200, 300:
        found[f"crossover-{n}"] = Workload("dense", lambda n=n: (workloads.layer(n), {}), oracles)
    for steps in 100, 1000:
        found[f"horizon-{steps}"] = Workload(
            "horizon", lambda steps=steps: workloads.horizon(steps), ("spinjax", "piqp")
        )
    for n in 5000, 50000:
        found[f"sparse-{n}"] = Workload(
            "sparse", lambda n=n: ({}, workloads.sparse(n)), ("spinjax", "mpax", "scs")
        )
    for n in 20, 100:
        found[f"logistic-{n}"] = Workload(
            "logistic", lambda n=n: _stacked([workloads.logistic(n)]), ("spinjax", "clarabel")
        )
    return found


def best_time(timed: Timed, seconds: float = _SECONDS) -> tuple[Any, float]:
    """The answer, and the shortest time of the runs that fit in about so many seconds."""
    times: list[float] = []
    while (
        not times
        or (sum(times) < seconds and len(times) < 200)
        or (len(times) < 3 and times[0] < seconds * 2)
    ):
        started = time.perf_counter()
        answer = timed.run()
        times.append(
            time.perf_counter() - started if timed.own_clock is None else timed.own_clock()
        )
    return answer, min(times)


def _error(kind: str, job: Job, answer: Any) -> float:
    """The largest error in x against a tight reference; for sparse problems, the KKT residual."""
    if kind == "sparse":
        x, z = answer[:2]
        return max(checks.residuals(job.shared, x, (), np.maximum(z, 0), np.zeros(len(x))))
    if kind == "logistic":
        reference = solvers.logistic_clarabel(
            job, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
        )
    else:
        by_piqp = "l1" in job.own or kind == "horizon"
        reference = solvers.OTHERS[kind]["piqp" if by_piqp else "daqp"](job._replace(tol=1e-10))
    return float(np.abs(np.asarray(answer) - np.asarray(reference.run())).max())


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def measure(name: str, solver: str, precision: str) -> Iterator[dict[str, Any]]:
    jax.config.update("jax_enable_x64", precision == "float64")
    if solver == "spinjax-sharded":
        jax.config.update("jax_num_cpu_devices", cores())
    workload = _workloads()[name]
    job = Job(*workload.build(), TOLERANCES[precision])
    size = len(next(iter(job.own.values()))) if job.own else 1
    function = solvers.MAPPED.get(workload.kind, {}).get(solver)
    if solver in ("qpax", "mpax"):
        __import__(solver)  # so that its import is not counted as compilation
    timed = (
        solvers.mapped(function, job) if function else solvers.OTHERS[workload.kind][solver](job)
    )
    answer, seconds = best_time(timed)
    yield {
        "seconds": seconds / size,
        "compile": timed.compile_seconds,
        "peak_mb": _peak_megabytes(),
    }
    yield {"error": _error(workload.kind, job, answer)}
    if workload.kind == "sparse" and solver == "spinjax":
        yield {"cg_iterations": int(answer[2])}
    if solver in _WITH_GRADIENT and (workload.layer or workload.kind == "horizon"):
        (gradients, _), seconds = best_time(solvers.mapped(function, job, gradient=True))
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
        yield {"gradient_seconds": seconds / size, "gradient_finite": bool(finite)}


def main() -> None:
    from benchmarks.harness import speed_report

    known = _workloads()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=known, default=list(known))
    parser.add_argument("--solvers", nargs="+", help="default: all that apply")
    parser.add_argument("--precisions", nargs="+", choices=TOLERANCES, default=list(TOLERANCES))
    parser.add_argument("--timeout", type=float, default=300, help="seconds for each process")
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results"))
    parser.add_argument("--resume", action="store_true", help="keep the results already there")
    arguments = parser.parse_args()

    arguments.output.mkdir(parents=True, exist_ok=True)
    store = arguments.output / "speed.json"
    records = (
        json.loads(store.read_text(encoding="utf-8")) if arguments.resume and store.exists() else []
    )
    # This process takes no GPU.
    machine = isolated.run("benchmarks.harness.machine", [], arguments.timeout)
    for precision in arguments.precisions:
        for name in arguments.workloads:
            for solver in known[name].solvers:
                key = {"workload": name, "solver": solver, "precision": precision}
                applies = precision == "float64" or (known[name].layer and solver in _WITH_GRADIENT)
                done = any(key.items() <= record.items() for record in records)
                if applies and not done and solver in (arguments.solvers or [solver]):
                    result = isolated.run("benchmarks.speed", list(key.values()), arguments.timeout)
                    records.append({**key, **result, **machine})
                    store.write_text(json.dumps(records, indent=1), encoding="utf-8")
                    print(*key.values(), result, flush=True)
    print(speed_report.write(records, list(known), arguments.output))


if __name__ == "__main__":
    main()
