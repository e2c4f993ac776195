"""Times a safety filter with soft rows beside qpax's elastic solver and ElastiQP.

`speed` has random filters. `cbfpy` flies a point mass between obstacles under that package's
filter, with each solver in the place of its own. Every solver has its default tolerance, and the
error is against PIQP on the problem with slacks.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import spinjax
from benchmarks import speed, workloads
from benchmarks.harness import isolated
from benchmarks.harness.tables import markdown
from benchmarks.peers import solvers
from benchmarks.peers.solvers import Job
from benchmarks.workloads import Data

_STEPS, _SECONDS = 1000, 0.01


def _spinjax(data: Data) -> Any:
    P, q, G, h, weights = (data[name] for name in "PqGhw")
    solution = spinjax.solve_qp(P, q, G=G, h=h, elastic={"G": weights})
    return jnp.where(solution.success, solution.x, jnp.nan)


def _qpax(data: Data) -> Any:
    import qpax

    return qpax.solve_qp_elastic_primal(*(data[name] for name in "PqGhw"))


def _elastiqp(data: Data) -> Any:
    import elastiqp.jax

    return elastiqp.jax.solve(*(data[name] for name in "PqGhw")).x


_SOLVERS = {"spinjax": _spinjax, "qpax": _qpax, "elastiqp": _elastiqp}


def _error(problems: list[Data], found: Any) -> float:
    def reference(data: Data) -> np.ndarray:
        P, q, G, h, w = (np.array(data[name], float) for name in "PqGhw")
        matrices = map(np.asfortranarray, (np.pad(P, (0, len(h))), np.c_[G, -np.eye(len(h))]))
        slacks = {"q": np.r_[q, w], "h": h, "lb": np.r_[np.full(len(q), -np.inf), 0 * h]}
        problem = dict(zip("PG", matrices, strict=True)) | slacks
        return np.array(solvers.piqp_solution(problem, 1e-10).x[: len(q)])

    return float(np.abs(np.asarray(found) - [reference(data) for data in problems]).max())


def _random(solve: Callable[[Data], Any], barriers: int) -> Iterator[dict[str, Any]]:
    job = Job(*workloads.soft_cbf(barriers), 0.0)

    def in_a_scan(own: Data, shared: Data) -> Any:
        return jax.lax.map(lambda member: solve(member | shared), own)

    ways = {
        "batch": lambda: solvers.compiled(solvers.batched(solve, False), job.own, job.shared),
        "gradient": lambda: solvers.compiled(solvers.batched(solve, True), job.own, job.shared),
        "scan": lambda: solvers.compiled(in_a_scan, job.own, job.shared),
        "call": lambda: solvers.one_at_a_time(lambda data, _: solve(data), job),
    }
    for name, timed in ways.items():
        found, seconds = speed.best_time(timed())
        yield {name: seconds / len(job.own["q"])}
        if name == "batch":
            yield {"error": _error(job.members(), found)}


def _closed_loop(solve: Callable[[Data], Any]) -> Iterator[dict[str, Any]]:
    import cbfpy

    angles = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    centres = 2 * np.c_[np.cos(angles), np.sin(angles)]

    class PointMass(cbfpy.CBFConfig):
        def f(self, z: Any) -> Any:
            return jnp.pad(z[2:], (0, 2))

        def g(self, z: Any) -> Any:
            return jnp.eye(4, 2, -2)

        def h_2(self, z: Any) -> Any:
            return jnp.sum((z[:2] - centres) ** 2, axis=1) - 0.25

    cbf = cbfpy.CBF.from_config(PointMass(n=4, m=2, u_min=-np.ones(2), u_max=np.ones(2)))
    weights = jnp.asarray(cbf.constraint_relaxation_penalties)

    def step(z: Any, _: None) -> Any:
        wish = jnp.array([4.0, 0.3]) - z[:2] - z[2:]
        P, q, _, _, G, h = cbf.qp_data(z, wish)
        data = {"P": P, "q": q, "G": G, "h": h, "w": weights}
        u = solve(data)
        return z + _SECONDS * jnp.concatenate([z[2:], u]), (z, wish, u, data)

    def flight(z: Any) -> Any:
        return jax.lax.scan(step, z, length=_STEPS)[1]

    start = jnp.array([-4.0, 0.1, 1.9, 0.0])  # too fast to meet every barrier at first
    _, seconds = speed.best_time(solvers.compiled(lambda z: flight(z)[2], start))
    states, wishes, controls, problems = jax.device_get(jax.jit(flight)(start))
    own = jax.vmap(cbf.safety_filter)(states, wishes)
    misses = np.einsum("tij,tj->ti", problems["G"], controls) - problems["h"]
    yield {
        "scan": seconds / _STEPS,
        "error": _error([workloads.member(problems, t) for t in range(_STEPS)], controls),
        "difference": float(np.abs(controls - own).max()),
        "relaxed": int((misses.max(axis=1) > 1e-3).sum()),
    }


def measure(barriers: int | None, solver: str, precision: str) -> Iterator[dict[str, Any]]:
    jax.config.update("jax_enable_x64", precision == "float64")
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # as in a control loop
    __import__({"elastiqp": "elastiqp.jax"}.get(solver, solver))  # outside any trace
    solve = _SOLVERS[solver]
    yield from _closed_loop(solve) if barriers is None else _random(solve, barriers)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.safety_filter", description=__doc__)
    parser.add_argument("subset", choices=["speed", "cbfpy"])
    parser.add_argument("--barriers", nargs="+", type=int, default=[20, 200])
    parser.add_argument("--timeout", type=float, default=300, help="seconds for each process")
    arguments = parser.parse_args()
    columns = {"scan": "in a scan", "difference": "from cbfpy's own", "relaxed": "relaxed steps"}
    if is_random := arguments.subset == "speed":
        columns = {
            "call": "one call",
            "scan": "in a scan",
            "batch": "batch",
            "gradient": "gradient",
        }

    def cell(name: str, value: Any) -> str:
        if name in ("error", "difference"):
            return f"{value:.0e}"
        return str(value) if name == "relaxed" else f"{1e6 * value:,.1f}"

    rows = []
    for barriers in arguments.barriers if is_random else [None]:
        for precision in solvers.TOLERANCES:
            for solver in list(_SOLVERS)[: 3 if precision == "float64" else 2]:
                key = [barriers, solver, precision]
                found = isolated.run("benchmarks.safety_filter", key, arguments.timeout)
                cells = (
                    cell(k, found[k]) if k in found else found["failure"]
                    for k in (*columns, "error")
                )
                rows.append([str(barriers or 8), precision, solver, *cells])
    print(markdown("|".join(["barriers", "precision", "solver", *columns.values(), "error"]), rows))


if __name__ == "__main__":
    main()
