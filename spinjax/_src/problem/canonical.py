"""The one form in which every solve sees its problem, in the user's units."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.ldl.numeric import Pattern
from spinjax._src.linalg.operators import Operator
from spinjax._src.problem.objective import Objective
from spinjax._src.prox.piecewise import Piecewise
from spinjax._src.tracing.closure import Closure
from spinjax._src.tracing.trees import pytree


class Penalty(NamedTuple):
    """A convex function h, by `value(x)` and `prox(x, step)`."""

    value: Closure
    prox: Closure

    def finite_value(self, x: Array) -> Array:
        """h at a point of its domain, which rounding may have left just outside."""
        value = self.value(x)
        return jnp.where(jnp.isinf(value), 0, value)


class Blocks(NamedTuple):
    """One vector for each nonsmooth term of a `Problem`; empty where the term is absent."""

    rows: Array
    box: Array
    penalty: Array


class Extent(NamedTuple):
    """The numbers of variables, rows and boxed variables, without those that only pad."""

    variables: Any
    rows: Any
    boxed: Any


@pytree
class Problem:
    """minimise objective(x) + rows(C x) + box(x) + penalty(x).

    C stacks the user's A above G. `box` holds the bounds and the L1 term.
    """

    objective: Objective
    C: Operator
    rows: Piecewise
    box: Piecewise | None
    penalty: Penalty | None
    pattern: Pattern | None = None  # of the KKT matrix, if that is factored sparsely
    unpadded: Extent | None = None

    @property
    def extent(self) -> Extent:
        m, n = self.C.shape
        return self.unpadded or Extent(n, m, 0 if self.box is None else n)

    def zeros(self) -> tuple[Array, Blocks]:
        """A zero point and zero multipliers."""
        m, n = self.C.shape
        sizes = m, 0 if self.box is None else n, 0 if self.penalty is None else n
        dtype = self.rows.hard.upper.dtype
        return jnp.zeros(n, dtype), Blocks(*(jnp.zeros(size, dtype) for size in sizes))

    def is_empty(self) -> Array:
        """Whether some row or bound, taken alone, cannot be met."""
        return self.rows.is_empty() | (self.box is not None and self.box.is_empty())

    def smoothed(self, weight: Array) -> "Problem":
        """The problem with a logarithmic barrier in place of each linear inequality."""
        box = None if self.box is None else replace(self.box, smoothing=weight)
        return replace(self, rows=replace(self.rows, smoothing=weight), box=box)

    def value(self, x: Array) -> Array:
        """The objective with its L1, elastic and penalty terms; hard constraints add nothing."""
        total = self.objective.value_and_gradient(x)[0] + self.rows.value(self.C.apply(x))
        if self.box is not None:
            total += self.box.value(x)
        return total if self.penalty is None else total + self.penalty.finite_value(x)

    def split_box(self, x: Array, multiplier: Array) -> tuple[Array, Array]:
        """Splits the multiplier of `box` into a subgradient of the L1 term and `z_box`."""
        zero = jnp.zeros_like(x)
        if self.box is None:
            return zero, zero
        hard, soft = self.box.hard, self.box.soft
        if soft is None:
            return zero, hard.admit(multiplier)
        subgradient = soft.nearest_subgradient(x, multiplier)
        rest = multiplier - subgradient
        pushing = jnp.where(rest > 0, x >= hard.upper, x <= hard.lower)
        return subgradient, jnp.where(pushing | (soft.weight == 0), hard.admit(rest), 0)
