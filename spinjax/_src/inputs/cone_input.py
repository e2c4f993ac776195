"""Reads the `cones` of a call, and gathers those of one kind and size into one block.

So neither the program nor the time to compile it grows with the number of cones.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.cones.constraint import Constraint
from spinjax._src.cones.term import Cones
from spinjax._src.inputs import affine_input, light_cone
from spinjax._src.inputs.arrays import Reader, as_array, is_concrete, is_sparse, on_the_host
from spinjax._src.inputs.sparse_input import as_sparse, module_of
from spinjax._src.linalg.operators import Dense, Function, Operator, Sparse
from spinjax._src.model.canonical import Block
from spinjax._src.tracing.trees import pytree, static


class _Entry(NamedTuple):
    """One item of the list, checked."""

    kind: type[Cones]
    shape: tuple[int, ...]  # of v
    matrix: Operator
    offset: Any  # one row for each cone
    alpha: Any


class Place(NamedTuple):
    """Where an item's cones lie among the blocks."""

    shape: tuple[int, ...]
    size: int  # of one cone, before padding
    block: int
    first: int


class Arrangement(NamedTuple):
    """What leads from the blocks back to the user's list."""

    places: tuple[Place, ...]
    axes: tuple[Any, ...]  # for each block: those of its light-cone coordinates, or None


def _reshaped(array: Any, *shape: int) -> Any:
    """On a mesh, JAX 0.10 cannot both merge and split axes in one step."""
    return array.ravel().reshape(shape)


def listed(cones: Any) -> tuple[Constraint, ...]:
    items = () if cones is None else cones if isinstance(cones, list | tuple) else (cones,)
    for index, item in enumerate(items):
        if not isinstance(item, Constraint):
            raise TypeError(
                f"cones must be a list of objects of spinjax.cones, but cones[{index}] is of type"
                f" {type(item).__name__}"
            )
    return tuple(items)


def _matrix_and_offset(
    reader: Reader, name: str, F: Any, g: Any, n: int, because: str
) -> tuple[Operator, Any]:
    if g is not None:
        g = reader.array(f"{name}.g", g)
    if callable(F):
        function = F
        if g is None:
            closure, _ = reader.traced(name, F, n, because)
            requirement = f"{name} must be an affine function of x"
            function, g = affine_input.split(reader, f"{name}.F", closure, n, requirement)
        F = lambda x: jnp.ravel(as_array(f"{name}.F(x)", function(x)))  # noqa: E731
    elif not isinstance(F, Operator) and not (is_sparse(F) and F.ndim == 2):
        F = as_array(f"{name}.F", F)
        g = np.zeros(F.shape[:-1], reader.dtype) if g is None else g
        if F.shape not in ((*g.shape, n), (g.size, n)):
            raise ValueError(
                f"{name}.F has shape {F.shape}, but {name}.g has shape {g.shape} and {because},"
                f" so it must have shape {(*g.shape, n)} or {(g.size, n)}"
            )
        F = _reshaped(reader.note(f"{name}.F", F), g.size, n)
    matrix = reader.operator(f"{name}.F", F, n, because)
    g = np.zeros(matrix.shape[0], reader.dtype) if g is None else g
    if matrix.shape[0] != g.size:
        raise ValueError(
            f"{name}.F has {matrix.shape[0]} rows, but {name}.g has shape {g.shape}, so it must"
            f" have {g.size}"
        )
    return matrix, g


def _alpha(reader: Reader, name: str, value: Any, shape: tuple[int, ...]) -> Any:
    if value is None:
        raise ValueError(f"{name} needs its exponent: pass alpha=")
    alpha = reader.cast(on_the_host(as_array(f"{name}.alpha", value)))
    if is_concrete(alpha) and not np.all((alpha > 0) & (alpha < 1)):
        raise ValueError(f"{name}.alpha must lie strictly between 0 and 1, got {value}")
    try:
        return module_of(alpha).broadcast_to(alpha, shape).ravel()
    except ValueError:
        raise ValueError(
            f"{name}.alpha has shape {alpha.shape}, which does not broadcast to the cones' {shape}"
        ) from None


def _entry(reader: Reader, name: str, item: Constraint, n: int, because: str) -> _Entry:
    kind, (matrix, g) = item.term, _matrix_and_offset(reader, name, item.F, item.g, n, because)
    many, one = g.shape[: -kind.axes], g.shape[-kind.axes :]
    fault = kind.fault(one) if g.ndim >= kind.axes else "it has too few axes"
    if fault:
        raise ValueError(f"{name} is {type(item).__name__} with v of shape {g.shape}, but {fault}")
    alpha = _alpha(reader, name, item.alpha, many) if hasattr(item, "alpha") else None
    return _Entry(kind, g.shape, matrix, _reshaped(g, math.prod(many), math.prod(one)), alpha)


