"""The problem with a slack: minimise f(x) + r(x) + g(s) subject to s = K x."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Cones
from spinjax._src.linalg.bases import Basis, rotated
from spinjax._src.linalg.krylov import Map
from spinjax._src.linalg.operators import Operator
from spinjax._src.model.canonical import BOX, ROWS, PerBlock, Problem
from spinjax._src.prox.piecewise import Piecewise
from spinjax._src.term import Coupled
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
    coupled: tuple[Coupled, ...] = ()
    direct: Piecewise | None = None
    bases: tuple[Basis, ...] = ()

    @classmethod
    def of(cls, problem: Problem, direct_box: bool = False) -> "SlackForm":
        operators, pieces = [block.operator for block in problem.blocks], list(problem.separable)
        direct = None
        if direct_box and problem.box is not None:
            direct, _ = pieces.pop(BOX), operators.pop(BOX)
        merged = functools.reduce(Piecewise.followed_by, pieces)
        return cls(tuple(operators), merged, problem.coupled_terms, direct)

    @property
    def C(self) -> Operator:
        return self.operators[ROWS]

    @property
    def cones(self) -> list[Cones]:
        return [term for term in self.coupled if isinstance(term, Cones)]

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

    def scaled(self, rows: Array, columns: Array) -> "SlackForm":
        """With diag(rows)·K·diag(columns). On the box's rows, the two must cancel."""
        pairs = enumerate(zip(self.operators, self.split(rows), strict=True))
        box = BOX if self.has_box_rows else None
        operators = (K if place == box else K.scaled(own, columns) for place, (K, own) in pairs)
        return replace(self, operators=tuple(operators))

    def in_units(self, x: Array, s: Array, cost: Array) -> "SlackForm":
        """For x, s and the objective in these units."""
        (_, first), *rest = self._each(s)
        return replace(
            self.scaled(1 / s, x),
            pieces=self.pieces.scaled(first, cost),
            coupled=tuple(term.in_units(unit, cost) for term, unit in rest),
            direct=self.direct and self.direct.scaled(x, cost),
        )

    def moved(self, shift: Array) -> "SlackForm":
        """With s ↦ g(s - shift). Every coupled term must be of cones."""
        pieces, *cones = (term.moved(own) for term, own in self._each(shift))
        return replace(self, pieces=pieces, coupled=tuple(cones))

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

    def by_term(self, stacked: Array) -> tuple[Array, ...]:
        """The same for `pieces`, and then for each coupled term."""
        if not self.coupled:
            return (stacked,)
        return stacked[: self.separable], *self.split(stacked)[-len(self.coupled) :]

    def _each(self, *vectors: Any) -> list[tuple[Any, ...]]:
        """Each term with its part of each vector. A plain number is the same for all."""
        terms = self.pieces, *self.coupled
        parts = (self.by_term(v) if jnp.ndim(v) else [v] * len(terms) for v in vectors)
        return list(zip(terms, *parts, strict=True))

    def apply(self, x: Array) -> Array:
        """K x."""
        return jnp.concatenate([matrix.apply(x) for matrix in self.operators])

    def adjoint(self, z: Array) -> Array:
        """K' z."""
        own = zip(self.operators, self.split(z), strict=True)
        return functools.reduce(jnp.add, (matrix.adjoint(part) for matrix, part in own))

    def evened(self, sizes: Array) -> Array:
        """Numbers like `sizes` that can serve as a `step`."""
        (_, first), *rest = self._each(sizes)
        return jnp.concatenate([first, *(term.evened(own) for term, own in rest)])

    def prox(self, v: Array, step: Array, margin: Array | float = 0.0) -> tuple[Array, Array]:
        """The proximal point of g, and its slopes on the separable part."""
        (s, slope), *rest = (term.prox(*own) for term, *own in self._each(v, step, margin))
        return jnp.concatenate([s, *rest]), slope

    def value(self, s: Array) -> Array:
        """The finite part of g."""
        return functools.reduce(jnp.add, (term.value(own) for term, own in self._each(s)))

    def jacobian(self, v: Array, step: Array, slope: Array, margin: Array | float = 0.0) -> Map:
        """The product with the generalised Jacobian of `prox` at v, which gave `slope`."""
        coupled = [term.jacobian(*own) for term, *own in self._each(v, step, margin)[1:]]

        def product(u: Array) -> Array:
            first, *rest = self.by_term(u)
            others = (jacobian(own) for jacobian, own in zip(coupled, rest, strict=True))
            return jnp.concatenate([slope * first, *others])

        return product

    def resolved(self, v: Array, step: Array, margin: Array | float = 0.0) -> "Resolved":
        (_, *first), *rest = self._each(v, step, margin)
        s, slope = self.pieces.prox(*first)
        spectra = [term.spectrum(*own) for term, *own in rest]
        return Resolved(
            jnp.concatenate([s, *(found.point for found in spectra)]),
            jnp.concatenate([first[0] - s, *(found.excess for found in spectra)]),
            jnp.concatenate([slope, *(found.slope for found in spectra)]),
            tuple(found.basis for found in spectra),
        )

    def rotated(self, bases: Sequence[Basis]) -> "SlackForm":
        """With the rows of each coupled block in a basis. Only its K has a meaning."""
        kept, dtype = len(self.operators) - len(bases), self.pieces.hard.upper.dtype
        own = zip(self.operators[kept:], bases, strict=True)
        operators = *self.operators[:kept], *(rotated(*pair, dtype) for pair in own)
        return replace(self, operators=operators, bases=tuple(bases))

    def into(self, stacked: Array) -> Array:
        """A vector over the rows of K, in the bases of a `rotated` form."""
        first, *rest = self.by_term(stacked)
        own = zip(self.bases, rest, strict=True)
        return jnp.concatenate([first, *(basis.apply(part) for basis, part in own)])

    def out_of(self, stacked: Array) -> Array:
        first, *rest = self.by_term(stacked)
        own = zip(self.bases, rest, strict=True)
        return jnp.concatenate([first, *(basis.adjoint(part) for basis, part in own)])

    def without_box(self, stacked: Array) -> Array:
        rest = [stacked[self.separable :]] if self.coupled else []
        return jnp.concatenate([stacked[: self.C.shape[0]], *rest])


class Resolved(NamedTuple):
    """The proximal map of g at v. Its Jacobian is diag(slope) once the form is `rotated`."""

    point: Array
    excess: Array  # v minus that point, without cancellation
    slope: Array
    bases: tuple[Basis, ...]
