"""A polyhedral projection as an Optax transformation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from spinjax._src.api.constrain_state import ConstrainState  # pickles look for it here
from spinjax._src.api.keywords import advising
from spinjax._src.api.options import Options
from spinjax._src.api.qp import projection
from spinjax._src.inputs import function_input, tree_input
from spinjax._src.inputs.arrays import Reader, working_dtype
from spinjax._src.inputs.terms import ABSENT, Terms
from spinjax._src.method import SpinAPG
from spinjax._src.solution import Solution
from spinjax._src.tracing.frames import allowing_transfers

if TYPE_CHECKING:
    import optax


def _blank(solve: Callable[..., Solution], *args: Any) -> ConstrainState:
    return ConstrainState(Solution.blank(jax.eval_shape(solve, *args)))


def _within_bounds(params: Any, updates: Any, terms: Terms, dtype: Any) -> Any:
    """Moves each update that the rounding of params + updates would carry past a bound."""
    applied, unravel = ravel_pytree(jax.tree.map(jnp.add, params, updates))
    inward, reader = jnp.zeros_like(applied), Reader("constrain", dtype)
    for name, bound, sign in ("lb", terms.lb, 1), ("ub", terms.ub, -1):
        if bound is not None:
            excess = reader.flat(name, bound, ABSENT[name]) - applied.astype(dtype)
            inward = jnp.where(sign * excess > 0, sign, inward)

    def moved(param: Array, update: Array, inward: Array) -> Array:
        rounding = jnp.finfo(update.dtype).eps * jnp.maximum(abs(param), abs(update))
        return update + jax.lax.stop_gradient(inward * rounding).astype(update.dtype)

    return jax.tree.map(moved, params, updates, unravel(inward))


@advising
def constrain(
    *,
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    h_lower: Any = None,
    lb: Any = None,
    ub: Any = None,
    l1: Any = None,
    penalty: Any = None,
    cones: Any = None,
    constraints: Any = None,
    tol: float | Array | None = None,
    rtol: float | Array | None = None,
    max_iter: int | Array | None = None,
    method: SpinAPG | None = None,
    smoothing: float | Array | None = None,
    elastic: Any = None,
) -> "optax.GradientTransformation":
    """Keeps parameters in a set. Chain it last, and pass `params` to `update`.

    It replaces the updates by project(params + updates) - params. The keywords are those of
    `solve_qp`. The parameters may be a pytree, as `x0` may in `minimize`: then `lb`, `ub` and `l1`
    may have their structure, the functions of `constraints` get it, and the rest refers to the
    order of `ravel_pytree`. If a projection is not `SOLVED` the updates are zero, and
    `state.solution.status` says why.

    >>> import optax
    >>> optimiser = optax.chain(optax.sgd(1.0), spinjax.constrain(A=jnp.ones(2), b=1.0, lb=0.0))
    >>> params = jnp.array([0.5, 0.5])
    >>> updates, _ = optimiser.update(jnp.array([-2.0, 0.0]), optimiser.init(params), params)
    >>> optax.apply_updates(params, updates).round(3).tolist()
    [1.0, 0.0]
    """
    import optax  # slow to import, and only this function needs it

    terms = Terms(A, b, G, h, h_lower, lb, ub, l1, elastic, penalty, cones)
    functions = function_input.listed(constraints)
    terms.warn_if_misaligned()

    def for_the_vector(params: Any, point: Array) -> Terms:
        def unravel(x: Array) -> Any:
            blank = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, x.dtype), params)
            return ravel_pytree(blank)[1](x)

        reader = Reader("constrain", working_dtype([point, *terms.arrays()]))
        flat = tree_input.raveled(reader, terms, params)
        return flat._replace(constraints=function_input.composed(functions, unravel))

    def nearest(point: Array, flat: Terms, warm: Solution | None) -> Solution:
        options = Options(tol, rtol, max_iter, warm, method, smoothing)
        return projection("constrain", point, flat, options)

    @allowing_transfers
    def init(params: Any) -> ConstrainState:
        point = ravel_pytree(params)[0]
        if point.size:
            flat = for_the_vector(params, point)
            return _blank(lambda point: nearest(point, flat, None), point)
        # Optax's stand-ins for parameters have no leaves. Only the state's structure matters.
        return _blank(lambda: projection("constrain", 0.0, Terms(), Options()))

    @allowing_transfers
    def update(
        updates: Any, state: ConstrainState, params: Any = None
    ) -> tuple[Any, ConstrainState]:
        if params is None:
            raise ValueError("constrain needs the parameters: call update(updates, state, params)")
        current, unravel = ravel_pytree(params)
        if not current.size:
            return updates, state
        point = current + ravel_pytree(updates)[0]
        flat = for_the_vector(params, point)
        solution = nearest(point, flat, state.solution)
        change = unravel((solution.x - current.astype(solution.x.dtype)).astype(current.dtype))
        change = _within_bounds(params, change, flat, solution.x.dtype)
        change = jax.tree.map(lambda leaf: jnp.where(solution.success, leaf, 0), change)
        return change, ConstrainState(solution)

    return optax.GradientTransformation(init, update)
