"""Solves a batch of the paper's sparse QPs, and prints statuses, residuals and times."""

import argparse
import time

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.api.qp import solve_qp
from spinjax._src.paper.generator import random_qp
from spinjax._src.solution import Solution


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, got {text!r}")
    return int(text)


def _solve(P: Array, q: Array, G: Array, h: Array) -> Solution:
    return solve_qp(P, q, G=G, h=h, l1=10 * jnp.max(jnp.abs(q)))


def main(argv: list[str] | None = None) -> int:
    """Returns 0 if every problem was solved."""
    parser = argparse.ArgumentParser(
        prog="python -m spinjax",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument(
        "-n", "--size", type=_positive, default=50, help="variables in each problem"
    )
    parser.add_argument("--batch", type=_positive, default=64, help="number of problems")
    parser.add_argument("--seed", type=int, default=0, help="seed of the problems")
    arguments = parser.parse_args(argv)
    n, batch = arguments.size, arguments.batch

    print(f"{batch} QPs with {n} variables, {10 * n} inequalities and an L1 term")
    print(f"float64 on {jax.devices()[0].device_kind}, JAX {jax.__version__}", flush=True)
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(arguments.seed), batch)
        data = jax.block_until_ready(jax.vmap(lambda key: random_qp(key, n))(keys))
        started = time.perf_counter()
        compiled = jax.jit(jax.vmap(_solve)).lower(*data).compile()
        compile_time = time.perf_counter() - started
        started = time.perf_counter()
        solution = jax.block_until_ready(compiled(*data))
        solve_time = time.perf_counter() - started

        print(solution)
        print(f"zeros in x    {float(jnp.mean(solution.x == 0)):.0%}")
        print(f"compile time  {compile_time:.2f} s")
        print(f"solve time    {solve_time:.3f} s, or {1e3 * solve_time / batch:.2f} ms a problem")
        return int(not jnp.all(solution.success))
