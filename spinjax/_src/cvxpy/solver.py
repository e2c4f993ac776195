"""spinjax as a solver that CVXPY calls."""

import time
from typing import Any

import cvxpy as cp
import jax
import numpy as np

from spinjax._src.api.qp import solve_qp
from spinjax._src.cvxpy.canonical import Interface, Outcome, arguments_of
from spinjax._src.cvxpy.options import translated
from spinjax._src.solution import Solution, Status

_STATUSES = {
    Status.SOLVED: cp.OPTIMAL,
    Status.MAX_ITER: cp.USER_LIMIT,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}


def _cold(arguments: dict[str, Any]) -> Solution:
    """A failed solution, which a solve ignores. A cold and a warm solve then share one program."""
    x, y, z = (np.zeros(len(arguments[name])) for name in "qbh")
    zero, status = np.zeros(()), np.int32(Status.INVALID_DATA)
    parts: Any = x, zero, y, z, x, status, zero, zero, None
    return Solution(*parts)


class Solver(Interface):
    """For `problem.solve(solver=Solver())`, on a QP or an LP. It works in float64.

    `solve` takes `warm_start` and `verbose`. `solve_qp`'s `tol`, `rtol` and `max_iter` may go there
    or here; `method` only here, since CVXPY has its own of that name.
    `problem.solver_stats.extra_stats` is the `Solution`.

    >>> import cvxpy as cp
    >>> x = cp.Variable(2)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) == 2])
    >>> round(float(problem.solve(solver=spinjax.cvxpy.Solver())), 6)
    2.0
    """

    BOUNDED_VARIABLES = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = translated(options)

    # CVXPY keeps its canonical form and the warm start for as long as the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and other._options == self._options

    def __hash__(self) -> int:
        return hash(type(self))

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Outcome:
        own = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        options, arguments = (
            translated({"progress": bool(verbose), **self._options, **own}),
            arguments_of(data),
        )
        cache, init = {} if solver_cache is None else solver_cache, _cold(arguments)
        earlier = cache.get(self.name(), init)
        if warm_start and all(
            np.shape(getattr(earlier, k)) == getattr(init, k).shape for k in "xyz"
        ):
            init = earlier
        started = time.perf_counter()
        with jax.enable_x64(True):
            solution = jax.device_get(solve_qp(**arguments, **options, init=init))
            jax.effects_barrier()
        cache[self.name()] = solution
        if verbose:
            print(solution)
        return Outcome(
            _STATUSES.get(Status(int(solution.status)), cp.SOLVER_ERROR),
            float(solution.objective),
            solution.x,
            np.r_[solution.y, solution.z],
            time.perf_counter() - started,
            int(solution.stats.outer_iterations),
            solution,
        )
