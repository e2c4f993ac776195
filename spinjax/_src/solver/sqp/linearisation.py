"""f and c to first order at a point, and the problem that has c(x) + J·d in the place of c."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Dense
from spinjax._src.linalg.vectors import matmul
from spinjax._src.model.canonical import Problem
from spinjax._src.model.functions import beside_a_kink


class Linearisation(NamedTuple):
    x: Array
    offset: Array  # from x to where the derivatives were taken, which is zero but at a kink
    value: Array
    gradient: Array
    values: Array  # c(x)
    J: Array

    @classmethod
    def at(cls, problem: Problem, x: Array, unit: Array) -> "Linearisation":
        """`unit` is the natural size of x."""
        objective, functions = problem.objective, problem.nonlinear
        values, bounds = functions.values(x), None if problem.box is None else problem.box.hard

        def every_gradient(x: Array) -> Array:
            return objective.gradient(x) + functions.forces(x, jnp.ones_like(values))

        offset = beside_a_kink(every_gradient, x, unit, bounds)
        value, gradient = objective.value_and_gradient(x)[0], objective.gradient(x + offset)
        J = functions.jacobian(x + offset)
        if bounds is not None:  # the slope of a fixed variable may be infinite, and moves nothing
            is_open = (bounds.lower < bounds.upper) | (offset == 0)
            gradient, J = jnp.where(is_open, gradient, 0), jnp.where(is_open[None], J, 0)
        return cls(x, offset, value, gradient, values, J)

    @property
    def terms(self) -> Array:
        """|c| + |J||x|, which sets the rounding of c."""
        return jnp.abs(self.values) + matmul(jnp.abs(self.J), jnp.abs(self.x))

    def of(self, problem: Problem, band: Array | None = None) -> Problem:
        """Its KKT conditions at x are the problem's own, unless a `band` widens the rows."""
        rows, C = problem.rows, problem.C.matrix(self.x.dtype)
        linear = len(C) - len(self.J)
        shift = jnp.pad(matmul(self.J, self.x) - self.values, (linear, 0))
        rows = rows.moved(shift)
        if band is not None:
            rows = replace(rows, hard=rows.hard.widened(jnp.pad(band, (linear, 0))))
        problem = problem.with_rows(Dense(jnp.concatenate([C[:linear], self.J])), rows)
        return replace(problem, functions=None)
