"""What a solve returns."""

import dataclasses
import enum
import html
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from spinjax._src.storage import export, flax
from spinjax._src.storage.record import Record


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these.

    >>> sol = spinjax.solve_qp([[1.0]], [1.0], lb=1.0, ub=0.0)
    >>> spinjax.Status(int(sol.status)).name
    'INFEASIBLE'
    """

    SOLVED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NONCONVEX = 4
    INVALID_DATA = 5
    LOCALLY_INFEASIBLE = 6


_ADVICE = {
    Status.MAX_ITER: "the tolerance was not met; raise max_iter, loosen tol or rtol, use float64,"
    " or continue with init=",
    Status.INFEASIBLE: "no point meets the constraints; the nonzero entries of y, z, z_box and"
    " z_cones mark those in conflict, and elastic= relaxes the rows of A and G",
    Status.UNBOUNDED: "the objective falls without end along the direction x; add bounds or a"
    " regulariser",
    Status.NONCONVEX: "the objective has negative curvature; check its sign, or add a multiple of"
    " the identity to P, or ask for a local minimum with local=True",
    Status.INVALID_DATA: "look in the data for NaN, an infinity that is not a bound, a negative"
    " weight, or a function that is not finite at x0",
    Status.LOCALLY_INFEASIBLE: "the violation of the constraints has a positive local minimum at x;"
    " the nonzero entries of z_constraints mark those in conflict. Unless they are convex, another"
    " x0 may do; elastic= relaxes them",
}


class SolveError(RuntimeError):
    """Raised by `Solution.raise_on_failure`.

    >>> try:
    ...     spinjax.solve_qp([[1.0]], [1.0], lb=1.0, ub=0.0).raise_on_failure()
    ... except spinjax.SolveError as error:
    ...     print(str(error).split(":")[0])
    INFEASIBLE
    """


class Stats(Record, added=("pivots",)):
    """The work done by a solve. It unpacks into its four counts of iterations.

    Attributes:
        outer_iterations: Passes of the outer loop.
        newton_iterations: Semismooth Newton steps on the subproblems.
        cg_iterations: Conjugate gradient steps inside those.
        start_iterations: Interior-point steps of Newton's cold start; or with a penalty, the
            iterations of a first try in the diagonal metric that did not end `SOLVED`.
        pivots: Rows that joined or left the active set. Those that `init` brought do not count.
    """

    outer_iterations: Any
    newton_iterations: Any
    cg_iterations: Any
    start_iterations: Any
    pivots: Any


class History(NamedTuple):
    """One entry for each outer iteration. After the last, values are NaN and counts are 0.

    Attributes:
        objective: The objective at the iterate, which may be infeasible.
        kkt: The larger of the primal and the dual residual; in `paper.solve`, the paper's measure.
        infeasibility: The iterate's largest constraint violation.
        newton_iterations: Newton steps taken in that iteration.
        cg_iterations: Conjugate gradient steps taken in that iteration.
    """

    objective: Array
    kkt: Array
    infeasibility: Array
    newton_iterations: Array
    cg_iterations: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The result of a solve: a pytree of arrays, with leading batch axes under `vmap`.

    The multipliers satisfy 0 ∈ ∇f(x) + A'y + G'z + z_box - Σ F'z_cone + Σ ∇fun'z_constraint +
    ∂(penalties)(x). They are positive at an upper bound and negative at a lower one.

    Attributes:
        x: The minimiser. If `UNBOUNDED`, a direction of endless descent.
        objective: The objective at x, penalties included.
        y: Multipliers of A, shape (rows of A,).
        z: Multipliers of G, shape (rows of G,).
        z_box: Multipliers of the bounds, shape (n,). If `INFEASIBLE`, (y, z, z_box, z_cones) is
            a Farkas certificate.
        status: An integer that compares with `Status`.
        primal_residual: The largest constraint violation, in the user's units.
        dual_residual: The largest entry of the stationarity residual, in the user's units.
        stats: Iteration counts.
        history: A `History` if the solve was asked for one, and otherwise None.
        z_cones: For each item of `cones`, multipliers in the dual cone, shaped like its v.
        z_constraints: For each item of `constraints`, multipliers shaped like its result.

    >>> sol = spinjax.solve_qp([[2.0]], [-4.0], ub=1.0)
    >>> bool(sol.success), sol.x.round(3).tolist(), sol.z_box.round(3).tolist()
    (True, [1.0], [2.0])
    """

    x: Any
    objective: Array
    y: Array
    z: Array
    z_box: Array
    status: Array
    primal_residual: Array
    dual_residual: Array
    stats: Any
    history: History | None = None
    z_cones: tuple[Array, ...] = ()
    z_constraints: tuple[Array, ...] = ()

    def __post_init__(self) -> None:
        # Empty fields at the end are the class's defaults, so that neither `vars` nor the pytree
        # has a field that stored solutions lack.
        for name in "z_constraints", "z_cones":
            if not isinstance(value := getattr(self, name), tuple) or value:
                break
            del vars(self)[name]

    @property
    def success(self) -> Array:
        """Whether the status is `SOLVED`."""
        with jax.transfer_guard("allow"):  # of the constant
            return self.status == Status.SOLVED.value

    def raise_on_failure(self) -> "Solution":
        """Returns the solution if every member is `SOLVED`, and raises `SolveError` otherwise."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "raise_on_failure needs a concrete status: call it outside jit and vmap, or branch"
                " on sol.success with jnp.where"
            )
        status = np.asarray(self.status)
        failed = np.argwhere(status != Status.SOLVED)
        if len(failed):
            where = f"\nfirst failed member: {failed[0].tolist()}" if status.ndim else ""
            raise SolveError("\n".join(_status_lines(status)) + where)
        return self

    def __repr__(self) -> str:
        rows = _summary(self)
        if rows is None:
            fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
            return f"Solution({fields})"
        return "\n".join(["Solution", *(f"  {name:<16} {text}" for name, text in rows)])

    def _repr_html_(self) -> str | None:
        rows = _summary(self)
        if rows is None:
            return None
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        body = (
            f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>" for name, text in rows
        )
        return f"<table>{''.join(body)}</table>"


jax.tree_util.register_pytree_with_keys(
    Solution,
    lambda self: ([(GetAttrKey(name), value) for name, value in vars(self).items()], None),
    lambda _, values: Solution(*values),
)
flax.register(Solution, vars)
export.register(Solution, "spinjax.Solution")
export.register(History, "spinjax.History")


def _status_lines(status: np.ndarray) -> list[str]:
    lines = []
    for code, number in zip(*np.unique(status, return_counts=True), strict=True):
        kind = Status(int(code))
        label = f"{number} of {status.size} {kind.name}" if status.ndim else kind.name
        lines.append(f"{label}: {_ADVICE[kind]}" if kind in _ADVICE else label)
    return lines


def _summary(solution: Solution) -> list[tuple[str, str]] | None:
    """Rows of a table, or None if the leaves are tracers or other stand-ins for results."""
    leaves = jax.tree.leaves(solution)
    concrete = all(
        isinstance(leaf, Array | np.ndarray | np.generic) and not isinstance(leaf, jax.core.Tracer)
        for leaf in leaves
    )
    status = np.asarray(solution.status) if concrete else np.empty(0)
    if not status.size or status.dtype.kind != "i" or not np.isin(status, list(Status)).all():
        return None

    def spread(values: Array, form: str) -> str:
        finite = np.asarray(values)[np.isfinite(values)]
        if not status.ndim or not finite.size:
            return format(np.ravel(values)[0], form)
        return f"{finite.min():{form}} to {finite.max():{form}}"

    def brief(x: Array) -> str:
        if status.ndim or x.ndim > 1:
            return f"{x.dtype}{list(x.shape)}"
        return np.array2string(np.asarray(x), precision=6, threshold=8, max_line_width=200)

    counts = [
        f"{name.removesuffix('_iterations')} {spread(getattr(solution.stats, name), 'd')}"
        for name in Stats()._asdict()
    ]
    return [
        *(("" if i else "status", line) for i, line in enumerate(_status_lines(status))),
        ("x", ", ".join(map(brief, jax.tree.leaves(solution.x)))),
        ("objective", spread(solution.objective, ".9g")),
        ("primal_residual", spread(solution.primal_residual, ".1e")),
        ("dual_residual", spread(solution.dual_residual, ".1e")),
        ("iterations", ", ".join(counts)),
    ]
