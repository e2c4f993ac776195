"""Chooses the metric, the oracle and the linear algebra that a `SpinAPG` leaves open."""

from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from spinjax._src.linalg.ldl.analysis import Analysis, analyse
from spinjax._src.linalg.operators import Dense, Diagonal, Function, Operator, Sparse
from spinjax._src.method import SpinAPG
from spinjax._src.oracles.active_set.oracle import ActiveSet
from spinjax._src.oracles.newton.crossover import Crossover
from spinjax._src.oracles.newton.damped import Damped
from spinjax._src.oracles.protocol import Oracle, Plan
from spinjax._src.problem.arrays import is_concrete
from spinjax._src.problem.inputs import Terms
from spinjax._src.tracing import batching

# A dense factorisation is refused beyond these sizes, where one n×n or m×n matrix takes 0.8 GB.
DENSE_VARIABLES, _DENSE_ENTRIES = 10_000, 100_000_000
# A sparse one is refused beyond this many bytes.
_SPARSE_BYTES = 4e9
# Its analysis takes this many for each stored entry of the matrices.
_ANALYSIS_BYTES = 80
# Up to these sizes, sparse data and Hessians may be made dense: such a solve takes seconds at
# most, and does not suffer from ill-conditioning.
_SMALL_VARIABLES, _SMALL_ENTRIES = 1_500, 6_000_000
# A penalty adds an n×n Jacobian and its inverse to every dense Newton step.
_SMALL_WITH_PENALTY = 400
# Up to these sizes, the active-set oracle is the faster one. Beyond them its matrices leave the
# cache, and its steps are bound by memory.
ACTIVE_SET_VARIABLES, _ACTIVE_SET_ENTRIES = 256, 1_000_000
# In lock step its launches grow with n, and beyond this they outweigh its fewer loop tests.
_LOCK_STEP_VARIABLES = 32
# Seconds for each multiplication of a dense Newton step.
_DENSE_PRODUCT = 1e-10
# The seconds, for each stored entry, that a sparse Newton step may take before CG is the better
# bet. Equalities can form chains, which CG crosses one link a step.
_RATHER_CG, _RATHER_CG_WITH_EQUALITIES = 2e-6, 3e-5
# From this version XLA makes one CPU kernel of the active-set oracle's loops.
_FUSES_LOOPS = tuple(map(int, jaxlib.__version__.split(".")[:2])) >= (0, 12)
# A call on fewer matrix entries than this, in all its members, takes about a millisecond or less.
_BRIEF_ENTRIES = 40_000


class Choice(NamedTuple):
    oracle: Oracle
    hessian_metric: bool
    linear_solver: str
    elimination: str
    analysis: Analysis | None = None


def as_sparse(matrix: Any) -> Any:
    """A matrix in coordinate form. A traced array has a full pattern."""
    if isinstance(matrix, Diagonal):
        index = np.arange(matrix.shape[0], dtype=np.int32)
        return Sparse(matrix.entries, index, index, matrix.shape)
    if not isinstance(matrix, Dense):
        return matrix
    concrete = is_concrete(matrix.entries)
    entries = np.asarray(matrix.entries) if concrete else matrix.entries
    stored = entries != 0 if concrete else np.ones(matrix.shape, bool)
    rows, columns = (index.astype(np.int32) for index in np.nonzero(stored))
    return Sparse(entries[stored] if concrete else entries.ravel(), rows, columns, matrix.shape)


def as_dense(matrix: Any, dtype: np.dtype) -> Any:
    """A small sparse or diagonal matrix as an array, which is concrete if that was."""
    if not isinstance(matrix, Sparse | Diagonal):
        return matrix
    if not all(map(is_concrete, jax.tree.leaves(matrix))):
        return Dense(matrix.matrix(dtype))
    stored = jax.tree.map(np.asarray, as_sparse(matrix))
    entries: Any = np.zeros(matrix.shape, dtype)
    np.add.at(entries, (stored.rows, stored.columns), stored.values)
    return Dense(entries)


def _without_pattern(matrices: dict[str, Any]) -> str | None:
    """The name of a matrix whose pattern is not known while tracing."""
    for name, matrix in matrices.items():
        traced = isinstance(matrix, Sparse) and not all(
            map(is_concrete, (matrix.rows, matrix.columns))
        )
        if traced or isinstance(matrix, Function):
            return name
    return None


def _analysis(P: Operator | None, terms: Terms, n: int) -> Analysis:
    """Of the KKT matrix, with its values in the order in which `saddle.Sparsely` lists them."""
    size, start = n + sum(terms.rows()), n
    places = [(np.arange(size), np.arange(size))]
    for block in (as_sparse(block) for block in (terms.A, terms.G) if block is not None):
        places.append((start + block.rows, block.columns))
        start += block.shape[0]
    if P is not None:
        hessian = as_sparse(P)
        places.append((hessian.rows, hessian.columns))
    rows, columns = (np.concatenate(part) for part in zip(*places, strict=True))
    return analyse(rows, columns, size, n)


def _stored_entries(matrix: Any) -> int:
    """Counted without making the pattern."""
    if isinstance(matrix, Dense):
        concrete = is_concrete(matrix.entries)
        return int(np.count_nonzero(matrix.entries) if concrete else matrix.entries.size)
    return len(matrix.rows) if isinstance(matrix, Sparse) else 0


