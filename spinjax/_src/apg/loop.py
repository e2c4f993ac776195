"""The loop that every solve runs, with its optional history and progress output."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spinjax._src.solution import History
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count

T = TypeVar("T")

_ITERATION_LINE = (
    "iteration {:>6}  objective {:< 16.9g}  kkt {:.1e}  infeasibility {:.1e}  newton {}  cg {}"
)
_PATH_LINE = "  path step {:>4}  error {:.1e}  target {:.1e}"


class Monitor(NamedTuple):
    """How many iterations to record, and how often to print one. Zero turns either off."""

    history: int = 0
    progress: int = 0

    def blank(self, like: Array) -> Any:
        if not self.history:
            return None
        values: Any = np.full(self.history, np.nan, like.dtype)
        counts: Any = np.zeros(self.history, np.int32)
        return History(values, values, values, counts, counts)

    def declare_effects(self) -> None:
        """Tells JAX that a loop will print, without tracing that loop."""
        if self.progress:
            jax.debug.callback(print)

    def announce_compilation(self) -> None:
        if self.progress:
            print("compiling the solver, which takes some seconds for each new shape", flush=True)

    def print_path_step(self, is_taken: Array, step: Array, error: Array, target: Array) -> None:
        """Of the interior-point start, which is most of the work of the iteration that holds it."""
        if self.progress:
            _print_if(is_taken & (step % self.progress == 0), _PATH_LINE, step, error, target)


def _print_if(due: Array, line: str, *values: Any) -> None:
    """Under `vmap` the callback is made for every member, so it too is told whether it is due."""

    def show(due: Array, *values: Any) -> None:
        if due:
            print(line.format(*values), flush=True)

    lax.cond(due, lambda: jax.debug.callback(show, due, *values), lambda: None)


def iterate(
    advance: Callable[[T], T],
    state: T,
    running: Callable[[T], Array],
    max_iter: Array,
    describe: Callable[[T, T], History],
    monitor: Monitor,
    like: Array,
    done: int = 0,
) -> tuple[T, Array, History | None]:
    """Advances while `running`. Returns the last state, the iteration count and the history.

    `describe(before, after)` gives one entry of the history. It is traced only for a `monitor`
    that records or prints. The history has the precision of `like`. With `done` = -1, the first
    pass is no iteration: it only looks at the start.
    """

    def proceed(carry: tuple[T, Array, History | None]) -> Array:
        return running(carry[0]) & (carry[1] < max_iter)

    def body(carry: tuple[T, Array, History | None]) -> tuple[T, Array, History | None]:
        before, done, history = carry
        after = advance(before)
        if monitor.history or monitor.progress:
            entry = describe(before, after)
        if monitor.history:
            place = jnp.where(done < 0, monitor.history, done)
            history = jax.tree.map(lambda h, e: h.at[place].set(e, mode="drop"), history, entry)
        if monitor.progress:
            last = ~proceed((after, done + 1, None))
            due = proceed(carry) & (((done + 1) % monitor.progress == 0) | last)
            _print_if(due, _ITERATION_LINE, done + 1, *entry)
        return after, done + 1, history

    return loop(proceed, body, (state, count(done), monitor.blank(like)))
