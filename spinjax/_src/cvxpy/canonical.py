"""Everything that uses CVXPY's internals: its solver interface, and its parametrised QP.

It is tested with CVXPY 1.9.0 and with the newest release.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.reductions import cvx_attr2constr
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
from cvxpy.utilities import scopes

from spinjax._src.cvxpy.affine import Affine, AffineMatrix, Gather, Program


class Outcome(NamedTuple):
    """What a solve tells CVXPY. `duals` holds those of the equalities, then of the inequalities."""

    status: str
    objective: float
    x: np.ndarray
    duals: np.ndarray
    seconds: float = 0.0
    iterations: int = 0
    details: Any = None


class Interface(QpSolver):
    """CVXPY's side of a custom QP solver, whose `solve_via_data` returns an `Outcome`."""

    def name(self) -> str:
        return "SPINJAX"

    def import_solver(self) -> None:
        """It is imported already."""

    def cite(self, data: Any) -> str:
        return (
            "@misc{spinapg, author = {Yang, Lei and Lin, Meixia}, title = {Inexact Accelerated"
            " Proximal Gradient Method Revisit: An Economical Variant via Shadow Points}}"
        )

    def solve_via_data(self, *arguments: Any, **options: Any) -> Outcome:
        raise TypeError("this interface only canonicalises: solve with spinjax.cvxpy.Solver()")

    def invert(self, solution: Outcome, inverse_data: Any) -> Any:
        notes = {
            settings.SOLVE_TIME: solution.seconds,
            settings.NUM_ITERS: solution.iterations,
            settings.EXTRA_STATS: solution.details,
        }
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(solution.duals, utilities.extract_dual_value, constraints)
        if solution.status not in settings.SOLUTION_PRESENT:
            certificate = duals if solution.status == cp.INFEASIBLE else None
            return failure_solution(solution.status, notes, certificate)
        value = solution.objective + inverse_data[settings.OFFSET]
        return Solution(
            solution.status, value, {inverse_data[self.VAR_ID]: solution.x}, duals, notes
        )


def arguments_of(data: dict[str, Any]) -> dict[str, Any]:
    """`solve_qp`'s arguments, from the data that CVXPY hands a solver.

    The sparse matrices store every entry that a parameter can make nonzero, so that new values
    keep their patterns.
    """
    program, found = _program(data[settings.PARAM_PROB]), {}
    for name, key in ("P", settings.P), ("A", settings.A), ("G", settings.F):
        rows, columns, _, shape = getattr(program, name)
        values = scipy.sparse.csr_array(data[key])[rows, columns] if len(rows) else np.zeros(0)
        found[name] = scipy.sparse.coo_array((values, (rows, columns)), shape)
    keys = settings.Q, settings.B, settings.G, settings.LOWER_BOUNDS, settings.UPPER_BOUNDS
    return found | {
        name: data[key] for name, key in zip(("q", "b", "h", "lb", "ub"), keys, strict=True)
    }


def _program(canonical: Any, columns: Any = None) -> Program:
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
        part = matrix.part(rows, np.array([column]))
        return part.values.placed(part.rows, len(rows))

    # CVXPY has M x + v = 0 in the first rows, and M x + v ≥ 0 in the others.
    M, linear, x = entries(canonical.A, m, n + 1), entries(canonical.q, n + 1, 1), np.arange(n)
    first, others = np.split(np.arange(m), [equalities])
    G = M.part(others, x)
    return Program(
        entries(canonical.P, n, n),
        vector(linear, x, 0),
        vector(linear, np.array([n]), 0),
        M.part(first, x),
        vector(M, first, n).times(-1.0),
        G._replace(values=G.values.times(-1.0)),
        vector(M, others, n),
    )


class Canonical(NamedTuple):
    program: Program
    sign: float  # of the objective
    variables: dict[int, Gather]  # by id, from x
    duals: list[Gather]  # for each constraint, from the multipliers of A and then of G


