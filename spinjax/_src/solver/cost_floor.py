"""With cones, how far the unit of cost may fall below that of the data.

The unit follows the objective's terms at the iterate. If those are tiny they may be zero, which no
relative test can confirm, or exp(-20). So the unit has a floor, and a candidate that passes on that
floor is kept only until one passes on a lower one.
"""

import jax.numpy as jnp
from jax import Array

from spinjax._src.model.scaling import Scaling
from spinjax._src.solver.setting import Setting
from spinjax._src.solver.state import State

# As shares of the data's unit. Each further floor is the first's share of the one before.
FIRST, _LEAST = 1e-3, 1e-14
# The backward error of a solution that is only kept: the worst merit that a solution can have.
_UNRESOLVED = 1


def lowered(setting: Setting, state: State, units: Scaling) -> tuple[State, Array]:
    """Lowers the floor if the last candidate passed on it, in these units.

    Also says whether the incumbent was checked in units of its own.
    """
    run, report, floor = state.run, state.incumbent.report, state.run.cost_floor
    assert floor is not None
    passes = run.report.solved | (run.report.backward_error <= setting.accuracy.natural)
    is_on_the_floor = units.cost <= floor * setting.geometry.scaling.cost
    falls = passes & is_on_the_floor & (floor > _LEAST)
    error = jnp.where(falls & report.solved, _UNRESOLVED, report.backward_error)
    incumbent = state.incumbent._replace(report=report._replace(backward_error=error))
    run = run._replace(cost_floor=jnp.where(falls, FIRST * floor, floor))
    run = run._replace(progress=run.progress.noted_if(falls, run.iterations))
    return state._replace(run=run, incumbent=incumbent), error < _UNRESOLVED
