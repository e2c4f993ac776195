"""Changes the equations of a traced program, inside its loops and calls too."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn

from spinjax._src.tracing.fingerprint import bare
from spinjax._src.tracing.trees import flatten

Rule = Callable[[JaxprEqn], JaxprEqn | None]
"""Gives the replacement of an equation, or None to go on into the jaxprs of its parameters."""

_HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST


def rewritten(jaxpr: Jaxpr, rule: Rule) -> Jaxpr:
    """What is unchanged stays the same object, and what was shared is still shared."""
    done: dict[int, Any] = {}

    def of_a_parameter(item: Any) -> Any:
        if type(item) is tuple:
            parts = tuple(map(of_a_parameter, item))
            return item if all(a is b for a, b in zip(parts, item, strict=True)) else parts
        if not hasattr(item, "eqns"):
            return item
        if id(item) not in done:
            equations, done[id(item)] = list(map(of_an_equation, item.eqns)), item
            if any(new is not old for new, old in zip(equations, item.eqns, strict=True)):
                inner = bare(item).replace(eqns=equations)
                done[id(item)] = inner if isinstance(item, Jaxpr) else item.replace(jaxpr=inner)
        return done[id(item)]

    def of_an_equation(equation: JaxprEqn) -> JaxprEqn:
        if (replacement := rule(equation)) is not None:
            return replacement
        params = {name: of_a_parameter(item) for name, item in equation.params.items()}
        is_same = all(params[name] is item for name, item in equation.params.items())
        return equation if is_same else equation.replace(params=params)

    return of_a_parameter(jaxpr)


def with_plain_products(function: Callable[[Any], Any], operand: Any) -> Any:
    """`function(operand)` for a CPU, whose products have full precision without being asked.

    jaxlib 0.12.2 takes up to nine times as long over a product with a vector that does ask.
    """

    def plain(equation: JaxprEqn) -> JaxprEqn | None:
        if equation.primitive.name != "dot_general" or equation.params["precision"] != _HIGHEST:
            return None
        return equation.replace(params=equation.params | {"precision": None})

    traced, shapes = jax.make_jaxpr(function, return_shape=True)(operand)
    jaxpr = rewritten(bare(traced), plain)
    results = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(operand))
    return flatten(shapes)[1].unflatten(results)
