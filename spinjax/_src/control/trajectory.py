"""What `control.solve` returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src import summary
from spinjax._src.solution import History, Outcome
from spinjax._src.status import Status
from spinjax._src.storage import export, flax

LISTS = "constraints", "state_constraints", "final_constraints"

_WORDING = summary.Wording(
    variables=("x", "u"),
    advice={
        Status.INVALID_DATA: "look in the data for NaN, an infinity that is not a bound, a negative"
        " weight, or a function or a derivative that is not finite at the guess; one solve outside"
        " jit and vmap names the argument",
        Status.LOCALLY_INFEASIBLE: "the violation of the constraints has a positive local minimum"
        " at x and u; conflicts() lists those in conflict. Another guess or a longer horizon may"
        " do; elastic= relaxes them",
    },
    after_a_stall="The functions must be twice differentiable near the solution: give each piece"
    " of a maximum its own row. Otherwise use float64, loosen tol, or try another guess",
    any_empty_interval="a lower bound is above its upper bound, or an infinity has the wrong sign",
)


def _by_stage(z: Any) -> np.ndarray:
    """With each stage raveled."""
    leaves = [np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(z)]
    return np.concatenate(leaves, axis=1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Outcome):
    """The result of `control.solve`: a pytree of arrays, with leading batch axes under `vmap`.

    The multipliers are those of the Lagrangian, with z positive at an upper bound:

        Σ cost + Σₜ costates[t]'(dynamics(xₜ, uₜ, t) - xₜ₊₁) + Σ z'(each bounded value)

    So `costates[t]` is the gradient of the optimal cost from xₜ₊₁ on.

    Attributes:
        x: The states x₀ … x_N, in the structure of `x0` with a time axis on each leaf. They are
            NaN if the status is `INFEASIBLE` or `INVALID_DATA`, and so is `u`.
        u: The inputs u₀ … u_{N-1}, which are always within their bounds.
        objective: The sum of the costs, and of the elastic rows' weighted violations.
        status: An integer that compares with `Status`.
        iterations: The steps that the solve took.
        costates: In the structure of x, for x₁ … x_N.
        z_u: Multipliers of the inputs' bounds, in the structure of u.
        z_x: Multipliers of the states' bounds, for x₁ … x_N.
        z_constraints: For each item, multipliers with a time axis before the shape of its result.
        z_state_constraints: The same, for x₁ … x_N.
        z_final_constraints: The same, without a time axis.
        primal_residual: The largest defect of the dynamics or violation of a hard row.
        dual_residual: The largest entry of the Lagrangian's gradient. Both are in the user's units.
        history: A `History` if the solve was asked for one, and otherwise None.

    In `conflicts()`, "u_lb", "u_ub", "x_lb" and "x_ub" count the entries of one raveled stage, and
    the names of the three lists count their items. The multipliers show at which times.

    >>> plan = spinjax.control.solve(
    ...     lambda x, u, t: x + u, lambda x, u, t: u @ u, jnp.ones(1), jnp.zeros((2, 1)),
    ...     final_constraints=[spinjax.NonlinearConstraint(lambda x: x, ub=0.0)], u_lb=-0.25,
    ... )
    >>> plan.conflicts()
    {'u_lb': array([0]), 'final_constraints': array([0])}
    """

    x: Any
    u: Any
    objective: Array
    status: Array
    iterations: Array
    costates: Any
    z_u: Any
    z_x: Any
    z_constraints: tuple[Array, ...]
    z_state_constraints: tuple[Array, ...]
    z_final_constraints: tuple[Array, ...]
    primal_residual: Array
    dual_residual: Array
    history: History | None = None

    _WORDING = _WORDING

    def shifted(self) -> "Trajectory":
        """Without its first stage, and with the last one twice: the `init` of the next solve."""
        axis = jnp.ndim(self.status)

        def later(leaf: Array) -> Array:
            rest, last = (jax.lax.slice_in_dim(leaf, at, None, axis=axis) for at in (1, -1))
            return jnp.concatenate([rest, last], axis)

        timed = "x", "u", "costates", "z_u", "z_x", "z_constraints", "z_state_constraints"
        changes = {name: jax.tree.map(later, getattr(self, name)) for name in timed}
        return dataclasses.replace(self, **changes)

    def _marks(self) -> dict[str, Any]:
        marks: dict[str, Any] = {}
        for name, z in ("u", _by_stage(self.z_u)), ("x", _by_stage(self.z_x)):
            marks |= {f"{name}_lb": np.any(z < 0, axis=0), f"{name}_ub": np.any(z > 0, axis=0)}
        for name in LISTS:
            marks[name] = [np.any(np.asarray(z)) for z in getattr(self, f"z_{name}")]
        return marks

    def _counts(self) -> dict[str, Any]:
        return {"": self.iterations}


flax.register(Trajectory, vars)
export.register(Trajectory, "spinjax.control.Trajectory")
