"""Chooses the metric, the oracle and the linear algebra that a `SpinAPG` leaves open."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spinjax._src.api.padding import FRAME_VARIABLES
from spinjax._src.inputs.arrays import is_concrete
from spinjax._src.inputs.sparse_input import as_sparse
from spinjax._src.inputs.terms import Terms
from spinjax._src.linalg.operators import Dense, Diagonal, Function, Operator, Sparse
from spinjax._src.linalg.sparse_saddle import Grouped, Layout
from spinjax._src.method import SpinAPG
from spinjax._src.model import kkt
from spinjax._src.oracles.active_set.oracle import ActiveSet
from spinjax._src.oracles.newton.crossover import Crossover
from spinjax._src.oracles.newton.damped import Damped
from spinjax._src.oracles.protocol import Oracle, Plan
from spinjax._src.prox.norms import L1
from spinjax._src.tracing import batching
from spinjax._src.tracing.frames import is_staging

# A dense factorisation is refused beyond these sizes, where one n×n or m×n matrix takes 0.8 GB.
DENSE_VARIABLES, _DENSE_ENTRIES = 10_000, 100_000_000
# A sparse one, or a dense one with cones, is refused beyond this many bytes.
_MOST_BYTES = 4e9
# The dense one holds this many copies of an n×n matrix, of A and G, and of the cones' matrices.
_SQUARE_COPIES, _ROW_COPIES, _CONE_COPIES = 4, 3, 7
# A sparse factor gains nothing on cones whose rows fill this share of their columns.
_FULL = 0.9
# Its analysis takes this many for each stored entry of the matrices, and this many seconds for each
# of those bytes. That is spread over about this many Newton steps.
_ANALYSIS_BYTES, _ANALYSIS_SECONDS, _STEPS = 80, 2e-8, 30
# Up to these sizes, sparse data and Hessians may be made dense: such a solve takes seconds at
# most, and does not suffer from ill-conditioning.
_SMALL_VARIABLES, _SMALL_ENTRIES = 1_500, 6_000_000
# A penalty adds an n×n Jacobian and its inverse to every dense Newton step.
_SMALL_WITH_PENALTY = 400
# Beyond these sizes, well-conditioned data is solved sooner in the diagonal metric.
_TINY_WITH_PENALTY, _TINY_WITH_L1 = 32, 128
# A whole solve in the Hessian's metric takes about as long as this many of its iterations: for each
# variable; and in all, for an L1 term, which needs no Jacobian.
_ITERATIONS_PER_VARIABLE, _ITERATIONS_WITH_L1 = 4, 1000
# Up to these sizes, the active-set oracle is the faster one. Beyond them its matrices leave the
# cache, and its steps are bound by memory.
ACTIVE_SET_VARIABLES, _ACTIVE_SET_ENTRIES = 256, 1_000_000
# In lock step its launches grow with n. From about this size they outweigh the fewer waits for the
# host that it has than Newton's oracle.
_LOCK_STEP_VARIABLES = 32
# Seconds for each multiplication of a dense Newton step.
_DENSE_PRODUCT = 1e-10
# The seconds, for each stored entry, that a sparse Newton step may take before CG is the better
# bet. Equalities can form chains, which CG crosses one link a step.
_RATHER_CG, _RATHER_CG_WITH_EQUALITIES = 2e-6, 3e-5
# A call on fewer matrix entries than this, in all its members, takes about a millisecond or less.
_BRIEF_ENTRIES = 40_000


class Choice(NamedTuple):
    oracle: Oracle
    hessian_metric: bool
    linear_solver: str
    elimination: str
    layout: Layout | None = None


def _matrices(P: Operator | None, terms: Terms) -> dict[str, Any]:
    cones = {f"the F of cones (kind {i + 1})": own.operator for i, own in enumerate(terms.cones)}
    return {"P": P, "A": terms.A, "G": terms.G, **cones}


def _without_pattern(matrices: dict[str, Any]) -> str | None:
    """The name of a matrix whose pattern is not known while tracing."""
    for name, matrix in matrices.items():
        traced = isinstance(matrix, Sparse) and not all(
            map(is_concrete, (matrix.rows, matrix.columns))
        )
        if traced or isinstance(matrix, Function):
            return name
    return None


def _grouped(terms: Terms) -> list[Grouped]:
    return [Grouped(as_sparse(matrix), term.size, term.is_arrow) for matrix, term in terms.cones]


def _layout(P: Operator | None, terms: Terms, n: int) -> Layout:
    rows = [as_sparse(block) for block in (terms.A, terms.G) if block is not None]
    return Layout.of(as_sparse(P), rows, _grouped(terms), n)


def _analysis_bytes(P: Operator | None, terms: Terms) -> float:
    cones = sum(own.stored() for own in _grouped(terms))
    return _ANALYSIS_BYTES * (sum(map(_stored_entries, (P, terms.A, terms.G))) + cones)


def _sparse_bytes(layout: Layout, terms: Terms, dtype: np.dtype) -> float:
    """The factor, and the cones' rows, which every step turns into a new basis."""
    cones = sum(own.stored() for own in _grouped(terms))
    return layout.analysis.cost.bytes(dtype.itemsize) + _CONE_COPIES * dtype.itemsize * cones


