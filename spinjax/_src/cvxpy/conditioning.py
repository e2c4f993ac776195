"""Solves a dense problem whose squares, or else whose cones, may have nearly dependent columns.

It is solved for u, with x = T u in a `separating` basis. Any T gives the same x, so T needs no
derivative. Where T mixes a variable, its bounds and its L1 term move to a row.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spinjax._src.api.options import Options, tolerances
from spinjax._src.cvxpy.basis import coordinates, is_well_conditioned, separating
from spinjax._src.cvxpy.host import (
    concatenated,
    diagonal,
    frozen,
    picked,
    product,
    summed,
    with_value,
)
from spinjax._src.cvxpy.posed import Posed, if_it_has_x
from spinjax._src.cvxpy.presolve import Roles
from spinjax._src.cvxpy.squares import Squares
from spinjax._src.inputs import cone_input
from spinjax._src.inputs.arrays import Reader
from spinjax._src.inputs.sparse_input import module_of
from spinjax._src.linalg.operators import Dense
from spinjax._src.linalg.vectors import epsilon, largest
from spinjax._src.model.optimality import row_allowance
from spinjax._src.prox.piecewise import Hinges, Interval, Piecewise
from spinjax._src.solution import Solution, Status

# A mixed variable that is held at a bound or a kink misses it by up to this many rounding errors.
_MISS = 1000.0


def _with_squares(posed: Posed, squares: Squares) -> Posed:
    n = len(posed.q)
    P = Dense(posed.P.entries + squares.hessian(n))
    return posed._replace(P=P, q=posed.q + squares.gradient(squares.offset, n))


def _basis(posed: Posed, squares: Squares, roles: Roles) -> Any:
    """None if it is known to be the identity. P and W count by their diagonals."""
    Z, W, bends = map(frozen, (squares.Z, squares.W, abs(diagonal(posed.P.entries))))
    M = abs(W if W.ndim == 1 else diagonal(W))[:, None] ** 0.5 * Z
    if not len(M):
        matrices = [frozen(own.F.entries) for own in posed.terms.cones]
        M = concatenated(matrices)
    gram = product(M.T, M)
    if module_of(M) is np and is_well_conditioned(gram):  # a diagonal can only improve it
        return None
    if module_of(bends) is not np or bends.any():
        gram = gram + module_of(bends).diag(bends)
        M = concatenated([M, module_of(bends).diag(bends**0.5)])
    T = separating(gram, M, roles.priority)
    return None if module_of(T) is np and np.array_equal(T, np.eye(len(T))) else T


def _hinges(l1: Any) -> Hinges:
    return Hinges(l1, Interval(*[jnp.zeros_like(l1)] * 2))


class _Change(NamedTuple):
    """From x to u. The two lists hold the variables whose terms have rows waiting for them."""

    T: Any
    mixed: Any
    bounded: np.ndarray
    priced: np.ndarray

    @classmethod
    def of(cls, T: Any, roles: Roles) -> "_Change":
        mixed = (np.eye(len(T), dtype=T.dtype) != T).any(1)
        boxed = roles.mixable & (roles.bounded | roles.priced)
        # One such variable alone comes last, and so is never mixed.
        possible = mixed if module_of(T) is np else boxed & (boxed.sum() > 1)
        lists = (np.flatnonzero(possible & own) for own in (roles.bounded, roles.priced))
        return cls(T, mixed, *lists)

    def _moved(self, values: Any, index: np.ndarray, absent: float) -> tuple[Any, Any]:
        """What stays with the variables, and what goes to their rows."""
        if values is None:
            return None, np.full(len(index), absent, self.T.dtype)
        moved = picked(jnp.where(self.mixed, values, absent), index)
        return jnp.where(self.mixed, absent, values), moved

    def applied(self, posed: Posed) -> Posed:
        (P, q, terms), T = posed, self.T

        def rows(matrix: Any, index: np.ndarray) -> Dense:
            entries = product(matrix.entries, T)
            if len(index):
                own = picked(jnp.where(self.mixed[:, None], T, 0), index)
                entries = concatenated([entries, own])
            return Dense(entries)

        cones = [own._replace(F=Dense(product(own.F.entries, T))) for own in terms.cones]
        new = terms._replace(
            A=rows(terms.A, self.priced), G=rows(terms.G, self.bounded), cones=cones
        )
        if len(self.bounded):
            lb, lower = self._moved(terms.lb, self.bounded, -np.inf)
            ub, upper = self._moved(terms.ub, self.bounded, np.inf)
            lower = concatenated([np.full(len(terms.h), -np.inf, T.dtype), lower])
            new = new._replace(lb=lb, ub=ub, h=concatenated([terms.h, upper]), h_lower=lower)
        if len(self.priced):
            l1, prices = self._moved(terms.l1, self.priced, 0.0)
            b = concatenated([terms.b, np.zeros(len(prices), T.dtype)])
            weights = concatenated([np.full(len(terms.b), np.inf, T.dtype), prices])
            new = new._replace(l1=l1, b=b, elastic={"A": weights})
        if module_of(P.entries) is not np or P.entries.any():
            P = Dense(product(T.T, product(P.entries, T)))
        return Posed(P, product(q, T), new)

    def started(self, init: Solution, posed: Posed, squares: Squares) -> Solution:
        x, y, z, z_box = (
            jnp.asarray(frozen(part), self.T.dtype) for part in (init.x, init.y, init.z, init.z_box)
        )
        if len(self.priced):
            own = replace(init, x=x, y=y, z=z, z_box=z_box)
            force = posed.force(own) + squares.gradient(squares.at(x), len(x))
            lean = frozen(_hinges(posed.terms.l1).nearest_subgradient(x, -force))
            y = concatenated([y, self._moved(lean, self.priced, 0.0)[1]])
        z_box, pushes = self._moved(z_box, self.bounded, 0.0)
        return replace(
            init, x=coordinates(self.T, x), y=y, z=concatenated([z, pushes]), z_box=z_box
        )

    def undone(self, found: Solution, posed: Posed, squares: Squares) -> Solution:
        """With each mixed variable exactly on the bound or the kink that holds it."""
        terms, x, n = posed.terms, product(self.T, found.x), len(self.T)
        (y, leans), (z, pushes) = (
            jnp.split(both, [len(own)]) for both, own in ((found.y, terms.b), (found.z, terms.h))
        )
        found = replace(found, x=x, y=y, z=z, z_box=found.z_box + summed(pushes, self.bounded, n))
        if not len(self.bounded) + len(self.priced):
            return found
        ends = ((terms.lb, -np.inf), (terms.ub, np.inf))
        hard = Interval(*(jnp.full_like(x, absent) if own is None else own for own, absent in ends))
        soft = None if terms.l1 is None else _hinges(terms.l1)
        face = Piecewise(hard, soft).face(found.z_box + summed(leans, self.priced, n))
        lengths, target = jnp.linalg.norm(squares.Z, axis=0), jnp.clip(x, *face)
        near = abs(x - target) * lengths <= _MISS * epsilon(x) * largest(
            x * lengths, squares.offset
        )
        exact = jnp.clip(jnp.where(near, target, x), *hard)
        exact = jnp.where(self.mixed & (found.status <= Status.MAX_ITER.value), exact, x)
        return replace(found, x=with_value(exact, x))


def _confirmed(found: Solution, posed: Posed, options: Options, changed: Array) -> Solution:
    """Rounding in T u must leave each of the user's rows and cones within the tolerance."""
    terms, x, reader = posed.terms, frozen(found.x), Reader("CvxpyLayer", found.x.dtype)
    tol, rtol = tolerances(reader, options)

    def image(matrix: Any) -> tuple[Array, Array]:
        size = product(abs(frozen(matrix)), abs(x))
        return product(frozen(matrix), x), row_allowance(tol, rtol, size, jnp.ones_like(x[0]))

    rows, allowed = image(concatenated([terms.A.entries, terms.G.entries]))
    excess = rows - frozen(concatenated([terms.b, terms.h]))
    violation = jnp.where(np.arange(len(rows)) < len(terms.b), abs(excess), jnp.maximum(excess, 0))
    holds = jnp.all(violation <= allowed)
    blocks: Any = cone_input.read(reader, [own.stated() for own in terms.cones], len(x), "")[0]
    for F, term in lax.stop_gradient(blocks):
        v, allowed = image(F.entries)
        holds &= term.contains(v + term.offset.ravel(), term.evened(allowed), jnp.ones_like(v))
    changed &= found.success
    status = jnp.where(changed & ~holds, Status.MAX_ITER.value, found.status)
    residual = jnp.maximum(found.primal_residual, jnp.where(changed, largest(violation), 0))
    return replace(found, status=status, primal_residual=residual)


def solve(
    posed: Posed, squares: Squares, roles: Roles, options: Options, fetch: Callable[[Any], Any]
) -> tuple[Solution, Any]:
    """The solution for x, whose objective lacks the squares' value at x = 0; and t."""
    T = _basis(posed, squares, roles)
    if T is None:
        found = fetch(_with_squares(posed, squares).solve(options))
        return found, squares.at(if_it_has_x(found, found.x))
    change, turned = _Change.of(T, roles), squares._replace(Z=product(squares.Z, T))
    if options.init is not None and np.shape(options.init.x) == (len(T),):
        options = options._replace(init=change.started(options.init, posed, squares))
    found = _with_squares(change.applied(posed), turned).solve(options)
    undone = _confirmed(change.undone(found, posed, squares), posed, options, change.mixed.any())
    return fetch((undone, turned.at(if_it_has_x(found, found.x))))
