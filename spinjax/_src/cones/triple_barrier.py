"""The barrier of a cone in three dimensions: its proximal point, and the path's scaling.

Near the boundary its Hessian is too ill-conditioned to be formed, so it is kept as a sum of
squares. Arrays have their three entries on the first axis, and the cones on the last.
"""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.cones.term import Pairs
from spinjax._src.linalg.bases import Matrices
from spinjax._src.linalg.vectors import epsilon, stacked
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.loops import loop, repeat
from spinjax._src.tracing.meshes import placed
from spinjax._src.tracing.trees import count

_MOST_STEPS = 60
# Each Newton step from a root doubles the order to which automatic derivatives are exact.
DIFFERENTIATED_STEPS = 2
# A pair counts as centred within this share of its product, and this many rounding errors.
_CENTRED, _ROUNDING_ERRORS = 1e-4, 100.0
# The longest step is one of 2⁶ lengths, from a little over 1 down to e⁻⁸, and finest near 1.
_HALVINGS, _LEAST_INVERSE_STEP, _LOG_RANGE = 6, 0.99, 8.0


class Barrier(abc.ABC):
    """Of degree 3."""

    @abc.abstractmethod
    def centre(self) -> Pairs: ...

    @abc.abstractmethod
    def margin(self, s: Array) -> Array:
        """Positive inside the cone, and elsewhere negative or NaN."""

    @abc.abstractmethod
    def from_dual(self, z: Array) -> Array:
        """A linear map of the dual cone onto the cone."""

    @abc.abstractmethod
    def squares(self, s: Array) -> tuple[Array, Array]:
        """Rows r with Hessian = Σ rr', and the product of each with s, free of cancellation."""

    @abc.abstractmethod
    def conjugate(self, z: Array) -> Array:
        """The point at which the barrier's gradient is -z."""


def dot(left: Array, right: Array) -> Array:
    return _total([left[i] * right[i] for i in range(len(left))])


