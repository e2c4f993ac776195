"""Counts the Maros-Mészáros problems that spinjax, PIQP and qpax solve.

Solved means that the violation, the stationarity residual and the duality gap are all within 1e-6,
as computed by `benchmarks.checks`.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import spinjax
from benchmarks import checks, workloads
from benchmarks.harness import isolated
from benchmarks.harness.tables import markdown
from benchmarks.peers import solvers
from benchmarks.workloads import Data

TOL = 1e-6


def _spinjax(problem: Data) -> tuple[str, tuple[Any, ...]]:
    solution = spinjax.solve_qp(**problem, tol=TOL, rtol=0)
    return spinjax.Status(int(solution.status)).name, (
        solution.x,
        solution.y,
        solution.z,
        solution.z_box,
    )


def _piqp(problem: Data) -> tuple[str, tuple[Any, ...]]:
    convert = scipy.sparse.csc_matrix if scipy.sparse.issparse(problem["P"]) else np.asfortranarray
    result = solvers.piqp_solution(
        {**problem, **{name: convert(problem[name]) for name in "PAG"}}, TOL
    )
    answer = result.x, result.y, result.z_u - result.z_l, result.z_bu - result.z_bl
    return result.info.status.name.removeprefix("PIQP_"), tuple(map(np.array, answer))


def _qpax(problem: Data) -> tuple[str, tuple[Any, ...]]:
    import qpax

    rows = np.vstack([problem["G"], np.eye(len(problem["q"]))])
    limits = np.r_[problem["h"], problem["ub"], -problem["h_lower"], -problem["lb"]]
    finite = np.isfinite(limits)
    G, h = np.vstack([rows, -rows])[finite], limits[finite]
    x, _, z, y, converged, _ = qpax.solve_qp(
        *map(problem.get, "PqAb"), G, h, solver_tol=TOL / 100, max_iter=200
    )
    sides = np.zeros(len(limits))
    sides[finite] = z
    signed = sides[: len(rows)] - sides[len(rows) :]
    return "SOLVED" if converged else "MAX_ITER", (x, y, *np.split(signed, [len(problem["h"])]))


_SOLVERS = {"spinjax": _spinjax, "piqp": _piqp, "qpax": _qpax}


def measure(path: str, solver: str) -> Iterator[dict[str, Any]]:
    jax.config.update("jax_enable_x64", True)
    problem = workloads.maros_meszaros(Path(path), dense=Path(path).parent.name == "dense")
    started = time.perf_counter()
    status, answer = _SOLVERS[solver](problem)
    seconds, residual = time.perf_counter() - started, np.max(checks.residuals(problem, *answer))
    yield {"status": status, "residual": float(residual), "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.maros_meszaros", description=__doc__
    )
    parser.add_argument("subset", choices=["dense", "sparse"])
    parser.add_argument("--solvers", nargs="+", choices=_SOLVERS)
    parser.add_argument("--timeout", type=float, default=120, help="seconds for each problem")
    arguments = parser.parse_args()
    names = arguments.solvers or list(_SOLVERS)[: 3 if arguments.subset == "dense" else 2]
    paths = sorted((workloads.DATA / "maros_meszaros" / arguments.subset).glob("*.mat"))
    if not paths:
        parser.error(f"no problems under {workloads.DATA}: set SPINJAX_DATA")

    rows, solved = [], dict.fromkeys(names, 0)
    for path in paths:
        rows.append([path.stem])
        for name in names:
            result = isolated.run("benchmarks.maros_meszaros", [str(path), name], arguments.timeout)
            solved[name] += result.get("residual", np.inf) <= TOL
            rows[-1].append(
                result.get("failure")
                or "{status}, {residual:.0e}, {seconds:.1f} s".format(**result)
            )
        print(*rows[-1], sep=" | ", flush=True)
    totals = ["**solved**", *(f"{number} of {len(paths)}" for number in solved.values())]
    print("\n" + markdown("|".join(["problem", *names]), [*rows, totals]))


if __name__ == "__main__":
    main()
