"""The first and second derivatives of all stages at one point. Time is their last axis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import partial_eval

from spinjax._src.control.problem import Point, Problem, Rows, flat, off_zero
from spinjax._src.control.stages import contracted, in_turn, stored
from spinjax._src.tracing import meshes
from spinjax._src.tracing.fingerprint import bare
from spinjax._src.tracing.kernels import once


class Expansion(NamedTuple):
    """The first axis of each derivative counts the variables of a node."""

    problem: Problem
    costs: Array
    defects: Array
    rows: Array
    stationarity: Array
    gradient: Array  # of the cost alone
    hessian: Array  # of the Lagrangian, which has a block for each node
    dynamics: Array
    jacobians: tuple[Array | None, ...]  # of each block of rows that has a function

    def _blocks(self) -> list[tuple[Rows, Array | None]]:
        return list(zip(self.problem.rows, self.jacobians, strict=True))

    def _padded(self, array: Array, block: Rows) -> Array:
        """From the block's nodes to all; and for bounds, from their variables to all."""
        size, nodes = self.problem.shape
        edges = [(0, 0)] * (array.ndim - 1) + [(block.nodes.start, nodes - block.nodes.stop)]
        if block.function is None:
            edges[0] = block.variables.start, size - block.variables.stop
        return jnp.pad(array, edges)

    def apply(self, dw: Array) -> Array:
        """C·dw, for the Jacobian C of the rows."""
        images = [
            dw[block.variables, block.nodes]
            if C is None
            else contracted(C, dw[:, None, block.nodes])
            for block, C in self._blocks()
        ]
        return once(flat(images, dw))

    def adjoint(self, z: Array) -> Array:
        """C'z."""
        forces = (
            self._padded(part if C is None else contracted(C.swapaxes(0, 1), part[:, None]), block)
            for (block, C), part in zip(self._blocks(), self.problem.by_block(z), strict=True)
        )
        return sum(forces, jnp.zeros_like(self.gradient))

    def forces(self, costates: Array, z: Array) -> Array:
        """What these multipliers add to stationarity, but for the -xₜ₊₁ of the defects."""
        of_dynamics = contracted(self.dynamics.swapaxes(0, 1), costates[:, None])
        return jnp.pad(of_dynamics, ((0, 0), (0, 1))) + self.adjoint(z)

    def magnitudes(self) -> "Expansion":
        jacobians = jax.tree.map(jnp.abs, self.jacobians)
        return self._replace(dynamics=jnp.abs(self.dynamics), jacobians=jacobians)

    def condensed(self, weights: Array) -> Array:
        """H + C'WC."""
        total, identity = self.hessian, jnp.eye(self.problem.size, dtype=bool)[:, :, None]
        for (block, C), W in zip(self._blocks(), self.problem.by_block(weights), strict=True):
            if C is None:
                total += jnp.where(identity, self._padded(W, block)[None], 0)
            else:
                rows = C.swapaxes(0, 1)
                gram = contracted((rows * W[:, None])[:, :, None], rows[:, None])
                total += self._padded(gram, block)
        return total


def is_linear_quadratic(problem: Problem, point: Point) -> bool:
    """Whether its Jacobians and its Hessian are the same everywhere: their jaxpr reads no w."""

    def derivatives(w: Array, step: Array) -> Any:
        return jax.jvp(lambda w: (problem.values(w)[1:], problem.gradient(w)), (w,), (step,))[1]

    jaxpr = bare(jax.make_jaxpr(derivatives)(point.w, point.w))
    return not partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][0]


def expanded(
    problem: Problem, point: Point, is_nudged: Array, constant: Expansion | None = None
) -> Expansion:
    """The nodes are separable, so one tangent moves a variable at all of them at once.

    A linear-quadratic problem keeps the matrices of a `constant` expansion.
    """
    is_free, (_, costates, z) = problem.is_free, point
    w = once(off_zero(point.w, is_nudged))

    def first(w: Array) -> Any:
        stationarity, values = problem.stationarity(Point(w, costates, z))
        return (stationarity, values.following, values.rows), values.costs

    def column(direction: Array) -> Any:
        bend, dynamics, rows = linear(meshes.vary(jnp.where(is_free, direction[:, None], 0)))
        blocks = zip(problem.rows, rows, strict=True)
        jacobians = tuple(None if block.function is None else C for block, C in blocks)
        return jnp.where(is_free, bend, 0), dynamics, jacobians

    if constant is None:
        found, linear, costs = stored(lambda w: jax.linearize(first, w, has_aux=True), w)
        hessian, dynamics, jacobians = in_turn(column, jnp.eye(problem.size, dtype=w.dtype))
    else:
        (found, costs), (*_, hessian, dynamics, jacobians) = stored(first, w), constant
    gradient = stored(problem.gradient, w)
    defects, rows = once((problem.defects(found[1], w), flat(found[2], w)))
    stationarity, gradient = (once(jnp.where(is_free, part, 0)) for part in (found[0], gradient))
    return Expansion(
        problem, costs, defects, rows, stationarity, gradient, hessian, dynamics, jacobians
    )
