"""IPOPT and fatrop from CasADi's wheel, by multiple shooting; and PIQP for linear dynamics."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from benchmarks.workloads import control_workloads


class Answer(NamedTuple):
    objective: float  # NaN after a failure
    x: np.ndarray
    u: np.ndarray
    iterations: int


Peer = Callable[[np.ndarray, Answer | None], Answer]
"""From the first state, and perhaps the answer of the step before."""


def _casadi() -> Any:
    import casadi

    def matrix(entries: list[Any]) -> Any:
        return casadi.blockcat(entries) if isinstance(entries[0], list) else casadi.vcat(entries)

    return SimpleNamespace(
        **{name: getattr(casadi, name) for name in ("sin", "cos", "tan", "exp", "sqrt", "solve")},
        sum=casadi.sum1,
        where=lambda holds, if_true, if_false: if_true if holds else if_false,
        vector=casadi.vcat,
        matrix=matrix,
    )


def by_casadi(name: str, solver: str, tol: float = 1e-6, compiled: bool = False) -> Peer:
    """fatrop needs the variables stage by stage, and each stage's dynamics before its rows."""
    import casadi

    model, N = control_workloads.model(name, _casadi())
    n, m = len(model.draw(np.random.default_rng(0))), len(model.u)
    x = [casadi.SX.sym("x", n) for _ in range(N + 1)]
    u, first = [casadi.SX.sym("u", m) for _ in range(N)], casadi.SX.sym("first", n)

    def bounded(key: str, variables: Any) -> list[Any]:
        ends = model.bounds.get(f"{key}_lb", -np.inf), model.bounds.get(f"{key}_ub", np.inf)
        lower, upper = (np.broadcast_to(end, variables.numel()) for end in ends)
        used = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        return [(variables[int(i)], lower[i], upper[i]) for i in used]

    rows = []
    for t in range(N + 1):
        rows += [(x[t + 1] - model.dynamics(x[t], u[t], t), 0, 0)] if t < N else []
        rows += bounded("x", x[t]) if t else [(x[0] - first, 0, 0)]
        rows += [(fun(x[t], t), *ends) for fun, *ends in model.state_constraints if t]
        rows += [(fun(x[t], u[t], t), *ends) for fun, *ends in model.constraints if t < N]
        rows += bounded("u", u[t]) if t < N else []
    rows += [(fun(x[N]), *ends) for fun, *ends in model.final_constraints]
    lower, upper = (np.hstack([np.broadcast_to(a[i], a[0].numel()) for a in rows]) for i in (1, 2))
    program = {
        "x": casadi.vcat([*(part for t in range(N) for part in (x[t], u[t])), x[N]]),
        "p": first,
        "f": sum(model.cost(x[t], u[t], t) for t in range(N)) + model.final_cost(x[N]),
        "g": casadi.vcat([row[0] for row in rows]),
    }
    options: dict[str, Any] = {"print_time": False, solver: {"tol": tol, "print_level": 0}}
    if solver == "ipopt":
        options[solver]["sb"] = "yes"
    else:
        options |= {"structure_detection": "auto", "equality": (lower == upper).tolist()}
    if compiled:
        options |= {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O1"]}}
    call = casadi.nlpsol("peer", solver, program, options)
    bounds = {"lbg": casadi.DM(lower), "ubg": casadi.DM(upper)}

    def solve(x0: np.ndarray, last: Answer | None = None) -> Answer:
        guess = np.r_[np.tile(np.r_[x0, model.u], N), x0]
        if last is not None:
            stages = np.c_[last.x[1:], np.r_[last.u[1:], last.u[-1:]]]
            guess = np.r_[x0, stages.ravel()[n:], last.x[-1]]
        found, stats = call(x0=guess, p=x0, **bounds), call.stats()
        stages = np.r_[found["x"].full()[:, 0], np.zeros(m)].reshape(N + 1, n + m)
        objective = float(found["f"]) if stats["success"] else np.nan
        return Answer(objective, stages[:, :n], stages[:-1, n:], stats.get("iter_count", 0))

    return solve


def by_piqp(name: str, backend: str) -> Peer:
    """For horizon-T. It is set up once, and each solve only updates b."""
    import piqp

    (F, B), (model, N) = control_workloads.linear_system(), control_workloads.model(name)
    (n, m), bounds = B.shape, model.bounds
    own, before = np.c_[B, -np.eye(n)], np.c_[0 * B, F]  # the variables are (uₜ, xₜ₊₁)
    A = scipy.sparse.kron(np.eye(N), own) + scipy.sparse.kron(np.eye(N, k=-1), before)
    P = scipy.sparse.diags(np.tile([0.1] * m + [1] * n, N))
    ends = (np.tile([bounds[f"u_{end}"]] * m + [bounds[f"x_{end}"]] * n, N) for end in ("lb", "ub"))
    solver, A = piqp.SparseSolver(), A.tocsc()
    A.eliminate_zeros()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-6
    solver.settings.kkt_solver = getattr(piqp.KKTSolver, backend)
    solver.setup(P.tocsc(), np.zeros(N * (n + m)), A, np.zeros(N * n), None, None, None, *ends)

    def solve(x0: np.ndarray, last: Answer | None = None) -> Answer:
        solver.update(b=np.r_[-F @ x0, np.zeros((N - 1) * n)])
        is_solved, found = solver.solve() == piqp.PIQP_SOLVED, solver.result
        objective = found.info.primal_obj + x0 @ x0 / 2 if is_solved else np.nan
        stages = found.x.reshape(N, -1)
        return Answer(objective, np.r_[[x0], stages[:, m:]], stages[:, :m], found.info.iter)

    return solve
