"""Takes out of a user's function what has a meaning only where the solve is called.

That is a named axis of a `vmap` or a `shard_map`, a `jax.Ref`, and `checkify.check`. A solve is
lowered elsewhere, and calls the function in loops whose lengths differ between the members of a
batch. So such an operation is done once, before the solve, or is refused if it depends on x.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

# JAX does not export the classes of these effects.
_OF_AN_AXIS, _OF_A_CHECK = "NamedAxisEffect", "ErrorEffect"
_CAN_MOVE = {_OF_AN_AXIS, _OF_A_CHECK, "ReadEffect"}


def _effects(item: Any) -> set[str]:
    return {type(effect).__name__ for effect in item.effects}


def _is_ref(atom: Any) -> bool:
    return isinstance(atom.aval, jax.ref.AbstractRef)


def needs_its_caller(jaxpr: Jaxpr) -> bool:
    return bool(_effects(jaxpr) & _CAN_MOVE) or any(map(_is_ref, jaxpr.constvars))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _refuse(name: str, equation: JaxprEqn, refs: set[Any]) -> None:
    if _OF_AN_AXIS in _effects(equation):
        raise ValueError(
            f"{name} applies a collective ({equation.primitive.name}) over an axis name of a vmap"
            " or a shard_map to a value that depends on x. Each member of that axis is solved by"
            " itself, so they cannot share an x: gather the data first, with jax.lax.all_gather"
        )
    if _OF_A_CHECK in _effects(equation) and not equation.params.get("debug"):
        raise ValueError(
            f"{name} calls checkify.check on a value that depends on x. The solver's iterates may"
            " be infeasible, so they cannot be checked: check the solution instead, or return NaN"
            " outside the function's domain"
        )
    if refs.intersection(_variables(equation.invars)):
        raise ValueError(
            f"{name} writes to a jax.Ref from outside, or reads it in a way that depends on x. The"
            " function must be pure: read the Ref before the solve"
        )


def resolved(name: str, jaxpr: Jaxpr, consts: Sequence[Any]) -> tuple[Jaxpr, list[Any]]:
    """Evaluates what does not depend on the arguments. Returns the rest, with its constants."""
    unknown, now, later = set(jaxpr.invars), [], []
    refs = set(filter(_is_ref, jaxpr.constvars))
    for equation in jaxpr.eqns:
        if unknown.isdisjoint(_variables(equation.invars)) and _effects(equation) <= _CAN_MOVE:
            now.append(equation)
        else:
            _refuse(name, equation, refs)
            later.append(equation)
            unknown.update(equation.outvars)
    used = [*(atom for equation in later for atom in equation.invars), *jaxpr.outvars]
    known = [variable for variable in dict.fromkeys(_variables(used)) if variable not in unknown]
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    before = Jaxpr([], jaxpr.constvars, known, now, debug_info=unnamed)
    after = Jaxpr([], [*known, *jaxpr.invars], jaxpr.outvars, later, debug_info=unnamed)
    return after, jax.core.eval_jaxpr(before, (), *consts)
