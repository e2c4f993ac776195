"""Penalties that make a solution sparse."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spinjax._src.linalg.vectors import safe_sqrt
from spinjax._src.prox.base import parameter, penalty


def _soft_threshold(x: Array, threshold: ArrayLike) -> Array:
    return jnp.where(jnp.abs(x) < threshold, 0, x - jnp.sign(x) * threshold)


@penalty(non_negative=("weight",))
class L1:
    """Σ weightᵢ·|xᵢ|, with a scalar weight or one for each variable. The same as `l1=weight`.

    >>> spinjax.prox.L1(1.0).prox(jnp.array([3.0, -0.5]), 1.0).tolist()
    [2.0, 0.0]
    """

    weight: ArrayLike = 1.0

    def value(self, x: Array) -> Array:
        return jnp.sum(parameter(self, "weight", x) * jnp.abs(x))

    def prox(self, x: Array, step: ArrayLike) -> Array:
        return _soft_threshold(x, step * parameter(self, "weight", x))


@penalty(non_negative=("l1", "l2"))
class ElasticNet:
    """Σ l1ᵢ·|xᵢ| + ½ Σ l2ᵢ·xᵢ², with scalar weights or one for each variable.

    >>> spinjax.prox.ElasticNet(l1=1.0, l2=1.0).prox(jnp.array([3.0, -0.5]), 1.0).tolist()
    [1.0, 0.0]
    """

    l1: ArrayLike
    l2: ArrayLike

    def value(self, x: Array) -> Array:
        return jnp.sum(parameter(self, "l1", x) * jnp.abs(x) + parameter(self, "l2", x) * x**2 / 2)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        shrunk = _soft_threshold(x, step * parameter(self, "l1", x))
        return shrunk / (1 + step * parameter(self, "l2", x))


@penalty(non_negative=("weight",))
class GroupLasso:
    """Σ weight_g·‖x_g‖₂ over disjoint groups g.

    Attributes:
        weight: A scalar, or one weight for each group, in the order of increasing group id.
        groups: One integer group id for each variable, shape (n,).

    >>> spinjax.prox.GroupLasso(1.0, [0, 0, 1]).value(jnp.array([3.0, 4.0, -2.0])).tolist()
    7.0
    """

    weight: ArrayLike
    groups: Any

    def _norms_and_weights(self, x: Array) -> tuple[Array, Array, Array]:
        """Each variable's group norm, group weight and group size."""
        concrete = not isinstance(self.groups, jax.core.Tracer)
        groups = np.asarray(self.groups) if concrete else self.groups
        if groups.shape != x.shape or not jnp.issubdtype(groups.dtype, jnp.integer):
            raise ValueError(
                f"GroupLasso's groups must be integers of shape {x.shape}, one for each variable,"
                f" but are {groups.dtype} of shape {groups.shape}"
            )
        if concrete:
            ids, index = np.unique(groups, return_inverse=True)
            number = len(ids)
        else:
            index = jnp.unique(groups, return_inverse=True, size=len(x))[1]
            number = np.size(self.weight) if np.ndim(self.weight) else len(x)
        weights = parameter(self, "weight", jnp.zeros(number, x.dtype))
        squares, sizes = (jax.ops.segment_sum(u, index, number) for u in (x**2, jnp.ones_like(x)))
        return safe_sqrt(squares)[index], weights[index], sizes[index]

    def value(self, x: Array) -> Array:
        norms, weights, sizes = self._norms_and_weights(x)
        return jnp.sum(weights * norms / sizes)

    def prox(self, x: Array, step: ArrayLike) -> Array:
        norms, weights, _ = self._norms_and_weights(x)
        removed = norms < step * weights
        return jnp.where(removed, 0, x * (1 - step * weights / jnp.where(norms > 0, norms, 1)))
