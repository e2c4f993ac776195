"""The KKT system of one step, by a Riccati recursion. Time and memory are linear in the horizon.

    H dw + J'dλ + C'dz = -a        J dw = -b,  where (J dw)ₜ = Fₜ dwₜ - dxₜ₊₁
    dz = W (C dw + c)

With dz eliminated, each stage has Q = H + C'WC + F'PF, where P is the Hessian of the cost to go.
The system has the inertia of a minimum if and only if Q is positive definite in the inputs.
Q_uu⁻¹ = T'D⁻¹T, with T unit triangular and D the pivots; G = D⁻¹T Q_ux; and the stage's own P is
Q_xx - G'DG. Beside a stiff row that mixes inputs, Q_uu⁻¹ itself would be too inexact for float32.

A stage's matrices lie in one array: XLA makes no single kernel of a loop that slices two long ones.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.control.expansion import Expansion
from spinjax._src.control.problem import Point
from spinjax._src.control.stages import contracted, product
from spinjax._src.tracing.kernels import library_free, once
from spinjax._src.tracing.loops import repeat
from spinjax._src.tracing.meshes import vary


class Factor(NamedTuple):
    stages: Array  # see `_parts`
    is_convex: Array

    @property
    def gains(self) -> Array:
        """Q_uu⁻¹ Q_ux, for each stage."""
        _, T, G, *_ = jax.vmap(_parts, out_axes=1)(self.stages)
        return contracted(T[..., None], G[:, :, None])


def _parts(stage: Array) -> tuple[Array, ...]:
    """F, T, G, the diagonal of D⁻¹, and the P of the next node."""
    height, size = stage.shape
    n, m = height - size, 2 * size - height
    return stage[:n], stage[n:size, :m], stage[n:size, m:], stage[size, :m], stage[size:, m:]


def _eliminated(k: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
    """One step from Q to [T, G] above P, with D⁻¹. T's columns lie where those of Q are cleared."""
    matrix, inverses = state
    row, index, m = matrix[k], lax.iota(jnp.int32, len(matrix)), len(inverses)
    is_pivot, is_later, inverse = index == k, index > k, 1 / row[k]
    source, ratios = jnp.where(is_pivot, 1, row), once(row * inverse)
    done = jnp.where(is_later, jnp.where(index < m, 0, ratios), source)
    rest = jnp.where(is_pivot[None], 0, matrix) - ratios[:, None] * source[None]
    matrix = jnp.where(is_later[:, None], rest, jnp.where(is_pivot[:, None], done[None], matrix))
    return once((matrix, jnp.where(is_pivot[:m], inverse, inverses)))


class System(NamedTuple):
    expansion: Expansion
    weights: Array
    stages: Array  # for each: F, and then the condensed Hessian
    final: Array  # that of x_N

    @classmethod
    def of(cls, expansion: Expansion, weights: Array) -> "System":
        m, hessians = expansion.problem.inputs, expansion.condensed(weights)
        stages = jnp.concatenate([expansion.dynamics.T, hessians[..., :-1].T], axis=1)
        return cls(expansion, weights, *once((stages, hessians[m:, m:, -1])))

    def factored(self, ridge: Array) -> Factor:
        """With this diagonal added to each node's Hessian."""
        m, n, ridge = self.expansion.problem.inputs, len(self.final), jnp.diag(ridge)

        def backward(after: tuple[Array, Array], stage: Array) -> Any:
            (P, is_convex), (F, H) = after, jnp.split(once(stage), [n])
            state = H + ridge + product(F, product(P, F)), jnp.zeros_like(F[0, :m])
            if library_free.value:
                Q, inverses = functools.reduce(lambda s, k: _eliminated(k, s), range(m), state)
            else:
                Q, inverses = repeat(m, _eliminated, state, unrolled=m <= 8)
            last_rows = jnp.concatenate([jnp.broadcast_to(inverses, (n, m)), P], axis=1)
            is_convex &= (inverses > 0) & (inverses < jnp.inf)
            found = jnp.concatenate([F, Q[:m], last_rows])
            return vary(((Q[m:, m:] + Q[m:, m:].T) / 2, is_convex)), found

        last = vary((self.final + ridge[m:, m:], jnp.ones(m, bool)))
        (_, is_convex), stages = lax.scan(backward, last, self.stages, reverse=True)
        return Factor(stages, is_convex.all())

    def step(self, factor: Factor, residuals: Point) -> Point:
        """The solution for `residuals` = (a, b, c)."""
        expansion, m = self.expansion, self.expansion.problem.inputs
        loads = once((residuals.w + expansion.adjoint(self.weights * residuals.z)).T)
        stages = factor.stages, residuals.costates.T

        def backward(slope: Array, stage: tuple[Array, ...]) -> Any:
            (F, T, G, inverses, P), (_, defect, load) = _parts(once(stage[0])), stage
            q = load + (P @ defect + slope) @ F
            reduced = T @ q[:m]
            return q[m:] - reduced @ G, (inverses * reduced, slope)

        def forward(dx: Array, stage: tuple[Array, ...]) -> Any:
            (F, T, G, _, P), (_, defect, feedforward, slope) = _parts(once(stage[0])), stage
            dw = jnp.concatenate([-(feedforward + G @ dx) @ T, dx])
            dx = F @ dw + defect
            return dx, (dw, P @ dx + slope)

        _, found = lax.scan(backward, loads[-1, m:], (*stages, loads[:-1]), reverse=True)
        last, (dw, costates) = lax.scan(forward, jnp.zeros_like(loads[0, m:]), (*stages, *found))
        dw = once(jnp.concatenate([dw, jnp.pad(last, (m, 0))[None]]).T)
        return Point(dw, costates.T, self.weights * (expansion.apply(dw) + residuals.z))
