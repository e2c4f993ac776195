"""Solves and differentiates many batches in a row. Fails on a hang or on memory growth."""

import argparse
import faulthandler
import resource
import time

import jax
import jax.numpy as jnp

import spinjax
from benchmarks import workloads
from benchmarks.harness.machine import describe_machine

_SECONDS_FOR_A_BATCH = 120
_ALLOWED_GROWTH = 1.05


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--batches", type=int, default=50)
    batches = parser.parse_args().batches
    jax.config.update("jax_enable_x64", True)

    def loss(batch: workloads.Data) -> tuple[jax.Array, jax.Array]:
        solution = jax.vmap(lambda problem: spinjax.solve_qp(**problem))(batch)
        return jnp.sum(solution.x**2), jnp.sum(solution.success)

    run, peaks, solved, started = jax.jit(jax.grad(loss, has_aux=True)), [], 0, time.perf_counter()
    for seed in range(batches):
        faulthandler.dump_traceback_later(_SECONDS_FOR_A_BATCH, exit=True)
        gradient, number = run(workloads.layer(8, seed=seed))
        solved += int(number) * all(bool(jnp.isfinite(leaf).all()) for leaf in gradient.values())
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    faulthandler.cancel_dump_traceback_later()

    total, growth = batches * workloads.LAYERS[8][2], peaks[-1] / peaks[batches // 5]
    print(describe_machine())
    print(
        f"{solved} of {total} solved with finite gradients in {time.perf_counter() - started:.0f} s"
    )
    print(f"final peak memory is {growth:.3f} times that after batch {batches // 5 + 1}")
    return int(solved < total or growth > _ALLOWED_GROWTH)


if __name__ == "__main__":
    raise SystemExit(main())
