"""What a solve returns."""

import dataclasses
import html
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey

from spinjax._src import summary
from spinjax._src.status import Status  # pickles look for it here
from spinjax._src.storage import export, flax
from spinjax._src.storage.record import Record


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


class Outcome:
    """What a `Solution` and a `Trajectory` can do alike."""

    status: Array

    def _marks(self) -> dict[str, Any]:
        """For each key of `conflicts`, what is nonzero where the certificate is."""
        raise NotImplementedError

    @classmethod
    def blank(cls, like: Self) -> Self:
        """Zeros of the types of `like`, as the first carry of a scan. `init` ignores them.

        Args:
            like: A solution or a batch of them, or their shapes from `jax.eval_shape`.

        >>> def step(last, q):
        ...     sol = spinjax.solve_qp([[2.0]], q, ub=1.0, init=last)
        ...     return sol, sol.x[0]
        >>> qs = jnp.array([[-1.0], [-4.0]])
        >>> first = spinjax.Solution.blank(jax.eval_shape(step, None, qs[0])[0])
        >>> bool(first.success), jax.lax.scan(step, first, qs)[1].round(3).tolist()
        (False, [0.5, 1.0])
        """
        if not isinstance(like, cls):
            raise TypeError(
                f"blank takes a {cls.__name__}, or its shapes from jax.eval_shape(solve, ...), but"
                f" got {type(like).__name__}"
            )
        with jax.transfer_guard("allow"):
            zeros = jax.tree.map(jnp.zeros_like, like)
            return dataclasses.replace(zeros, status=zeros.status + Status.INVALID_DATA.value)

    @property
    def success(self) -> Array:
        """Whether the status is `SOLVED`."""
        with jax.transfer_guard("allow"):  # of the constant
            return self.status == Status.SOLVED.value

    def _concrete_status(self, caller: str) -> np.ndarray:
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                f"{caller} needs a concrete status: call it outside jit and vmap, or branch on"
                " sol.success with jnp.where"
            )
        return np.asarray(self.status)

    def raise_on_failure(self) -> Self:
        """Returns the solution if every member is `SOLVED`, and raises `SolveError` otherwise."""
        if np.any(self._concrete_status("raise_on_failure") != Status.SOLVED):
            raise SolveError(summary.failure(self))
        return self

    def conflicts(self) -> Any:
        """The constraints that cannot be met together: those with a part in the certificate.

        Returns:
            A dictionary of arrays of indices, without the keys that have none. For a `Solution`
            they count the rows under "A" and "G", the entries of the raveled x under "lb" and "ub",
            and the items of those lists under "cones" and "constraints". It is empty unless the
            status is `INFEASIBLE` or `LOCALLY_INFEASIBLE`, and also if an interval such as
            [lb, ub] is empty by itself. A batch gives a list with one for each member.

        >>> sol = spinjax.solve_qp(jnp.eye(2), jnp.zeros(2), G=[[1, -1], [1, 1]], h=[5, -1], lb=0)
        >>> sol.conflicts()
        {'G': array([1]), 'lb': array([0, 1])}
        """
        status = self._concrete_status("conflicts")
        if status.ndim:
            on_the_host = jax.device_get(self)
            return [summary.member(on_the_host, (i,)).conflicts() for i in range(len(status))]
        if status not in (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE):
            return {}
        found = {name: np.flatnonzero(np.asarray(mark)) for name, mark in self._marks().items()}
        return {name: indices for name, indices in found.items() if len(indices)}

    def __repr__(self) -> str:
        rows = summary.table(self)
        if rows is None:
            fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
            return f"{type(self).__name__}({fields})"
        width = 1 + max(len(name) for name, _ in rows)
        lines = (f"  {name:<{width}} {text}" for name, text in rows)
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str | None:
        rows = summary.table(self)
        if rows is None:
            return None
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        body = (
            f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>" for name, text in rows
        )
        return f"<table>{''.join(body)}</table>"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(Outcome):
    """The result of a solve: a pytree of arrays, with leading batch axes under `vmap`.

    The multipliers satisfy 0 ∈ ∇f(x) + A'y + G'z + z_box - Σ F'z_cone + Σ ∇fun'z_constraint +
    ∂(penalties)(x). They are positive at an upper bound and negative at a lower one.

    Attributes:
        x: The minimiser. If `UNBOUNDED`, a direction of endless descent. It is NaN if the
            status is `INFEASIBLE`, `NONCONVEX` or `INVALID_DATA`.
        objective: The objective at x, penalties included.
        y: Multipliers of A, shape (rows of A,).
        z: Multipliers of G, shape (rows of G,).
        z_box: Multipliers of the bounds, shape (n,). If `INFEASIBLE`, (y, z, z_box, z_cones) is
            a Farkas certificate.
        status: An integer that compares with `Status`.
        primal_residual: The largest violation of a hard constraint, in the user's units.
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

    _WORDING = summary.OF_A_SOLUTION

    def _marks(self) -> dict[str, Any]:
        z_box = np.asarray(self.z_box)
        return {
            "A": self.y,
            "G": self.z,
            "lb": z_box < 0,
            "ub": z_box > 0,
            "cones": [np.any(np.asarray(z)) for z in self.z_cones],
            "constraints": [np.any(np.asarray(z)) for z in self.z_constraints],
        }

    def _counts(self) -> dict[str, Any]:
        return {
            name.removesuffix("_iterations"): getattr(self.stats, name) for name in Stats._names
        }


jax.tree_util.register_pytree_with_keys(
    Solution,
    lambda self: ([(GetAttrKey(name), value) for name, value in vars(self).items()], None),
    lambda _, values: Solution(*values),
)
flax.register(Solution, vars)
export.register(Solution, "spinjax.Solution")
export.register(History, "spinjax.History")
