"""The form in which a `CvxpyLayer` is pickled: built-in containers, numbers and NumPy arrays.

It names no class of spinjax, SciPy or CVXPY, so all of those may change. The keys and the order of
the tuples here are the format. A change to them needs a new `FORMAT`, and a reader for the old one.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array

from spinjax._src.cones.exponential import Exponential
from spinjax._src.cones.power import Power
from spinjax._src.cones.second_order import SecondOrder
from spinjax._src.cones.semidefinite import Semidefinite
from spinjax._src.cvxpy.affine import Affine, AffineMatrix, ConeRows, Gather, Program
from spinjax._src.cvxpy.canonical import Canonical, Derived
from spinjax._src.method import SpinAPG

FORMAT = 4

_CONES = {kind.__name__: kind for kind in (SecondOrder, Exponential, Power, Semidefinite)}
_MATRICES, _VECTORS = ("P", "A", "G"), ("q", "constant", "b", "h")


def plain_options(options: dict[str, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, SpinAPG):
            return dataclasses.asdict(value)
        return np.asarray(value) if isinstance(value, Array) else value

    return {name: plain(value) for name, value in options.items()}


def options_from(plain: dict[str, Any]) -> dict[str, Any]:
    return {k: SpinAPG(**value) if isinstance(value, dict) else value for k, value in plain.items()}


def _plain_affine(affine: Affine) -> tuple[Any, ...]:
    table = affine.table
    return table.data, table.indices, table.indptr, table.shape


def _affine_from(plain: tuple[Any, ...]) -> Affine:
    return Affine(scipy.sparse.csr_array(plain[:3], plain[3]))


def _plain_matrix(matrix: AffineMatrix) -> tuple[Any, ...]:
    return matrix.rows, matrix.columns, _plain_affine(matrix.values), matrix.shape


def _matrix_from(plain: tuple[Any, ...]) -> AffineMatrix:
    rows, columns, values, shape = plain
    return AffineMatrix(rows=rows, columns=columns, values=_affine_from(values), shape=shape)


def _plain_gather(gather: Gather | None) -> Any:
    if gather is None:
        return None
    return gather.places, gather.factor, *map(_plain_gather, (gather.imaginary, gather.rest))


def _gather_from(plain: Any) -> Any:
    if plain is None:
        return None
    imaginary, rest = map(_gather_from, plain[2:])
    return Gather(places=plain[0], factor=plain[1], imaginary=imaginary, rest=rest)


def _each(convert: Any, by_id: dict[int, Any]) -> dict[int, Any]:
    return {key: convert(value) for key, value in by_id.items()}


def plain_canonical(canonical: Canonical) -> dict[str, Any]:
    program = canonical.program
    return {
        **{name: _plain_matrix(getattr(program, name)) for name in _MATRICES},
        **{name: _plain_affine(getattr(program, name)) for name in _VECTORS},
        "cones": [(cone.kind.__name__, cone.rows, cone.alpha) for cone in program.cones],
        "derived": [
            (atom.name, [(_plain_affine(a), shape) for a, shape in atom.arguments], atom.settings)
            for atom in canonical.derived
        ],
        "sign": canonical.sign,
        "logarithmic": canonical.logarithmic,
        "variables": _each(_plain_gather, canonical.variables),
        "duals": [_each(_plain_gather, rule) for rule in canonical.duals],
    }


def canonical_from(plain: dict[str, Any]) -> Canonical:
    parts: dict[str, Any] = {name: _matrix_from(plain[name]) for name in _MATRICES}
    parts |= {name: _affine_from(plain[name]) for name in _VECTORS}
    cones = tuple(ConeRows(_CONES[kind], rows, alpha) for kind, rows, alpha in plain["cones"])
    return Canonical(
        derived=[
            Derived(name, [(_affine_from(a), shape) for a, shape in arguments], settings)
            for name, arguments, settings in plain["derived"]
        ],
        program=Program(**parts, cones=cones),
        sign=plain["sign"],
        logarithmic=plain["logarithmic"],
        variables=_each(_gather_from, plain["variables"]),
        duals=[_each(_gather_from, rule) for rule in plain["duals"]],
    )
