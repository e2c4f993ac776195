"""The KKT system of one step, by a Riccati recursion. Time and memory are linear in the horizon.

    H dw + J'dλ + C'dz = -a        J dw = -b,  where (J dw)ₜ = Fₜ dwₜ - dxₜ₊₁
    dz = W (C dw + c)

With dz eliminated, each stage has Q = H + C'WC + F'PF, where P is the Hessian of the cost to go.
The system has the inertia of a minimum if and only if Q is positive definite in the inputs.

A stage's matrices lie in one array: XLA makes no single kernel of a loop that slices two long ones.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.control.expansion import Expansion
from spinjax._src.control.problem import Point
from spinjax._src.control.stages import product
from spinjax._src.tracing.kernels import library_free, once
from spinjax._src.tracing.loops import repeat
from spinjax._src.tracing.meshes import vary


class Factor(NamedTuple):
    stages: Array  # see `_parts`
    is_convex: Array

    @property
    def gains(self) -> Array:
        """Q_uu⁻¹ Q_ux, for each stage."""
        _, eliminated, P = jax.vmap(_parts)(self.stages)
        return eliminated[..., -P.shape[-1] :]


def _parts(stage: Array) -> tuple[Array, Array, Array]:
    """F; [-Q_uu⁻¹, Q_uu⁻¹ Q_ux]; and the P of the next node, which has zeros on its left."""
    height, size = stage.shape
    n = height - size
    return stage[:n], stage[n:size], stage[size:, size - n :]


def _swept(pivot: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
    """The symmetric sweep operator on one pivot, and whether all so far were positive."""
    matrix, is_convex = state
    row, is_pivot = matrix[pivot], lax.iota(jnp.int32, len(matrix)) == pivot
    scaled = once(jnp.where(is_pivot, -1, row) / row[pivot])
    rest = jnp.where(is_pivot[None], scaled[:, None], matrix - row[:, None] * scaled[None])
    return once(jnp.where(is_pivot[:, None], scaled[None], rest)), is_convex & (row[pivot] > 0)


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
            state = H + ridge + product(F, product(P, F)), is_convex
            if library_free.value:
                state = functools.reduce(lambda state, k: _swept(k, state), range(m), state)
            else:
                state = repeat(m, _swept, state, unrolled=m <= 8)
            Q, is_convex = state
            found = jnp.concatenate([F, Q[:m], jnp.pad(P, ((0, 0), (m, 0)))])
            return vary(((Q[m:, m:] + Q[m:, m:].T) / 2, is_convex)), found

        last = vary((self.final + ridge[m:, m:], jnp.array(True)))
        (_, is_convex), stages = lax.scan(backward, last, self.stages, reverse=True)
        return Factor(stages, is_convex)

    def step(self, factor: Factor, residuals: Point) -> Point:
        """The solution for `residuals` = (a, b, c)."""
        expansion, m = self.expansion, self.expansion.problem.inputs
        loads = once((residuals.w + expansion.adjoint(self.weights * residuals.z)).T)
        stages = factor.stages, residuals.costates.T

        def backward(slope: Array, stage: tuple[Array, ...]) -> Any:
            (F, gain, P), (_, defect, load) = _parts(once(stage[0])), stage
            q = load + (P @ defect + slope) @ F
            eliminated = q[:m] @ gain
            return q[m:] - eliminated[m:], (eliminated[:m], slope)

        def forward(dx: Array, stage: tuple[Array, ...]) -> Any:
            (F, gain, P), (_, defect, feedforward, slope) = _parts(once(stage[0])), stage
            dw = jnp.concatenate([feedforward - gain[:, m:] @ dx, dx])
            dx = F @ dw + defect
            return dx, (dw, P @ dx + slope)

        _, found = lax.scan(backward, loads[-1, m:], (*stages, loads[:-1]), reverse=True)
        last, (dw, costates) = lax.scan(forward, jnp.zeros_like(loads[0, m:]), (*stages, *found))
        dw = once(jnp.concatenate([dw, jnp.pad(last, (m, 0))[None]]).T)
        return Point(dw, costates.T, self.weights * (expansion.apply(dw) + residuals.z))
