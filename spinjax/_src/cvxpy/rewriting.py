"""Rewrites a CVXPY model before it is canonicalised, so that it is DPP, and a QP if it can be."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from spinjax._src.cvxpy.atoms import ATOMS


class Term(NamedTuple):
    """An atom without a variable, for which a new parameter stands."""

    parameter: cp.Parameter
    name: str
    arguments: list[cp.Expression]
    settings: dict[str, Any]


def _mapped(node: Any, rule: Callable[[Any], Any], done: dict[int, Any]) -> Any:
    """Applies the rule to every atom under a node, from the leaves up."""
    if id(node) not in done:
        args = [_mapped(arg, rule, done) if isinstance(arg, Atom) else arg for arg in node.args]
        same = all(new is old for new, old in zip(args, node.args, strict=True))
        new = node if same else node.copy(args)
        done[id(node)] = rule(new) if isinstance(new, Atom) else new
    return done[id(node)]


def with_plain_quadratics(problem: cp.Problem) -> cp.Problem:
    """Gives the x of a `quad_form` a variable of its own, unless it is affine without parameters.

    CVXPY takes no other as a term of a quadratic objective.
    """
    rules = []

    def rule(atom: Atom) -> cp.Expression:
        x = atom.args[0]
        if not isinstance(atom, QuadForm) or (x.is_affine() and not x.parameters()):
            return atom
        own = cp.Variable(x.shape, complex=x.is_complex())
        rules.append(own == x if x.is_affine() else own >= x if x.is_convex() else own <= x)
        return atom.copy([own, atom.args[1]])

    objective = _mapped(problem.objective, rule, {})
    return cp.Problem(objective, [*problem.constraints, *rules])


def is_complex_cone(rule: cp.Constraint) -> bool:
    return isinstance(rule, cp.SOC) and rule.args[1].is_complex()


def real_cone(rule: cp.SOC) -> cp.SOC:
    """‖X‖ ≤ t as ‖(Re X, Im X)‖ ≤ t. CVXPY's own real form loses the duals."""
    t, X = rule.args
    X, axis = (X, rule.axis) if X.ndim == 2 else (cp.vec(X, order="F"), 0)
    stack = cp.vstack if X.ndim == 2 and axis == 0 else cp.hstack
    return cp.SOC(t, stack([cp.real(X), cp.imag(X)]), axis, constr_id=rule.id)


def with_real_cones(problem: cp.Problem) -> cp.Problem:
    rules = [real_cone(rule) if is_complex_cone(rule) else rule for rule in problem.constraints]
    return cp.Problem(problem.objective, rules)


def has_buried_matrix(expression: cp.Expression, buried: bool = False) -> bool:
    """Whether a parameter is the matrix of a `quad_form` that CVXPY would factor, once."""
    if isinstance(expression, QuadForm) and buried and expression.args[1].parameters():
        return True
    buried = buried or not isinstance(expression, AffAtom)
    return isinstance(expression, Atom) and any(
        has_buried_matrix(arg, buried) for arg in expression.args
    )


def _exponent(atom: Atom) -> float | None:
    p = getattr(atom, "p", None)
    if isinstance(p, cp.Expression):
        p = None if p.parameters() else p.value
    return None if p is None else float(p)


def _as_term(atom: Atom) -> Term | None:
    name = type(atom).__name__.removesuffix("Approx")
    if name not in ATOMS or atom.variables() or not atom.parameters():
        return None
    settings = {"axis": atom.axis} if hasattr(atom, "axis") else {}
    if isinstance(atom, Power | Pnorm):
        settings["p"] = _exponent(atom)
    if type(atom) is Power:
        settings["is_exact"] = True
    # An atom that JAX lacks is left to CVXPY, and so is any that holds it.
    if settings.get("p", 0) is None or not all(map(_is_linear, atom.args)):
        return None
    sign = {"nonneg": True} if atom.is_nonneg() else {"nonpos": atom.is_nonpos()}
    return Term(cp.Parameter(atom.shape, **sign), name, list(atom.args), settings)


def _is_linear(expression: cp.Expression) -> bool:
    if not isinstance(expression, Atom) or not expression.parameters():
        return True
    return isinstance(expression, AffAtom) and all(map(_is_linear, expression.args))


def simplified(problem: cp.Problem) -> tuple[cp.Problem, list[Term]]:
    """Without the cones of a squared norm, or of a function of the parameters alone.

    A term may hold the parameters of earlier terms.
    """
    terms = []

    def rule(atom: Atom) -> cp.Expression:
        inner = atom.args[0]
        if not atom.size or (not inner.size and isinstance(atom, cp.quad_over_lin | QuadForm)):
            return cp.Constant(np.zeros(atom.shape))  # CVXPY fails on an empty square
        if isinstance(atom, Power) and isinstance(inner, Pnorm) and _exponent(atom) == inner.p == 2:
            atom = cp.quad_over_lin(inner.args[0], 1, axis=inner.axis, keepdims=inner.keepdims)
        if (term := _as_term(atom)) is None:
            return atom
        terms.append(term)
        return term.parameter

    done: dict[int, Any] = {}
    objective, *rules = (
        _mapped(part, rule, done) for part in (problem.objective, *problem.constraints)
    )
    return cp.Problem(objective, rules), terms