def _dense_bytes(terms: Terms, n: int, dtype: np.dtype) -> float:
    rows = sum(terms.rows())
    height = _SQUARE_COPIES * n + _ROW_COPIES * rows + _CONE_COPIES * (terms.height - rows)
    return dtype.itemsize * n * height


def _stored_entries(matrix: Any) -> int:
    """Counted without making the pattern."""
    if isinstance(matrix, Dense):
        concrete = is_concrete(matrix.entries)
        return int(np.count_nonzero(matrix.entries) if concrete else matrix.entries.size)
    return len(matrix.rows) if isinstance(matrix, Sparse) else 0


def _check_memory(needed: float) -> None:
    if needed > _MOST_BYTES:
        raise ValueError(
            f"linear_solver='ldl' would need about {needed / 1e9:.0f} GB of memory for this"
            f" pattern, and the limit is {_MOST_BYTES / 1e9:.0f} GB. Use linear_solver='cg'."
        )


def _requested_ldl(
    method: SpinAPG, P: Operator | None, terms: Terms, n: int, dtype: np.dtype
) -> Choice:
    hessian_metric = P is not None and method.cold_start and method.metric != "diagonal"
    if terms.penalty is not None:
        raise ValueError("penalty cannot go with linear_solver='ldl': its Jacobian has no pattern")
    if method.metric == "dense" and not hessian_metric:
        raise ValueError(
            "linear_solver='ldl' takes metric='dense' only for a QP with cold_start=True: leave"
            " metric='auto'"
        )
    P = P if hessian_metric else None
    if name := _without_pattern(_matrices(P, terms)):
        raise ValueError(
            f"linear_solver='ldl' needs the pattern of {name} when the solve is traced, but {name}"
            " is a function or has traced indices. Pass a SciPy matrix, or keep the indices"
            " concrete by closing over them: BCOO((values, indices), shape=...) with only the"
            " values an argument of jit or vmap."
        )
    _check_memory(_analysis_bytes(P, terms))
    layout = _layout(P, terms, n)
    _check_memory(_sparse_bytes(layout, terms, dtype))
    oracle = Crossover() if hessian_metric else Damped()
    return Choice(oracle, hessian_metric, "ldl", "ldl", layout)


def _is_small(terms: Terms, n: int) -> bool:
    limit = _SMALL_VARIABLES if terms.penalty is None else _SMALL_WITH_PENALTY
    return n <= limit and terms.height * n <= _SMALL_ENTRIES


def _fits_densely(terms: Terms, n: int, dtype: np.dtype) -> bool:
    if terms.cones and _dense_bytes(terms, n, dtype) > _MOST_BYTES:
        return False
    return n <= DENSE_VARIABLES and terms.height * n <= _DENSE_ENTRIES


