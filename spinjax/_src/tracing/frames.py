"""Runs small jobs outside `jit`, in programs that all their shapes share.

The arrays are copied into a `Frame` on the host, since a program to pad them would have to be
compiled for each shape. On a CPU, the members of a batch go through the same program one by one.
There it is compiled without optimisation, which costs less than a millisecond a member and saves
seconds.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from spinjax._src.tracing.job import Frame, Job, Levels, batch_shape
from spinjax._src.tracing.trees import flatten, numbered, structure_of

_P = ParamSpec("_P")
_T = TypeVar("_T")

# A larger batch gets optimised code of its own.
_MOST_MEMBERS = 64
# The pass makes one kernel of a loop, on which only one core can work at compile time.
QUICK = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": "small-while-loop-hoisting"}


def allowing_transfers(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Outside `jit`, a solve moves its constants and its frame to the device on purpose."""

    @functools.wraps(function)
    def allowed(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        with jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return allowed


def is_staging() -> bool:
    """Whether a program is being traced, as under `jit`, so that no frame will be used."""
    return isinstance(jax.device_put(np.False_), jax.core.Tracer)


def _home(leaves: Sequence[Any]) -> Any:
    """A device that a leaf is committed to, if there is one."""
    arrays = (a for a in leaves if isinstance(a, Array) and not isinstance(a, jax.core.Tracer))
    return next((device for a in arrays if a.committed for device in a.devices()), None)


def is_on_a_cpu(leaves: Sequence[Any]) -> bool:
    device = _home(leaves) or jax.config.values["jax_default_device"] or jax.default_backend()
    return (device if isinstance(device, str) else device.platform) == "cpu"


def is_small_batch(leaves: Sequence[Any], levels: Levels) -> bool:
    """Whether it lies on no mesh, and has few members; or off a CPU, only one.

    Another device would wait for the host after each member, and has room for all at once.
    """
    shape = batch_shape(leaves, levels)
    known = not any(map(jax.export.is_symbolic_dim, shape))
    unplaced = all(
        jax.typeof(leaf).sharding.mesh.empty for leaf in leaves if isinstance(leaf, Array)
    )
    if not (known and unplaced and 0 < math.prod(shape) <= _MOST_MEMBERS):
        return False
    return math.prod(shape) == 1 or is_on_a_cpu(leaves)


def _places(inner: PyTreeDef, outer: Any) -> list[int]:
    """Where each leaf of `inner` is among those of `outer`, which may have further branches."""
    places = dict(jax.tree.leaves_with_path(numbered(structure_of(outer))))
    return [places[path] for path, _ in jax.tree.leaves_with_path(numbered(inner))]


def _corner(shape: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(map(slice, shape))


class Embedding:
    """The places of a job's arrays in its frame."""

    def __init__(self, frame: Frame, tree: PyTreeDef, results: Any) -> None:
        """`results` has the types of one member's outputs."""
        self._blanks, self._tree = flatten(frame.inputs)
        self._job, self._places = frame.job, _places(tree, frame.inputs)
        self._results, structure = flatten(results)
        self._sources = _places(structure, frame.outputs)
        self._shown = jax.tree.leaves(frame.job.shown(numbered(structure)))

    def _member(self, program: Callable[[Job, Any], Any], leaves: list[np.ndarray]) -> list[Any]:
        padded = list(self._blanks)
        for place, leaf in zip(self._places, leaves, strict=True):
            padded[place] = np.array(padded[place])
            padded[place][_corner(leaf.shape)] = leaf
        found = jax.tree.leaves(program(self._job, self._tree.unflatten(padded)))
        return [found[source] for source in self._sources]

    def run(
        self, program: Callable[[Job, Any], Any], leaves: Sequence[Any], levels: Levels
    ) -> list[Array]:
        """The results of all members, on the device that the leaves are committed to, if any."""
        device, batch = _home(leaves), batch_shape(leaves, levels)
        arrays = list(map(np.asarray, leaves))
        members = []
        with contextlib.nullcontext() if device is None else jax.default_device(device):
            for index in np.ndindex(batch):
                own = [
                    array[tuple(itertools.compress(index, flags))]
                    for array, *flags in zip(arrays, *levels, strict=True)
                ]
                members.append(self._member(program, own))

        def gathered(kind: Any, *parts: Array) -> Any:
            if not batch and device is None and parts[0].shape == kind.shape:
                return parts[0]
            cut = np.array([np.asarray(part)[_corner(kind.shape)] for part in parts])
            return cut.reshape(batch + kind.shape)

        # Making JAX arrays of all of them would take longer than the solve.
        results = list(map(gathered, self._results, *members))
        due = [i for i in self._shown if isinstance(results[i], np.ndarray)]
        for i, array in zip(due, jax.device_put([results[i] for i in due], device), strict=True):
            results[i] = array
        return results
