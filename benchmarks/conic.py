"""Times batches of conic problems, or counts the public ones that are solved, beside peers.

Each solver runs in its own process.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import spinjax
from benchmarks import workloads
from benchmarks.checks import conic_checks
from benchmarks.harness import isolated
from benchmarks.harness.tables import markdown
from benchmarks.peers import conic_peers
from benchmarks.peers.solvers import compiled
from benchmarks.speed import best_time
from benchmarks.workloads import Data, conic_workloads

_PEERS = "clarabel", "moreau"
# A public problem's value is right within this share of one plus its size.
_VALUE_ERRORS = {"conic": 1e-5, "netlib": 1e-6}
_CLAIMS = {"Solved": "SOLVED", "PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED"}

_solve = jax.vmap(lambda problem, init=None: spinjax.solve_qp(**problem, init=init))


def _microseconds(timed: Any) -> tuple[Any, float]:
    answer, seconds = best_time(timed)
    return jax.device_get(answer), 1e6 * seconds / conic_workloads.BATCH


def _spinjax_batch(batch: Data) -> Iterator[dict[str, Any]]:
    """Its errors are KKT residuals. Beside those, its x is the reference for every other."""
    timed = compiled(_solve, batch)
    found, cold = _microseconds(timed)
    pairs = zip(conic_peers.members(batch), range(len(found.x)), strict=True)
    kkt = [
        conic_checks.residuals(own, jax.tree.map(lambda a, i=i: a[i], found)) for own, i in pairs
    ]
    yield {"µs": cold, "compile": timed.compile_seconds, "x": found.x.tolist()}
    yield {"kkt": np.max(kkt) if found.success.all() else np.inf}
    yield {
        "gradient": _microseconds(compiled(jax.grad(lambda b: jnp.sum(_solve(b).x ** 2)), batch))[1]
    }
    noise = np.random.default_rng(1).normal(size=batch["q"].shape)
    moved = {**batch, "q": batch["q"] * (1 + 0.01 * noise)}
    warm, seconds = _microseconds(compiled(_solve, moved, found))
    yield {"warm": seconds if warm.success.all() else np.inf}


def _batch(name: str, solver: str) -> Iterator[dict[str, Any]]:
    batch = conic_workloads.BATCHES[name]()
    if solver == "spinjax":
        yield from _spinjax_batch(batch)
        return
    if solver == "float32":
        found, seconds = _microseconds(compiled(_solve, batch))
        x = np.where(found.success[:, None], found.x, np.inf)
    elif solver == "clarabel":
        found, seconds = _microseconds(conic_peers.clarabel_loop(conic_peers.members(batch)))
        x = np.array([own.x for own in found])
    else:
        (x, _), seconds = _microseconds(conic_peers.moreau_batch(conic_peers.members(batch)))
    yield {"µs": seconds, "x": x.tolist()}


def _public(path: Path, solver: str) -> Iterator[dict[str, Any]]:
    problem, value = conic_workloads.public(path)
    peer = {"clarabel": conic_peers.clarabel_loop, "moreau": conic_peers.moreau_batch}.get(solver)
    run = peer([problem]).run if peer else lambda: jax.device_get(spinjax.solve_qp(**problem))
    started, found = time.perf_counter(), run()
    if solver == "spinjax":
        status, x = spinjax.Status(int(found.status)).name, found.x
    elif solver == "clarabel":
        status, x = str(found[0].status), found[0].x
    else:
        status, x = found[1][0].name, found[0]
    status = _CLAIMS.get(status, status)
    seconds, error = time.perf_counter() - started, abs(problem["q"] @ np.ravel(x) - value)
    if np.isfinite(value):
        right = status == "SOLVED" and error <= _VALUE_ERRORS[path.parent.name] * (1 + abs(value))
    else:
        right = status == "INFEASIBLE"
    verdict = "right" if right else "false" if status in _CLAIMS.values() else status
    yield {"verdict": verdict, "seconds": seconds}


def measure(name: str, solver: str) -> Iterator[dict[str, Any]]:
    jax.config.update("jax_enable_x64", solver != "float32")
    return _batch(name, solver) if name in conic_workloads.BATCHES else _public(Path(name), solver)


def _batch_table(names: list[str], seconds: float) -> str:
    rows, solvers = [], ("spinjax", "float32", *_PEERS)
    for name in names:
        own, *others = (isolated.run("benchmarks.conic", [name, s], seconds) for s in solvers)
        if "failure" in own:
            raise SystemExit(f"{name}: {own['failure']}")
        cells = [
            other.get("failure")
            or f"{other['µs']:,.0f} ({np.abs(np.subtract(other['x'], own['x'])).max():.0e})"
            for other in others
        ]
        first = "{µs:,.0f} ({kkt:.0e})|{gradient:,.0f}|{warm:,.0f}|{compile:.1f}".format(**own)
        rows.append([name, *first.split("|"), *cells])
        print(*rows[-1], sep=" | ", flush=True)
    return markdown(
        "workload|spinjax|with the gradient|warm|compile s|float32|Clarabel|moreau", rows
    )


def _public_table(paths: list[Path], solvers: list[str], seconds: float) -> str:
    rows, verdicts = [], []
    for path in paths:
        found = [isolated.run("benchmarks.conic", [str(path), s], seconds) for s in solvers]
        cells = [own.get("failure") or "{verdict}, {seconds:.1f} s".format(**own) for own in found]
        rows.append([path.stem, *cells])
        verdicts.append([own.get("verdict") for own in found])
        print(*rows[-1], sep=" | ", flush=True)
    for verdict in "right", "false":
        rows.append(
            [f"**{verdict}**", *(str(own.count(verdict)) for own in zip(*verdicts, strict=True))]
        )
    return markdown("|".join(["problem", *solvers]), rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.conic", description=__doc__)
    parser.add_argument("subset", choices=["batches", *_VALUE_ERRORS])
    parser.add_argument("--names", nargs="+", help="of workloads or problems; default: all")
    parser.add_argument(
        "--solvers", nargs="+", default=["spinjax", *_PEERS], help="for a public set"
    )
    parser.add_argument("--timeout", type=float, help="seconds for each process")
    arguments = parser.parse_args()
    if arguments.subset == "batches":
        names = arguments.names or list(conic_workloads.BATCHES)
        print("\n" + _batch_table(names, arguments.timeout or 300))
        return
    paths = conic_workloads.public_files(arguments.subset)
    if not paths:
        parser.error(f"no problems under {workloads.DATA}: set SPINJAX_DATA")
    paths = [path for path in paths if path.stem in (arguments.names or [path.stem])]
    print("\n" + _public_table(paths, arguments.solvers, arguments.timeout or 60))


if __name__ == "__main__":
    main()
