"""Dense, sparse and matrix-free linear maps behind one interface."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from spinjax._src.linalg.vectors import matmul, positive_or, probes
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.trees import pytree, static

# Eight probes estimate a squared row norm to about 50%, which is enough for scaling.
_PROBES = 8
# Below this many entries, the layout of a matrix does not matter to a CPU.
_LARGE = 10_000


class Operator(abc.ABC):
    """A matrix M that is known through its products."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def apply(self, x: Array) -> Array:
        """M x."""

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Array:
        """M' y."""

    def squared(self) -> "Operator":
        """The matrix of squared entries, for non-negative vectors only. May be an estimate."""
        return _Probed(self, 2)

    def magnitudes(self) -> "Operator":
        """The same for the absolute values of the entries."""
        return _Probed(self, 1)

    def scaled(self, rows: Array, columns: Array) -> "Operator":
        """diag(rows)·M·diag(columns)."""
        return Scaled(self, rows, columns)

    def occupancy(self, dtype: DTypeLike) -> tuple[Array, Array]:
        """The numbers of nonzero entries in each row and each column, or an even spread."""
        m, n = self.shape
        return jnp.ones(m, dtype), jnp.full(n, m / n, dtype)

    def diagonal(self, dtype: DTypeLike) -> Array:
        """The diagonal of a semidefinite M. Without entries, row norms stand in for it."""
        return _Probed(self, 1).apply(jnp.ones(self.shape[1], dtype))

    def matrix(self, dtype: DTypeLike) -> Array:
        """M as an array."""
        return jax.vmap(self.apply, out_axes=1)(jnp.eye(self.shape[1], dtype=dtype))

    def gram(self, weights: Array) -> Array:
        """M' diag(weights) M as an array."""
        entries = self.matrix(weights.dtype)
        return matmul(entries.T, weights[:, None] * entries)