def _cheap_ldl(P: Operator | None, terms: Terms, n: int, dtype: np.dtype) -> Layout | None:
    """The layout, if the data is sparse and its factor promises to be the fastest way."""
    matrices = _matrices(P, terms)
    arrays = sum(np.prod(matrix.shape) for matrix in matrices.values() if isinstance(matrix, Dense))
    sparse = any(isinstance(matrix, Sparse) for matrix in matrices.values())
    if P is None or not sparse or arrays > _SMALL_ENTRIES or _without_pattern(matrices):
        return None
    if terms.cones and kkt.suits_one_kernel(n, terms.height, [term for _, term in terms.cones]):
        return None  # that program is half as large, and its product skips the zeros too
    rival = _DENSE_PRODUCT * n * n * (terms.height + n / 3)
    if terms.cones:  # CG is no rival there
        rival, size = rival if _fits_densely(terms, n, dtype) else np.inf, _analysis_bytes(P, terms)
        is_full = size >= _FULL * _ANALYSIS_BYTES * terms.height * n and not _is_small(terms, n)
        if is_full or size > _MOST_BYTES or size * _ANALYSIS_SECONDS > _STEPS * rival:
            return None
    layout, chains = _layout(P, terms, n), terms.A is not None or terms.h_lower is not None
    if not terms.cones and not _is_small(terms, n):
        rival = len(layout.analysis.rows) * (_RATHER_CG_WITH_EQUALITIES if chains else _RATHER_CG)
    fits = _sparse_bytes(layout, terms, dtype) <= _MOST_BYTES
    return layout if fits and layout.analysis.cost.seconds <= rival else None


def _wants_dense(
    method: SpinAPG, P: Operator | None, terms: Terms, n: int, dtype: np.dtype
) -> bool:
    if method.metric != "auto":
        return method.metric == "dense"
    if method.linear_solver == "cholesky" or method.oracle == "active-set":
        return True
    stored = [
        m for m in _matrices(P, terms).values() if m is not None and not isinstance(m, Diagonal)
    ]
    arrays, small = all(isinstance(matrix, Dense) for matrix in stored), _is_small(terms, n)
    if method.linear_solver == "cg":
        return small and arrays
    if isinstance(P, Diagonal) and not terms.height and terms.penalty is None:
        # The diagonal metric is the Hessian's, and with a positive one it takes a single step. But
        # outside `jit` it would compile, where the active set has a program already.
        has_closed_form = is_concrete(P.entries) and bool(np.all(np.asarray(P.entries) > 0))
        if has_closed_form:
            return n <= FRAME_VARIABLES[-1] and not is_staging()
        return n <= ACTIVE_SET_VARIABLES
    if small or P is None or terms.penalty is not None:
        return small
    if terms.cones:  # a function may stand for a matrix that is cheap only as a function
        return _fits_densely(terms, n, dtype) and not any(isinstance(m, Function) for m in stored)
    is_zero = isinstance(P, Diagonal) and not np.any(P.entries)
    return arrays and (
        isinstance(P, Dense) or (is_zero and bool(stored) and _fits_densely(terms, n, dtype))
    )


def for_a_local_solve(method: SpinAPG, terms: Terms, n: int) -> SpinAPG:
    """Its Jacobians and Hessians are dense, and so is its test for negative curvature."""
    cause = "local=True" if terms.constraints is None else "constraints"
    if n > _SMALL_VARIABLES or terms.height * n > _SMALL_ENTRIES:
        raise ValueError(
            f"this problem is too large for {cause}, which needs dense Jacobians and Hessians: it"
            f" has n={n} variables and {terms.height} rows, and the limit is {_SMALL_VARIABLES}"
            f" variables and {_SMALL_ENTRIES:.0e} entries in the rows"
        )
    for name, value in ("metric", "diagonal"), ("linear_solver", "cg"), ("linear_solver", "ldl"):
        if getattr(method, name) == value:
            raise ValueError(
                f"{name}={value!r} cannot go with {cause}, which needs a dense factor of the"
                f" Hessian: leave {name}='auto'"
            )
    return replace(method, metric="dense")


