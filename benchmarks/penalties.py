"""Times the default method beside the other options, for each penalty and a range of sizes.

The loss is ½‖Xw - y‖², with X of 3n/8 rows, or with `--tall` 3n. `elementwise` is the projection on
a box instead. Each time is of one jitted call, without compilation.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import spinjax
from benchmarks import speed, workloads
from benchmarks.harness import isolated
from benchmarks.harness.tables import markdown
from benchmarks.peers import solvers
from spinjax import SpinAPG, prox

METHODS = {
    "default": SpinAPG(),
    "diagonal": SpinAPG(metric="diagonal"),
    "dense": SpinAPG(metric="dense", linear_solver="cholesky"),
    "dense, cg": SpinAPG(metric="dense", linear_solver="cg"),
}
# For n variables, and a weight that is a tenth of the largest force at zero.
PENALTIES: dict[str, Callable[[int, float], Any]] = {
    "L1": lambda n, weight: prox.L1(weight),
    "ElasticNet": lambda n, weight: prox.ElasticNet(weight, weight / 10),
    "GroupLasso": lambda n, weight: prox.GroupLasso(weight, np.arange(n) // 5),
    "Ball": lambda n, weight: prox.Ball(0.1 * n**0.5),
    "SecondOrderCone": lambda n, weight: prox.SecondOrderCone(),
    "PSDCone": lambda n, weight: prox.PSDCone(),
    "elementwise": lambda n, weight: None,
}


def measure(name: str, n: int, tall: bool, method: str, precision: str) -> Iterator[dict[str, Any]]:
    jax.config.update("jax_enable_x64", precision == "float64")
    n = round(math.sqrt(n)) ** 2 if name == "PSDCone" else n
    P, q = workloads.least_squares(n, 3 * n if tall else 3 * n // 8)
    options = {"penalty": PENALTIES[name](n, np.abs(q).max() / 10), "method": METHODS[method]}

    def solve(P: Any, q: Any) -> Any:
        if name == "elementwise":
            return ~jax.numpy.isnan(spinjax.project(q, lb=0.0, **options)).any()
        return spinjax.solve_qp(P, q, **options).success

    solved, seconds = speed.best_time(solvers.compiled(solve, P, q))
    yield {"seconds": seconds} if solved else {"failure": "not solved"}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.penalties", description=__doc__)
    parser.add_argument("--penalties", nargs="+", choices=PENALTIES, default=list(PENALTIES))
    parser.add_argument("--sizes", nargs="+", type=int, default=[20, 100, 400, 2000])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--precision", choices=solvers.TOLERANCES, default="float64")
    parser.add_argument("--tall", action="store_true")
    parser.add_argument("--timeout", type=float, default=60, help="seconds for each process")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.penalties:
        for n in arguments.sizes:
            case = name, n, arguments.tall
            runs = [
                isolated.run(__spec__.name, [*case, method, arguments.precision], arguments.timeout)
                for method in arguments.methods
            ]
            times = [run.get("seconds", math.inf) for run in runs]
            cells = [run.get("failure") or f"{1e3 * run['seconds']:.3g}" for run in runs]
            rows.append([name, str(n), *cells, f"{times[0] / min(times):.1f}"])
            print(*rows[-1], sep="\t", flush=True)
    header = ["penalty", "n", *(f"{method}, ms" for method in arguments.methods), "first over best"]
    print(markdown("|".join(header), rows))
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
