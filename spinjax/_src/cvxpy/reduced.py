"""Solves a `Program` in its reduced form, and recovers the rest of its solution. JAX alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.api.qp import solve_qp
from spinjax._src.cvxpy.affine import AffineMatrix, Program
from spinjax._src.cvxpy.presolve import Pivots, Reduction
from spinjax._src.linalg.operators import Dense, Operator, SymmetricPart
from spinjax._src.linalg.vectors import matmul
from spinjax._src.solution import Solution, Status


class Recovered(NamedTuple):
    x: Array
    duals: Array  # of the equalities, then of the inequalities
    objective: Array
    solution: Solution


def _tightest(bounds: Pivots, h: Array, place: np.ndarray, n: int, side: int) -> tuple[Any, Any]:
    """Each variable's bound on one side, and for each row whether it gives that bound."""
    own = np.flatnonzero(side * bounds.values > 0)
    if not len(own):
        return None, np.zeros(len(bounds.rows), bool)
    own = own[np.argsort(place[bounds.columns[own]], kind="stable")]
    variables = place[bounds.columns[own]]
    layer = np.arange(len(own)) - np.searchsorted(variables, variables)
    table = np.full((layer.max() + 1, n), len(h))
    table[layer, variables] = own
    limits = jnp.append(h / np.abs(bounds.values).astype(h.dtype), jnp.inf)
    rows = table[0]
    if len(table) > 1:
        rows = jnp.take_along_axis(table, jnp.argmin(limits[table], axis=0)[None], axis=0)[0]
    return side * limits[rows], rows[place[bounds.columns]] == np.arange(len(h))


def solve(
    program: Program,
    reduction: Reduction,
    parameters: Sequence[Array],
    dtype: np.dtype,
    options: dict[str, Any],
) -> Recovered:
    kept, equalities, inequalities, bounds, absolutes, substituted, dense = reduction
    n, finite, data = len(kept), [], (parameters, dtype)
    place = np.zeros(program.q.size, int)
    place[kept] = np.arange(n)

    def checked(values: Array) -> Array:
        """A failed member's NaN must not meet a parameter that its batch shares."""
        finite.append(jnp.all(jnp.isfinite(values)))
        return jnp.where(jnp.isfinite(values), values, 0)

    def matrix(whole: AffineMatrix, rows: np.ndarray) -> Operator:
        part = whole.part(rows, kept)
        return Dense(part.dense(*data)) if dense or not len(rows) else part.sparse(*data)

    P, A, G = (
        matrix(program.P, kept),
        matrix(program.A, equalities),
        matrix(program.G, inequalities),
    )
    q, constant = checked(program.q.at(kept)(*data)), checked(program.constant(*data)[0])

    # The substituted variables are t = offset + Z x.
    rows, t, pivots = substituted
    if len(t):
        assert isinstance(P, Dense)
        part, hessian = program.A.part(rows, kept), program.P.part(t, t)
        Z = checked(part._replace(values=part.values.times(-1 / pivots[part.rows])).dense(*data))
        offset = checked(program.b.at(rows).times(1 / pivots)(*data))
        cost = checked(program.q.at(t)(*data))
        if np.array_equal(hessian.rows, hessian.columns):
            weights = checked(hessian.values.placed(hessian.rows, len(t))(*data))
            weighted, bend = weights[:, None] * Z, weights * offset
        else:
            weights = SymmetricPart(Dense(checked(hessian.dense(*data)))).matrix(dtype)
            weighted, bend = matmul(weights, Z), matmul(weights, offset)
        P, q = Dense(P.entries + matmul(Z.T, weighted)), q + matmul(bend + cost, Z)
        constant += jnp.sum(offset * (bend / 2 + cost))

    limits = program.h.at(bounds.rows)(*data)
    (lb, gives_lb), (ub, gives_ub) = (_tightest(bounds, limits, place, n, side) for side in (-1, 1))
    l1, boxed, slope = None, place[absolutes.x], absolutes.slope.astype(dtype)
    if len(boxed):
        price = checked(program.q.at(absolutes.t)(*data))
        l1 = jnp.zeros(n, dtype).at[boxed].set(price * np.abs(slope))

    b, h = program.b.at(equalities)(*data), program.h.at(inequalities)(*data)
    posed = jnp.where(jnp.all(jnp.stack(finite)), q, jnp.nan)
    solution = solve_qp(P, posed, A=A, b=b, G=G, h=h, lb=lb, ub=ub, l1=l1, **options)

    meaningful = solution.status < Status.NONCONVEX.value
    x, y, z, z_box = (
        jnp.where(meaningful, part, 0)
        for part in (solution.x, solution.y, solution.z, solution.z_box)
    )
    primal = jnp.zeros(program.q.size, dtype).at[kept].set(x)
    equal = jnp.zeros(program.b.size, dtype).at[equalities].set(y)
    unequal = jnp.zeros(program.h.size, dtype).at[inequalities].set(z)
    pushes = z_box[place[bounds.columns]] / bounds.values.astype(dtype)
    unequal = unequal.at[bounds.rows].set(
        jnp.where((gives_lb | gives_ub) & (pushes > 0), pushes, 0)
    )
    # A certificate of infeasibility has no part from the objective.
    optimal = solution.status <= Status.MAX_ITER.value
    if len(t):
        primal = primal.at[t].set(offset + matmul(Z, x))
        pull = -(bend + matmul(weighted, x) + cost) / pivots.astype(dtype)
        equal = equal.at[rows].set(jnp.where(optimal, pull, 0))
    if len(boxed):
        primal = primal.at[absolutes.t].set(jnp.abs(slope * x[boxed]))
        force = SymmetricPart(P).apply(x) + q + A.adjoint(y) + G.adjoint(z) + z_box
        lean = jnp.where(optimal, -force[boxed] / slope, 0)
        shares = jnp.stack([price + lean, price - lean]) / (2 * absolutes.scale).astype(dtype)
        unequal = unequal.at[absolutes.rows].set(jnp.where(optimal, shares, 0))
    primal, duals = (
        jnp.where(meaningful, part, jnp.nan) for part in (primal, jnp.concatenate([equal, unequal]))
    )
    return Recovered(primal, duals, solution.objective + constant, solution)
