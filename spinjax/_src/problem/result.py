"""The outcome of a forward solve, in canonical form."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.problem.canonical import Blocks
from spinjax._src.problem.scaling import Scaling
from spinjax._src.solution import History, Solution, Status


class Result(NamedTuple):
    """Derivatives reach the first four fields."""

    x: Array
    multipliers: Blocks
    objective: Array
    z_box: Array
    status: Array
    primal_residual: Array
    dual_residual: Array
    stats: Any
    history: History | None
    scaling: Scaling

    def presented(self) -> "Result":
        """Blanks what has no meaning under the status."""
        status, nan = self.status, jnp.nan
        void = status >= Status.NONCONVEX.value
        objective = jnp.where(status == Status.INFEASIBLE.value, jnp.inf, self.objective)
        objective = jnp.where(status == Status.UNBOUNDED.value, -jnp.inf, objective)

        def dual(z: Array) -> Array:
            return jnp.where(void, nan, jnp.where(status == Status.UNBOUNDED.value, 0, z))

        return self._replace(
            x=jnp.where(void, nan, self.x),
            multipliers=Blocks(*map(dual, self.multipliers)),
            z_box=dual(self.z_box),
            objective=jnp.where(void, nan, objective),
            primal_residual=jnp.where(void, nan, self.primal_residual),
            dual_residual=jnp.where(void, nan, self.dual_residual),
        )

    def solution(self, equalities: int) -> Solution:
        """The public form, given the number of rows of A."""
        y, z = jnp.split(self.multipliers.rows, [equalities])
        residuals = self.primal_residual, self.dual_residual
        return Solution(
            self.x,
            self.objective,
            y,
            z,
            self.z_box,
            self.status,
            *residuals,
            self.stats,
            self.history,
        )
