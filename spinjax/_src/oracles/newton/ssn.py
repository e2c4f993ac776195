"""Semismooth Newton on the dual of one subproblem, with a line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.oracles.newton import line_search
from spinjax._src.oracles.newton.dual import Dual, DualPoint
from spinjax._src.oracles.newton.system import LinearSolver, System
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count

Criterion = Callable[[DualPoint, Any], tuple[Array, Any]]
"""Says whether a point is good enough. It may keep notes, such as a projection that it made."""


class Newton(NamedTuple):
    """How steps are computed. `forcing(point)` gives the damping and the residual reduction."""

    linear_solver: LinearSolver
    forcing: Callable[[DualPoint], tuple[Array, Array | float]]
    limit: Array | int


class Outcome(NamedTuple):
    point: DualPoint
    met: Array
    notes: Any
    newton_steps: Array
    cg_steps: Array
    no_progress: Array


def solve(dual: Dual, z: Array, criterion: Criterion, newton: Newton, notes: Any = None) -> Outcome:
    """Minimises Ψ from the warm start z until `criterion` holds or the steps run out."""

    def proceed(state: Outcome) -> Array:
        return ~state.met & ~state.no_progress & (state.newton_steps < newton.limit)

    def step(state: Outcome) -> Outcome:
        damping, reduction = newton.forcing(state.point)
        direction = newton.linear_solver(System(dual, state.point, damping), reduction)
        point = line_search.search(dual, state.point, direction.z)
        met, notes = criterion(point, state.notes)
        no_progress = jnp.all(point.z == state.point.z)
        cg_steps = state.cg_steps + direction.cg_steps
        return Outcome(point, met, notes, state.newton_steps + 1, cg_steps, no_progress)

    point = dual.evaluate(z)
    met, notes = criterion(point, notes)
    return loop(proceed, step, Outcome(point, met, notes, count(), count(), jnp.array(False)))