def _check(problem: cp.Problem) -> None:
    if problem.is_mixed_integer():
        raise ValueError("problem has integer or boolean variables, which spinjax does not take")
    if any(leaf.is_complex() for leaf in (*problem.variables(), *problem.parameters())):
        raise ValueError("problem has complex variables or parameters: split them into real parts")
    if not problem.is_dcp():
        raise ValueError("problem is not DCP, so it is not known to be convex, and not DPP")
    if not problem.is_dcp(dpp=True):
        raise ValueError(
            "problem is not DPP: its data must be affine in the parameters. Make a product or a"
            " function of parameters a parameter of its own, and compute it in JAX."
        )


def _numbered(shape: tuple[int, ...], start: int) -> np.ndarray:
    return start + np.arange(int(np.prod(shape)), dtype=float).reshape(shape)


def _parameter_columns(canonical: Any, parameters: Sequence[cp.Parameter], ids: Any) -> Any:
    """The matrix from our parameters, flattened row by row, to CVXPY's."""
    starts = np.cumsum([0, *(parameter.size for parameter in parameters)])
    rows, columns = [np.array([canonical.total_param_size])], [starts[-1:]]
    for parameter, start in zip(parameters, starts, strict=False):
        own, numbers = ids.get(parameter.id, [parameter.id])[0], _numbered(parameter.shape, start)
        if own not in canonical.param_id_to_col:
            continue
        # A symmetric parameter is read from both triangles, so that its gradient is symmetric.
        symmetric = any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))
        for view in [numbers, numbers.mT] if symmetric else [numbers]:
            kept = np.ravel(cvx_attr2constr.lower_value(parameter, view), order="F")
            rows.append(canonical.param_id_to_col[own] + np.arange(len(kept)))
            columns.append(kept.astype(int))
    row, column = np.concatenate(rows), np.concatenate(columns)
    shape = canonical.total_param_size + 1, starts[-1] + 1
    return scipy.sparse.csr_array((1 / np.bincount(row)[row], (row, column)), shape)


def canonicalise(
    problem: cp.Problem, parameters: Sequence[cp.Parameter], **options: Any
) -> Canonical:
    """Asks CVXPY once for the QP, as a function of `parameters`."""
    # In this scope a parameter may be the matrix of a quad_form in the objective.
    with scopes.quad_form_dpp_scope():
        _check(problem)
        try:
            fresh = cp.Problem(problem.objective, problem.constraints)  # the user's keeps its cache
            data, chain, inverse = fresh.get_problem_data(Interface(), enforce_dpp=True, **options)
        except cp.SolverError as error:
            raise ValueError(
                "problem does not reduce to a QP or an LP: it needs another cone, as a 2-norm, a"
                " quadratic constraint, an exponential or a semidefinite variable does."
                f" CVXPY says: {error}"
            ) from None
    canonical = data[settings.PARAM_PROB]
    (attributes,) = (
        step for step in chain.reductions if isinstance(step, cvx_attr2constr.CvxAttr2Constr)
    )
    program = _program(
        canonical, _parameter_columns(canonical, parameters, attributes.param_id_map)
    )

    # The way back only moves entries about, so numbering them shows where each one goes.
    variables = {}
    for variable in problem.variables():
        own = attributes.var_id_map.get(variable.id, [variable.id])[0]
        numbers = _numbered((canonical.id_to_var[own].size,), canonical.var_id_to_col[own] + 1)
        code = cvx_attr2constr.recover_value_for_leaf(variable, numbers, project=False)
        code = code.toarray() if scipy.sparse.issparse(code) else code
        variables[variable.id] = Gather(np.reshape(code, variable.shape, order="F").astype(int))
    x, duals = np.zeros(canonical.x.size), _numbered((canonical.constr_size,), 1)
    found = chain.invert(Outcome(cp.OPTIMAL, 0.0, x, duals), inverse).dual_vars
    gathers = [
        Gather(np.reshape(found.get(c.id, np.zeros(c.shape)), c.shape, order="F").astype(int))
        for c in problem.constraints
    ]
    sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
    return Canonical(program, sign, variables, gathers)
