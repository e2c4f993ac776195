"""Pytree and control-flow helpers used by every layer."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.meshes import vary, varying_axes

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` class as part of its structure."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes `cls` a frozen dataclass that JAX can trace."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


_lock_step = ContextVar("lock_step", default=False)
_anchor: ContextVar[Array | None] = ContextVar("anchor", default=None)


def anchored(function: Callable[..., T]) -> Callable[..., T]:
    """Lets the loops in `function` know that their states depend on all its arguments.

    A loop's state often begins as a constant. `shard_map` then refuses it, because it comes to
    differ between devices; and `vmap` traces every nested body once more to find that out.
    """

    def call(*args: Any) -> T:
        args = vary(args, varying_axes(args))
        firsts = [
            jnp.ravel(leaf)[0].astype(bool) for leaf in jax.tree.leaves(args) if jnp.size(leaf)
        ]
        token = _anchor.set(functools.reduce(jnp.logical_or, firsts) if firsts else None)
        try:
            return function(*args)
        finally:
            _anchor.reset(token)

    return call


def _tied(state: T) -> tuple[T, frozenset[str]]:
    anchor = _anchor.get()
    axes = varying_axes((anchor, state))
    state = vary(state, axes)
    if anchor is not None:  # XLA removes a choice between equal values
        state = jax.tree.map(lambda leaf: lax.select(anchor, leaf, leaf), state)
    return state, axes


@contextlib.contextmanager
def in_lock_step() -> Iterator[None]:
    """Says that what is traced inside will run for a whole batch at once, as on a GPU."""
    token = _lock_step.set(True)
    try:
        yield
    finally:
        _lock_step.reset(token)


def loop(proceed: Callable[[T], Array], body: Callable[[T], T], state: T, stride: int = 1) -> T:
    """`lax.while_loop`, with its state tied to the arguments of the `anchored` call around it.

    A GPU waits for the host at each test, so in lock step one test serves `stride` passes.
    """
    state, axes = _tied(state)

    def guarded(_: Array, state: T) -> T:
        return select(proceed(state), body(state), state)

    run = functools.partial(repeat, stride, guarded) if stride > 1 and _lock_step.get() else body
    return lax.while_loop(proceed, lambda state: vary(run(state), axes), state)


def repeat(times: int, body: Callable[[Array, T], T], state: T) -> T:
    """`lax.fori_loop` likewise. Its count is not tied, so a batch needs no test for its end."""
    state, axes = _tied(state)
    return lax.fori_loop(count(), count(times), lambda i, s: vary(body(i, s), axes), state)


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """Applies `update` if `condition` holds.

    Under `vmap`, `lax.cond` always runs both branches. A loop of at most one pass runs only if
    some member of the batch needs it.
    """
    _, state = loop(
        lambda c: c[0], lambda c: (jnp.zeros_like(c[0]), update(c[1])), (condition, state)
    )
    return state


def in_one_loop(function: Callable[[], T]) -> T:
    """Calls `function` in a loop of one pass. XLA makes a single CPU kernel of a small loop."""
    shapes = jax.eval_shape(function)
    blank = jax.tree.map(jnp.zeros_like, shapes)
    return when(once(jnp.array(True)), lambda _: function(), blank)


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, for cheap work that a batch in lock step should do rather than test for."""
    axes = varying_axes((_anchor.get(), condition))
    return lax.cond(condition, lambda: vary(if_true(), axes), lambda: vary(if_false(), axes))


def by_platform(on_a_cpu: Callable[[Any], T], elsewhere: Callable[[Any], T], operand: Any) -> T:
    # New functions keep JAX from reusing a trace that is tied to an earlier anchor.
    return lax.platform_dependent(cpu=lambda: on_a_cpu(operand), default=lambda: elsewhere(operand))


def once(tree: T) -> T:
    """Keeps XLA from computing these values again inside each kernel that uses them."""
    return lax.optimization_barrier(tree)


def take(tree: T, index: Array) -> T:
    """Entry `index` of each array in `tree`. The index must be in range."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(
            leaf, index, keepdims=False, allow_negative_indices=False
        ),
        tree,
    )


def count(value: Array | int = 0) -> Array:
    """An iteration counter, 32 bits wide whether or not x64 is enabled."""
    return jnp.asarray(value, jnp.int32)