def diagonal_of(matrix: Array) -> Array:
    """A strided slice, which XLA fuses where it would not fuse `jnp.diagonal`."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def _sums(matrix: Operator, dtype: DTypeLike) -> tuple[Array, Array]:
    m, n = matrix.shape
    return matrix.apply(jnp.ones(n, dtype)), matrix.adjoint(jnp.ones(m, dtype))


@pytree
class Dense(Operator):
    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def apply(self, x: Array) -> Array:
        return matmul(self.entries, x)

    def adjoint(self, y: Array) -> Array:
        return matmul(y, self.entries)

    def squared(self) -> Operator:
        return Dense(self.entries**2)

    def magnitudes(self) -> Operator:
        return Dense(jnp.abs(self.entries))

    def scaled(self, rows: Array, columns: Array) -> Operator:
        return Dense(once(self.entries * columns[None] * rows[:, None]))

    def occupancy(self, dtype: DTypeLike) -> tuple[Array, Array]:
        return _sums(Dense((self.entries != 0).astype(dtype)), dtype)

    def diagonal(self, dtype: DTypeLike) -> Array:
        return diagonal_of(self.entries)

    def matrix(self, dtype: DTypeLike) -> Array:
        return self.entries


@pytree
class _DenseBothWays(Dense):
    transposed: Array

    def scaled(self, rows: Array, columns: Array) -> Operator:
        return for_gram(super().scaled(rows, columns).matrix(rows.dtype))

    def gram(self, weights: Array) -> Array:
        return matmul(self.transposed, weights[:, None] * self.entries)


def for_gram(entries: Array) -> Dense:
    """A matrix for many calls of `gram`, which a stored transpose makes a quarter faster."""
    return _DenseBothWays(entries, entries.T) if entries.size >= _LARGE else Dense(entries)


@pytree
class Sparse(Operator):
    """Coordinate form. Indices are in range, and entries at the same place add up."""

    values: Any
    rows: Any  # in NumPy while the pattern is concrete
    columns: Any
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def _product(self, x: Array, source: Array, target: Array, length: int) -> Array:
        terms = self.values * x.at[source].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        return (
            jnp.zeros(length, terms.dtype)
            .at[target]
            .add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
        )

    def apply(self, x: Array) -> Array:
        return self._product(x, self.columns, self.rows, self.size[0])

    def adjoint(self, y: Array) -> Array:
        return self._product(y, self.rows, self.columns, self.size[1])

    def squared(self) -> Operator:
        return replace(self, values=self.values**2)

    def magnitudes(self) -> Operator:
        return replace(self, values=jnp.abs(self.values))

    def scaled(self, rows: Array, columns: Array) -> Operator:
        return replace(self, values=once(self.values * columns[self.columns] * rows[self.rows]))

    def occupancy(self, dtype: DTypeLike) -> tuple[Array, Array]:
        return _sums(replace(self, values=(self.values != 0).astype(dtype)), dtype)

    def diagonal(self, dtype: DTypeLike) -> Array:
        on_diagonal = jnp.where(self.rows == self.columns, self.values, 0)
        return jnp.zeros(self.size[0], dtype).at[self.rows].add(on_diagonal)

    def matrix(self, dtype: DTypeLike) -> Array:
        return jnp.zeros(self.size, dtype).at[self.rows, self.columns].add(self.values)


@pytree
class Diagonal(Operator):
    entries: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entries), len(self.entries)

    def apply(self, x: Array) -> Array:
        return self.entries * x

    def adjoint(self, y: Array) -> Array:
        return self.entries * y

    def squared(self) -> Operator:
        return Diagonal(self.entries**2)

    def magnitudes(self) -> Operator:
        return Diagonal(jnp.abs(self.entries))

    def scaled(self, rows: Array, columns: Array) -> Operator:
        return Diagonal(self.entries * columns * rows)

    def diagonal(self, dtype: DTypeLike) -> Array:
        return self.entries

    def matrix(self, dtype: DTypeLike) -> Array:
        return jnp.diag(self.entries)


@pytree
class Identity(Operator):
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def apply(self, x: Array) -> Array:
        return x

    def adjoint(self, y: Array) -> Array:
        return y

    def squared(self) -> Operator:
        return self

    def magnitudes(self) -> Operator:
        return self

    def scaled(self, rows: Array, columns: Array) -> Operator:
        return Diagonal(rows * columns)


@pytree
class Function(Operator):
    """A linear function, whose transpose JAX derives."""

    function: Callable[[Array], Array]
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def apply(self, x: Array) -> Array:
        return self.function(x)

    def adjoint(self, y: Array) -> Array:
        return jax.vjp(self.function, jnp.zeros_like(y, shape=self.size[1]))[1](y)[0]


@pytree
class _Probed(Operator):
    """Uses E[(M(v∘ξ))²] = M² v² for standard normal ξ. For the power 1, that gives 2-norms."""

    inner: Operator
    power: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    def _estimate(self, product: Callable[[Array], Array], weights: Array) -> Array:
        samples = probes(_PROBES, weights)
        # With unit mean square in every entry, the estimate is exact for a diagonal matrix.
        scale = weights ** (1 / self.power) / jnp.sqrt(jnp.mean(samples**2, axis=0))
        images = jax.vmap(lambda sample: product(scale * sample))(samples)
        peak = positive_or(jnp.max(jnp.abs(images), axis=0), 1)
        return (peak * jnp.sqrt(jnp.mean((images / peak[None]) ** 2, axis=0))) ** self.power

    def apply(self, x: Array) -> Array:
        return self._estimate(self.inner.apply, x)

    def adjoint(self, y: Array) -> Array:
        return self._estimate(self.inner.adjoint, y)


@pytree
class Stack(Operator):
    """One operator above another."""

    top: Operator
    bottom: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.top.shape[0] + self.bottom.shape[0], self.top.shape[1]

    def apply(self, x: Array) -> Array:
        return jnp.concatenate([self.top.apply(x), self.bottom.apply(x)])

    def adjoint(self, y: Array) -> Array:
        cut = self.top.shape[0]
        return self.top.adjoint(y[:cut]) + self.bottom.adjoint(y[cut:])

    def squared(self) -> Operator:
        return Stack(self.top.squared(), self.bottom.squared())

    def magnitudes(self) -> Operator:
        return Stack(self.top.magnitudes(), self.bottom.magnitudes())

    def scaled(self, rows: Array, columns: Array) -> Operator:
        cut = self.top.shape[0]
        return Stack(self.top.scaled(rows[:cut], columns), self.bottom.scaled(rows[cut:], columns))

    def occupancy(self, dtype: DTypeLike) -> tuple[Array, Array]:
        top, bottom = self.top.occupancy(dtype), self.bottom.occupancy(dtype)
        return jnp.concatenate([top[0], bottom[0]]), top[1] + bottom[1]

    def matrix(self, dtype: DTypeLike) -> Array:
        return jnp.concatenate([self.top.matrix(dtype), self.bottom.matrix(dtype)])


@pytree
class Scaled(Operator):
    """diag(rows)·M·diag(columns), without a copy of M."""

    inner: Operator
    rows: Array
    columns: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    def apply(self, x: Array) -> Array:
        return self.rows * self.inner.apply(self.columns * x)

    def adjoint(self, y: Array) -> Array:
        return self.columns * self.inner.adjoint(self.rows * y)

    def squared(self) -> Operator:
        return Scaled(self.inner.squared(), self.rows**2, self.columns**2)

    def scaled(self, rows: Array, columns: Array) -> Operator:
        return self.inner.scaled(rows * self.rows, columns * self.columns)

    def matrix(self, dtype: DTypeLike) -> Array:
        return self.inner.matrix(dtype) * self.columns[None] * self.rows[:, None]


@pytree
class SymmetricPart(Operator):
    """(M + M') / 2, without a copy of M."""

    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    def apply(self, x: Array) -> Array:
        return (self.inner.apply(x) + self.inner.adjoint(x)) / 2

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def magnitudes(self) -> Operator:
        return SymmetricPart(self.inner.magnitudes())

    def scaled(self, rows: Array, columns: Array) -> Operator:
        """`rows` must be a multiple of `columns`."""
        return SymmetricPart(self.inner.scaled(rows, columns))

    def diagonal(self, dtype: DTypeLike) -> Array:
        return self.inner.diagonal(dtype)

    def matrix(self, dtype: DTypeLike) -> Array:
        entries = self.inner.matrix(dtype)
        return (entries + entries.T) / 2
