"""A CVXPY problem as a `Program` in its parameters, with the way back to its variables and duals.

This, `interface` and `rewriting` use CVXPY's internals. They are tested with the oldest release
that we allow, and with the newest.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.reductions import cvx_attr2constr
from cvxpy.reductions.complex2real import complex2real
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.solution import Solution

from spinjax._src.cvxpy import probing, rewriting
from spinjax._src.cvxpy.affine import Affine, Gather, Program
from spinjax._src.cvxpy.interface import Interface, Outcome, program_of


class Derived(NamedTuple):
    """An atom of `atoms`, at arguments of these shapes. Its value follows the parameters'."""

    name: str
    arguments: list[tuple[Affine, tuple[int, ...]]]
    settings: dict[str, Any]


class Canonical(NamedTuple):
    """The program is affine in the flattened parameters, and then in the derived values.

    A complex parameter has its real part, then its imaginary part.
    """

    derived: list[Derived]
    program: Program
    sign: float  # of the objective
    logarithmic: bool  # whether x and the objective are the logarithms of the user's
    variables: dict[int, Gather]  # by id, from x
    duals: list[dict[int, Gather]]  # each constraint's dual variables, from the multipliers


def _dpp_form(problem: cp.Problem, gp: bool) -> cp.Problem:
    if problem.is_mixed_integer():
        raise ValueError("problem has integer or boolean variables, which spinjax does not take")
    if gp and not problem.is_dgp():
        raise ValueError("gp=True needs a problem that is DGP, and this one is not")
    if not gp and not problem.is_dcp():
        advice = ". It is DGP: pass gp=True" if problem.is_dgp() else ""
        raise ValueError(
            f"problem is not DCP, so it is not known to be convex, and not DPP{advice}"
        )
    if gp:
        is_dpp = problem.is_dpp("dgp")
    else:
        problem = rewriting.with_real_cones(rewriting.with_plain_quadratics(problem))
        is_dpp = problem.is_dpp(quad_form_dpp="qp")
        is_dpp &= not rewriting.has_buried_matrix(problem.objective.expr)
    if not is_dpp:
        raise ValueError(
            "problem is not DPP: its data must be affine in the parameters. Make a product or a"
            " function of parameters a parameter of its own, and compute it in JAX."
        )
    return problem


def _unpacked(leaf: Any, entries: np.ndarray) -> np.ndarray:
    """The whole array of a variable or a parameter, from the entries that CVXPY keeps of it."""
    found = cvx_attr2constr.recover_value_for_leaf(leaf, entries, project=False)
    found = found.toarray() if scipy.sparse.issparse(found) else found
    return np.reshape(found, leaf.shape, order="F")


class _Numbering:
    """For the id of each real parameter, the places of its entries in our vector of parameters."""

    def __init__(self) -> None:
        self.places: dict[int, np.ndarray] = {}
        self.size = 0

    def appended(self, shape: tuple[int, ...]) -> np.ndarray:
        start, self.size = self.size, self.size + int(np.prod(shape))
        return np.arange(start, self.size, dtype=float).reshape(shape)

    def columns(self, problem: cp.Problem, canonical: Any, chain: Any) -> Any:
        """The matrix from our vector, which ends in 1, to CVXPY's."""
        rows, columns = [np.array([canonical.total_param_size])], [np.array([self.size])]
        ids = chain.get(cvx_attr2constr.CvxAttr2Constr).param_id_map
        for parameter in problem.parameters():
            # A symmetric parameter is read from both triangles, so that its gradient is symmetric.
            symmetric = any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))
            numbers = self.places[parameter.id] + 1  # zero is for an entry outside its pattern
            for view in [numbers, numbers.mT] if symmetric else [numbers]:
                # CVXPY packs a structured parameter, but leaves it whole in a variable's bounds.
                packed = cvx_attr2constr.lower_value(parameter, view)
                forms = {parameter.id: _unpacked(parameter, packed)}
                for own, form in (forms | dict.fromkeys(ids.get(parameter.id, ()), packed)).items():
                    if own in canonical.param_id_to_col:
                        entries = np.ravel(form, order="F").astype(int)
                        rows.append(canonical.param_id_to_col[own] + np.flatnonzero(entries))
                        columns.append(entries[entries > 0] - 1)
        row, column = np.concatenate(rows), np.concatenate(columns)
        shape = canonical.total_param_size + 1, self.size + 1
        return scipy.sparse.csr_array((1 / np.bincount(row)[row], (row, column)), shape)


