"""Reads `elastic` into a weight for each row. An infinite one keeps its row hard."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from spinjax._src.inputs.arrays import Reader, check_not_negative

RowReader = Callable[[str, Any], Array]
"""From the name and the value of an argument to a vector over the rows of one block."""


def named(
    reader: Reader, elastic: Any, keys: dict[str, int | None], always_hard: str
) -> Iterator[tuple[str, Any]]:
    """The name and the weight of each block of rows. A key of a list comes with its length."""
    is_scalar = not isinstance(elastic, Mapping)
    if is_scalar and (shape := reader.array("elastic", elastic, np.inf).shape):
        raise ValueError(
            f"elastic must be a scalar or a dictionary, but has shape {shape}. Say which rows the"
            f' weights are for, as in elastic={{"{list(keys)[1]}": weights}}; the rows that the'
            " dictionary leaves out stay hard."
        )
    if unknown := [key for key in (() if is_scalar else elastic) if key not in keys]:
        *others, last = (f'"{key}"' for key in keys)
        raise ValueError(
            f"elastic has the key {unknown[0]!r}, but takes only {', '.join(others)} and {last}."
            f" {always_hard}"
        )
    for key, length in keys.items():
        name, weights = (
            ("elastic", elastic) if is_scalar else (f'elastic["{key}"]', elastic.get(key))
        )
        if length is None or not isinstance(weights, list | tuple):
            yield from [(name, weights)] * (1 if length is None else length)
        elif len(weights) == length:
            yield from ((f"{name}[{index}]", weight) for index, weight in enumerate(weights))
        else:
            raise ValueError(
                f"{name} is a list of length {len(weights)}, but {key} has length {length}. Give"
                " one entry for each: None, a scalar, or an array in the shape of its result."
            )


def read(reader: Reader, elastic: Any, blocks: Sequence[RowReader]) -> tuple[Array, ...] | None:
    """The weights of A, of G and of each function; or None if none is given."""
    keys = {"A": None, "G": None, "constraints": len(blocks) - 2}
    hard = "Bounds and cones are always hard: to relax a bound, state it as a row of G."
    given = [] if elastic is None else list(named(reader, elastic, keys, hard))
    if all(weight is None for _, weight in given):
        return None
    weights = tuple(block(*own) for block, own in zip(blocks, given, strict=True))
    for (name, _), weight in zip(given, weights, strict=True):
        check_not_negative(name, weight)
    return weights