def _total(terms: Sequence[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _times(rows: Array, vector: Array) -> Array:
    return _total([rows[:, i] * vector[i][None] for i in range(len(vector))])


def _combined(rows: Array, weights: Array) -> Array:
    return _times(rows.swapaxes(0, 1), weights)


def _triangle(rows: Array) -> tuple[Array, Array]:
    """The upper triangular R with R'R = Σ rr', by Gram and Schmidt, and its inverse."""
    first, second, third = rows.swapaxes(0, 1)
    a = dot(first, first)
    b, c = once((dot(first, second) / a, dot(first, third) / a))
    second, third = second - b[None] * first, third - c[None] * first
    d = dot(second, second)
    e = once(dot(second, third) / d)
    third -= e[None] * second
    sizes, one, zero = jnp.sqrt(stacked([a, d, dot(third, third)])), jnp.ones_like(a), 0 * a
    upper = stacked([[one, b, c], [zero, one, e], [zero, zero, one]])
    inverse = stacked([[one, -b, b * e - c], [zero, one, -e], [zero, zero, one]])
    return once((upper * sizes[:, None], inverse / sizes[None]))


def proximal(cone: Barrier, v: Array, excess: Array, weight: Array) -> tuple[Array, Array]:
    """The proximal point of weight·barrier and its Jacobian, given v's excess over the cone."""

    def newton(cone: Barrier, v: Array, s: Array) -> tuple[Array, Array]:
        rows, products = cone.squares(s)
        identity = jnp.broadcast_to(jnp.eye(3, dtype=v.dtype)[..., None], (3, *v.shape))
        _, inverse = _triangle(jnp.concatenate([jnp.sqrt(weight)[None, None] * rows, identity]))
        return s - v - weight[None] * _combined(rows, products), inverse

    fixed, goal = lax.stop_gradient((cone, v))

    def descend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, s, _ = state
        residual, inverse = newton(fixed, goal, s)
        scaled = _combined(inverse, residual)
        decrement = jnp.sqrt(dot(scaled, scaled) / weight)
        moved = s - _times(inverse, scaled) / (1 + decrement)[None]
        inside = fixed.margin(moved) > 0
        visible = sum(jnp.abs(moved - s)) > 8 * epsilon(s) * sum(jnp.abs(s) + jnp.abs(goal))
        going = inside & (visible | (decrement > 0.5))
        return steps + 1, jnp.where(inside[None], moved, s), jnp.any(going)

    depth = weight / (jnp.sqrt(dot(excess, excess)) + jnp.sqrt(weight))
    depth += 8 * epsilon(v) * sum(jnp.abs(goal))
    start = count(), goal - excess + depth[None] * fixed.centre().primal.T, jnp.array(True)
    _, s, _ = loop(lambda state: state[2] & (state[0] < _MOST_STEPS), descend, placed(start))
    for _ in range(DIFFERENTIATED_STEPS):
        residual, inverse = newton(cone, v, s)
        s -= _times(inverse, _combined(inverse, residual - lax.stop_gradient(residual)))
    return s, stacked([_times(inverse, row) for row in inverse])


class _DahlAndersen(NamedTuple):
    cone: Barrier
    s: Array
    z: Array
    upper: Array
    inverse: Array  # of `upper`

    @property
    def basis(self) -> Matrices:
        return Matrices(jnp.moveaxis(self.upper, -1, 0))

    @property
    def root(self) -> Array:
        return jnp.ones_like(self.s.T)

    @property
    def point(self) -> Array:
        return _times(self.upper, self.s).T

    def _unscaled(self, direction: Pairs) -> tuple[Array, Array]:
        return once(
            (_times(self.inverse, direction.primal.T), _combined(self.upper, direction.dual.T))
        )

    def unscaled(self, direction: Pairs) -> Pairs:
        return Pairs(*(own.T for own in self._unscaled(direction)))

    def corrector(self, target: Array, affine: Pairs) -> Array:
        """Mehrotra's second-order term, for any barrier f, is -½ f'''[ds, f''⁻¹dz]."""
        ds, dz = self._unscaled(affine)
        (rows, products), (turn, _) = once(jax.jvp(self.cone.squares, (self.s,), (ds,)))
        _, inverse = _triangle(rows)
        u = once(_times(inverse, _combined(inverse, dz)))
        weights = once((target * products + _times(turn, u) / 2, _times(rows, u) / 2))
        force = once(_combined(rows, weights[0]) + _combined(turn, weights[1]))
        return _combined(self.inverse, force).T

    def inverse_step_length(self, direction: Pairs, d_tau: Array) -> Array:
        ds, dz = self._unscaled(direction)
        to_cone = self.cone.from_dual
        start, change = once((stacked([self.s, to_cone(self.z)]), stacked([ds, to_cone(dz)])))

        def at(place: Array) -> Array:
            return _LEAST_INVERSE_STEP * jnp.exp(_LOG_RANGE * place**3)

        def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            safe, width = state
            ends = (at(safe - width) + d_tau) * start + change
            inside = jnp.all(jax.vmap(self.cone.margin)(ends) > 0) & (at(safe - width) > -d_tau)
            return jnp.where(inside, safe - width, safe), width / 2

        one = jnp.ones_like(d_tau)
        safe, _ = repeat(_HALVINGS, halve, (one, one / 2))
        return jnp.where(safe < 1, at(safe), jnp.inf)[None]


def scaled_pair(cone: Barrier, s: Array, z: Array) -> _DahlAndersen:
    """Dahl and Andersen's scaling: μ times the Hessian, after two updates of BFGS's kind.

    The first makes it take s to z. The second does the same for their mirror images in the centre.
    """
    (rows, products), mean, mirror = once((cone.squares(s), dot(s, z) / 3, cone.conjugate(z)))
    image = once(_combined(rows, products))
    rows = once(jnp.sqrt(mean)[None, None] * (rows - products[:, None] * image[None] / 3))
    ds, dz = once((s - mean[None] * mirror, z - mean[None] * image))
    overlap, along = once((dot(ds, dz), _times(rows, ds)))
    noise = _ROUNDING_ERRORS * epsilon(s) * dot(jnp.abs(s), jnp.abs(z))
    apart = overlap > _CENTRED * mean + noise
    removed = once(_combined(rows, along) / dot(along, along)[None])
    rows -= jnp.where(apart[None, None], along[:, None] * removed[None], 0)
    added = z * lax.rsqrt(3 * mean)[None], jnp.where(apart[None], dz * lax.rsqrt(overlap)[None], 0)
    return _DahlAndersen(cone, s, z, *_triangle(once(jnp.concatenate([stacked(added), rows]))))
