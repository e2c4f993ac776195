"""Times batches with nonlinear constraints, or counts the problems of sif2jax that are solved.

Every x is judged by `nonlinear_checks`. For a batch, each solver has its own process.
"""

import argparse
import re
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import spinjax
from benchmarks.checks import nonlinear_checks
from benchmarks.harness import isolated
from benchmarks.harness.tables import markdown
from benchmarks.peers import nonlinear_peers
from benchmarks.peers.solvers import Timed, compiled
from benchmarks.speed import best_time
from benchmarks.workloads import nonlinear_workloads
from benchmarks.workloads.nonlinear_workloads import BATCHES, Model, Workload

# The peers get this many members of a batch.
_SHARE_OF_PEERS = 64
# HS105 takes minutes to trace.
_NAMES, _MOST_VARIABLES = r"HS(?!105)\d\w*", 100


def _members(batch: dict[str, np.ndarray], count: int) -> list[Any]:
    return [{name: value[index] for name, value in batch.items()} for index in range(count)]


def _microseconds(timed: Timed, count: int) -> tuple[Any, float]:
    answer, seconds = best_time(timed)
    return jax.device_get(answer), 1e6 * seconds / count


def _minima(model: Model, xs: Any, members: list[Any]) -> np.ndarray:
    judge = nonlinear_checks.judge(model)
    return np.array(
        [nonlinear_checks.is_a_minimum(judge(*pair)) for pair in zip(xs, members, strict=True)]
    )


def _first_answer(function: Any, batch: Any) -> float:
    started = time.perf_counter()
    jax.block_until_ready(jax.jit(jax.vmap(function))(batch))
    return time.perf_counter() - started


def _spinjax(workload: Workload, count: int) -> Iterator[dict[str, Any]]:
    model, batch, moved = workload
    solve = jax.vmap(lambda data, init=None: model.solve(data, init=init))
    cold = compiled(solve, batch)
    found, noise = cold.run(), np.random.default_rng(1).normal(size=batch[moved].shape)
    is_minimum = _minima(model, found.x, _members(batch, count))
    yield {"solved": int(np.sum(found.success & is_minimum))}
    yield {"false": int(np.sum(found.success & ~is_minimum))}
    timed = {
        "µs": cold,
        "gradient": compiled(jax.grad(lambda batch: jnp.sum(solve(batch).x ** 2)), batch),
        "warm": compiled(solve, {**batch, moved: batch[moved] * (1 + 0.01 * noise)}, found),
    }
    # In turns, since their ratios matter and the machine's speed drifts.
    rounds = [{name: _microseconds(run, count)[1] for name, run in timed.items()} for _ in range(3)]
    yield {name: min(times[name] for times in rounds) for name in timed}


def measure(name: str, solver: str) -> Iterator[dict[str, Any]]:
    jax.config.update("jax_enable_x64", solver != "float32")
    jax.config.update("jax_enable_compilation_cache", False)
    workload = BATCHES[name]()
    model, batch, _ = workload
    count = len(batch[workload.moved])
    if solver == "spinjax":
        yield from _spinjax(workload, count)
    elif solver == "float32":
        found, seconds = _microseconds(compiled(jax.vmap(model.solve), batch), count)
        yield {"µs": seconds, "solved": int(found.success.sum()), "of": count}
    elif solver == "first answer":
        yield {"s": _first_answer(model.solve, batch)}
    elif solver == "without constraints":

        def solve(data: Any) -> Any:
            return spinjax.minimize(model.f, model.x0, args=(data,), lb=model.lb, ub=model.ub)

        yield {"s": _first_answer(solve, batch)}
    else:
        members = _members(batch, _SHARE_OF_PEERS)
        xs, seconds = _microseconds(nonlinear_peers.PEERS[solver](model, members), len(members))
        yield {"µs": seconds, "solved": int(_minima(model, xs, members).sum()), "of": len(members)}


def _batch_table(names: list[str], peers: list[str], seconds: float) -> str:
    rows, solvers = [], ["float32", *peers]
    for name in names:
        own, first, plain, *others = (
            isolated.run("benchmarks.nonlinear", [name, solver], seconds)
            for solver in ("spinjax", "first answer", "without constraints", *solvers)
        )
        if failure := {**own, **first, **plain}.get("failure"):
            raise SystemExit(f"{name}: {failure}")
        cells = "{µs:,.0f} ({solved}/256)|{false}|{gradient:,.0f}|{warm:,.0f}".format(**own)
        rows.append([name, *cells.split("|"), f"{first['s']:.1f} ({plain['s']:.1f})"])
        rows[-1] += [o.get("failure") or "{µs:,.0f} ({solved}/{of})".format(**o) for o in others]
        print(*rows[-1], sep=" | ", flush=True)
    header = "workload|spinjax|false|with the gradient|warm|first answer, s"
    return markdown("|".join([header, *solvers]), rows)


def _verdicts(model: Model) -> tuple[str, int, str]:
    """That of spinjax with its iterations, and that of SLSQP."""
    judge = nonlinear_checks.judge(model)

    def verdict(is_claimed: bool, x: Any, otherwise: str) -> str:
        is_right = nonlinear_checks.is_a_minimum(judge(x, None))
        return "right" if is_right else "false" if is_claimed else otherwise

    found = jax.device_get(model.solve(None))
    peer = nonlinear_peers.slsqp_solver(model, None)(None)
    status = spinjax.Status(int(found.status)).name
    own = verdict(True, found.x, status) if found.success else status
    # At this tolerance SLSQP often reports a failure at the right x, so its flag need not agree.
    verdicts = own, int(found.stats.outer_iterations), verdict(peer.success, peer.x, "failed")
    jax.clear_caches()
    return verdicts


def public_verdicts(
    pattern: str = _NAMES, most_variables: int = _MOST_VARIABLES
) -> Iterator[tuple[str, tuple[str, int, str]]]:
    jax.config.update("jax_enable_x64", True)
    import sif2jax

    problems = {problem.name: problem for problem in sif2jax.constrained_minimisation_problems}
    for name, problem in problems.items():
        if re.fullmatch(pattern, name) and problem.y0.size <= most_variables:
            yield name, _verdicts(nonlinear_workloads.public(problem))


def _public_table(pattern: str, most_variables: int) -> str:
    found = []
    for name, verdicts in public_verdicts(pattern, most_variables):
        found.append(verdicts)
        print(name, *verdicts, sep=" | ", flush=True)
    own, iterations, peer = zip(*found, strict=True)
    print(f"\nThe median is {np.median(iterations):g} iterations.")
    rows = [
        [name, *map(str, (len(found), counts["right"], counts["false"]))]
        for name, counts in (("spinjax", Counter(own)), ("SLSQP", Counter(peer)))
    ]
    return markdown("solver|problems|right|false", rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nonlinear", description=__doc__)
    parser.add_argument("subset", choices=["batches", "sif2jax"])
    parser.add_argument("--workloads", nargs="+", choices=BATCHES, default=list(BATCHES))
    peers = list(nonlinear_peers.PEERS)
    parser.add_argument("--peers", nargs="*", choices=peers, default=peers)
    parser.add_argument("--timeout", type=float, default=300, help="seconds for each process")
    parser.add_argument("--names", default=_NAMES, help="a regular expression")
    parser.add_argument("--most-variables", type=int, default=_MOST_VARIABLES)
    arguments = parser.parse_args()
    if arguments.subset == "batches":
        print("\n" + _batch_table(arguments.workloads, arguments.peers, arguments.timeout))
    else:
        print("\n" + _public_table(arguments.names, arguments.most_variables))


if __name__ == "__main__":
    main()
