"""Matrix-free methods for symmetric matrices: CG, MINRES and Lanczos."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import dot, epsilon, largest, norm, positive_or, probes
from spinjax._src.tracing.loops import loop, repeat
from spinjax._src.tracing.trees import count

Map = Callable[[Array], Array]

# Enough for the largest eigenvalue to within a few percent.
_LANCZOS_STEPS = 24
# The least number of steps that MINRES gets to tell a small eigenvalue from a zero one, and the
# rounding errors below which it is zero.
_GRACE, _SINGULAR = 50, 6.0


class _CG(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array
    steps: Array


def conjugate_gradient(
    matrix: Map,
    right_side: Array,
    precondition: Map,
    reduction: Array | float,
    limit: int,
    lock_step: bool = False,
) -> tuple[Array, Array]:
    """Solves a positive definite system. Returns the solution and the number of steps.

    Stops when the preconditioned residual norm has fallen by the factor `reduction`.
    """
    direction = precondition(right_side)
    size = dot(right_side, direction)
    goal = reduction**2 * size

    def step(state: _CG) -> _CG:
        image = matrix(state.direction)
        length = positive_or(state.size / dot(state.direction, image), 0)
        residual = state.residual - length * image
        scaled = precondition(residual)
        size = jnp.where(length > 0, dot(residual, scaled), 0)
        direction = scaled + size / state.size * state.direction
        return _CG(state.x + length * state.direction, residual, direction, size, state.steps + 1)

    start = _CG(jnp.zeros_like(right_side), right_side, direction, size, count())
    end = loop(
        lambda state: (state.size > goal) & (state.steps < limit),
        step,
        start,
        stride=4 if lock_step else 1,
    )
    return end.x, end.steps


class _Lanczos(NamedTuple):
    vector: Array
    previous: Array
    coupling: Array


def _lanczos_step(matrix: Map, basis: _Lanczos) -> tuple[_Lanczos, Array]:
    """Returns the next basis vector and the diagonal entry of the tridiagonal matrix."""
    image = matrix(basis.vector) - basis.coupling * basis.previous
    diagonal = dot(basis.vector, image)
    image -= diagonal * basis.vector
    coupling = norm(image)
    return _Lanczos(image / positive_or(coupling, 1), basis.vector, coupling), diagonal


def _lanczos_start(vector: Array) -> _Lanczos:
    length = norm(vector)
    return _Lanczos(vector / positive_or(length, 1), jnp.zeros_like(vector), jnp.zeros_like(length))


def extreme_eigenvalues(matrix: Map, like: Array) -> tuple[Array, Array]:
    """Estimates of the smallest and the largest eigenvalue, both from inside the spectrum."""

    def step(index: Array, state: tuple[_Lanczos, Array]) -> tuple[_Lanczos, Array]:
        following, diagonal = _lanczos_step(matrix, state[0])
        entries = state[1].at[index, index].set(diagonal)
        return following, entries.at[index + 1, index].set(following.coupling)

    steps = min(_LANCZOS_STEPS, len(like))
    start = _lanczos_start(probes(1, like)[0]), jnp.zeros((steps + 1, steps), like.dtype)
    _, tridiagonal = repeat(steps, step, start)
    spectrum = jnp.linalg.eigvalsh(tridiagonal[:steps], symmetrize_input=False)
    return spectrum[0], spectrum[-1]


class _Rotation(NamedTuple):
    cosine: Array
    sine: Array
    direction: Array


class _Minres(NamedTuple):
    x: Array
    basis: _Lanczos
    last: _Rotation
    before_last: _Rotation
    residual: Array
    fallback: Array  # x when the matrix first looked singular
    deadline: Array
    steps: Array


def minres(
    matrix: Map, right_side: Array, reduction: Array | float, limit: int, lock_step: bool = False
) -> Array:
    """The least-squares solution of a symmetric system, whose matrix has a norm near 1.

    A residual that the matrix all but annihilates belongs to a small eigenvalue or to a zero one.
    The iterate is then put by, and is the answer unless the method goes on to a solution that
    rounding cannot explain.
    """
    scale = positive_or(largest(right_side), 1)
    right_side, rounding = right_side / scale, epsilon(right_side)
    size = norm(right_side)

    def step(state: _Minres) -> _Minres:
        last, before = state.last, state.before_last
        basis, diagonal = _lanczos_step(matrix, state.basis)
        # Rotate the new column of the tridiagonal matrix into triangular form.
        far, near = before.sine * state.basis.coupling, before.cosine * state.basis.coupling
        near, diagonal = (
            last.cosine * near + last.sine * diagonal,
            last.cosine * diagonal - last.sine * near,
        )
        # This is ‖M r‖ / ‖r‖: when it vanishes, what is left of the residual cannot be removed.
        gain = jnp.hypot(diagonal, last.cosine * basis.coupling)
        first = ~(gain > rounding**0.5) & (state.deadline == limit)
        pivot = jnp.hypot(diagonal, basis.coupling)
        direction = (state.basis.vector - near * last.direction - far * before.direction) / pivot
        turn = _Rotation(diagonal / pivot, basis.coupling / pivot, direction)
        return _Minres(
            state.x + turn.cosine * state.residual * direction,
            basis,
            turn,
            last,
            -turn.sine * state.residual,
            jnp.where(first, state.x, state.fallback),
            jnp.where(first, jnp.minimum(4 * state.steps + _GRACE, limit - 1), state.deadline),
            state.steps + 1,
        )

    def proceed(state: _Minres) -> Array:
        return (jnp.abs(state.residual) > reduction * size) & (state.steps < state.deadline)

    zero = jnp.zeros_like(right_side)
    still = _Rotation(jnp.ones_like(size), jnp.zeros_like(size), zero)
    start = _Minres(
        zero, _lanczos_start(right_side), still, still, size, zero, count(limit), count()
    )
    end = loop(proceed, step, start, stride=8 if lock_step else 1)
    # MINRES loses digits on small eigenvalues, so the residual is computed afresh.
    left, before = (norm(right_side - matrix(x)) for x in (end.x, end.fallback))
    real = left + _SINGULAR * rounding * norm(end.x) < before / 2
    return scale * jnp.where((end.deadline == limit) | real, end.x, end.fallback)
