"""spinjax as a solver that CVXPY calls."""

import time
from typing import Any, NoReturn

import cvxpy as cp
import jax
import numpy as np

from spinjax._src.cvxpy import presolve
from spinjax._src.cvxpy.interface import Interface, Outcome, program_of, values_of
from spinjax._src.cvxpy.options import Translator, resolved
from spinjax._src.cvxpy.reduced import Instance
from spinjax._src.solution import Status

_STATUSES = {
    Status.SOLVED: cp.OPTIMAL,
    Status.MAX_ITER: cp.USER_LIMIT,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}


class Solver(Interface):
    """For `problem.solve(solver=Solver())`, on any continuous convex problem. It works in float64.

    `solve` takes `warm_start` and `verbose`. `solve_qp`'s `tol`, `rtol` and `max_iter` may go there
    or here; `method` only here, since CVXPY has its own of that name.
    `problem.solver_stats.extra_stats` is the `Solution`.

    >>> import cvxpy as cp
    >>> x = cp.Variable(2)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) == 2])
    >>> round(float(problem.solve(solver=spinjax.cvxpy.Solver())), 6)
    2.0
    """

    REFUSAL = cp.SolverError

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._translated = Translator()
        self._options = self._translated(options)

    # CVXPY keeps its canonical form and the warm start for as long as the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and other._options == self._options

    def __hash__(self) -> int:
        return hash(type(self))

    def lower(self) -> NoReturn:
        """With `nlp=True`, CVXPY takes any solver for a name, and calls this."""
        raise cp.SolverError(
            "nlp=True cannot be honoured, since CVXPY then takes only its own solvers. Leave it out"
            " for a DCP problem, and give any other to spinjax.minimize(..., constraints=...)."
        )

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Outcome:
        own = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        options = {"progress": bool(verbose), **self._options, **self._translated(own)}
        cache = {} if solver_cache is None else solver_cache
        canonical = data[cp.settings.PARAM_PROB]
        started, dtype = time.perf_counter(), np.dtype(np.float64)
        # Its patterns hold every entry that a parameter can make nonzero, so new values keep them.
        program, values = program_of(canonical), [values_of(canonical)]
        with jax.enable_x64(True), np.errstate(all="ignore"):
            reduction = presolve.reduce(program, program.q(values, dtype) < 0)
            instance = Instance(program, reduction, values, dtype)
            earlier = cache.get(self.name()) if warm_start else None
            is_usable = earlier is not None and instance.posed.fits(earlier)
            options["init"] = earlier if is_usable else instance.posed.cold_start()
            x, duals, objective, solution = instance.solve(resolved(options, dtype), jax.device_get)
            jax.effects_barrier()
        cache[self.name()] = solution
        if verbose:
            print(solution)
        return Outcome(
            _STATUSES.get(Status(int(solution.status)), cp.SOLVER_ERROR),
            float(objective),
            x,
            duals,
            time.perf_counter() - started,
            int(solution.stats.outer_iterations),
            solution,
        )
