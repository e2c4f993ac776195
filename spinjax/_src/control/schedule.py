"""What follows each step: μ, the cap on the hard rows' multipliers, the damping, a new start.

    a multiplier is near its cap, the costs still count,
    and the barrier problem is solved to within 10 μ       the cap and all multipliers rise
    otherwise, if it is solved to within 100 μ             μ falls superlinearly

Once the costs are negligible beside the cap, μ falls towards a point of least violation.
The rule for μ is Wächter and Biegler's (2006). All is in natural units.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.control.barrier import Pairs
from spinjax._src.control.check import Report
from spinjax._src.control.expansion import Expansion
from spinjax._src.control.line_search import LONGEST_MOVE, Search
from spinjax._src.control.problem import Point, off_zero
from spinjax._src.control.state import Setting, State
from spinjax._src.control.units import Past, Units, measured
from spinjax._src.linalg.vectors import by_precision, epsilon, largest, positive_or, reductions
from spinjax._src.tracing.kernels import together
from spinjax._src.tracing.loops import branch

# The first μ from a guess, and the most that a change of the problem asks for. The slacks begin at
# its root.
_COLD_MU, _WARM_MU = 0.1, 1e-5
# Their κ_ε, κ_μ and θ_μ; and the κ_ε at which the multipliers can be believed.
_NEAR, _MU_FACTOR, _MU_POWER, _CENTRED = 100.0, 0.2, 1.5, 10.0
# The factor by which μ's target is below the tolerance, and the cap above a multiplier.
_MARGIN = 10.0
# The first cap, for each stage; and the factor by which it rises. μ is then at least the third.
_FIRST_CAP, _CAP_FACTOR, _MU_AFTER_A_RISE = 30.0, 100.0, 1e-2
# The share of the multipliers below which the costs are negligible, in float64 and float32.
_NEGLIGIBLE_COST = 1e-7, 1e-5
# The μ from which a clear violation that is stationary counts as a conflict.
_CONFLICT_MU = 2e-4, 3e-3
# If less than this share of a long step can be taken, μ rises by its inverse.
_JAMMED = 0.1
# The sign of a local minimum of the defects: a step this short, from a dual residual this large.
_SHORT, _DIVERGING = 0.3, 1e3
# After so many failed steps a solve ends, unless it is warm or has a residual of this size.
MOST_FAILURES, _FAR = 5, 1e-2
# A shift of the Hessian begins at the last one over this factor, and grows by it.
SHIFT_FACTOR = 4.0
# After a step that fails or is too long, the next has at least this shift. It then falls again.
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-2, 10.0
# Multipliers beyond this size raise the steps' unit of cost (their s_max).
_LARGE_MULTIPLIER = 100.0


def _warm_mu(setting: Setting, expansion: Expansion, z: Array, units: Units) -> Array:
    """The one that `init` was left at, unless the new problem's residuals ask for more."""
    (lower, upper, _), rows, m = setting.limits, expansion.rows, setting.problem.inputs
    gap = positive_or(jnp.where(z > 0, upper - rows, rows - lower), 0)
    products, *errors = reductions(
        [jnp.abs(z) * jnp.minimum(gap, units.rows) / units.cost],
        [
            expansion.stationarity * (units.w / units.cost)[:, None],
            expansion.defects / units.w[m:, None],
            (rows - jnp.clip(rows, lower, upper)) / units.rows,
        ],
    )
    wanted = jnp.minimum(functools.reduce(jnp.maximum, errors) ** 2, _WARM_MU)
    least = setting.accuracy.complementarity / _MARGIN
    return jnp.clip(jnp.maximum(products / max(len(z), 1), wanted), least, _COLD_MU)


def remeasured(setting: Setting, state: State, expansion: Expansion) -> State:
    """With new units, and a cap that has kept up with them. The first time, with slacks too."""
    problem, is_first = setting.problem, state.is_new
    w, z = off_zero(state.point.w, state.is_nudged), state.point.z
    past = Past(is_first & ~state.is_warm, state.units.cost, state.least_cost)
    units = measured(expansion, setting.limits, w, setting.guess.w, past)
    cap = _FIRST_CAP * problem.horizon * units.cost / units.rows
    after = state._replace(units=units, travel=jnp.where(past.is_a_guess, state.travel, 0))

    def begun() -> State:
        share = jnp.where(state.is_warm, _warm_mu(setting, expansion, z, units), _COLD_MU)
        first = after._replace(
            cap=jnp.maximum(cap, _MARGIN * largest(z * units.rows) / units.rows),
            force=units.cost,
            share=share,
            least_cost=jnp.minimum(epsilon(share) * units.cost, setting.accuracy.complementarity),
        )
        margin = jnp.sqrt(share) * units.rows
        return first._replace(pairs=setting.barrier(first).placed(expansion.rows, z, margin))

    def continued() -> State:
        later = after._replace(cap=jnp.where(cap > _MARGIN * state.cap, cap, state.cap))
        price = setting.barrier(later).price
        return later._replace(pairs=setting.barrier(state).repriced(state.pairs, price))

    return branch(is_first, begun, continued)


