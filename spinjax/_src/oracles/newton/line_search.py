"""A line search on the dual function that uses its slope only.

Near a solution, differences of Ψ drown in rounding long before its slope does. After one product
with K', each trial costs only the proximal maps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import dot
from spinjax._src.oracles.newton.dual import Dual, DualPoint
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count

_MAX_TRIALS = 30
# A step is taken when the slope along it has fallen to this share of the initial slope.
_FLAT = 0.05


class _Bracket(NamedTuple):
    short: Array  # a step at which Ψ still falls
    long: Array
    trial: Array
    accepted: Array
    trials: Array


def search(dual: Dual, point: DualPoint, direction: Array) -> DualPoint:
    """The dual point after the full step, or near the minimum of Ψ if that comes first."""
    form, step = dual.form, 1 / dual.sigma
    force = form.adjoint(direction)
    shift = dual.metric.solve(force)
    initial = dot(direction, point.residual)

    def attempt(bracket: _Bracket) -> _Bracket:
        length = bracket.trial
        x, x_slope = dual.prox_x(point.free - length * shift)
        argument = dual.slack_argument(point.z + length * direction)
        s, s_slope = form.prox(argument, step)
        slope = initial + dot(direction, s - point.s) - dot(force, x - point.x)
        bend = dot(direction, step * form.jacobian(argument, step, s_slope)(direction))
        bend += dot(force, x_slope * shift)

        falling = slope < 0
        accepted = (jnp.abs(slope) <= -_FLAT * initial) | (falling & (length == 1))
        short = jnp.where(falling, length, bracket.short)
        long = jnp.where(falling, bracket.long, length)
        newton = length - slope / bend
        trial = jnp.where((short < newton) & (newton < long), newton, (short + long) / 2)
        return _Bracket(
            short, long, jnp.where(accepted, length, trial), accepted, bracket.trials + 1
        )

    one = jnp.ones_like(initial)
    start = _Bracket(0 * one, one, one, jnp.array(False), count())
    end = loop(lambda b: ~b.accepted & (b.trials < _MAX_TRIALS) & (initial < 0), attempt, start)
    length = jnp.where(end.accepted, end.trial, end.short)
    return dual.evaluate(
        jnp.where(length > 0, point.z + length * direction, point.z),
        jnp.where(length > 0, point.free - length * shift, point.free),
    )
