"""Puts checked terms in canonical form. Unlike their check, this is traced with the solve."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.inputs.terms import NO_BOUND, Terms
from spinjax._src.linalg.operators import Dense, Function, Identity, Operator, Stack
from spinjax._src.linalg.vectors import all_finite
from spinjax._src.model.canonical import Block, Problem
from spinjax._src.model.functions import Entry
from spinjax._src.model.objective import Objective, Quadratic
from spinjax._src.prox.piecewise import Hinges, Interval, Piecewise
from spinjax._src.tracing.meshes import placed


def _bound(value: Array | None, absent: float, length: int, dtype: np.dtype) -> Array:
    bound = placed(jnp.full(length, absent if value is None else value, dtype))
    return jnp.where(jnp.abs(bound) >= NO_BOUND, jnp.where(bound > 0, jnp.inf, -jnp.inf), bound)


def stacked(
    A: Operator | None, G: Operator | None, zero_rows: int, n: int, dtype: np.dtype
) -> Operator:
    blocks = [block for block in (A, G) if block is not None]
    if zero_rows or not blocks:
        blocks.append(Dense(jnp.zeros((zero_rows, n), dtype)))
    return functools.reduce(Stack, blocks)


def _entries(terms: Terms) -> tuple[Entry, ...]:
    return () if terms.constraints is None else terms.constraints.entries


def _rows(terms: Terms, n: int, dtype: np.dtype) -> Block:
    equalities, inequalities = terms.rows()
    b = placed(jnp.full(equalities, 0 if terms.b is None else terms.b, dtype))
    sides = [(terms.h_lower, terms.h, inequalities - terms.nonlinear_rows)]
    sides += [(entry.lower, entry.upper, entry.size) for entry in _entries(terms)]
    interval = Interval(
        jnp.concatenate([b, *(_bound(lower, -np.inf, m, dtype) for lower, _, m in sides)]),
        jnp.concatenate([b, *(_bound(upper, np.inf, m, dtype) for _, upper, m in sides)]),
    )
    C = stacked(terms.A, terms.G, terms.nonlinear_rows, n, dtype)
    one_sided = terms.h_lower is None and terms.constraints is None
    if terms.elastic is None:
        return Block(C, Piecewise(interval, one_sided=one_sided))
    weights = jnp.concatenate([_bound(own, np.inf, len(own), dtype) for own in terms.elastic])
    return Block(C, Piecewise(interval, one_sided=one_sided).relaxed(weights))


def _box(terms: Terms, n: int, dtype: np.dtype) -> Block:
    bounds = Interval(_bound(terms.lb, -np.inf, n, dtype), _bound(terms.ub, np.inf, n, dtype))
    zero = jnp.zeros(n, dtype)
    hinges = None if terms.l1 is None else Hinges(terms.l1, Interval(zero, zero))
    return Block(Identity(n), Piecewise(bounds, hinges, one_sided=terms.lb is None))


def canonical(objective: Objective, terms: Terms, n: int, dtype: np.dtype) -> Problem:
    box = [_box(terms, n, dtype)] if terms.has_box else []
    blocks = _rows(terms, n, dtype), *box, *terms.coupled(n)
    return Problem(objective, blocks, functions=terms.constraints)


def has_meaning(objective: Objective, terms: Terms, x0: Array) -> Array:
    """False if a vector holds NaN, an infinity that is not a bound, or a negative weight."""
    finite, matrices = [x0, terms.b], [own.operator for own in terms.cones]
    if isinstance(objective, Quadratic):
        finite.append(objective.q)
        matrices.append(getattr(objective.P, "inner", None))
    finite += [] if terms.l1 is None else [jnp.sqrt(terms.l1)]
    bounds = [terms.h, terms.h_lower, terms.lb, terms.ub, *map(jnp.sqrt, terms.elastic or ())]
    bounds += [end for entry in _entries(terms) for end in (entry.lower, entry.upper)]
    finite += [jnp.clip(bound, -1, 1) for bound in bounds if bound is not None]
    for matrix in matrices:
        if isinstance(matrix, Function):  # an affine function has a transpose too
            finite.append(jnp.where(matrix.apply(jnp.zeros_like(x0)) == 0, x0[0], jnp.nan))
    return all_finite(*(vector for vector in finite if vector is not None))
