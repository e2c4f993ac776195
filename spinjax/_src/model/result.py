"""The outcome of a forward solve, in canonical form."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.model.canonical import ROWS, PerBlock, replaced
from spinjax._src.model.scaling import Scaling
from spinjax._src.solution import History, Solution, Stats, Status


class Result(NamedTuple):
    """Derivatives reach the first four fields.

    Outside the solver a result is `split`, so that it has an array for each of the user's.
    """

    x: Array
    multipliers: PerBlock
    objective: Array
    z_box: Array
    status: Array
    primal_residual: Array
    dual_residual: Array
    stats: Any
    history: History | None
    scaling: Scaling

    @classmethod
    def blank(cls, rows: Any, blocks: Sequence[int], like: Array, history: Any) -> "Result":
        """Zeros in unit scaling, for one number of rows or two, and the other blocks' lengths."""

        def filled(fill: Any, *sizes: Any) -> Any:
            return jax.tree.map(lambda size: fill(size, like.dtype), sizes)

        x, *multipliers = filled(np.zeros, len(like), rows, *blocks)
        ones, *units = filled(np.ones, len(like), rows, *blocks)
        zero, one = x[0], ones[0]
        status: Any = np.int32(Status.MAX_ITER)
        stats, scaling = Stats(*[np.int32(0)] * 5), Scaling(ones, tuple(units), one, one, one)
        return cls(x, tuple(multipliers), zero, x, status, zero, zero, stats, history, scaling)

    def _with_rows(self, change: Callable[[Any], Any]) -> "Result":
        multipliers, slack = self.multipliers, self.scaling.slack
        return self._replace(
            multipliers=replaced(multipliers, ROWS, change(multipliers[ROWS])),
            scaling=self.scaling._replace(slack=replaced(slack, ROWS, change(slack[ROWS]))),
        )

    def split(self, equalities: int) -> "Result":
        """With a pair, for A and G, in the place of each vector over the rows."""
        return self._with_rows(lambda rows: (rows[:equalities], rows[equalities:]))

    def joined(self) -> "Result":
        return self._with_rows(jnp.concatenate)

    def presented(self, is_local: bool = False) -> "Result":
        """Blanks what has no meaning under the status."""
        status, nan = self.status, jnp.nan
        void = status >= Status.NONCONVEX.value
        is_infeasible = status == Status.INFEASIBLE.value
        if is_local:
            void &= status != Status.LOCALLY_INFEASIBLE.value
            is_infeasible |= status == Status.LOCALLY_INFEASIBLE.value
        objective = jnp.where(is_infeasible, jnp.inf, self.objective)
        objective = jnp.where(status == Status.UNBOUNDED.value, -jnp.inf, objective)

        def dual(z: Array) -> Array:
            return jnp.where(void, nan, jnp.where(status == Status.UNBOUNDED.value, 0, z))

        return self._replace(
            x=jnp.where(void | (status == Status.INFEASIBLE.value), nan, self.x),
            multipliers=tuple(map(dual, self.multipliers)),
            z_box=dual(self.z_box),
            objective=jnp.where(void, nan, objective),
            primal_residual=jnp.where(void, nan, self.primal_residual),
            dual_residual=jnp.where(void, nan, self.dual_residual),
        )

    def solution(self) -> Solution:
        """The public form of a split result."""
        y, z = self.multipliers[ROWS]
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
