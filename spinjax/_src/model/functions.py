"""The nonlinear constraints: lower ≤ c(x) ≤ upper, for JAX functions c."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import all_finite, epsilon, probes
from spinjax._src.prox.piecewise import Interval
from spinjax._src.tracing import meshes
from spinjax._src.tracing.closure import Closure
from spinjax._src.tracing.trees import pytree

# The Jacobian is found by rows, unless there are this many for each column.
_ROWS_PER_COLUMN = 2
# In rounding errors of x, the distance from a kink at which derivatives are taken instead.
_KINK_OFFSET = 2.0


class Entry(NamedTuple):
    """One of the user's functions, with a flat result."""

    values: Closure
    # (x, z) ↦ ∇c(x)'z. It is traced beside c, so that what its rules close over is a leaf.
    forces: Closure
    lower: Array
    upper: Array

    @property
    def size(self) -> int:
        return self.lower.shape[0]


@pytree
class Functions:
    """c stacks the entries. Its Jacobian is J."""

    entries: tuple[Entry, ...] = ()

    @property
    def size(self) -> int:
        return sum(entry.size for entry in self.entries)

    def split(self, stacked: Array) -> list[Array]:
        """A vector over the rows of c, as one for each entry."""
        ends = itertools.accumulate((entry.size for entry in self.entries), initial=0)
        return [stacked[start:end] for start, end in itertools.pairwise(ends)]

    def values(self, x: Array) -> Array:
        """c(x)."""
        return jnp.concatenate([x[:0], *(entry.values(x) for entry in self.entries)])

    def forces(self, x: Array, z: Array) -> Array:
        """J(x)'z."""
        pairs = zip(self.entries, self.split(z), strict=True)
        return sum((entry.forces(x, part) for entry, part in pairs), jnp.zeros_like(x))

    def along(self, x: Array, d: Array) -> Array:
        """J(x)·d, as the transpose of `forces`: a `jax.custom_vjp` has no forward mode."""
        zeros = meshes.vary(jnp.zeros(self.size, x.dtype))
        return jax.vjp(lambda z: self.forces(x, z), zeros)[1](meshes.vary(d))[0]

    def jacobian(self, x: Array) -> Array:
        def rows(entry: Entry) -> Array:
            m, n = entry.size, len(x)
            if m <= _ROWS_PER_COLUMN * n:
                return jax.vmap(lambda z: entry.forces(x, z))(jnp.eye(m, dtype=x.dtype))
            column = functools.partial(Functions((entry,)).along, x)
            return jax.vmap(column, out_axes=1)(jnp.eye(n, dtype=x.dtype))

        return jnp.concatenate([jnp.zeros((0, len(x)), x.dtype), *map(rows, self.entries)])


def beside_a_kink(
    gradient: Callable[[Array], Array], x: Array, unit: Array, bounds: Interval | None
) -> Array:
    """The offset from x at which to differentiate: zero, unless `gradient(x)` is not finite.

    JAX's gradient of ‖x‖ at 0 is NaN. A few rounding errors away, it is a subgradient at 0.
    """
    x = jax.lax.stop_gradient(x)
    direction = 1 + jnp.tanh(probes(1, x)[0]) / 2
    if bounds is not None:
        direction = jnp.where((x >= bounds.upper) & (x > bounds.lower), -direction, direction)
    offset = _KINK_OFFSET * epsilon(x) * jnp.maximum(jnp.abs(x), unit) * direction
    return jax.lax.stop_gradient(jnp.where(all_finite(gradient(x)), 0, offset))