class _Stuffed:
    """A real DPP problem, after CVXPY's reductions."""

    def __init__(self, problem: cp.Problem, numbering: _Numbering, **options: Any) -> None:
        if not any(variable.size for variable in problem.variables()):
            problem = cp.Problem(problem.objective, [*problem.constraints, cp.Variable() == 0])
        data, self.chain, self.inverse = problem.get_problem_data(
            Interface(), enforce_dpp=True, **options
        )
        self.canonical = data[settings.PARAM_PROB]
        columns = numbering.columns(problem, self.canonical, self.chain)
        self.program = program_of(self.canonical, columns)

    def value(self, variable: cp.Variable, x: np.ndarray) -> np.ndarray:
        """CVXPY's own way back would also clip it to its bounds."""
        ids = self.chain.get(cvx_attr2constr.CvxAttr2Constr).var_id_map
        own = ids.get(variable.id, [variable.id])[0]
        if own not in self.canonical.var_id_to_col:  # it is empty, or has no effect
            return np.zeros(variable.shape)
        entries = x[self.canonical.var_id_to_col[own] :][: self.canonical.id_to_var[own].size]
        return _unpacked(variable, entries)

    def duals(self, multipliers: np.ndarray) -> dict[int, Any]:
        outcome = Outcome(cp.OPTIMAL, 0.0, np.zeros(self.canonical.x.size), multipliers)
        return self.chain.invert(outcome, self.inverse).dual_vars


def _derived(terms: list[rewriting.Term], numbering: _Numbering) -> list[Derived]:
    """CVXPY finds their arguments' coefficients, as the right-hand side of one equality."""
    if not terms:
        return []
    arguments = [argument for term in terms for argument in term.arguments]
    flat = cp.hstack([cp.vec(argument, order="C") for argument in arguments])
    problem = cp.Problem(cp.Minimize(0), [cp.Variable(flat.size) == flat])
    b = _Stuffed(problem, numbering).program.b
    ends = np.cumsum([argument.size for argument in arguments])
    rows = iter(np.split(np.arange(flat.size), ends))
    return [
        Derived(term.name, [(b.at(next(rows)), own.shape) for own in term.arguments], term.settings)
        for term in terms
    ]


def _dual_variables(rule: cp.Constraint, value: Any) -> dict[int, np.ndarray]:
    """Shared out as CVXPY does it, on a copy of the constraint. What it cannot recover is NaN."""
    is_widened = rewriting.is_complex_cone(rule)
    own = rewriting.real_cone(rule) if is_widened else copy.copy(rule)
    own.dual_variables = [cp.Variable(dual.shape) for dual in own.dual_variables]
    if value is not None:
        own.save_dual_value(value)
    parts = [
        np.full(new.shape, np.nan) if new.value is None else new.value for new in own.dual_variables
    ]
    if is_widened:
        real, imaginary = np.split(np.reshape(parts[1], own.args[1].shape), 2, own.axis)
        parts[1] = real + 1j * imaginary
    pairs = zip(rule.dual_variables, parts, strict=True)
    return {dual.id: np.reshape(part, dual.shape) for dual, part in pairs}


def canonicalise(
    problem: cp.Problem, parameters: Sequence[cp.Parameter], gp: bool, **options: Any
) -> Canonical:
    """Asks CVXPY once for the program, as a function of `parameters`."""
    real, numbering, logarithms = _dpp_form(problem, gp), _Numbering(), []
    for parameter in parameters:
        places = numbering.appended(parameter.shape)
        if parameter.is_complex():
            places = places + 1j * numbering.appended(parameter.shape)
        numbering.places[parameter.id] = places

    first: Any = complex2real.Complex2Real() if complex2real.accepts(real) else None
    first = Dgp2Dcp() if gp else first
    if first is not None:
        real, inverse = first.apply(real)
    if gp:
        by_id = {parameter.id: parameter for parameter in (*parameters, *real.parameters())}
        logarithms = [
            rewriting.Term(by_id[new], "log", [by_id[old]], {})
            for old, (new,) in first.param_id_map.items()
            if new in by_id
        ]
    elif first is not None:
        numbering.places = first.param_forward(numbering.places)
    real, terms = rewriting.simplified(real)
    for term in (terms := logarithms + terms):
        numbering.places[term.parameter.id] = numbering.appended(term.parameter.shape)
    stuffed = _Stuffed(real, numbering, **options)

    def way_back(fill: Any) -> tuple[dict[int, Any], list[dict[int, np.ndarray]]]:
        x, duals = fill(stuffed.canonical.x.size), fill(stuffed.canonical.constr_size)
        primal = {variable.id: stuffed.value(variable, x) for variable in real.variables()}
        found = stuffed.duals(duals)
        if first is not None:
            # Without an optimal value, that of a geometric program leaves the logarithms alone.
            back = first.invert(Solution(cp.OPTIMAL, None, primal, found, {}), inverse)
            primal, found = back.primal_vars, back.dual_vars
        variables = {v.id: primal.get(v.id, np.zeros(v.shape)) for v in problem.variables()}
        return variables, [
            _dual_variables(rule, found.get(rule.id)) for rule in problem.constraints
        ]

    variables, duals = probing.gathers_of(
        way_back, max(stuffed.canonical.x.size, stuffed.canonical.constr_size)
    )
    sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
    return Canonical(_derived(terms, numbering), stuffed.program, sign, gp, variables, duals)
