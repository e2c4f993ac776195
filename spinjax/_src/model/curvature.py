"""What the metric needs to know of the Hessian, and whether it is convex."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.krylov import extreme_eigenvalues
from spinjax._src.linalg.operators import (
    Dense,
    Diagonal,
    Function,
    Operator,
    diagonal_of,
)
from spinjax._src.linalg.sparse_saddle import Sparsely
from spinjax._src.linalg.vectors import (
    all_finite,
    by_precision,
    epsilon,
    largest,
    matmul,
    positive_or,
    probes,
)
from spinjax._src.tracing.loops import branch, loop
from spinjax._src.tracing.trees import count

# With a diagonal scaled to 1, an eigenvalue below -_INDEFINITE·‖P‖ is more than rounding explains.
_INDEFINITE = 1e-4
# Lanczos approaches the largest eigenvalue from below.
_LANCZOS_MARGIN = 1.05
# In rounding errors of the diagonal: for a definite matrix, and for one that may be singular.
_SLIGHT_JITTER, _JITTER = 2.0, 64.0
# A row below this many rounding errors of the largest is noise.
_NOISE = 16


class Curvature(NamedTuple):
    """`bound` + diag(`shift`) is semidefinite and ⪰ the Hessian."""

    bound: Operator
    shift: Array
    diagonal: Array
    convex: Array
    flexibility: Array  # about √diag(Hessian⁻¹); infinite if that is singular or unknown
    whitening: Array | None = None  # the inverse of its Cholesky factor, where that is finite


class _Attempt(NamedTuple):
    tries: Array
    share: Array
    shift: Array
    result: Array
    failed: Array


def _radii(magnitudes: Operator, diagonal: Array, rows: Array) -> Array:
    """Gershgorin's, with the centres, after scaling the diagonal to 1; in the diagonal's units.

    A row that is only the rounding of the others has no unit of its own, and gets the largest. A
    small unit shrinks a row's diagonal entry twice, and rounding does not.
    """
    peak, size = largest(rows), jnp.abs(diagonal)
    is_noise = (rows <= _NOISE * epsilon(rows) * peak) & (rows != size)
    is_noise &= (size == 0) | (size > epsilon(rows) ** 0.5 * rows)
    root = jnp.sqrt(jnp.where(is_noise, peak, positive_or(size, rows)))
    return jnp.where(is_noise, peak, root * magnitudes.apply(positive_or(1 / root, 0)))


def _least_shift(
    factor: Callable[[Array, Array], Array],
    blank: Array,
    hessian: Operator,
    like: Array,
    skips_zero: bool = True,
) -> tuple[Array, Array, Array, Array]:
    """Raises a shift, in decades of the `_radii`, until `factor(diagonal, jitter)` is finite.

    Returns the shift, whether the matrix is convex, the variables in which it is definite as it is,
    and that result. If it `skips_zero`, an LP's Hessian is not factored, and the result is `blank`.
    """
    rows, zeros = hessian.magnitudes().apply(jnp.ones_like(like)), jnp.zeros_like(like)

    def attempt(state: _Attempt) -> _Attempt:
        least, tries = by_precision(rows, 1e-10, 1e-6), state.tries
        share = jnp.where(tries < 2, 0, jnp.maximum(10 * state.share, least))
        shift = branch(
            tries < 2,
            lambda: zeros,
            lambda: share * _radii(hessian.magnitudes(), hessian.diagonal(rows.dtype), rows),
        )
        jitter = jnp.where(tries == 0, _SLIGHT_JITTER, jnp.full_like(share, _JITTER))
        # An all-zero row is semidefinite, but would stop the factorisation.
        result = factor(jnp.where(rows == 0, 1, shift), jitter)
        failed = ~all_finite(diagonal_of(result) if result.ndim == 2 else result)
        return _Attempt(tries + 1, share, shift, result, failed)

    peak = largest(rows)
    is_due = (peak < jnp.inf) & (peak > 0) if skips_zero else peak < jnp.inf
    start = _Attempt(count(), zeros[0], zeros, blank, is_due)
    end = loop(lambda state: state.failed & (state.share < 2), attempt, start)
    return end.shift, end.share < 2 * _INDEFINITE, (end.tries == 1) & (rows > 0), end.result


def dense_curvature(hessian: Array, whiten: bool) -> Curvature:
    """Bounds the Hessian by itself plus the smallest shift that is semidefinite."""
    ones = jnp.ones_like(hessian[0])

    def factor(diagonal: Array, jitter: Array) -> Array:
        matrix = cholesky.add_diagonal(hessian, diagonal)
        if whiten:
            return cholesky.whitening(matrix, jitter)
        return cholesky.factor(matrix, jitter).backward(jnp.sign(probes(1, ones)[0]))

    shift, convex, definite, result = _least_shift(
        factor, hessian if whiten else ones, Dense(hessian), ones, not whiten
    )
    flexibility = jnp.sqrt(matmul(ones, result**2)) if whiten else jnp.abs(result)
    flexibility, diagonal = jnp.where(definite, flexibility, jnp.inf), diagonal_of(hessian)
    return Curvature(
        Dense(hessian),
        shift,
        jnp.maximum(diagonal, 0),
        convex,
        flexibility,
        result if whiten else None,
    )


def sparse_curvature(saddle: Sparsely, like: Array) -> Curvature:
    """The same for a sparse Hessian, by factors of its KKT matrix in which no row has weight."""
    hessian, none = saddle.hessian, jnp.zeros_like(like, shape=saddle.C.shape[0])
    diagonal, probe = jnp.maximum(hessian.diagonal(like.dtype), 0), probes(1, like)[0]

    def factor(shift: Array, jitter: Array) -> Array:
        found = saddle.factor(shift, none, jitter)
        response, _ = saddle.solve(found, probe * jnp.sqrt(diagonal), none)
        return jnp.where(found.failed, jnp.nan, response)

    shift, convex, definite, response = _least_shift(factor, like, hessian, like)
    flexibility = jnp.sqrt(jnp.abs(response * probe) / jnp.sqrt(diagonal))
    return Curvature(hessian, shift, diagonal, convex, jnp.where(definite, flexibility, jnp.inf))


def bounded_curvature(bound: Array, diagonal: Array, convex: Array) -> Curvature:
    """For a Hessian of which only the diagonal, and a diagonal bound, are known."""
    unknown = jnp.full_like(bound, jnp.inf)
    return Curvature(Diagonal(bound), jnp.zeros_like(bound), diagonal, convex, unknown)


def diagonal_curvature(hessian: Operator, like: Array) -> Curvature:
    """Bounds the Hessian by a multiple of its diagonal, using products only."""
    diagonal = jnp.nan_to_num(hessian.diagonal(like.dtype), posinf=0)
    if isinstance(hessian, Diagonal):
        convex = largest(jnp.minimum(diagonal, 0)) == 0
        return bounded_curvature(jnp.maximum(diagonal, 0), jnp.maximum(diagonal, 0), convex)
    peak = positive_or(largest(diagonal), 1)
    least, most = extreme_eigenvalues(lambda x: hessian.apply(x) / peak, like)
    scale = positive_or(jnp.abs(diagonal) ** -0.5, 0)
    scaled, top = extreme_eigenvalues(lambda x: scale * hessian.apply(scale * x), like)
    convex = jnp.minimum(least, jnp.min(diagonal) / peak) >= -_INDEFINITE * jnp.abs(most)
    if not isinstance(hessian, Function):  # whose small rows may be rounding
        has_noise = _NOISE * epsilon(like) * peak * largest(scale) ** 2 > 1
        convex &= (scaled >= -_INDEFINITE * jnp.abs(top)) | has_noise
    diagonal = jnp.maximum(diagonal, 0)
    top = jnp.where(top > 1 + epsilon(like) ** 0.5, _LANCZOS_MARGIN * top, top)
    return bounded_curvature(jnp.nan_to_num(top * diagonal, posinf=0), diagonal, convex)
