"""Cones in three dimensions that are not their own duals.

The curved part of such a cone's boundary is a family of rays, so a projection is one root: the ray
whose plane with its normal holds the point. Arrays here have their three entries on the first axis,
and the cones on the last.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.cones import triple_barrier
from spinjax._src.cones.term import Cones, Pairs, ScaledPair
from spinjax._src.cones.triple_barrier import Barrier, dot
from spinjax._src.linalg import eigen
from spinjax._src.linalg.bases import Matrices
from spinjax._src.linalg.vectors import epsilon, positive_or, stacked
from spinjax._src.term import Spectrum
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.meshes import placed
from spinjax._src.tracing.trees import count

_MOST_STEPS = 100


class Region(NamedTuple):
    """Where a point's projection lies."""

    curved: Array  # on a ray of the family
    dropped: Array  # otherwise, it is the point with these entries made zero
    lower: Array  # of the interval that holds that ray's parameter
    upper: Array
    signs: Array | float = 1.0  # a symmetry of the cone, under which the family serves the point


def _cross(a: Array, b: Array) -> Array:
    return stacked([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


class _Search(NamedTuple):
    at: Array
    lower: Array
    upper: Array
    step: Array
    earlier: Array  # the step before that
    error: Array  # an estimate, for `at`
    steps: Array


class Triples(Cones, Barrier):
    @classmethod
    def fault(cls, shape: tuple[int, ...]) -> str | None:
        return None if shape == (3,) else "its last axis must have 3 entries"

    @property
    def degree(self) -> int:
        return 3

    @abc.abstractmethod
    def edge(self, at: Array) -> tuple[Array, Array]:
        """A ray of the boundary and its outward normal, both of moderate length.

        The normal times the ray points to the rays with a larger parameter `at`.
        """

    @abc.abstractmethod
    def region(self, v: Array) -> Region: ...

    def lifted(self, v: Array) -> Array:
        """A point within rounding of v whose ray has a finite parameter."""
        return v

    def _frame(self, at: Array) -> Array:
        ray, normal = (own * lax.rsqrt(dot(own, own))[None] for own in self.edge(at))
        return stacked([normal, ray, _cross(normal, ray)])

    def _root(self, v: Array, region: Region) -> Array:
        """Newton's method in a bracket, on a logarithm that straightens the exponential tails."""

        def imbalance(at: Array) -> Array:
            ray, normal = self.edge(at)  # the six terms of det(v, normal, ray)
            terms = stacked(
                [
                    k * v[i] * normal[(i + k) % 3] * ray[(i - k) % 3]
                    for i in range(3)
                    for k in (1, -1)
                ]
            )
            return jnp.log(sum(jnp.maximum(terms, 0)) / sum(jnp.maximum(-terms, 0)))

        def is_open(state: _Search) -> Array:
            return state.error > epsilon(v) * (1 + jnp.abs(state.at))

        def narrow(state: _Search) -> _Search:
            value, slope = once(jax.jvp(imbalance, (state.at,), (jnp.ones_like(state.at),)))
            lower = jnp.where(value > 0, state.at, state.lower)
            upper = jnp.where(value > 0, state.upper, state.at)
            newton = jnp.clip(state.at - value / slope, lower, upper)
            good = (slope < 0) & (jnp.abs(newton - state.at) < state.earlier / 2)
            at = jnp.where(is_open(state), jnp.where(good, newton, (lower + upper) / 2), state.at)
            # Near a pole of the logarithm, a short step does not mean that the root is near.
            step, close = jnp.abs(at - state.at), good & (jnp.abs(value) < 0.5)
            error = jnp.where(close, step * (step + jnp.abs(value)), (upper - lower) / 2)
            error = jnp.where(is_open(state), error, 0)
            return _Search(at, lower, upper, step, state.step, error, state.steps + 1)

        far = jnp.where(region.curved, jnp.inf, jnp.zeros_like(v[0]))
        lower, upper = (jnp.where(region.curved, end, 0) for end in (region.lower, region.upper))
        first = _Search(jnp.clip(0, lower, upper), lower, upper, far, far, far, count())
        return loop(
            lambda s: jnp.any(is_open(s)) & (s.steps < _MOST_STEPS), narrow, placed(first)
        ).at

    def _located(self, v: Array) -> tuple[Region, Array, Array]:
        """The region of v, its image under that region's symmetry, and its ray's parameter."""
        v, fixed = self.lifted(v), lax.stop_gradient(self)
        region = fixed.region(lax.stop_gradient(v))
        v = region.signs * v
        return region, v, fixed._root(lax.stop_gradient(v), region)

    def excess(self, v: Array, barrier: Array | None) -> Array:
        if barrier is not None:
            start = lax.stop_gradient(self).projection(lax.stop_gradient(v), None).excess
            return v - triple_barrier.proximal(self, v.T, start.T, barrier[:, 0])[0].T
        region, own, at = self._located(v.T)
        for _ in range(triple_barrier.DIFFERENTIATED_STEPS):
            miss, slope = jax.jvp(
                lambda at: dot(own, self._frame(at)[2]), (at,), (jnp.ones_like(at),)
            )
            usable = region.curved & (slope < 0)
            at -= jnp.where(usable, miss - lax.stop_gradient(miss), 0) / jnp.where(usable, slope, 1)
        normal = self._frame(at)[0]
        curved = region.signs * dot(own, normal)[None] * normal
        return jnp.where(region.curved[None], curved, jnp.where(region.dropped, v.T, 0)).T

    def projection(self, v: Array, barrier: Array | None) -> Spectrum:
        if barrier is not None:
            start = self.projection(v, None).excess
            point, jacobian = triple_barrier.proximal(self, v.T, start.T, barrier[:, 0])
            slope, vectors = eigen.eigh(jnp.moveaxis(jacobian, -1, 0))
            return Spectrum(point.T, v - point.T, slope, Matrices(vectors.mT))
        region, own, at = self._located(v.T)
        frame, turn = once(jax.jvp(self._frame, (at,), (jnp.ones_like(at),)))
        # The projection and the excess share a sideways move by how fast each of them turns.
        depth, length = (jnp.maximum(dot(own, frame[i]), 0) for i in (0, 1))
        held, free = (
            size * jnp.abs(dot(turn[i], frame[2])) for i, size in enumerate((depth, length))
        )
        slope = stacked([0 * free, 1 + 0 * free, positive_or(free / (free + held), 0)])
        frame = jax.vmap(lambda vector: region.signs * vector)(frame)
        curved = length[None] * frame[1], depth[None] * frame[0], slope, frame
        kept = 1 - region.dropped.astype(v.dtype)
        plain = kept * v.T, (1 - kept) * v.T, kept
        point, excess, slope, frame = (
            jnp.moveaxis(jnp.where(jnp.broadcast_to(region.curved, a.shape), a, b), -1, 0)
            for a, b in zip(curved, (*plain, jnp.eye(3, dtype=v.dtype)[..., None]), strict=True)
        )
        return Spectrum(point, excess, slope, Matrices(frame))

    def scaled_pair(self, pairs: Pairs) -> ScaledPair:
        return triple_barrier.scaled_pair(self, pairs.primal.T, pairs.dual.T)
