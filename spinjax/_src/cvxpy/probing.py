"""Finds the coefficients of CVXPY's way back from a solver's vectors, by calling it.

That way is linear, and each entry that it makes is a multiple of one entry of a vector, or a sum of
a few. A multiple c·vᵢ gives c for the vector of ones and c·(i + 1) for the vector 1, 2, 3, …. The
terms of a sum are found apart, by probing each class of indices modulo a number by itself.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from spinjax._src.cvxpy.affine import Gather

Fill = Callable[[int], np.ndarray]
"""Makes a vector of the given length."""

# The moduli to try. One serves if it divides no distance between two terms of a sum.
_MODULI = 1, 3, 7, 11, 31


def _trial(size: int) -> np.ndarray:
    """A vector that obeys no linear rule, whose entries do not depend on its length."""
    return np.random.default_rng(0).uniform(1, 2, size)


def _on_a_class(modulus: int, residue: int, power: int, size: int) -> np.ndarray:
    return np.where(np.arange(size) % modulus == residue, np.arange(1.0, size + 1) ** power, 0)


def _gather(
    probes: Sequence[Sequence[np.ndarray]], expected: np.ndarray, size: int
) -> Gather | None:
    """From what each class makes of ones and of numbers; None unless that explains `expected`."""
    if np.iscomplexobj(expected):
        real, imaginary = (
            _gather([list(map(part, pair)) for pair in probes], part(expected), size)
            for part in (np.real, np.imag)
        )
        return None if real is None or imaginary is None else real._replace(imaginary=imaginary)
    found, total = None, np.zeros(np.shape(expected))
    for factor, numbered in probes:
        if found is None or np.any(factor):
            number = np.nan_to_num(numbered / np.where(factor == 0, 1, factor))
            places = np.asarray(np.clip(np.rint(number) - 1, 0, size - 1), int)
            found = Gather(places, np.asarray(factor), rest=found)
            total = total + factor * _trial(places.max(initial=0) + 1)[places]
    return found if np.allclose(total, expected, rtol=1e-9, atol=0, equal_nan=True) else None


def gathers_of(way_back: Callable[[Fill], Any], size: int) -> Any:
    """A `Gather` for each array that it makes of vectors up to this size; NaN if none fits."""
    expected, structure = jax.tree.flatten(way_back(_trial))
    found: list[Gather | None] = [None] * len(expected)
    for modulus in _MODULI:
        if all(found):
            break
        probes = [
            [
                jax.tree.leaves(way_back(functools.partial(_on_a_class, modulus, residue, power)))
                for power in (0, 1)
            ]
            for residue in range(modulus)
        ]
        for i, array in enumerate(expected):
            found[i] = found[i] or _gather([(a[i], b[i]) for a, b in probes], array, size)
    unknown = (Gather(np.zeros(np.shape(a), int), np.full(np.shape(a), np.nan)) for a in expected)
    return jax.tree.unflatten(structure, [a or b for a, b in zip(found, unknown, strict=True)])
