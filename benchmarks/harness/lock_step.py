"""Runs on a CPU the programs that a GPU would run."""

import contextlib
from collections.abc import Iterator
from unittest import mock

from spinjax._src.tracing import batching


@contextlib.contextmanager
def in_lock_step() -> Iterator[None]:
    """Holds for what is lowered inside, so the caller must jit its own, new functions."""
    with mock.patch.object(batching, "on_a_cpu", batching.in_lock_step):
        yield
