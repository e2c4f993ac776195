"""The factored KKT system of Newton's oracles and of the derivatives.

    (H + diag(ridge))·dx + K'dz = top
           a·(K dx) - b·dz      = bottom

Each row of K has a, b ≥ 0 with a + b = 1: an active row has b = 0, and a free one a = 0. A cone's
rows have this form in the basis of its Jacobian. The matrix is singular at a degenerate solution.
So what is factored has a primal regularisation ρ on H's diagonal and a dual one δ, which gives the
rows the finite weights W = a/(b + δ·a). Each caller chooses its own, and refinement removes
both. All but `factor` is in natural units. The active set and the matrix-free solves do without it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky, refinement
from spinjax._src.linalg.gram import Nonzeros
from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.saddle import ByColumns, Factor, Saddle
from spinjax._src.linalg.vectors import largest, matmul, positive_or
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.tracing.kernels import library_free
from spinjax._src.tracing.loops import loop, repeat
from spinjax._src.tracing.meshes import vary
from spinjax._src.tracing.trees import count, ones_like

# A factorisation that fails is tried again with this many times the regularisation, so often.
RETRY_FACTOR, MOST_RETRIES = 8.0, 8
# Up to these sizes a CPU is faster in one kernel than with LAPACK: variables, entries of K, and
# entries of a semidefinite cone.
_KERNEL_VARIABLES, _KERNEL_ENTRIES, _KERNEL_MATRIX_ENTRIES = 48, 8_000, 64


def suits_one_kernel(variables: int, rows: int, cones: Sequence[Any]) -> bool:
    has_small_matrices = all(
        term.axes == 1 or term.size <= _KERNEL_MATRIX_ENTRIES for term in cones
    )
    is_small = variables <= _KERNEL_VARIABLES and rows * variables <= _KERNEL_ENTRIES
    return is_small and has_small_matrices


def for_many_factors(saddle: Saddle, form: SlackForm) -> Saddle:
    """In one kernel, with the pattern of the rows. A cone's basis mixes all of its own."""
    if not library_free.value or not isinstance(saddle, ByColumns) or not form.cones:
        return saddle
    dtype = saddle.hessian.dtype
    patterns = [form.C.matrix(dtype) != 0]
    for F, term in zip(form.operators[-len(form.cones) :], form.cones, strict=True):
        entries = jnp.abs(F.matrix(dtype)).reshape(-1, term.size, F.shape[1])
        is_used = matmul(jnp.ones(term.size, dtype), entries) != 0
        patterns.append(jnp.broadcast_to(is_used[:, None], entries.shape).reshape(F.shape))
    return saddle._replace(nonzeros=Nonzeros.of(jnp.concatenate(patterns).astype(dtype)))


class Factored(NamedTuple):
    """H + diag(ridge) + K'WK. The box's rows are eliminated, and only add to that diagonal."""

    form: SlackForm
    saddle: Saddle
    factor: Factor
    box_weights: Array

    def solve(self, top: Array, load: Array) -> tuple[Array, Array]:
        """With dz = W K dx - load. `load` must be zero where W is."""
        form, m = self.form, self.form.C.shape[0]
        if not self.box_weights.size:
            return self.saddle.solve(self.factor, top, load)
        dx, dz = self.saddle.solve(self.factor, top + form.box_rows(load), form.without_box(load))
        return dx, jnp.concatenate([dz[:m], self.box_weights * dx - form.box_rows(load), dz[m:]])


def factor(
    form: SlackForm,
    saddle: Saddle,
    ridge: Array,
    weights: Array,
    jitter: Array | float = cholesky.JITTER,
) -> Factored:
    """For a `rotated` form. Each pivot grows by `jitter` rounding errors of its diagonal entry."""
    saddle, box = _extended(form, saddle), form.box_rows(weights)
    found = saddle.factor(ridge + box if box.size else ridge, form.without_box(weights), jitter)
    return Factored(form, saddle, found, box)


def _extended(form: SlackForm, saddle: Saddle) -> Saddle:
    return saddle.extended(form.operators[-len(form.coupled) :]) if form.coupled else saddle


def factor_with_retries(form: SlackForm, saddle: Saddle, ridge: Array, weights: Array) -> Factored:
    """The same for a Hessian that rounding may have left indefinite."""

    @jax.jit
    def attempt(retries: Array) -> Factor:
        raised = ridge * RETRY_FACTOR ** retries.astype(ridge.dtype)
        return vary(factor(form, saddle, raised, weights).factor)

    def proceed(state: tuple[Array, Factor]) -> Array:
        return state[1].failed & (state[0] <= MOST_RETRIES)

    shapes = attempt.eval_shape(count())
    start = count(), ones_like(shapes)
    _, found = loop(proceed, lambda state: (state[0] + 1, attempt(state[0])), start)
    return Factored(form, _extended(form, saddle), found, form.box_rows(weights))


class Rows(NamedTuple):
    """a, b and δ."""

    active: Array
    free: Array
    regularisation: Array | float

    @property
    def weights(self) -> Array:
        return self.active / self._pivots

    @property
    def _pivots(self) -> Array:
        return self.free + self.regularisation * self.active


class System(NamedTuple):
    """Its vectors hold the part for x, then that for z."""

    hessian: Operator
    ridge: Array | float
    rows: Rows
    factored: Factored

    def apply(self, unknowns: Array) -> Array:
        form, (dx, dz) = self.factored.form, jnp.split(unknowns, [self.hessian.shape[0]])
        top = self.hessian.apply(dx) + self.ridge * dx + form.adjoint(dz)
        return jnp.concatenate([top, self.rows.active * form.apply(dx) - self.rows.free * dz])

    def precondition(self, side: Array) -> Array:
        """Solves the regularised system."""
        top, bottom = jnp.split(side, [self.hessian.shape[0]])
        return jnp.concatenate(self.factored.solve(top, bottom / self.rows._pivots))

    def refined(self, side: Array, start: Array, steps: Array | int, is_free: Array) -> Array:
        """After so many steps of iterative refinement. Unknowns that are not free stay zero."""

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            correction = self.precondition(side - self.apply(state[1]))
            return state[0] + 1, jnp.where(is_free, state[1] + correction, 0)

        if isinstance(steps, int):
            return repeat(steps, lambda _, state: step(state), (count(), start), unrolled=True)[1]
        return loop(lambda state: state[0] < steps, step, (count(), start))[1]

    def by_krylov(self, side: Array, start: Array, z_unit: Array) -> Array:
        """To working precision, where refinement is slow; or `start` if the system is singular.

        Nearly parallel rows ask for large multipliers, which look singular unless `z_unit` is
        large.
        """
        ones, (active, free, _) = jnp.ones(self.hessian.shape[0], side.dtype), self.rows
        unknowns = jnp.concatenate([ones, z_unit * jnp.ones_like(free)])
        equations = jnp.concatenate([z_unit * ones, active + z_unit * free])
        size = positive_or(largest(side / equations), 1)
        found, is_usable = refinement.minimal_residual(
            lambda u: self.apply(u * unknowns) / equations,
            lambda r: self.precondition(r * equations) / unknowns,
            side / equations / size,
            start / unknowns / size,
        )
        return jnp.where(is_usable, found * unknowns * size, start)

    def least_squares(self, side: Array) -> Array:
        """The solution to working precision; or if there is none, a least-squares one."""
        return refinement.solve(self.apply, self.precondition, side)
