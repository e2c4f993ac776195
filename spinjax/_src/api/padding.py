"""The few standard problems in which small dense QPs are solved outside `jit`.

Such a problem has every optional block. Its spare variables have no cost, no bound and no entry in
any row, its spare rows ask nothing, and `Extent` keeps them out of every count and mean.
"""

import functools
from typing import Any

import numpy as np

from spinjax._src.derivatives.implicit import Inputs
from spinjax._src.inputs.terms import Terms
from spinjax._src.linalg.operators import Dense, SymmetricPart
from spinjax._src.model.canonical import Extent
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.result import Result
from spinjax._src.oracles.protocol import Plan
from spinjax._src.solution import Status
from spinjax._src.solver.setup import Controls, Warm

# The standard numbers of variables, and of inequalities. There are as many equalities as variables.
FRAME_VARIABLES, _INEQUALITIES = (32, 64), (64, 256)


def standard_size(plan: Plan, terms: Terms) -> tuple[int, int] | None:
    """The variables and inequalities of the least standard problem that holds this one."""
    equalities, inequalities = terms.rows()
    n = next((n for n in FRAME_VARIABLES if max(plan.size, equalities) <= n), None)
    m = next((m for m in _INEQUALITIES if inequalities <= m), None)
    fits = plan.oracle.traits.takes_padding and not plan.local
    return (n, m) if n and m and fits else None


@functools.cache
def _blank(n: int, m: int, dtype: np.dtype) -> Inputs:
    def full(shape: Any, value: float = 0.0, dtype: Any = dtype) -> Any:
        return np.full(shape, value, dtype)

    zero, zeros = full(()), full(n)
    A, G, h, ub = Dense(full((n, n))), Dense(full((m, n))), full(m, np.inf), full(n, np.inf)
    ignored = Warm(zeros, zeros, full(m), zeros, full((), Status.INVALID_DATA, np.int32))
    controls = Controls(zero, zero, full((), 0, np.int32), full((), 1, bool), zeros, ignored, None)
    terms = Terms(A, zeros, G, h, -h, -ub, ub, zeros)
    return Inputs(Quadratic(SymmetricPart(A), zeros), terms, controls)


def frame(plan: Plan, inputs: Inputs) -> tuple[Plan, Inputs, Result] | None:
    """The plan, the neutral inputs and the neutral result of the standard problem, if one fits."""
    objective, terms, *_ = inputs
    size = standard_size(plan, terms)
    if size is None or not isinstance(objective, Quadratic):
        return None
    matrices = getattr(objective.P, "inner", None), *filter(None, (terms.A, terms.G))
    if not all(isinstance(matrix, Dense) for matrix in matrices):
        return None
    if inputs.smoothing is not None or inputs.extent is not None:
        return None
    (n, m), boxed = size, plan.size * terms.has_box
    blank = _blank(n, m, plan.dtype)
    extent = Extent(*(np.array(a, plan.dtype) for a in (plan.size, sum(terms.rows()), boxed)))
    elastic = terms.elastic and (blank.terms.ub, blank.terms.h)  # infinite
    x = blank.controls.x0
    return (
        plan._replace(size=n, elimination="columns", lock_step_oracle=plan.oracle),
        blank._replace(terms=blank.terms._replace(elastic=elastic), extent=extent),
        Result.blank((n, m), [n], x, plan.monitor.blank(x)),
    )
