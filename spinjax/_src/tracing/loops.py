"""Control flow for the inside of a `Job`.

Inside `shard_map`, a loop's state that begins as a constant would be refused once it came to differ
between devices. So every state is declared to differ from the start.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from spinjax._src.tracing.kernels import library_free
from spinjax._src.tracing.meshes import vary
from spinjax._src.tracing.trees import count, select, zeros_like

T = TypeVar("T")


@custom_vmap
def _in_any_member(flag: Array) -> Array:
    return flag


_in_any_member.def_vmap(lambda _, __, flags: (_in_any_member(jnp.any(flags)), False))


def loop(
    proceed: Callable[[T], Array],
    body: Callable[[T], T],
    state: T,
    stride: int = 1,
    unrolled: bool = False,
) -> T:
    """`lax.while_loop`. A GPU waits for the host at each test, so one may serve `stride` passes."""
    if stride == 1:
        return lax.while_loop(proceed, lambda state: vary(body(state)), vary(state))

    def guarded(_: Array, state: T) -> T:
        return select(proceed(state), body(state), state)

    # With one test for the whole batch, `vmap` adds no second guard around the first.
    passes = functools.partial(repeat, stride, guarded, unrolled=unrolled)
    return loop(lambda state: _in_any_member(proceed(state)), passes, state)


def repeat(times: int, body: Callable[[Array, T], T], state: T, unrolled: bool = False) -> T:
    """`lax.fori_loop`. A batch needs no test for its end, but on a GPU its count is a kernel."""
    if unrolled:
        return functools.reduce(lambda state, i: body(count(i), state), range(times), state)
    return lax.fori_loop(count(), count(times), lambda i, s: vary(body(i, s)), vary(state))


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """Applies `update` if `condition` holds.

    Under `vmap`, `lax.cond` always runs both branches. A loop of at most one pass runs only if
    some member of the batch needs it.
    """
    _, state = loop(
        lambda c: c[0], lambda c: (jnp.zeros_like(c[0]), update(c[1])), (condition, state)
    )
    return state


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, for cheap work that a batch in lock step should do rather than test for."""
    return lax.cond(condition, lambda: vary(if_true()), lambda: vary(if_false()))


def updated_if(condition: Array, update: Callable[[], T], state: T) -> T:
    """`update()` if `condition` holds, or else `state`. A batch skips it if no member needs it."""
    if isinstance(condition, np.bool_):
        return update() if condition else state
    if library_free.value:  # one kernel takes its members in turn
        return branch(condition, update, lambda: state)
    needed = _in_any_member(condition)
    return branch(needed, lambda: select(condition, update(), state), lambda: state)


def computed_if(condition: Array, compute: Callable[[], T]) -> T:
    """`compute()` if `condition` holds. Otherwise the result has its shapes, and no meaning."""
    traced_once = jax.jit(lambda: vary(compute()))
    shapes = traced_once.eval_shape()
    needed = condition if library_free.value else _in_any_member(condition)
    return branch(needed, traced_once, lambda: zeros_like(shapes))


def by_platform(on_a_cpu: Callable[[Any], T], elsewhere: Callable[[Any], T], operand: Any) -> T:
    return lax.platform_dependent(
        operand, cpu=lambda a: vary(on_a_cpu(a)), default=lambda a: vary(elsewhere(a))
    )