def choose(method: SpinAPG, P: Operator | None, terms: Terms, n: int, dtype: np.dtype) -> Choice:
    """P is None unless the objective is quadratic."""
    if method.linear_solver == "ldl":
        return _requested_ldl(method, P, terms, n, dtype)
    if method.oracle == "active-set" and not terms.is_polyhedral:
        raise ValueError(
            f"{'cones' if terms.cones else 'penalty'} needs oracle='newton' or 'auto': the"
            " active-set oracle takes only linear constraints, l1 and elastic"
        )
    m, dense = terms.height, _wants_dense(method, P, terms, n, dtype)
    free = method.linear_solver == "auto"
    started = method.cold_start and terms.penalty is None and method.linear_solver != "cg"
    few = terms.is_polyhedral and n <= ACTIVE_SET_VARIABLES and m * n <= _ACTIVE_SET_ENTRIES
    pivoting = method.oracle == "auto" and dense and started and free and few
    pivoting |= method.oracle == "active-set"
    if not pivoting and started and free and method.metric == "auto":
        layout = _cheap_ldl(P, terms, n, dtype)
        if layout is not None:
            return Choice(Crossover(), True, "ldl", "ldl", layout)

    cg = method.linear_solver == "cg" or (free and not dense)
    if (dense or not cg) and not _fits_densely(terms, n, dtype):
        memory = f", or with cones {_MOST_BYTES / 1e9:.0f} GB of memory" * bool(terms.cones)
        raise ValueError(
            f"this problem is too large for a dense solve: it has n={n} variables and {m} rows in A"
            f"{', G and the cones' if terms.cones else ' and G'}, and the size limit is"
            f" {DENSE_VARIABLES} variables and {_DENSE_ENTRIES:.0e} constraint entries{memory}."
            " Pass P, A and G as sparse matrices or functions, or use"
            ' method=spinjax.SpinAPG(linear_solver="cg").'
        )
    oracle = ActiveSet() if pivoting else Crossover() if dense and started else Damped()
    # A bound or an L1 term changes the diagonal of H in every step, so H cannot be factored once.
    by_rows = 0 < m < n and not terms.has_box and not terms.cones
    elimination = "rows" if by_rows and oracle == Crossover() else "columns"
    return Choice(oracle, dense, "cg" if cg else "cholesky", elimination)


def lock_step_oracle(method: SpinAPG, choice: Choice, n: int) -> Oracle:
    """For a whole batch on a GPU, where the number of kernel launches is the cost."""
    free = method.oracle == "auto" and choice.oracle == ActiveSet()
    return Crossover() if free and n > _LOCK_STEP_VARIABLES else choice.oracle


def diagonal_iterations(method: SpinAPG, choice: Choice, penalty: Any, n: int) -> int:
    """How many to try first, for a user's penalty: as many as the Hessian's metric would cost.

    Either metric can be the faster by far, and only the conditioning decides which.
    """
    is_free = method.metric == method.linear_solver == "auto" and method.cold_start
    is_dense = choice.hessian_metric and choice.layout is None
    if penalty is None or not is_free or not is_dense or method.oracle == "active-set":
        return 0
    if type(penalty) is L1:
        return _ITERATIONS_WITH_L1 if n > _TINY_WITH_L1 else 0
    return _ITERATIONS_PER_VARIABLE * n if n > _TINY_WITH_PENALTY else 0


def is_brief(plan: Plan, m: int, members: int) -> bool:
    """For problems of m rows that XLA may make one kernel of."""
    return members * plan.size * (plan.size + m) < _BRIEF_ENTRIES


def is_one_kernel(plan: Plan, terms: Terms) -> bool:
    """Whether a CPU solves it sooner without libraries.

    A local solve would too, up to twice as fast, but it would take twice as long to compile.
    """
    if plan.local:
        return False
    if not plan.oracle.traits.calls_libraries:
        return True
    is_dense = plan.oracle == Crossover() and plan.linear_solver == "cholesky"
    cones = [term for _, term in terms.cones]
    return is_dense and kkt.suits_one_kernel(plan.size, terms.height, cones)


def chunk(plan: Plan, terms: Terms) -> int:
    """How many problems a CPU solves in lock step."""
    if is_one_kernel(plan, terms) or plan.local:  # whose members differ much in their steps
        return 1
    return batching.chunk_size(plan.size, terms.height)
