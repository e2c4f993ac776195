"""A basis in which nearly dependent columns are far apart.

Forming M'M squares the condition number of M. But a column that is nearly a combination of others
can be replaced by its remainder, before any product of columns is formed. The loss is then that of
a QR factorisation. With pivoting, the change of basis is itself well conditioned.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spinjax._src.cvxpy.host import diagonal, product
from spinjax._src.inputs.sparse_input import module_of
from spinjax._src.linalg import cholesky
from spinjax._src.linalg.vectors import epsilon, probes
from spinjax._src.tracing.job import Job
from spinjax._src.tracing.loops import loop, repeat, when
from spinjax._src.tracing.primitive import run

# A remainder within this many rounding errors of its terms is none. Its column is left as it is,
# since the solver knows a singular Hessian, and would take the rounding for data.
_ROUNDING_ERRORS = 8.0


class _Sweep(NamedTuple):
    """Gram-Schmidt on columns of length one."""

    remainders: Any
    combinations: Any  # of the columns, that give those
    open: Any
    replaced: Any


def _least_square(like: Any) -> float:
    """Of a remainder that may stay: it costs a third of the digits at most."""
    return epsilon(like) ** (1 / 3)


def is_well_conditioned(gram: Any) -> Any:
    """Apart from its columns' sizes, and from those that are zero. It may be an estimate."""
    xp = module_of(gram)
    squares = diagonal(gram)
    filled = gram + xp.diag((squares == 0).astype(gram.dtype))
    if xp is np:
        try:
            inverse = (np.linalg.inv(np.linalg.cholesky(filled)) ** 2).sum(0)
        except np.linalg.LinAlgError:
            return np.False_
    elif cholesky.BATCHES_CAN_HANG:
        inverse = (cholesky.whitening(filled) ** 2).sum(0)
    else:
        inverse = cholesky.factor(filled).backward(xp.sign(probes(1, squares)[0])) ** 2
    return xp.all(inverse * squares * _least_square(gram) <= 1)


def _swept(state: _Sweep, priority: np.ndarray) -> _Sweep:
    M, T, _, replaced = state
    xp = module_of(M)
    squares = (M * M).sum(0)
    alive = state.open & (squares > (_ROUNDING_ERRORS * epsilon(M) * abs(T).sum(0)) ** 2)
    pivot = xp.argmax(xp.where(alive, 2 * priority.astype(M.dtype) + squares, -np.inf))
    chosen = alive & (np.arange(len(T), dtype=np.int32) == pivot.astype(np.int32))
    others = alive & ~chosen
    shares = xp.where(
        others & (chosen & (priority >= 0)).any(), product(M[:, pivot], M) / squares[pivot], 0
    )[None]
    replaced = replaced | (chosen & (squares < _least_square(M)))
    return _Sweep(M - M[:, pivot, None] * shares, T - T[:, pivot, None] * shares, others, replaced)


def _separated(gram: Any, M: Any, priority: np.ndarray) -> Any:
    xp, identity = module_of(M), np.eye(M.shape[1], dtype=M.dtype)
    lengths = xp.sqrt((M * M).sum(0))
    used = (lengths > 0) & ~is_well_conditioned(gram)
    lengths = xp.where(used, lengths, 1)
    state = _Sweep(M / lengths[None], identity, used, np.zeros(len(identity), bool))
    if xp is np:
        while state.open.any():
            state = _swept(state, priority)
    else:
        state = loop(lambda own: own.open.any(), lambda own: _swept(own, priority), state)
    T = state.combinations * (lengths[None] / lengths[:, None])
    return xp.where(state.replaced[None], T, identity)


def _substituted(T: Any, x: Any) -> Any:
    """T is a unit triangle in the order of its pivots, so each pass settles another entry."""
    above = T - np.eye(len(x), dtype=x.dtype)

    def passes(u: Any) -> Any:
        return repeat(len(x), lambda _, u: x - product(above, u), u)

    return when((above != 0).any(), passes, x)


@dataclass(frozen=True)
class _Looping(Job):
    """Runs under the solve's primitive, which knows how to spread loops over a mesh."""

    function: Callable[..., Any]

    def finish(self, _: Any, inputs: Any) -> Any:
        return self.function(*inputs)

    def chunk(self, inputs: Any) -> None:
        return None


def separating(gram: Any, M: Any, priority: np.ndarray) -> Any:
    """T such that M T is well conditioned but for its columns' sizes and its exact dependences.

    `gram` is M'M. T is the identity except in the columns that it replaces. A column is only
    combined with others of the same or a higher `priority`, which is not negative.
    """
    if module_of(gram, M) is np:
        return _separated(gram, M, priority)
    return run(_Looping(_separated), (gram, M, priority.astype(M.dtype)))


def coordinates(T: Any, x: Any) -> Any:
    """The u with T u = x. It has no derivative."""
    return run(_Looping(_substituted), (T, x))
