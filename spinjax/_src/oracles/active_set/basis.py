"""The factorisation of a working set: one n×n matrix, changed by reflections and rank-one updates.

It has n slots. The rows in free slots are an H-orthonormal basis of the directions that keep every
working row where it is. The row in a used slot is the H-shortest direction that moves its own
working row by one, and no other. With no working rows, it is the inverse of H's Cholesky factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.linalg.vectors import matmul
from spinjax._src.tracing.trees import take


class Response(NamedTuple):
    """A force a, split as H·direction + (working rows)'·pull."""

    pull: Array  # zero in free slots
    along: Array  # the direction's coordinates; zero in used slots
    direction: Array


class Update(NamedTuple):
    """basis ↦ keep·basis - second·row' - first·direction', where `row` is one of its own."""

    keep: Array
    first: Array
    second: Array

    def apply(self, basis: Array, row: Array, direction: Array) -> Array:
        kept = self.keep[:, None] * basis - self.second[:, None] * row[None]
        return kept - self.first[:, None] * direction[None]


def respond(basis: Array, used: Array, force: Array) -> Response:
    coordinates = matmul(basis, force)
    along = jnp.where(used, 0, coordinates)
    return Response(jnp.where(used, coordinates, 0), along, matmul(along, basis))


class Reflection(NamedTuple):
    """The numbers with which a free slot's row is turned into a response's direction."""

    pad: Array
    mirror: Array
    scale: Array

    @classmethod
    def of(cls, square: Array, own: Array) -> "Reflection":
        """`square` is ‖along‖², and `own` is the slot's entry of `along`."""
        pad = jnp.where(own < 0, -jnp.sqrt(square), jnp.sqrt(square))
        return cls(pad, 1 / (square + pad * own), 1 / square)


def adding(response: Response, reflection: Reflection, slot: Array, wanted: Array) -> Update:
    """Gives a free slot to the row that caused `response`.

    The used rows lose their part along the direction. Unless `wanted`, nothing changes.
    """
    here = lax.iota(jnp.int32, len(response.along)) == slot
    mirror = jnp.where(wanted & ~here, response.along * reflection.mirror, 0)
    first = jnp.where(wanted, jnp.where(here, -1, response.pull) * reflection.scale + mirror, 0)
    second = jnp.where(wanted, mirror * reflection.pad, 0)
    return Update((~(wanted & here)).astype(first.dtype), first, second)


def dropping(basis: Array, metric: Array, row: Array, slot: Array) -> Update:
    """Frees a slot: its `row` is normalised, and the others become H-orthogonal to it."""
    here, overlap = lax.iota(jnp.int32, len(basis)) == slot, matmul(basis, matmul(metric, row))
    square = take(overlap, slot)
    keep, second = jnp.where(here, lax.rsqrt(square), 1), jnp.where(here, 0, overlap * (1 / square))
    return Update(keep, jnp.zeros_like(row), second)
