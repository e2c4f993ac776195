"""Reads `elastic` into a weight for each row. An infinite one keeps its row hard."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from spinjax._src.inputs.arrays import Reader, check_not_negative

_KEYS = "A", "G", "constraints"

RowReader = Callable[[str, Any], Array]
"""From the name and the value of an argument to a vector over the rows of one block."""


def _named(reader: Reader, elastic: Any, functions: int) -> list[tuple[str, Any]]:
    """The name and the weight for A, for G, and for each function."""
    if not isinstance(elastic, Mapping):
        if shape := reader.array("elastic", elastic, np.inf).shape:
            raise ValueError(
                f"elastic must be a scalar or a dictionary, but has shape {shape}. Say which rows"
                ' the weights are for, as in elastic={"G": weights}; the rows of A, G and'
                " constraints that the dictionary leaves out stay hard."
            )
        return [("elastic", elastic)] * (2 + functions)
    if unknown := [key for key in elastic if key not in _KEYS]:
        raise ValueError(
            f'elastic has the key {unknown[0]!r}, but takes only "A", "G" and "constraints".'
            " Bounds and cones are always hard: to relax a bound, state it as a row of G."
        )
    *linear, (name, weights) = ((f'elastic["{key}"]', elastic.get(key)) for key in _KEYS)
    if not isinstance(weights, list | tuple):
        return [*linear, *[(name, weights)] * functions]
    if len(weights) != functions:
        raise ValueError(
            f"{name} is a list of length {len(weights)}, but constraints has length {functions}."
            " Give one entry for each: None, a scalar, or an array in the shape of its result."
        )
    return [*linear, *((f"{name}[{index}]", weight) for index, weight in enumerate(weights))]


def read(reader: Reader, elastic: Any, blocks: Sequence[RowReader]) -> tuple[Array, ...] | None:
    """The weights of A, of G and of each function; or None if none is given."""
    named = [] if elastic is None else _named(reader, elastic, len(blocks) - 2)
    if all(weight is None for _, weight in named):
        return None
    weights = tuple(block(*own) for block, own in zip(blocks, named, strict=True))
    for (name, _), weight in zip(named, weights, strict=True):
        check_not_negative(name, weight)
    return weights