class Review(NamedTuple):
    force: Array
    share: Array
    growth: Array  # of the cap and the multipliers, after this step
    is_conflict: Array  # whether the point is stationary for a positive violation


def reviewed(setting: Setting, state: State, report: Report) -> Review:
    barrier, units, accuracy = setting.barrier(state), state.units, setting.accuracy
    z, (slack, dual), tol = state.point.z, state.pairs, accuracy.tol + accuracy.rtol
    is_capped, is_hard = barrier.price < setting.limits.weight, setting.limits.weight == jnp.inf
    # An input's bound has no cap, so μ and its multiplier would drive each other up.
    pull, negligible = jnp.where(setting.can_give, z * units.rows, 0), tol / _MARGIN
    misses = jnp.abs(slack * dual - barrier.mu) - negligible * dual * units.rows[None]
    peak, of_weights, hard_strain, soft_strain, off_centre = reductions(
        peaks=[
            pull,
            jnp.where(is_capped, 0, pull),
            jnp.where(is_capped & is_hard, z / barrier.price, 0),
            jnp.where(is_capped & ~is_hard, z / barrier.price, 0),
            functools.reduce(jnp.maximum, jnp.where(barrier.exists, misses, 0)).clip(min=0),
        ]
    )
    force, share = jnp.maximum(units.cost, peak / _LARGE_MULTIPLIER), state.share
    force = jnp.where((force < 2 * state.force) & (state.force < 2 * force), state.force, force)
    residual = jnp.maximum(report.natural_primal, report.natural_dual / force)
    error = jnp.maximum(residual - tol, off_centre / force)
    is_centred, gives_way = error <= _CENTRED * share, (2 * hard_strain > 1) & report.is_violated
    is_dominant = jnp.maximum(units.cost, of_weights) <= by_precision(z, *_NEGLIGIBLE_COST) * peak
    rises = is_centred & ((gives_way & ~is_dominant) | (2 * soft_strain > 1))

    lower = jnp.minimum(_MU_FACTOR * share, share**_MU_POWER)
    least = accuracy.complementarity / _MARGIN * units.cost / force
    # The barrier adds at most μ/ρ to the violation for each row. A smaller μ would only bring back
    # the costs, which may still have to settle far from the conflict.
    is_clear = report.violation > len(z) * share / _MARGIN
    is_at_rest = is_centred & is_clear & (share <= by_precision(z, *_CONFLICT_MU))
    is_at_rest |= jnp.maximum(error, share) <= tol
    falls = (error <= _NEAR * share) & ~rises
    following = jnp.where(falls, jnp.minimum(jnp.maximum(lower, least), share), share)
    growth = jnp.where(rises, _CAP_FACTOR, jnp.ones_like(share))
    return together(Review(force, following, growth, gives_way & is_dominant & is_at_rest & ~rises))


def _is_stuck(state: State, search: Search, is_jammed: Array, failures: Array) -> Array:
    """Whether to begin again.

    The defects can have a local minimum, as when saturated inputs all but stop a fall. The costates
    then grow without limit.
    """
    report, is_multiple = state.report, ~state.is_shooting
    is_short = (search.length < _SHORT) & (search.move > 1)
    is_poor_init = state.is_warm & is_jammed & (state.share >= _COLD_MU)
    diverges = is_multiple & is_short & (report.natural_dual > _DIVERGING * state.force)
    can_restart = state.is_warm | (is_multiple & (report.natural_primal > _FAR))
    return is_poor_init | diverges | (can_restart & (failures >= MOST_FAILURES))


def after_a_step(state: State, search: Search, is_taken: Array, shift: Array) -> dict[str, Any]:
    """The fields of the state that the step's fate decides.

    After a jam μ rises: a small one keeps the slacks too small for a long way.
    """
    is_jammed, share = (search.length < _JAMMED) & (search.move > 1), state.share
    raised = jnp.minimum(share / _JAMMED, jnp.maximum(share, _COLD_MU))
    lighter = state.damping / _DAMPING_FACTOR
    lighter = jnp.where(lighter < _FIRST_DAMPING / _DAMPING_FACTOR**2, 0, lighter)
    heavier = jnp.maximum(SHIFT_FACTOR * shift, _FIRST_DAMPING)
    failures = jnp.where(is_taken, 0, state.failures + 1)
    return {
        "share": jnp.where(is_jammed, raised, share),
        "damping": jnp.where(is_taken & (search.move <= LONGEST_MOVE), lighter, heavier),
        "failures": failures,
        "is_new": _is_stuck(state, search, is_jammed, failures),
    }


def risen(setting: Setting, state: State, growth: Array) -> State:
    """Scaled together, the multipliers stay near the path of the heavier penalty."""
    (w, costates, z), (slack, dual) = state.point, state.pairs
    weight = setting.limits.weight
    return state._replace(
        point=Point(w, growth * costates, jnp.clip(growth * z, -weight, weight)),
        pairs=Pairs(slack, growth * dual),
        cap=growth * state.cap,
        force=growth * state.force,
        share=jnp.where(growth > 1, jnp.maximum(state.share, _MU_AFTER_A_RISE), state.share),
    )
