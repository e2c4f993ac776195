"""What the primitive needs to know of the computation that it stands for."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

Levels = tuple[tuple[bool, ...], ...]
"""For each `vmap` around a job, outermost first: which leaves of its inputs have that axis."""


class Frame(NamedTuple):
    """A job of standard size, in which smaller ones can be embedded.

    Each array goes into the corner of its place in `inputs`, whose other entries change nothing.
    """

    job: "Job"
    inputs: Any
    outputs: Any  # likewise, for the job's derivatives


class Job(abc.ABC):
    """A function from one pytree to another, for one member of a batch.

    It is hashable, and equal jobs share their programs. It is traced when it is lowered.
    """

    def __call__(self, inputs: Any) -> Any:
        return finish(self, prepare(self, self.common(inputs)), inputs)

    def common(self, inputs: Any) -> Any:
        """The part of the inputs that `prepare` reads. A batch that shares it prepares once."""
        return None

    def prepare(self, common: Any) -> Any:
        return common

    @abc.abstractmethod
    def finish(self, prepared: Any, inputs: Any) -> Any:
        """The outputs."""

    def outline(self, inputs: Any) -> Any:
        """Anything that is quick to trace, and has the types and the effects of the job."""
        return self(inputs)

    def announce_compilation(self) -> None:
        """Called when a program that holds the job is lowered."""
        return None

    def tangent(self, outputs: Any, inputs: Any, changes: Any) -> Any:
        """The change of the outputs. In both directions None stands for zero."""
        raise NotImplementedError(f"{type(self).__name__} has no derivative")

    def moving(self, outputs: Any, inputs: Any) -> tuple[Any, Any]:
        """Both, with None for the leaves that `tangent` does not give, or does not read."""
        return outputs, inputs

    def shown(self, outputs: Any) -> Any:
        """The part of the outputs that a user sees. Only derivatives read the rest."""
        return outputs

    def chunk(self, inputs: Any) -> int | None:
        """How many members a CPU takes in lock step; None for all."""
        return 1

    def fused(self, inputs: Any) -> bool:
        """Whether to ask for one CPU kernel."""
        return False

    def is_brief(self, inputs: Any, members: int) -> bool:
        """Whether a CPU is so soon done with this many that the fixed cost of a call counts."""
        return False

    def in_lock_step(self) -> "Job":
        """The same job for a GPU, where the number of kernel launches is the cost."""
        return self

    def frame(self, inputs: Any) -> Frame | None:
        """One that holds inputs of these types, if they are small."""
        return None


# Each stage is traced once for all the programs that hold it.
prepare = jax.jit(lambda job, common: job.prepare(common), static_argnums=0)
finish = jax.jit(lambda job, prepared, inputs: job.finish(prepared, inputs), static_argnums=0)


def first_axes(level: tuple[bool, ...]) -> list[int | None]:
    return [0 if flag else None for flag in level]


def mapped(function: Callable[[list[Any]], Any], levels: Levels) -> Callable[[list[Any]], Any]:
    """`jax.vmap` for each level, of a function of a list."""
    for level in reversed(levels):
        function = jax.vmap(function, in_axes=(first_axes(level),))
    return function


def batch_axes(leaves: Any, levels: Levels) -> list[list[tuple[Any, int]]]:
    """For each level, the leaves that have its axis, with the place of that axis."""
    return [
        [
            (leaf, sum(outer[i] for outer in levels[:depth]))
            for i, leaf in enumerate(leaves)
            if level[i]
        ]
        for depth, level in enumerate(levels)
    ]


def batch_shape(leaves: Any, levels: Levels) -> tuple[int, ...]:
    return tuple(leaf.shape[place] for (leaf, place), *_ in batch_axes(leaves, levels))


def depths(leaves: Any, levels: Levels) -> list[int]:
    """The number of batch axes of each leaf."""
    return [sum(level[i] for level in levels) for i in range(len(leaves))]


def member_types(leaves: Any, levels: Levels) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(leaf.shape[depth:], leaf.dtype)
        for leaf, depth in zip(leaves, depths(leaves, levels), strict=True)
    ]
