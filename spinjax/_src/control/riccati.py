"""The KKT system of one step, by a Riccati recursion. Time and memory are linear in the horizon.

    H dw + J'dλ + C'dz = -a        J dw = -b,  where (J dw)ₜ = Fₜ dwₜ - dxₜ₊₁
    dz = W (C dw + c)

With dz eliminated, each stage has Q = H + C'WC + F'PF, where P is the Hessian of the cost to go.
The system has the inertia of a minimum if and only if Q is positive definite in the inputs.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.control.expansion import Expansion
from spinjax._src.control.problem import Point
from spinjax._src.control.stages import product
from spinjax._src.tracing.kernels import library_free, once
from spinjax._src.tracing.loops import repeat
from spinjax._src.tracing.meshes import vary


class Factor(NamedTuple):
    """For each stage, time first."""

    gains: Array  # [-Q_uu⁻¹, Q_uu⁻¹ Q_ux]
    values: Array  # P, of the next node
    is_convex: Array

    @classmethod
    def blank(cls, horizon: int, inputs: int, states: int, like: Array) -> "Factor":
        shapes = (horizon, inputs, inputs + states), (horizon, states, states)
        gains, values = (jnp.zeros(shape, like.dtype) for shape in shapes)
        return cls(gains, values, jnp.array(False))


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
    hessians: Array  # condensed, for each node
    dynamics: Array  # F, for each stage

    @classmethod
    def of(cls, expansion: Expansion, weights: Array) -> "System":
        hessians = expansion.condensed(weights).transpose(2, 0, 1)
        return cls(expansion, weights, *once((hessians, expansion.dynamics.T)))

    def factored(self, ridge: Array) -> Factor:
        """With this diagonal added to each node's Hessian."""
        m, ridge = self.expansion.problem.inputs, jnp.diag(ridge)

        def backward(after: tuple[Array, Array], stage: tuple[Array, Array]) -> Any:
            (P, is_convex), (H, F) = after, stage
            state = H + ridge + product(F, product(P, F)), is_convex
            if library_free.value:
                state = functools.reduce(lambda state, k: _swept(k, state), range(m), state)
            else:
                state = repeat(m, _swept, state, unrolled=m <= 8)
            Q, is_convex = state
            return vary(((Q[m:, m:] + Q[m:, m:].T) / 2, is_convex)), (Q[:m], P)

        last = vary(((self.hessians[-1] + ridge)[m:, m:], jnp.array(True)))
        stages = self.hessians[:-1], self.dynamics
        (_, is_convex), (gains, values) = lax.scan(backward, last, stages, reverse=True)
        return Factor(gains, values, is_convex)

    def step(self, factor: Factor, residuals: Point) -> Point:
        """The solution for `residuals` = (a, b, c)."""
        expansion, m = self.expansion, self.expansion.problem.inputs
        loads = once((residuals.w + expansion.adjoint(self.weights * residuals.z)).T)
        stages = self.dynamics, factor.gains, factor.values, residuals.costates.T

        def backward(slope: Array, stage: tuple[Array, ...]) -> Any:
            F, gain, P, defect, load = stage
            q = load + (P @ defect + slope) @ F
            eliminated = q[:m] @ gain
            return q[m:] - eliminated[m:], (eliminated[:m], slope)

        def forward(dx: Array, stage: tuple[Array, ...]) -> Any:
            F, gain, P, defect, feedforward, slope = stage
            dw = jnp.concatenate([feedforward - gain[:, m:] @ dx, dx])
            dx = F @ dw + defect
            return dx, (dw, P @ dx + slope)

        _, found = lax.scan(backward, loads[-1, m:], (*stages, loads[:-1]), reverse=True)
        last, (dw, costates) = lax.scan(forward, jnp.zeros_like(loads[0, m:]), (*stages, *found))
        dw = once(jnp.concatenate([dw, jnp.pad(last, (m, 0))[None]]).T)
        return Point(dw, costates.T, self.weights * (expansion.apply(dw) + residuals.z))
