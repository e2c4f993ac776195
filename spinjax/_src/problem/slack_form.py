"""The problem with a slack: minimise f(x) + r(x) + g(s) subject to s = K x."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.krylov import Map
from spinjax._src.linalg.operators import Dense, Diagonal, Operator
from spinjax._src.linalg.saddle import ByColumns, Factor, Saddle
from spinjax._src.linalg.vectors import matmul
from spinjax._src.problem.canonical import BOX, ROWS, PerBlock, Problem
from spinjax._src.prox.piecewise import Piecewise
from spinjax._src.prox.term import Term
from spinjax._src.tracing.trees import pytree


@pytree
class SlackForm:
    """K stacks the operators of the problem's blocks, and g is the sum of their terms.

    The separable terms are merged into `pieces`, so that one kernel serves them all. A diagonal
    metric can apply the box's proximal map to x itself. The box is then `direct`, the r above, and
    has no rows in K.
    """

    operators: tuple[Operator, ...]
    pieces: Piecewise
    coupled: tuple[Term, ...] = ()
    direct: Piecewise | None = None

    @classmethod
    def of(cls, problem: Problem, direct_box: bool = False) -> "SlackForm":
        operators, pieces = [block.operator for block in problem.blocks], list(problem.separable)
        direct = None
        if direct_box and problem.box is not None:
            direct, _ = pieces.pop(BOX), operators.pop(BOX)
        merged = functools.reduce(Piecewise.followed_by, pieces)
        return cls(tuple(operators), merged, tuple(term for _, term in problem.coupled), direct)

    @property
    def C(self) -> Operator:
        return self.operators[ROWS]

    @property
    def separable(self) -> int:
        """The length of the separable part of s."""
        return len(self.pieces.hard.upper)

    @property
    def has_box_rows(self) -> bool:
        return self.separable > self.C.shape[0]

    def box_rows(self, stacked: Array) -> Array:
        """The box's part of a vector over the rows of K, or over its separable ones."""
        return stacked[self.C.shape[0] : self.separable]

    def squared(self) -> "SlackForm":
        """With the squares of the entries of K."""
        return replace(self, operators=tuple(matrix.squared() for matrix in self.operators))

    def magnitudes(self, C: Operator) -> "SlackForm":
        """With the absolute values of the entries of K, given those of C."""
        return replace(self, operators=(C, *(own.magnitudes() for own in self.operators[BOX:])))

    def split(self, stacked: Array) -> tuple[Array, ...]:
        """A vector over the rows of K, as one for each of `operators`."""
        ends = itertools.accumulate((matrix.shape[0] for matrix in self.operators), initial=0)
        return tuple(stacked[start:end] for start, end in itertools.pairwise(ends))

    def unpack(self, stacked: Array) -> PerBlock:
        """The same for each of the problem's blocks. That of a direct box is empty."""
        parts = self.split(stacked)
        return parts if self.direct is None else (parts[ROWS], stacked[:0], *parts[BOX:])

    def pack(self, parts: PerBlock) -> Array:
        return jnp.concatenate(parts if self.direct is None else (parts[ROWS], *parts[BOX + 1 :]))

    def each_coupled(self, *vectors: Array) -> Iterator[Any]:
        """The operator and the term of each coupled block, and its part of each vector."""
        first = len(self.operators) - len(self.coupled)
        parts = (self.split(vector)[first:] for vector in vectors) if self.coupled else ()
        return zip(self.operators[first:], self.coupled, *parts, strict=True)

    def apply(self, x: Array) -> Array:
        """K x."""
        return jnp.concatenate([matrix.apply(x) for matrix in self.operators])

    def adjoint(self, z: Array) -> Array:
        """K' z."""
        own = zip(self.operators, self.split(z), strict=True)
        return functools.reduce(jnp.add, (matrix.adjoint(part) for matrix, part in own))

    def evened(self, sizes: Array) -> Array:
        """Positive numbers like `sizes` that can serve as a `step`."""
        rest = (term.evened(own) for _, term, own in self.each_coupled(sizes))
        return jnp.concatenate([sizes[: self.separable], *rest])

    def prox(self, v: Array, step: Array, margin: Array | float = 0.0) -> tuple[Array, Array]:
        """The proximal point of g, and its slopes on the separable part."""
        s, slope = self.pieces.prox(v[: self.separable], step[: self.separable], margin)
        rest = (term.prox(*own)[0] for _, term, *own in self.each_coupled(v, step))
        return jnp.concatenate([s, *rest]), slope

    def value(self, s: Array) -> Array:
        """The finite part of g."""
        rest = (term.value(own) for _, term, own in self.each_coupled(s))
        return sum(rest, self.pieces.value(s[: self.separable]))

    def _coupled_jacobians(self, v: Array, step: Array) -> list[Map]:
        return [term.jacobian(*own, v[:0]) for _, term, *own in self.each_coupled(v, step)]

    def jacobian(self, v: Array, step: Array, slope: Array) -> Map:
        """The product with the generalised Jacobian of `prox` at v."""
        cut, coupled = self.separable, self._coupled_jacobians(v, step)
        separable = self.pieces.jacobian(v[:cut], step[:cut], slope)

        def product(u: Array) -> Array:
            own = zip(coupled, self.each_coupled(u), strict=True)
            return jnp.concatenate([separable(u[:cut]), *(J(part) for J, (*_, part) in own)])

        return product

    def coupled_jacobians(self, v: Array, step: Array) -> list[Array]:
        """The block of that Jacobian for each coupled term, as a matrix."""
        own = zip(self._coupled_jacobians(v, step), self.each_coupled(v), strict=True)
        blocks = (jax.vmap(J)(jnp.eye(len(part), dtype=v.dtype)) for J, (*_, part) in own)
        return [(block + block.T) / 2 for block in blocks]

    def coupled_products(self, matrices: Sequence[Array], v: Array) -> list[Array]:
        """Each coupled block's matrix times its part of v."""
        own = zip(matrices, self.each_coupled(v), strict=True)
        return [matmul(matrix, part) for matrix, (*_, part) in own]

    def factor(
        self,
        saddle: Saddle,
        ridge: Array,
        weights: Array,
        jitter: Array | float = 16.0,
        coupled: Sequence[Array] = (),
    ) -> "SlackFactor":
        """Factors `saddle` with K in the place of C.

        W is `weights` on the separable rows, and has a matrix in `coupled` for each other block.
        """
        others: list[Operator] = []
        if self.has_box_rows:
            box = self.box_rows(weights)
            others, ridge = [Diagonal(box)], ridge + box
        for weight, (matrix, _) in zip(coupled, self.each_coupled(), strict=True):
            assert isinstance(saddle, ByColumns)
            congruent = jax.vmap(matrix.adjoint, 1, 1)(jax.vmap(matrix.adjoint)(weight))
            saddle = saddle._replace(hessian=saddle.hessian + congruent)
            others.append(Dense(weight))
        rows = saddle.factor(ridge, weights[: self.C.shape[0]], jitter)
        return SlackFactor(self, saddle, rows, tuple(others))


class SlackFactor(NamedTuple):
    """A `Factor` for K. Its blocks other than C are eliminated, and only add to H."""

    form: SlackForm
    saddle: Saddle
    rows: Factor
    weights: tuple[Operator, ...]  # of those blocks

    def solve(self, top: Array, load: Array) -> tuple[Array, Array]:
        on_rows, *loads = self.form.split(load)
        others = list(zip(self.form.operators[BOX:], self.weights, loads, strict=True))
        top = sum((matrix.adjoint(own) for matrix, _, own in others), top)
        dx, dz = self.saddle.solve(self.rows, top, on_rows)
        rest = (weight.apply(matrix.apply(dx)) - own for matrix, weight, own in others)
        return dx, jnp.concatenate([dz, *rest])
