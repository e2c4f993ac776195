"""The sparse KKT matrix: where its entries lie, and what they are.

Its unknowns are x, any extra variables, the rows of C, and those of each coupled block.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.linalg.bases import Reflection, Rotated, to_light_cone
from spinjax._src.linalg.ldl import numeric as ldl
from spinjax._src.linalg.ldl.analysis import Analysis, analyse
from spinjax._src.linalg.operators import Operator, Sparse, Stack, SymmetricPart
from spinjax._src.linalg.saddle import ByColumns, ByRows, Factor, Saddle
from spinjax._src.linalg.vectors import epsilon, positive_or
from spinjax._src.tracing.trees import pytree, static

# An extra variable's pivot stays above this power of the precision. Should it be eliminated before
# its rows, a smaller one would drown them.
_LEAST_PIVOT = 0.6


class _Entries(NamedTuple):
    """Those of one coupled block."""

    values: list[Array]
    columns: Array  # of x, for the first of `values`
    pivots: Array  # of its extra variables


@pytree
class _Filled:
    """The rows √W·B·F. A column that meets one row of a cone then meets them all."""

    owners: Any  # the cone, and the column, of each such meeting
    columns: Any
    slots: Any  # where each stored entry of F goes among the meetings
    rows: int = static()

    variables = 0

    def entries(self, block: Rotated, weights: Array) -> _Entries:
        root = jnp.sqrt(weights).reshape(block.basis.blocks, -1)
        basis, root = jax.tree.map(lambda own: own[self.owners], (block.basis, root))
        met = jnp.zeros(root.size, root.dtype).at[self.slots].add(block.inner.values)
        columns = jnp.repeat(self.columns, root.shape[1])
        return _Entries([root.ravel() * basis.apply(met)], columns, weights[:0])

    def side(self, block: Rotated, weights: Array, load: Array) -> Array:
        return load / positive_or(jnp.sqrt(weights), 1)

    def change(self, block: Rotated, weights: Array, solved: Array) -> Array:
        return jnp.sqrt(weights) * solved


@pytree
class _Arrow:
    """For a `Reflection` with first vectors a and b, whose weights are `high` ≥ `rest` ≥ `low`.

    The rows of F keep their pattern, with the weight `rest`. One more row adds (high - rest)·aa',
    and one more variable, which lets the rows slide along b, takes away (rest - low)·bb'.
    """

    variables: int = static()
    rows: int = static()

    def _parts(self, block: Rotated, weights: Array) -> tuple[Array, Array, Array, Array]:
        """√rest, √(high - rest)·a, b, and low over rest."""
        assert isinstance(block.basis, Reflection)
        axis, (high, low, rest) = (
            block.basis.axis,
            weights.reshape(self.variables, -1).T[:3, :, None],
        )
        a, b = (to_light_cone(jnp.ones_like(rest), u) / math.sqrt(2) for u in (-axis, axis))
        share = jnp.where(low < rest, low / rest, 1)
        return jnp.sqrt(rest), jnp.sqrt(jnp.maximum(high - rest, 0)) * a, b, share

    def entries(self, block: Rotated, weights: Array) -> _Entries:
        (root, a, b, share), F = self._parts(block, weights), block.inner
        own = F.values * root[F.rows // a.shape[1], 0], F.values * a.ravel()[F.rows]
        values = [jnp.concatenate(own), (jnp.sqrt(1 - share) * b).ravel()]
        pivots = share[:, 0] + epsilon(share) ** _LEAST_PIVOT
        return _Entries(values, jnp.tile(F.columns, 2), pivots)

    def side(self, block: Rotated, weights: Array, load: Array) -> Array:
        root, a, _, _ = self._parts(block, weights)
        shift = block.basis.adjoint(load / positive_or(weights, 1)).reshape(a.shape)
        return jnp.concatenate([(root * shift).ravel(), jnp.sum(a * shift, axis=1)])

    def change(self, block: Rotated, weights: Array, solved: Array) -> Array:
        root, a, _, _ = self._parts(block, weights)
        own, extra = jnp.split(solved, [a.size])
        return block.basis.apply((root * own.reshape(a.shape) + a * extra[:, None]).ravel())


_Form = _Filled | _Arrow


@pytree
class Pattern:
    factor: ldl.Pattern
    forms: tuple[_Form, ...]


class Grouped(NamedTuple):
    """A coupled block with a concrete pattern, whose rows form cones of one size."""

    matrix: Sparse
    size: int
    arrow: bool

    def meetings(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cone and column that share an entry, and which of those each entry is."""
        rows, columns, n = self.matrix.rows, self.matrix.columns, self.matrix.shape[1]
        keys = np.asarray(rows, np.int64) // self.size * n + np.asarray(columns)
        found, index = np.unique(keys, return_inverse=True)
        return *np.divmod(found, n), index

    def stored(self) -> int:
        """About how many entries it gives the matrix."""
        return 3 * len(self.matrix.rows) if self.arrow else len(self.meetings()[0]) * self.size

    def laid_out(self, row: int, variable: int) -> tuple[_Form, list[tuple[Any, Any]]]:
        """Its form and the places of its values, from this row and this extra variable on."""
        (m, _), size = self.matrix.shape, self.size
        rows, columns = np.asarray(self.matrix.rows), np.asarray(self.matrix.columns)
        if self.arrow:
            slides = row + np.arange(m), variable + np.arange(m) // size
            places = [(row + rows, columns), (row + m + rows // size, columns), slides]
            return _Arrow(m // size, m + m // size), places
        owners, met, index = self.meetings()
        tables = np.int32(owners), np.int32(met), np.int32(index * size + rows % size)
        filled = row + (owners[:, None] * size + np.arange(size)).ravel()
        return _Filled(*tables, rows=m), [(filled, np.repeat(met, size))]


class Layout(NamedTuple):
    """A `Pattern` whose cost is known, and whose tables have not been made."""

    analysis: Analysis
    forms: tuple[_Form, ...]

    @classmethod
    def of(
        cls, P: Sparse | None, C: Sequence[Sparse], coupled: Sequence[Grouped], n: int
    ) -> "Layout":
        """With the values in the order in which `Sparsely` lists them."""
        variables = n + sum(own.matrix.shape[0] // own.size for own in coupled if own.arrow)
        row, variable, places, forms = variables, n, [], []
        for block in C:
            places.append((row + block.rows, block.columns))
            row += block.shape[0]
        if P is not None:
            places.append((P.rows, P.columns))
        for own in coupled:
            form, found = own.laid_out(row, variable)
            places, row, variable = places + found, row + form.rows, variable + form.variables
            forms.append(form)
        rows, columns = map(np.concatenate, zip((np.arange(row),) * 2, *places, strict=True))
        return cls(analyse(rows, columns, row, variables), tuple(forms))

    def pattern(self) -> Pattern:
        return Pattern(ldl.Pattern(*self.analysis.plan), self.forms)


def _stored(matrix: Operator) -> list[Sparse]:
    """The blocks of a matrix that is in coordinate form, or has no rows."""
    if isinstance(matrix, Stack):
        return [*_stored(matrix.top), *_stored(matrix.bottom)]
    return [matrix] if isinstance(matrix, Sparse) else []


def _split(vector: Array, lengths: Sequence[int]) -> list[Array]:
    return jnp.split(vector, np.cumsum(lengths)[:-1]) if len(lengths) > 1 else [vector]


class Sparsely(NamedTuple):
    """Factors [[H, C'√W], [√W C, -I]] in the order that its pattern suggests.

    Until it is `extended`, the coupled blocks of that pattern have no weight.
    """

    hessian: Operator  # the symmetric part of a sparse matrix, or a diagonal
    C: Operator
    pattern: Pattern
    coupled: tuple[Any, ...] = ()

    def extended(self, blocks: Sequence[Operator]) -> "Sparsely":
        return self._replace(coupled=tuple(blocks))

    def _parts(self, vector: Array) -> list[Array]:
        return _split(vector, [own.shape[0] for own in (self.C, *self.coupled)])

    def _blocks(self, weights: list[Array]) -> list[tuple[_Form, Rotated, Array]]:
        return list(zip(self.pattern.forms, self.coupled, weights, strict=bool(self.coupled)))

    def factor(self, diagonal: Array, weights: Array, jitter: Array | float) -> Factor:
        (on_rows, *others), hessian, dtype = self._parts(weights), self.hessian, weights.dtype
        root, tables = jnp.sqrt(on_rows), self.pattern.factor.tables
        coupled = [form.entries(block, own) for form, block, own in self._blocks(others)]
        # The jitter of H + C'WC, which keeps the pivots' signs in any order of elimination.
        total = diagonal + hessian.diagonal(dtype) + self.C.squared().adjoint(on_rows)
        for own in coupled:
            total = total.at[own.columns].add(own.values[0] ** 2)
        diagonal += jitter * epsilon(total) * total
        values, start = [], 0
        for block in _stored(self.C):
            values.append(block.values * root[start + block.rows])
            start += block.shape[0]
        if isinstance(hessian, SymmetricPart):
            (P,) = _stored(hessian.inner)
            values.append(jnp.where(P.rows == P.columns, P.values, P.values / 2))
        else:
            diagonal += hessian.diagonal(dtype)
        extra = sum(form.variables for form in self.pattern.forms)
        pivots = [own.pivots for own in coupled] or [jnp.ones(extra, dtype)]
        rows = jnp.full(len(tables.place) - len(diagonal) - extra, -1, dtype)
        values += [value for own in coupled for value in own.values]
        stored = jnp.concatenate([diagonal, *pivots, rows, *values])
        stored = jnp.pad(stored, (0, len(tables.entries) - len(stored)))
        # The test of H's convexity comes first, and gives the rows no weight.
        return Factor(weights, *ldl.factor(self.pattern.factor, stored, jnp.any(weights > 0)))

    def solve(self, factor: Factor, top: Array, load: Array) -> tuple[Array, Array]:
        (on_rows, *others), (own_load, *loads) = self._parts(factor.weights), self._parts(load)
        root, forms, blocks = jnp.sqrt(on_rows), self.pattern.forms, self._blocks(others)
        sides = [form.side(F, W, own) for (form, F, W), own in zip(blocks, loads, strict=True)]
        sides = sides or [jnp.zeros(form.rows, top.dtype) for form in forms]
        extra = jnp.zeros(sum(form.variables for form in forms), top.dtype)
        side = [top, extra, own_load / positive_or(root, 1), *sides]
        solved = ldl.solve(self.pattern.factor, factor.entries, jnp.concatenate(side))
        dx, _, scaled, *rest = _split(solved, [len(part) for part in side])
        changes = (form.change(F, W, own) for (form, F, W), own in zip(blocks, rest, strict=False))
        return dx, jnp.concatenate([root * scaled, *changes])


def saddle_of(hessian: Operator, diagonal: Array, C: Operator, way: str | Pattern) -> Saddle:
    """`way` is a sparse pattern; or "rows" or "columns", for the dense matrix left to factor."""
    if isinstance(way, Pattern):
        return Sparsely(hessian, C, way)
    if way == "rows":
        return ByRows.of(hessian.matrix(diagonal.dtype), diagonal, C)
    return ByColumns(hessian.matrix(diagonal.dtype), C)
