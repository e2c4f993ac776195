"""A user's penalty as a term, which is known only by its value and its proximal map."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from spinjax._src.linalg.bases import Matrices
from spinjax._src.linalg.krylov import Map
from spinjax._src.linalg.vectors import all_finite, epsilon, largest, norm, positive_or
from spinjax._src.term import Coupled, Horizon, Recession, Spectrum, Support
from spinjax._src.tracing.closure import linear_part
from spinjax._src.tracing.trees import pytree


@pytree
class Penalty(Coupled):
    function: Callable[[Array], Array]
    proximal_map: Callable[[Array, Array], Array]  # of a vector and one scalar step

    probed = True

    def value(self, s: Array) -> Array:
        """Rounding may have left s just outside the domain."""
        value = self.function(s)
        return jnp.where(jnp.isinf(value), 0, value)

    def prox(self, v: Array, step: Array, margin: Array | float = 0.0) -> Array:
        return self.proximal_map(v, step[-1])

    def jacobian(self, v: Array, step: Array, margin: Array | float = 0.0) -> Map:
        product = linear_part(lambda u: self.proximal_map(u, step[-1]), v)
        # A user's formula may have no derivative at a kink, such as a norm at zero.
        return lambda u: jnp.nan_to_num(product(u), posinf=0, neginf=0)

    def spectrum(self, v: Array, step: Array, margin: Array | float = 0.0) -> Spectrum:
        matrix = jax.vmap(self.jacobian(v, step))(jnp.eye(len(v), dtype=v.dtype))
        slope, vectors = jnp.linalg.eigh(matrix)
        point = self.prox(v, step)
        return Spectrum(point, v - point, jnp.clip(slope, 0, 1), Matrices(vectors.T[None]))

    def _far_point(self, direction: Array, horizon: Horizon) -> tuple[Array, Array]:
        """The point of the domain nearest to a distant multiple of `direction`, and that factor."""
        unit = horizon.unit[0]
        multiple = horizon.distance * unit / positive_or(norm(direction), 1)
        step = epsilon(unit) * unit**2 / horizon.cost
        return self.proximal_map(multiple * direction, step), multiple

    def support(self, z: Array, horizon: Horizon) -> Support:
        nearest, multiple = self._far_point(z, horizon)
        normal = z - nearest / multiple
        return Support(normal, normal * nearest, -nearest / multiple)

    def recession(self, direction: Array, horizon: Horizon) -> Recession:
        nearest, multiple = self._far_point(direction, horizon)
        return Recession(nearest / multiple - direction, self.value(nearest)[None] / multiple)

    def in_units(self, unit: Array, cost: Array | float) -> "Penalty":
        def function(own: Penalty, unit: Array, cost: Array, s: Array) -> Array:
            return own.function(unit * s) / cost

        def proximal_map(own: Penalty, unit: Array, cost: Array, v: Array, step: Array) -> Array:
            return own.proximal_map(unit * v, step * unit * (unit / cost)) / unit

        return Penalty(*(Partial(own, self, unit[0], cost) for own in (function, proximal_map)))

    def evened(self, sizes: Array) -> Array:
        return jnp.full_like(sizes, positive_or(largest(sizes), 1))

    def has_meaning(self, s: Array) -> Array:
        return all_finite(self.proximal_map(s, jnp.ones_like(s[0]))) & ~jnp.isnan(self.function(s))
