"""With cones, how far the unit of cost may fall below that of the data.

The unit follows the objective's terms at the iterate. If those are tiny they may be zero, which no
relative test can confirm, or exp(-20). So the unit has a floor, and a candidate that passes on that
floor is kept only until one passes on a lower one.
"""

import jax.numpy as jnp
from jax import Array

from spinjax._src.oracles.protocol import Setting
from spinjax._src.problem.optimality import Report
from spinjax._src.problem.scaling import Scaling
from spinjax._src.solver.state import Best

# As shares of the data's unit. Each further floor is the first's share of the one before.
FIRST, _LEAST = 1e-3, 1e-14


def reviewed(
    floor: Array, best: Best, report: Report, units: Scaling, setting: Setting, iteration: Array
) -> tuple[Array, Best, Array]:
    """The next floor, the best candidate, and whether that was checked in units of its own."""
    passes = report.solved | (report.backward_error <= setting.accuracy.natural)
    is_on_the_floor = units.cost <= floor * setting.geometry.scaling.cost
    falls = passes & is_on_the_floor & (floor > _LEAST)
    error = jnp.where(falls & best.report.solved, 1, best.report.backward_error)
    best = best._replace(
        report=best.report._replace(backward_error=error),
        iteration=jnp.where(falls, iteration, best.iteration),
    )
    return jnp.where(falls, FIRST * floor, floor), best, error < 1
