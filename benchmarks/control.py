"""Times `spinjax.control` beside IPOPT and fatrop from CasADi's wheel, and beside PIQP.

`speed` has cold solves from 16 first states, `loop` a closed loop, `horizon` longer horizons, and
`statuses` many first states. Every solver runs in its own process, at a tolerance of 1e-6.
"""

import argparse
import contextlib
import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import isolated
from benchmarks.harness.tables import markdown
from benchmarks.peers import control_peers
from benchmarks.workloads import control_workloads
from benchmarks.workloads.control_workloads import CLASSICAL, HARD, NONLINEAR, first_states
from spinjax import control

_STARTS, _BATCH, _STEPS = 16, 256, 40
_PEERS = {
    "fatrop": lambda name: control_peers.by_casadi(name, "fatrop"),
    "compiled": lambda name: control_peers.by_casadi(name, "fatrop", compiled=True),
    "ipopt": lambda name: control_peers.by_casadi(name, "ipopt"),
    "piqp": lambda name: control_peers.by_piqp(name, "sparse_ldlt"),
    "multistage": lambda name: control_peers.by_piqp(name, "sparse_multistage"),
}


def _timed(run: Callable[[], Any], members: int) -> tuple[Any, float]:
    """Milliseconds for one member, at best; after a first run, of three or of about two seconds."""
    found, times = jax.block_until_ready(run()), []
    while len(times) < 3 and sum(times) < 2:
        began = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - began)
    return found, 1e3 * min(times) / members


def _summary(answers: list[Any], milliseconds: float) -> dict[str, Any]:
    objectives = [float(a.objective) if getattr(a, "success", True) else np.nan for a in answers]
    iterations = np.mean([int(answer.iterations) for answer in answers])
    return {"ms": milliseconds, "objectives": objectives, "iterations": float(iterations)}


def _cold(name: str, solver: str) -> Iterator[dict[str, Any]]:
    starts = first_states(name, _STARTS)
    starts = np.unique(starts, axis=0)  # a classical problem has only one
    ours, began = functools.partial(control_workloads.solve, name), time.perf_counter()
    solve = jax.jit(ours) if solver == "spinjax" else _PEERS[solver](name)
    jax.block_until_ready(solve(starts[0]))
    yield {"first": time.perf_counter() - began}
    yield _summary(*_timed(lambda: [jax.block_until_ready(solve(x)) for x in starts], len(starts)))


