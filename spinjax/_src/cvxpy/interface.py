"""CVXPY's side of a conic solver, and its parametrised problem as a `Program`."""

from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy import constraints, settings
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from spinjax._src.cones.exponential import Exponential
from spinjax._src.cones.power import Power
from spinjax._src.cones.second_order import SecondOrder
from spinjax._src.cones.semidefinite import Semidefinite
from spinjax._src.cvxpy.affine import Affine, AffineMatrix, ConeRows, Program
from spinjax._src.inputs.arrays import as_array


class Outcome(NamedTuple):
    """What a solve tells CVXPY. `duals` has those of the rows of A, then of G."""

    status: str
    objective: float
    x: np.ndarray
    duals: np.ndarray
    seconds: float = 0.0
    iterations: int = 0
    details: Any = None


class Interface(ConicSolver):
    """A solver whose `solve_via_data` returns an `Outcome`.

    It takes bounds as rows. For a solver with `BOUNDED_VARIABLES`, CVXPY infers bounds for its own
    variables, and some of those are wrong.
    """

    SUPPORTED_CONSTRAINTS: ClassVar = [
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        constraints.SOC,
        constraints.PSD,
        constraints.ExpCone,
        constraints.PowCone3D,
    ]
    EXP_CONE_ORDER: ClassVar = [0, 1, 2]
    REQUIRES_PARAM_TENSORS = True  # which `program_of` reads; CVXPY 1.10 may leave them out
    REFUSAL: ClassVar[type[Exception]] = ValueError

    def name(self) -> str:
        return _Name("SPINJAX")

    def import_solver(self) -> None:
        """It is imported already."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return (
            "@misc{spinapg, author = {Yang, Lei and Lin, Meixia}, title = {Inexact Accelerated"
            " Proximal Gradient Method Revisit: An Economical Variant via Shadow Points}}"
        )

    def apply(self, problem: Any) -> Any:
        if not hasattr(problem, "A"):
            raise ValueError(
                "canon_backend='DIFFENGINE' cannot be honoured, since it does not give the data as"
                " a function of the parameters: leave canon_backend out, or use 'SCIPY' or 'COO'"
            )
        if problem.is_mixed_integer():
            raise self.REFUSAL(
                "CVXPY states this problem with integer or boolean variables, as it does a"
                " FiniteSet, and spinjax does not take those"
            )
        return super().apply(problem)

    def solve_via_data(self, *arguments: Any, **options: Any) -> Outcome:
        raise TypeError("this interface only canonicalises: solve with spinjax.cvxpy.Solver()")

    def invert(self, solution: Outcome, inverse_data: Any) -> Any:
        notes = {
            settings.SOLVE_TIME: solution.seconds,
            settings.NUM_ITERS: solution.iterations,
            settings.EXTRA_STATS: solution.details,
        }
        rules = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(solution.duals, utilities.extract_dual_value, rules)
        for rule in rules:
            if isinstance(rule, constraints.PSD):
                duals[rule.id] = np.reshape(duals[rule.id], rule.shape, order="F")
        if solution.status not in settings.SOLUTION_PRESENT:
            certificate = duals if solution.status == cp.INFEASIBLE else None
            return failure_solution(solution.status, notes, certificate)
        primal = {inverse_data[self.VAR_ID]: solution.x}
        return Solution(solution.status, solution.objective, primal, duals, notes)


class _Name(str, Interface):
    """The solver's name, which can stand in for the solver.

    CVXPY canonicalises the function inside a `perspective` for the solver of the given name. It
    looks a plain string up among its own solvers, but takes any instance of its solver class.
    """

    def __init__(self, _: str) -> None:
        Interface.__init__(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def _cones(canonical: Any) -> tuple[ConeRows, ...]:
    """Gathered by kind and size, from CVXPY's order of the rows."""
    sizes = canonical.cone_dims
    shapes: list[tuple[Any, tuple[int, ...]]] = [
        *((SecondOrder, (1, size)) for size in sizes.soc),
        *((Semidefinite, rule.shape) for rule in canonical.constr_map[constraints.PSD]),
        (Exponential, (sizes.exp, 3)),
        (Power, (len(sizes.p3d), 3)),
    ]
    groups: dict[Any, list[np.ndarray]] = {}
    start = sizes.nonneg
    for kind, shape in shapes:
        one, order = (shape[-2:], "F") if kind is Semidefinite else (shape[-1:], "C")
        rows = np.reshape(start + np.arange(np.prod(shape)), shape, order=order)  # type: ignore[call-overload]
        if rows.size:
            groups.setdefault((kind, one), []).append(rows.reshape(-1, *one))
        start += rows.size
    return tuple(
        ConeRows(kind, np.concatenate(rows), np.array(sizes.p3d) if kind is Power else None)
        for (kind, _), rows in groups.items()
    )


def program_of(canonical: Any, columns: Any = None) -> Program:
    """`columns` turns CVXPY's vector of parameters into ours."""
    n, m, equalities = canonical.x.size, canonical.constr_size, canonical.cone_dims.zero
    width = canonical.total_param_size + 1
    columns = scipy.sparse.eye_array(width) if columns is None else columns

    def entries(tensor: Any, height: int, length: int) -> AffineMatrix:
        """A tensor has a row for each entry of its matrix, in column-major order."""
        terms = scipy.sparse.coo_array((1, width) if tensor is None else tensor)
        stored = terms.data != 0
        places, index = np.unique(terms.row[stored].astype(np.int64), return_inverse=True)
        table = scipy.sparse.csr_array(
            (terms.data[stored], (index, terms.col[stored])), (len(places), width)
        )
        column, row = np.divmod(places, max(height, 1))
        return AffineMatrix(row, column, Affine((table @ columns).tocsr()), (height, length))

    def vector(matrix: AffineMatrix, rows: np.ndarray, column: int) -> Affine:
        return matrix.part(rows, np.array([column])).by_row()

    # CVXPY has M x + v in a cone, which is {0} in the first rows.
    M, linear = entries(canonical.A, m, n + 2), entries(canonical.q, n + 2, 1)
    x = np.arange(n) if n else np.array([1])  # a solve needs a variable, if only an idle one
    first, others = np.split(np.arange(m), [equalities])
    return Program(
        entries(canonical.P, len(x), len(x)),
        vector(linear, x, 0),
        vector(linear, np.array([n]), 0),
        M.part(first, x).times(-1.0),
        vector(M, first, n),
        M.part(others, x).times(-1.0),
        vector(M, others, n),
        _cones(canonical),
    )


def values_of(canonical: Any) -> np.ndarray:
    """CVXPY's vector of parameters, without its last entry of 1."""
    values = np.zeros(canonical.total_param_size)
    for parameter in canonical.parameters:
        start = canonical.param_id_to_col[parameter.id]
        value = as_array(f"parameter {parameter.name()}", parameter.value)
        values[start : start + parameter.size] = np.ravel(value, order="F")
    return values