def _check_memory(needed: float) -> None:
    if needed > _SPARSE_BYTES:
        raise ValueError(
            f"linear_solver='ldl' would need about {needed / 1e9:.0f} GB of memory for this"
            f" pattern, and the limit is {_SPARSE_BYTES / 1e9:.0f} GB. Use linear_solver='cg'."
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
    if name := _without_pattern({"P": P, "A": terms.A, "G": terms.G}):
        raise ValueError(
            f"linear_solver='ldl' needs the pattern of {name} when the solve is traced, but {name}"
            " is a function or has traced indices. Pass a SciPy matrix, or keep the indices"
            " concrete by closing over them: BCOO((values, indices), shape=...) with only the"
            " values an argument of jit or vmap."
        )
    _check_memory(_ANALYSIS_BYTES * sum(map(_stored_entries, (P, terms.A, terms.G))))
    analysis = _analysis(P, terms, n)
    _check_memory(analysis.cost.bytes(dtype.itemsize))
    oracle = Crossover() if hessian_metric else Damped()
    return Choice(oracle, hessian_metric, "ldl", "ldl", analysis)


def _is_small(terms: Terms, n: int) -> bool:
    limit = _SMALL_VARIABLES if terms.is_polyhedral else _SMALL_WITH_PENALTY
    return n <= limit and sum(terms.rows()) * n <= _SMALL_ENTRIES


def _cheap_ldl(P: Operator | None, terms: Terms, n: int, dtype: np.dtype) -> Analysis | None:
    """The analysis, if the data is sparse and its factor promises to be the fastest way."""
    matrices = {"P": P, "A": terms.A, "G": terms.G}
    arrays = sum(np.prod(matrix.shape) for matrix in matrices.values() if isinstance(matrix, Dense))
    sparse = any(isinstance(matrix, Sparse) for matrix in matrices.values())
    if P is None or not sparse or arrays > _SMALL_ENTRIES or _without_pattern(matrices):
        return None
    analysis, chains = _analysis(P, terms, n), terms.A is not None or terms.h_lower is not None
    rival = len(analysis.rows) * (_RATHER_CG_WITH_EQUALITIES if chains else _RATHER_CG)
    if _is_small(terms, n):
        rival = _DENSE_PRODUCT * n * n * (sum(terms.rows()) + n / 3)
    fits = analysis.cost.bytes(dtype.itemsize) <= _SPARSE_BYTES
    return analysis if fits and analysis.cost.seconds <= rival else None


def _wants_dense(method: SpinAPG, P: Operator | None, terms: Terms, n: int) -> bool:
    if method.metric != "auto":
        return method.metric == "dense"
    if method.linear_solver == "cholesky" or method.oracle == "active-set":
        return True
    stored = [m for m in (P, terms.A, terms.G) if m is not None and not isinstance(m, Diagonal)]
    arrays, small = all(isinstance(matrix, Dense) for matrix in stored), _is_small(terms, n)
    if method.linear_solver == "cg":
        return small and arrays
    return small or (arrays and isinstance(P, Dense) and terms.is_polyhedral)


def choose(method: SpinAPG, P: Operator | None, terms: Terms, n: int, dtype: np.dtype) -> Choice:
    """P is None unless the objective is quadratic."""
    if method.linear_solver == "ldl":
        return _requested_ldl(method, P, terms, n, dtype)
    if method.oracle == "active-set" and terms.penalty is not None:
        raise ValueError(
            "penalty needs oracle='newton' or 'auto': the active-set oracle takes only linear"
            " constraints, l1 and elastic"
        )
    m, dense = sum(terms.rows()), _wants_dense(method, P, terms, n)
    started, free = method.cold_start and terms.is_polyhedral, method.linear_solver == "auto"
    few = n <= ACTIVE_SET_VARIABLES and m * n <= _ACTIVE_SET_ENTRIES
    pivoting = method.oracle == "auto" and dense and started and free and few
    pivoting |= method.oracle == "active-set"
    if not pivoting and started and free and method.metric == "auto":
        analysis = _cheap_ldl(P, terms, n, dtype)
        if analysis is not None:
            return Choice(Crossover(), True, "ldl", "ldl", analysis)

    cg = method.linear_solver == "cg" or (free and not dense)
    if (dense or not cg) and (n > DENSE_VARIABLES or m * n > _DENSE_ENTRIES):
        raise ValueError(
            f"this problem is too large for a dense solve: it has n={n} variables and {m} rows in A"
            f" and G, and the size limit is {DENSE_VARIABLES} variables and {_DENSE_ENTRIES:.0e}"
            " constraint entries. Pass P, A and G as sparse matrices or functions, or use"
            ' method=spinjax.SpinAPG(linear_solver="cg").'
        )
    oracle = ActiveSet() if pivoting else Crossover() if dense and started else Damped()
    # A bound or an L1 term changes the diagonal of H in every step, so H cannot be factored once.
    by_rows = 0 < m < n and not terms.has_box
    elimination = "rows" if by_rows and oracle == Crossover() else "columns"
    return Choice(oracle, dense, "cg" if cg else "cholesky", elimination)


def lock_step_oracle(method: SpinAPG, choice: Choice, n: int) -> Oracle:
    """For a whole batch on a GPU, where the number of kernel launches is the cost."""
    free = method.oracle == "auto" and choice.oracle == ActiveSet()
    return Crossover() if free and n > _LOCK_STEP_VARIABLES else choice.oracle


def is_brief(plan: Plan, m: int, members: int) -> bool:
    """For problems of m rows that XLA may make one kernel of."""
    return _FUSES_LOOPS and members * plan.size * (plan.size + m) < _BRIEF_ENTRIES


def chunk(plan: Plan, m: int) -> int:
    """How many problems of m rows a CPU solves in lock step."""
    fused = _FUSES_LOOPS and not plan.oracle.traits.calls_libraries
    return 1 if fused else batching.chunk_size(plan.size, m)
