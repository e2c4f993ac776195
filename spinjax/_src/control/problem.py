"""The canonical problem of optimal control.

A trajectory `w` has a column (uₜ, xₜ) for each node t = 0 … N, so that vectors run along time. Its
x₀ is given, and its u_N is a dummy. The rows of all bounds and functions make one flat vector.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spinjax._src.control.stages import stored
from spinjax._src.inputs.terms import NO_BOUND
from spinjax._src.tracing.closure import Closure
from spinjax._src.tracing.meshes import vary
from spinjax._src.tracing.trees import pytree, static

_BOUND_PUSH = 1e-2


def _along_time(function: Closure, x: Array, u: Array, nodes: slice) -> Array:
    times = lax.iota(jnp.int32, x.shape[1])
    return jax.vmap(function, -1, -1)(x[:, nodes], u[:, nodes], times[nodes])


@pytree
class Rows:
    """lower ≤ function(xₜ, uₜ, t) ≤ upper, at consecutive nodes. The arrays have time first."""

    function: Closure | None  # None for the bounds of some variables
    lower: Array
    upper: Array
    weight: Array | None  # of the violation. None or infinity makes a row hard
    first_node: int = static()
    first_variable: int = static(default=0)

    @property
    def nodes(self) -> slice:
        return slice(self.first_node, self.first_node + len(self.lower))

    @property
    def variables(self) -> slice:
        return slice(self.first_variable, self.first_variable + self.lower.shape[1])

    @property
    def bounds_inputs(self) -> bool:
        return self.function is None and self.first_node == 0


class Limits(NamedTuple):
    """Of the flat vector of rows."""

    lower: Array
    upper: Array
    weight: Array


class Values(NamedTuple):
    costs: Array  # of each node
    following: Array  # dynamics(xₜ, uₜ, t)
    rows: tuple[Array, ...]  # with time last


class Point(NamedTuple):
    """Or a change of one, or the residuals that go with its parts."""

    w: Array
    costates: Array
    z: Array  # the rows' multipliers


def flat(blocks: tuple[Array, ...] | list[Array], like: Array) -> Array:
    return jnp.concatenate([jnp.zeros(0, like.dtype), *(block.ravel() for block in blocks)])


@pytree
class Problem:
    dynamics: Closure
    cost: Closure
    final_cost: Closure | None
    x0: Array
    rows: tuple[Rows, ...]
    inputs: int = static()
    horizon: int = static()

    @property
    def size(self) -> int:
        return self.inputs + len(self.x0)

    @property
    def is_free(self) -> Array:
        """Which entries of w are unknowns."""
        variable, node = (lax.broadcasted_iota(jnp.int32, self.shape, axis) for axis in (0, 1))
        return node != jnp.where(variable < self.inputs, np.int32(self.horizon), 0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.horizon + 1

    def trajectory(self, x: Array, u: Array) -> Array:
        """From x₁ … x_N and the inputs, with time first."""
        states = jnp.concatenate([self.x0[None], x])
        return jnp.concatenate([jnp.pad(u, ((0, 1), (0, 0))), states], axis=1).T

    def by_block(self, z: Array) -> list[Array]:
        """A flat vector's part for each of `rows`, with time last."""
        ends = [0, *itertools.accumulate(block.lower.size for block in self.rows)]
        spans = zip(self.rows, ends, ends[1:], strict=False)
        return [z[start:stop].reshape(block.lower.shape[::-1]) for block, start, stop in spans]

    def limits(self) -> Limits:
        def of(block: Rows) -> tuple[Array, ...]:
            weight = jnp.full_like(block.lower, jnp.inf) if block.weight is None else block.weight
            return block.lower.T, block.upper.T, weight.T

        own = [of(block) for block in self.rows]
        parts = (flat([block[i] for block in own], self.x0) for i in range(3))
        return Limits(
            *(
                jnp.where(a >= NO_BOUND, jnp.inf, jnp.where(a <= -NO_BOUND, -jnp.inf, a))
                for a in parts
            )
        )

    def input_bounds(self) -> tuple[Array, Array]:
        """With time first."""
        free = jnp.full_like(self.x0, jnp.inf, shape=(self.horizon, self.inputs))
        return next(((b.lower, b.upper) for b in self.rows if b.bounds_inputs), (-free, free))

    def clipped(self, w: Array) -> Array:
        """With the inputs inside their bounds."""
        if not any(block.bounds_inputs for block in self.rows):
            return w
        (lower, upper), edges = self.input_bounds(), ((0, len(self.x0)), (0, 1))
        lower = jnp.pad(lower.T, edges, constant_values=-np.inf)
        return jnp.clip(w, lower, jnp.pad(upper.T, edges, constant_values=np.inf))

    def inside(self, w: Array) -> Array:
        """Well within all bounds, as IPOPT starts. This alone depends on the user's units."""
        for block in self.rows:
            if block.function is None:
                lower, upper, place = block.lower.T, block.upper.T, (block.variables, block.nodes)
                clipped = jnp.clip(w[place], lower, upper)
                push = _BOUND_PUSH * jnp.minimum(upper - lower, jnp.maximum(jnp.abs(clipped), 1))
                edges = [(at.start, n - at.stop) for at, n in zip(place, self.shape, strict=True)]
                w += jnp.pad(jnp.clip(clipped, lower + push, upper - push) - w[place], edges)
        return w

    def costs(self, w: Array) -> Array:
        """Of each node."""
        u, x, last = w[: self.inputs], w[self.inputs :], jnp.zeros_like(w[0, :1])
        if self.final_cost is not None:
            last = _along_time(self.final_cost, x, u, slice(self.horizon, None))
        return jnp.concatenate([_along_time(self.cost, x, u, slice(self.horizon)), last])

    def gradient(self, w: Array) -> Array:
        """Of the cost alone."""
        return jax.grad(lambda w: jnp.sum(self.costs(w)))(w)

    def rolled_out(self, w: Array, gains: Array | None = None) -> Array:
        """With the states that its inputs lead to, wherever those are finite.

        With `gains` K, the inputs are uₜ - Kₜ·(xₜ less the state of w), within their bounds.
        """
        m, times = self.inputs, lax.iota(jnp.int32, self.horizon)

        def step(x: Array, stage: tuple[Any, ...]) -> Any:
            node, planned, K, bounds, t = stage
            u = node[:m] if K is None else jnp.clip(node[:m] - K @ (x - node[m:]), *bounds)
            x = stored(lambda x: self.dynamics(x, u, t), x)
            x = vary(jnp.where(jnp.isfinite(x).all(), x, planned))
            return x, (x, u)

        stages = w.T[:-1], w.T[1:, m:], gains, self.input_bounds(), times
        return self.trajectory(*lax.scan(step, vary(self.x0), stages)[1])

    def values(self, w: Array) -> Values:
        u, x = w[: self.inputs], w[self.inputs :]
        rows = tuple(
            w[block.variables, block.nodes]
            if block.function is None
            else _along_time(block.function, x, u, block.nodes)
            for block in self.rows
        )
        return Values(self.costs(w), _along_time(self.dynamics, x, u, slice(self.horizon)), rows)

    def stationarity(self, point: Point) -> tuple[Array, Values]:
        """The gradient in w of the Lagrangian, Σ costs + costates'(following - x) + z'rows."""
        values, pull_back = jax.vjp(self.values, point.w)
        weights = Values(jnp.ones_like(values.costs), point.costates, tuple(self.by_block(point.z)))
        return pull_back(weights)[0] - self.at_states(point.costates), values

    def at_states(self, array: Array) -> Array:
        """In the places of x₁ … x_N in w."""
        return jnp.pad(array, ((self.inputs, 0), (1, 0)))

    def defects(self, following: Array, w: Array) -> Array:
        return following - w[self.inputs :, 1:]


def beyond(residual: Array, noise: Array) -> Array:
    """The part of a residual that this much noise cannot explain."""
    return residual - jnp.clip(residual, -noise, noise)


def off_zero(w: Array, is_nudged: Array) -> Array:
    """A norm has no derivative at a state of rest. A hair's breadth away, the drag |v|·v has."""
    return w + jnp.where(is_nudged & (w == 0), jnp.full_like(w, jnp.finfo(w.dtype).eps ** 1.5), 0)
