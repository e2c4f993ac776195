"""The derivative of a job, as a job of its own. Outside `jit` it can then share a program too."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from spinjax._src.tracing.job import Frame, Job
from spinjax._src.tracing.trees import flatten, restricted, structure_of


@dataclass(frozen=True)
class Linear(Job):
    """Takes `((outputs, inputs), vector)` of `job` to another vector, of which `wanted` is needed.

    Forward, that is from changes of the inputs to those of the outputs, and otherwise from
    cotangents of the outputs to those of the inputs. None in a vector stands for zero.
    """

    job: Job
    forward: bool
    wanted: PyTreeDef  # the structure of the result

    def outline(self, inputs: Any) -> Any:
        return restricted(inputs[0][0 if self.forward else 1], self.wanted)

    def finish(self, prepared: None, inputs: Any) -> Any:
        (outputs, point), vector = inputs
        blank = jax.tree.map(jnp.zeros_like, self.outline(inputs))

        def push(changes: Any, like: Any) -> Any:
            found = self.job.tangent(outputs, point, changes)
            return jax.tree.map(
                lambda zero, own: zero if zero is None or own is None else own,
                like,
                found,
                is_leaf=lambda node: node is None,
            )

        if self.forward:
            return push(vector, blank)
        zeros = jax.tree.map(jnp.zeros_like, vector)
        return jax.linear_transpose(functools.partial(push, like=zeros), blank)(vector)[0]

    def tangent(self, outputs: Any, inputs: Any, changes: Any) -> Any:
        leaves, tree = flatten(inputs)
        moves = tree.flatten_up_to(changes)

        def moved(values: list[Any]) -> Any:
            merged = (a if b is None else b for a, b in zip(leaves, values, strict=True))
            return self(tree.unflatten(merged))

        values = [None if move is None else leaf for leaf, move in zip(leaves, moves, strict=True)]
        return jax.jvp(moved, (values,), (moves,))[1]

    def chunk(self, inputs: Any) -> None:
        """Its linear solve is a job that makes its own chunks."""

    def frame(self, inputs: Any) -> Frame | None:
        frame = self.job.frame(inputs[0][1])
        if frame is None:
            return None
        moving = frame.job.moving(frame.outputs, frame.inputs)
        result, vector = jax.tree.map(np.zeros_like, moving if self.forward else moving[::-1])
        job = Linear(frame.job, self.forward, structure_of(result))
        return Frame(job, ((frame.outputs, frame.inputs), vector), result)
