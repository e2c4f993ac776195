"""The one form in which every solve sees its problem, in the user's units."""

import functools
import itertools
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Cones
from spinjax._src.linalg.operators import Identity, Operator, Scaled
from spinjax._src.linalg.sparse_saddle import Pattern
from spinjax._src.model.functions import Functions
from spinjax._src.model.objective import Objective
from spinjax._src.prox.piecewise import Piecewise
from spinjax._src.term import Coupled, Term
from spinjax._src.tracing.trees import pytree

T = TypeVar("T")

PerBlock = tuple[Array, ...]
"""One vector for each block of a `Problem`."""

# The places of the two blocks that a `Solution` reports. Only the first is always there.
ROWS, BOX = 0, 1


def replaced(parts: tuple[T, ...], place: int, part: T) -> tuple[T, ...]:
    return *parts[:place], part, *parts[place + 1 :]


class Block(NamedTuple):
    """The function x ↦ term(operator x)."""

    operator: Operator
    term: Term

    @property
    def is_on_x(self) -> bool:
        return isinstance(self.operator, Identity)


class Extent(NamedTuple):
    """The numbers of variables, rows and boxed variables, without those that only pad."""

    variables: Any
    rows: Any
    boxed: Any


@pytree
class Problem:
    """minimise objective(x) plus all blocks.

    The separable ones come first: the rows, whose operator C stacks the user's A above G; and the
    box, if there are bounds or an L1 term. Cones follow, and a penalty is last.

    With `functions` c, the rows are C x + (0, c(x)): those of c are the last, and are zero in C.
    """

    objective: Objective
    blocks: tuple[Block, ...]
    pattern: Pattern | None = None  # of the KKT matrix, if that is factored sparsely
    unpadded: Extent | None = None
    functions: Functions | None = None

    @property
    def nonlinear(self) -> Functions:
        return self.functions or Functions()

    def of_functions(self, rows: T) -> T:
        """The part of c in each vector over the rows."""
        return jax.tree.map(lambda vector: vector[len(vector) - self.nonlinear.size :], rows)

    def images(self, x: Array, around: Array | None = None) -> PerBlock:
        """The argument of each block's term; c is linearised `around` a point, if one is given."""
        images = tuple(matrix.apply(x) for matrix, _ in self.blocks)
        if self.functions is None:
            return images
        linear = images[ROWS][: len(images[ROWS]) - self.functions.size]
        values = self.functions.values(x if around is None else around)
        if around is not None:
            values += self.functions.along(around, x - around)
        return replaced(images, ROWS, jnp.concatenate([linear, values]))

    def free_gradient(self, x: Array, z: Array) -> Array:
        """That of f + z'c, for multipliers z of all rows."""
        gradient = self.objective.gradient(x)
        if self.functions is None:
            return gradient
        return gradient + self.functions.forces(x, self.of_functions(z))

    @property
    def separable(self) -> tuple[Piecewise, ...]:
        return tuple(term for _, term in self.blocks if isinstance(term, Piecewise))

    @property
    def coupled(self) -> tuple[Block, ...]:
        return self.blocks[len(self.separable) :]

    @property
    def coupled_terms(self) -> tuple[Coupled, ...]:
        return tuple(term for _, term in self.blocks if isinstance(term, Coupled))

    @property
    def cones(self) -> tuple[tuple[Operator, Cones], ...]:
        return tuple((matrix, term) for matrix, term in self.blocks if isinstance(term, Cones))

    def of_cones(self, parts: tuple[T, ...]) -> tuple[T, ...]:
        """Those of the cones, from one part for each block."""
        return parts[len(self.separable) :][: len(self.cones)]

    @property
    def C(self) -> Operator:
        return self.blocks[ROWS].operator

    @property
    def rows(self) -> Piecewise:
        return self.separable[ROWS]

    @property
    def box(self) -> Piecewise | None:
        return self.separable[BOX] if len(self.separable) > BOX else None

    @property
    def has_barrier(self) -> bool:
        return self.rows.smoothing is not None

    @property
    def extent(self) -> Extent:
        m, n = self.C.shape
        return self.unpadded or Extent(n, m, 0 if self.box is None else n)

    def with_rows(self, C: Operator, rows: Piecewise) -> "Problem":
        return replace(self, blocks=replaced(self.blocks, ROWS, Block(C, rows)))

    def with_cones(self, matrices: tuple[Operator, ...]) -> "Problem":
        first, own = len(self.separable), zip(matrices, self.cones, strict=True)
        cones = (Block(matrix, term) for matrix, (_, term) in own)
        rest = self.blocks[first + len(matrices) :]
        return replace(self, blocks=(*self.blocks[:first], *cones, *rest))

    def of_rows_and_cones(self, parts: PerBlock) -> Array:
        """Those parts laid end to end. They are the constraints that have a tolerance."""
        return jnp.concatenate([parts[ROWS], *self.of_cones(parts)])

    def by_rows_and_cones(self, stacked: Array) -> list[Array]:
        """The rows' part of such a vector, and then that of each block of cones."""
        lengths = (term.offset.size for _, term in self.cones)
        ends = 0, *itertools.accumulate(lengths, initial=self.C.shape[0])
        return [stacked[start:end] for start, end in itertools.pairwise(ends)]

    def shifted(self, shift: Array) -> "Problem":
        """With K x - shift in the place of K x, in the rows and the cones."""
        of_rows, *of_cones = self.by_rows_and_cones(shift)
        rows = replace(self.rows, hard=self.rows.hard.moved(of_rows))
        blocks = list(self.with_rows(self.C, rows).blocks)
        own = zip(self.cones, of_cones, strict=True)
        for place, ((F, term), part) in enumerate(own, len(self.separable)):
            blocks[place] = Block(F, term.moved(part))
        return replace(self, blocks=tuple(blocks))

    def with_cones_in_units(self, units: PerBlock) -> "Problem":
        """With the rows of each cone divided by their units, so that a projection suits them."""
        ones = jnp.ones_like(units[ROWS], shape=self.C.shape[1])
        blocks = (
            Block(Scaled(K, 1 / unit, ones), term.in_units(unit, 1.0))
            if isinstance(term, Cones)
            else Block(K, term)
            for (K, term), unit in zip(self.blocks, units, strict=True)
        )
        return replace(self, blocks=tuple(blocks))

    def cone_units(self, slack: PerBlock) -> PerBlock:
        """The cones' own from the natural units of each block, and ones for any other block."""
        own = zip(self.blocks, slack, strict=True)
        return tuple(u if isinstance(term, Cones) else jnp.ones_like(u) for (_, term), u in own)

    def zeros(self) -> tuple[Array, PerBlock]:
        """A zero point and zero multipliers."""
        dtype = self.rows.hard.upper.dtype
        multipliers = (jnp.zeros(block.operator.shape[0], dtype) for block in self.blocks)
        return jnp.zeros(self.C.shape[1], dtype), tuple(multipliers)

    def is_empty(self) -> Array:
        """Whether some row or bound, taken alone, cannot be met."""
        return functools.reduce(jnp.logical_or, map(Piecewise.is_empty, self.separable))

    def smoothed(self, weight: Array) -> "Problem":
        """The problem with a logarithmic barrier in place of each inequality that has one."""
        blocks = (block._replace(term=block.term.smoothed(weight)) for block in self.blocks)
        return replace(self, blocks=tuple(blocks))

    def value(self, x: Array) -> Array:
        """The objective with the finite part of each term; hard constraints add nothing."""
        values = (term.value(s) for (_, term), s in zip(self.blocks, self.images(x), strict=True))
        return sum(values, self.objective.value_and_gradient(x)[0])

    def coupled_image(self, x: Array) -> Array:
        """The images of x in the coupled blocks, laid end to end."""
        return jnp.concatenate([x[:0], *(matrix.apply(x) for matrix, _ in self.coupled)])

    def coupled_forces(self, multipliers: PerBlock) -> list[Array]:
        """The force on x of each coupled block."""
        own = zip(self.coupled, multipliers[len(self.separable) :], strict=True)
        return [block.operator.adjoint(z) for block, z in own]

    def split_box(self, x: Array, multipliers: PerBlock) -> tuple[Array, Array]:
        """Splits the box's multiplier into a subgradient of the L1 term and `z_box`."""
        zero = jnp.zeros_like(x)
        return (zero, zero) if self.box is None else self.box.split(x, multipliers[BOX])
