"""Solves a batch of the paper's sparse QPs, and prints statuses, residuals and times."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.api.qp import solve_qp
from spinjax._src.paper.generator import DENSITY, RIDGE, ROWS_PER_VARIABLE
from spinjax._src.solution import Solution


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, got {text!r}")
    return int(text)


def _solve(P: Array, q: Array, G: Array, h: Array) -> Solution:
    return solve_qp(P, q, G=G, h=h, l1=10 * jnp.max(jnp.abs(q)))


def _problems(seed: int, batch: int, n: int) -> list[np.ndarray]:
    """As `paper.random_qp` makes them, but in NumPy, which has nothing to compile."""
    rng = np.random.default_rng(seed % 2**64)

    def sparse_normal(*shape: int) -> np.ndarray:
        return rng.normal(size=(batch, *shape)) * (rng.random((batch, *shape)) < DENSITY)

    M, G = sparse_normal(n, n), sparse_normal(ROWS_PER_VARIABLE * n, n)
    h = (G @ sparse_normal(n, 1))[..., 0] + rng.random(G.shape[:2])
    return [M @ M.mT + RIDGE * np.eye(n), rng.normal(size=(batch, n)), G, h]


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
    parser.add_argument("--optimise", action="store_true", help="has no effect: it always is")
    arguments = parser.parse_args(argv)
    n, batch = arguments.size, arguments.batch

    print(f"{batch} QPs with {n} variables, {10 * n} inequalities and an L1 term")
    print(f"float64 on {jax.devices()[0].device_kind}, JAX {jax.__version__}", flush=True)
    with jax.enable_x64(True):
        data = jax.device_put(_problems(arguments.seed, batch, n))
        started = time.perf_counter()
        compiled = jax.jit(jax.vmap(_solve)).lower(*data).compile()
        compile_time = time.perf_counter() - started
        started = time.perf_counter()
        solution = jax.device_get(compiled(*data))
        solve_time = time.perf_counter() - started

        print(solution)
        print(f"zeros in x    {np.mean(solution.x == 0):.0%}")
        print(f"compile time  {compile_time:.2f} s")
        print(f"solve time    {solve_time:.3f} s, or {1e3 * solve_time / batch:.2f} ms a problem")
        return int(not np.all(solution.success))
