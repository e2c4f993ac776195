"""Times a new process from its first call to the result, on 64 layer-20 problems."""

import argparse
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from benchmarks import isolated, solvers, workloads
from benchmarks.tables import markdown


def measure(solver: str, gradient: bool) -> Iterator[dict[str, float]]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    __import__(solver)
    batch = jax.block_until_ready(jax.device_put(workloads.layer(20, 64)))
    forward = jax.vmap(lambda data: solvers.MAPPED["dense"][solver](data, 1e-6))
    function = jax.grad(lambda data: jnp.sum(forward(data) ** 2)) if gradient else forward
    started = time.perf_counter()
    jax.block_until_ready(jax.jit(function)(batch))
    yield {"seconds": time.perf_counter() - started}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.first_answer", description=__doc__)
    parser.add_argument("--repeats", type=int, default=2)
    repeats = parser.parse_args().repeats

    def best(solver: str, gradient: bool) -> str:
        runs = [isolated.run(__spec__.name, [solver, gradient], 120) for _ in range(repeats)]
        return f"{min(run.get('seconds', float('inf')) for run in runs):.1f}"

    rows = [[name, best(name, False), best(name, True)] for name in ("spinjax", "qpax")]
    print(markdown("solver|first answer, s|with the gradient, s", rows))


if __name__ == "__main__":
    main()
