"""Warns of pandas arguments whose labels disagree. A solve goes by position alone."""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from spinjax._src.inputs.arrays import warn


class Axis(NamedTuple):
    title: str
    labels: Any


def axes(name: str, value: Any) -> list[Axis]:
    """Those of a series or a data frame, and none of anything else."""
    if not (hasattr(value, "iloc") and hasattr(value, "axes")):
        return []
    if len(value.axes) == 1:
        return [Axis(name, value.axes[0])]
    parts = zip(("rows", "columns"), value.axes, strict=True)
    return [Axis(f"the {part} of {name}", labels) for part, labels in parts]


def all_axes(arguments: Mapping[str, Any]) -> list[Axis]:
    return [axis for name, value in arguments.items() for axis in axes(name, value)]


def warn_if_reordered(group: Iterable[Axis]) -> None:
    """For axes that a solve pairs entry by entry."""
    for first, second in itertools.combinations(group, 2):
        one, other = list(first.labels), list(second.labels)
        if one != other and Counter(one) == Counter(other):
            place = next(i for i, (a, b) in enumerate(zip(one, other, strict=True)) if a != b)
            warn(
                f"{first.title} and {second.title} have the same labels in another order: position"
                f" {place} is {one[place]!r} in the first, and {other[place]!r} in the second."
                " spinjax goes by position and ignores labels. Align them with .reindex or .loc."
            )
            return


def warn_if_misaligned(
    of_variables: Mapping[str, Any], blocks: Mapping[str, tuple[Any, Mapping[str, Any]]]
) -> None:
    """Every axis in `of_variables` runs over x. A block is a matrix with its right-hand sides."""
    variables = all_axes(of_variables)
    for name, (matrix, sides) in blocks.items():
        own = axes(name, matrix)
        variables += own[-1:]
        warn_if_reordered(own[:-1] + all_axes(sides))
    warn_if_reordered(variables)
