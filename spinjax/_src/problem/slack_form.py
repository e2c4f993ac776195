"""The problem with a slack: minimise f(x) + r(x) + g(s) subject to s = K x."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.saddle import ByColumns, Factor, Saddle
from spinjax._src.linalg.vectors import matmul
from spinjax._src.problem.canonical import Blocks, Penalty, Problem
from spinjax._src.prox.piecewise import Piecewise
from spinjax._src.tracing.closure import linear_part
from spinjax._src.tracing.trees import pytree


@pytree
class SlackForm:
    """K stacks C, an identity for the box and an identity for the penalty, where they exist.

    `pieces` is g on the separable part of s, which is all of it but the penalty's block. A
    diagonal metric can apply the box's proximal map to x itself. The box is then `direct`, the r
    above, and has no rows in K.
    """

    C: Operator
    pieces: Piecewise
    penalty: Penalty | None
    direct: Piecewise | None

    @classmethod
    def of(cls, problem: Problem, direct_box: bool = False) -> "SlackForm":
        if problem.box is None or direct_box:
            return cls(problem.C, problem.rows, problem.penalty, problem.box)
        return cls(problem.C, problem.rows.followed_by(problem.box), problem.penalty, None)

    @property
    def separable(self) -> int:
        """The length of the separable part of s."""
        return len(self.pieces.hard.upper)

    @property
    def has_box_rows(self) -> bool:
        return self.separable > self.C.shape[0]

    def unpack(self, stacked: Array) -> Blocks:
        m = self.C.shape[0]
        return Blocks(stacked[:m], stacked[m : self.separable], stacked[self.separable :])

    def pack(self, blocks: Blocks) -> Array:
        box = blocks.box if self.has_box_rows else blocks.box[:0]
        return jnp.concatenate([blocks.rows, box, blocks.penalty])

    def apply(self, x: Array, C: Operator | None = None) -> Array:
        """K x, or the same with another matrix in the place of C."""
        copies = self.has_box_rows + (self.penalty is not None)
        return jnp.concatenate([(self.C if C is None else C).apply(x), *[x] * copies])

    def adjoint(self, z: Array) -> Array:
        """K' z."""
        rows, *copies = self.unpack(z)
        return sum((copy for copy in copies if copy.size), self.C.adjoint(rows))

    def prox(self, v: Array, step: Array, margin: Array | float = 0.0) -> tuple[Array, Array]:
        """The proximal point of g, and its slopes on the separable part.

        `step` is a vector, constant on the penalty's block.
        """
        cut = self.separable
        s, slope = self.pieces.prox(v[:cut], step[:cut], margin)
        if self.penalty is not None:
            s = jnp.concatenate([s, self.penalty.prox(v[cut:], step[-1])])
        return s, slope

    def value(self, s: Array) -> Array:
        """The finite part of g."""
        total = self.pieces.value(s[: self.separable])
        if self.penalty is None:
            return total
        return total + self.penalty.finite_value(s[self.separable :])

    def jacobian(self, v: Array, step: Array, slope: Array) -> Callable[[Array], Array]:
        """The product with the generalised Jacobian of `prox` at v."""
        if self.penalty is None:
            return lambda u: slope * u
        cut, block = self.separable, self._penalty_jacobian(v, step)
        return lambda u: jnp.concatenate([slope * u[:cut], block(u[cut:])])

    def penalty_jacobian(self, v: Array, step: Array) -> Array:
        """The penalty's block of that Jacobian, as a matrix."""
        block = jax.vmap(self._penalty_jacobian(v, step))(jnp.eye(self.C.shape[1], dtype=v.dtype))
        return (block + block.T) / 2

    def _penalty_jacobian(self, v: Array, step: Array) -> Callable[[Array], Array]:
        penalty = self.penalty
        assert penalty is not None
        product = linear_part(lambda u: penalty.prox(u, step[-1]), v[self.separable :])
        # A user's formula may have no derivative at a kink, such as a norm at zero.
        return lambda u: jnp.nan_to_num(product(u), posinf=0, neginf=0)

    def factor(
        self,
        saddle: Saddle,
        ridge: Array,
        weights: Array,
        jitter: Array | float = 16.0,
        block: Array | None = None,
    ) -> "SlackFactor":
        """Factors `saddle` with K in the place of C. `block` is W on the penalty's rows."""
        rows, box, _ = self.unpack(weights)
        if block is not None:
            assert isinstance(saddle, ByColumns)
            saddle = saddle._replace(hessian=saddle.hessian + block)
        diagonal = ridge + box if box.size else ridge
        return SlackFactor(self, saddle, saddle.factor(diagonal, rows, jitter), box, block)


class SlackFactor(NamedTuple):
    """A `Factor` for K. Its rows that are an identity only add to H."""

    form: SlackForm
    saddle: Saddle
    rows: Factor
    box: Array
    block: Array | None

    def solve(self, top: Array, load: Array) -> tuple[Array, Array]:
        rows, box, penalty = self.form.unpack(load)
        top = sum((part for part in (box, penalty) if part.size), top)
        dx, dz = self.saddle.solve(self.rows, top, rows)
        on_penalty = penalty if self.block is None else matmul(self.block, dx) - penalty
        return dx, jnp.concatenate([dz, self.box * dx[: len(box)] - box, on_penalty])
