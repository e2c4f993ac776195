"""The smooth term f."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Function, Operator
from spinjax._src.tracing.closure import Closure, linear_part
from spinjax._src.tracing.trees import pytree


@pytree
class Quadratic:
    """f(x) = ½ x'Px + q'x, with P symmetric."""

    P: Operator
    q: Array

    def gradient(self, x: Array) -> Array:
        return self.P.apply(x) + self.q

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        gradient = self.gradient(x)
        return jnp.sum(x * (gradient + self.q)) / 2, gradient

    def hessian(self, x: Array) -> Operator:
        return self.P

    def bounded_if(self, condition: Array) -> "Quadratic":
        """Where `condition` holds, an objective that has a minimum on any polyhedron."""
        return replace(self, q=jnp.where(condition, 0, self.q))


@pytree
class Smooth:
    """Any smooth convex function of a vector."""

    function: Closure
    derivative: Closure  # traced beside the function, so that what its rules close over is a leaf
    replaced: Array | None = None

    def _either(self, own: Closure, other: Array, x: Array) -> Array:
        if self.replaced is None:
            return own(x)
        mine = own(jnp.where(self.replaced, jax.lax.stop_gradient(x), x))
        return jnp.where(self.replaced, other, mine)

    def gradient(self, x: Array) -> Array:
        return self._either(self.derivative, x, x)

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self._either(self.function, jnp.sum(x**2) / 2, x), self.gradient(x)

    def hessian(self, x: Array) -> Operator:
        return Function(linear_part(self.gradient, x), (len(x), len(x)))

    def bounded_if(self, condition: Array) -> "Smooth":
        """Where `condition` holds, an objective that has a minimum on any polyhedron."""
        return replace(self, replaced=condition)


Objective = Quadratic | Smooth