def _gathered(arrays: Sequence[Any], size: int | None = None) -> Any:
    """Laid end to end, after padding the second axis of each to `size`."""
    xp = module_of(*arrays)

    def padded(array: Any) -> Any:
        if size is None or array.shape[1] == size:
            return array
        return xp.pad(array, [(0, 0), (0, size - array.shape[1])] + [(0, 0)] * (array.ndim - 2))

    return xp.concatenate(list(map(padded, arrays))) if len(arrays) > 1 else padded(arrays[0])


@pytree
class _Products:
    """The gathered products with several operators."""

    operators: tuple[Operator, ...]
    sizes: tuple[int, ...] = static()
    size: int = static()

    def __call__(self, x: Array) -> Array:
        own = zip(self.operators, self.sizes, strict=True)
        return _gathered([matrix.apply(x).reshape(-1, k) for matrix, k in own], self.size).ravel()


def _matrix(reader: Reader, entries: Sequence[_Entry], size: int) -> Operator:
    counts, sizes = zip(*(entry.offset.shape for entry in entries), strict=True)
    matrices: list[Any] = [entry.matrix for entry in entries]
    shape = sum(counts) * size, matrices[0].shape[1]
    if sizes == (size,):
        return matrices[0]
    matrices = list(map(reader.finished, matrices))
    if any(isinstance(matrix, Function) for matrix in matrices):
        return Function(_Products(tuple(matrices), sizes, size), shape)
    if all(isinstance(matrix, Dense) for matrix in matrices):
        blocks = [
            own.entries.reshape(-1, k, shape[1]) for own, k in zip(matrices, sizes, strict=True)
        ]
        return Dense(_gathered(blocks, size).reshape(shape))
    firsts, stored = np.cumsum([0, *counts]).tolist(), map(as_sparse, matrices)
    parts = [
        (own.values, (first + own.rows // k) * size + own.rows % k, own.columns)
        for own, first, k in zip(stored, firsts[:-1], sizes, strict=True)
    ]
    values, rows, columns = map(_gathered, zip(*parts, strict=True))
    return Sparse(values, rows, columns, shape)


def _block(reader: Reader, entries: Sequence[_Entry]) -> tuple[Block, Any]:
    size = max(entries[0].kind.least_size, *(entry.offset.shape[1] for entry in entries))
    offset = _gathered([entry.offset for entry in entries], size)
    alpha = None if entries[0].alpha is None else _gathered([entry.alpha for entry in entries])
    matrix, kind, axes = _matrix(reader, entries, size), entries[0].kind, None
    if kind.on_light_cone:
        matrix, axes = light_cone.matrix(reader.finished(matrix), offset)
        offset = light_cone.vectors(offset, axes)
    return Block(matrix, kind(offset, alpha, size=size)), axes


def read(
    reader: Reader, cones: Sequence[Constraint], n: int, because: str
) -> tuple[tuple[Block, ...], Arrangement]:
    """The blocks, and the place of each item. One without cones has no block."""
    groups: dict[Any, list[_Entry]] = {}
    counts: dict[Any, int] = {}
    places = []
    for index, item in enumerate(cones):
        entry = _entry(reader, f"cones[{index}]", item, n, because)
        number, size = entry.offset.shape
        key = entry.kind, entry.kind.group(size)
        if number:
            groups.setdefault(key, []).append(entry)
        first = counts.get(key, 0)
        places.append(Place(entry.shape, size, list(groups).index(key) if number else -1, first))
        counts[key] = first + number
    made = [_block(reader, group) for group in groups.values()]
    blocks, axes = zip(*made, strict=True) if made else ((), ())
    return blocks, Arrangement(tuple(places), axes)


def reported(
    arrangement: Arrangement, multipliers: Sequence[Array], like: Array
) -> tuple[Array, ...]:
    """`z_cones`, from the blocks' multipliers with one row for each cone."""
    multipliers = [
        z if axes is None else light_cone.restored_multipliers(z, axes)
        for z, axes in zip(multipliers, arrangement.axes, strict=True)
    ]

    def own(place: Place) -> Array:
        if place.block < 0:
            return jnp.zeros(place.shape, like.dtype)
        last = place.first + math.prod(place.shape) // place.size
        return _reshaped(multipliers[place.block][place.first : last, : place.size], *place.shape)

    return tuple(map(own, arrangement.places))


def gathered(
    arrangement: Arrangement, z_cones: Sequence[Any], blocks: Sequence[Block]
) -> tuple[Any, ...]:
    """The inverse of `reported`."""
    parts: list[list[Any]] = [[] for _ in blocks]
    for place, z in zip(arrangement.places, z_cones, strict=True):
        if place.block >= 0:
            parts[place.block].append(_reshaped(as_array("init", z), -1, place.size))
    terms: Any = (block.term for block in blocks)
    found = (_gathered(part, term.size) for part, term in zip(parts, terms, strict=True))
    return tuple(
        z if axes is None else light_cone.multipliers(z, axes)
        for z, axes in zip(found, arrangement.axes, strict=True)
    )