def _transformed(name: str, solver: str) -> Iterator[dict[str, Any]]:
    """The batch repeats the first states of the calls."""
    solve, starts = functools.partial(control_workloads.solve, name), first_states(name, _STARTS)
    calls = {"call": lambda x: solve(x).u, "gradient": jax.grad(lambda x: jnp.sum(solve(x).u ** 2))}
    for key, function in zip(calls, map(jax.jit, calls.values()), strict=True):
        each = functools.partial(lambda f: [f(x).block_until_ready() for x in starts], function)
        yield {key: _timed(each, _STARTS)[1]}
    batch, mapped = np.tile(starts, (_BATCH // _STARTS, 1)), jax.jit(jax.vmap(calls["call"]))
    yield {"batch": _timed(lambda: mapped(batch), _BATCH)[1]}


def _closed_loop(name: str, solver: str) -> Iterator[dict[str, Any]]:
    """The plant follows the model. A peer starts from its shifted states and inputs."""
    (x0,), solve = first_states(name, 1), functools.partial(control_workloads.solve, name)
    if solver == "spinjax":

        def step(last: control.Trajectory, _: None) -> tuple[control.Trajectory, Any]:
            return (plan := solve(last.x[1], init=last.shifted())), plan

        first = jax.jit(solve)(x0)
        flight = jax.jit(lambda first: jax.lax.scan(step, first, length=_STEPS)[1])
        plans, milliseconds = _timed(lambda: flight(first), _STEPS)
        answers = [jax.tree.map(lambda leaf, t=t: leaf[t], plans) for t in range(_STEPS)]
    else:
        peer = _PEERS[solver](name)
        first = peer(x0, None)

        def flown() -> list[control_peers.Answer]:
            answers = [first]
            for _ in range(_STEPS):
                answers.append(peer(answers[-1].x[1], answers[-1]))
            return answers[1:]

        answers, milliseconds = _timed(flown, _STEPS)
    yield _summary(answers, milliseconds) | {"cold": int(first.iterations)}


def _statuses(name: str, count: int) -> Iterator[dict[str, Any]]:
    solve = jax.jit(jax.vmap(functools.partial(control_workloads.solve, name)))
    plans = jax.device_get(solve(jnp.asarray(first_states(name, count))))
    yield {"statuses": np.bincount(plans.status, minlength=7).tolist()}
    yield {"objectives": plans.objective.tolist(), "iterations": int(plans.iterations.max())}


_KINDS = {"cold": _cold, "transformed": _transformed, "loop": _closed_loop, "statuses": _statuses}


def measure(kind: str, name: str, how: Any, precision: str) -> Iterator[dict[str, Any]]:
    jax.config.update("jax_enable_x64", precision == "float64")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # for CasADi's C files
        yield from _KINDS[kind](name, how)


Run = Callable[..., dict[str, Any]]


def _cell(found: dict[str, Any], ours: dict[str, Any]) -> str:
    """The time; then the iterations, and the starts that failed or ended at another objective."""
    if "ms" not in found:
        return found["failure"]
    objectives = np.array(found["objectives"])
    difference = (objectives - ours.get("objectives", np.nan)) / (1 + np.abs(objectives))
    counts = {
        "failed": np.isnan(objectives),
        "lower": difference < -1e-4,
        "higher": difference > 1e-4,
    }
    notes = "".join(f", {sum(marks)} {word}" for word, marks in counts.items() if any(marks))
    return f"{found['ms']:.3g} ({found['iterations']:.0f}{notes})"


def _compared(run: Run, kind: str, names: list[str], peers: list[str]) -> None:
    rows, extra = [], {"cold": "first", "loop": "cold"}[kind]
    for name in names:
        ours, *others = (run(kind, name, solver) for solver in ["spinjax", *peers])
        rows.append([name, *(_cell(found, ours) for found in (ours, *others))])
        rows[-1].append(f"{ours.get(extra, np.nan):.3g}")
    last = {"first": "first answer, s", "cold": "cold iterations"}[extra]
    print(markdown("|".join(["ms (iterations)", "spinjax", *peers, last]), rows), end="\n\n")


def _speed(run: Run, options: argparse.Namespace) -> None:
    names, keys = options.workloads or NONLINEAR, ("call", "batch", "gradient")
    _compared(run, "cold", options.workloads or [*NONLINEAR, *CLASSICAL], options.peers)
    found = {name: run("transformed", name, "spinjax") for name in names}
    rows = [[name, *(f"{ms.get(key, np.nan):.3g}" for key in keys)] for name, ms in found.items()]
    print(markdown("ms|one call|in a batch|with the gradient", rows))


def _loop(run: Run, options: argparse.Namespace) -> None:
    names = options.workloads or ["cartpole-50", "quadrotor-60", "parking-40", "arm-40"]
    _compared(run, "loop", names, [peer for peer in options.peers if peer != "compiled"])


def _horizon(run: Run, options: argparse.Namespace) -> None:
    _compared(
        run, "cold", options.workloads or ["horizon-100", "horizon-1000"], ["piqp", "multistage"]
    )
    _compared(run, "cold", ["catalyst-100", "catalyst-1000", "rocket-100", "rocket-1000"], [])


def _counts(run: Run, options: argparse.Namespace) -> None:
    rows = []
    for name in options.workloads or [*NONLINEAR, "horizon-100", *HARD]:
        for precision in "float64", "float32":
            found = run("statuses", name, options.count, precision)
            solved, unfinished, *others = found["statuses"]
            rows.append(
                [name, precision, *map(str, (solved, unfinished, sum(others), found["iterations"]))]
            )
    print(markdown("workload|precision|`SOLVED`|`MAX_ITER`|other|most iterations", rows))


def main() -> None:
    subsets = {"speed": _speed, "loop": _loop, "horizon": _horizon, "statuses": _counts}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.control", description=__doc__)
    parser.add_argument("subset", nargs="?", choices=subsets, default="speed")
    parser.add_argument("--workloads", nargs="+", help="a model and its horizon, as cartpole-50")
    parser.add_argument(
        "--peers", nargs="*", choices=_PEERS, default=["fatrop", "compiled", "ipopt"]
    )
    parser.add_argument("--count", type=int, default=1000, help="of first states, for statuses")
    parser.add_argument("--timeout", type=float, default=600, help="seconds for each process")
    options = parser.parse_args()

    def run(kind: str, name: str, how: Any, precision: str = "float64") -> dict[str, Any]:
        return isolated.run("benchmarks.control", [kind, name, how, precision], options.timeout)

    subsets[options.subset](run, options)


if __name__ == "__main__":
    main()
