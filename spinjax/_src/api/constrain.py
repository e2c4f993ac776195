"""A polyhedral projection as an Optax transformation."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from spinjax._src.api.options import Options
from spinjax._src.api.qp import projection
from spinjax._src.method import SpinAPG
from spinjax._src.problem.inputs import Terms
from spinjax._src.solution import Solution, Status

if TYPE_CHECKING:
    import optax


class ConstrainState(NamedTuple):
    """`solution` is the last projection: the next warm start, and the place to read its status."""

    solution: Solution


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
    tol: float | Array | None = None,
    rtol: float | Array | None = None,
    max_iter: int | Array | None = None,
    method: SpinAPG | None = None,
    smoothing: float | Array | None = None,
    elastic: float | Array | None = None,
) -> "optax.GradientTransformation":
    """Keeps parameters in a polyhedron. Chain it last, and pass `params` to `update`.

    It replaces the updates by project(params + updates) - params. Parameters are an array, or a
    pytree in `ravel_pytree` order; the keywords are those of `solve_qp`. If a projection is not
    `SOLVED` the updates are zero, and `state.solution.status` says why.

    >>> import optax
    >>> optimiser = optax.chain(optax.sgd(1.0), spinjax.constrain(A=jnp.ones(2), b=1.0, lb=0.0))
    >>> params = jnp.array([0.5, 0.5])
    >>> updates, _ = optimiser.update(jnp.array([-2.0, 0.0]), optimiser.init(params), params)
    >>> optax.apply_updates(params, updates).round(3).tolist()
    [1.0, 0.0]
    """
    import optax  # slow to import, and only this function needs it

    terms = Terms(A, b, G, h, h_lower, lb, ub, l1, elastic, penalty)

    def nearest(point: Array, warm: Solution | None) -> Solution:
        return projection(
            "constrain", point, terms, Options(tol, rtol, max_iter, warm, method, smoothing)
        )

    def init(params: Any) -> ConstrainState:
        shapes = jax.eval_shape(lambda point: nearest(point, None), ravel_pytree(params)[0])
        blank = jax.tree.map(jnp.zeros_like, shapes)
        # A failed status makes the first projection start cold.
        return ConstrainState(replace(blank, status=blank.status + Status.INVALID_DATA.value))

    def update(
        updates: Any, state: ConstrainState, params: Any = None
    ) -> tuple[Any, ConstrainState]:
        if params is None:
            raise ValueError("constrain needs the parameters: call update(updates, state, params)")
        current, unravel = ravel_pytree(params)
        solution = nearest(current + ravel_pytree(updates)[0], state.solution)
        change = jnp.where(solution.success, solution.x - current, 0)
        return unravel(change.astype(current.dtype)), ConstrainState(solution)

    return optax.GradientTransformation(init, update)
