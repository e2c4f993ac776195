"""The line search, on Han's exact penalty function

    φ(t) = f(x + t·d) + t·Δh + Σ μᵢ·(the violation of row i of c at x + t·d)

h is the sum of the convex terms: linear rows, bounds, cones and penalties. Its change over the
whole step is at most Δh, and by convexity at most t·Δh on the way. d is a direction of descent if
each μᵢ is at least its row's multiplier zᵢ.

A good step along a curved constraint may raise φ, by the error e = c(x + t·d) - c(x) - t·J d (the
Maratos effect). The next step removes most of e, and pays only z'e for that. So a step is also
taken if φ falls with that price in the place of what e adds to the violation. The share of e that
will be left is estimated as e over the row's first-order change, and is charged in full.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import epsilon, largest, matmul, positive_or, reductions
from spinjax._src.model.canonical import ROWS, Problem
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.protocol import Answer
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.prox.piecewise import whole_line
from spinjax._src.solver.domain import KEPT_DISTANCE
from spinjax._src.solver.sqp.elastic_mode import Weights
from spinjax._src.solver.sqp.lagrangian import Units
from spinjax._src.solver.sqp.linearisation import Linearisation
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count

_MAX_TRIALS = 60
# Armijo's share of the predicted decrease.
_SUFFICIENT_DECREASE = 1e-4
# Each trial has between these shares of the length before.
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.5
# After this many trials outside a domain, each has the least share.
_GENTLE_TRIALS = 4
# μ is this many times the multiplier.
_PENALTY_MARGIN = 1.5
# The factor on the estimated share of e that the next step leaves.
_CORRECTION_MARGIN = 4.0
# φ is taken to have this many rounding errors of its terms.
_ROUNDING_ERRORS = 16


def penalties(last: Array, z: Array, units: Units, weights: Weights) -> Array:
    """Powell's update of μ. A row that is relaxed at its weight must have just that."""
    least = jnp.maximum(_PENALTY_MARGIN * jnp.abs(z), units.prices)
    return jnp.where(weights.relaxes(z), weights.values, jnp.maximum(least, (last + abs(z)) / 2))


class End(NamedTuple):
    x: Array
    step_length: Array  # zero if none would do
    is_truncated: Array  # whether some variable stopped short of its bound


class _Search(NamedTuple):
    target: Array
    step_length: Array
    is_accepted: Array
    trials: Array


def _convex_change(problem: Problem, x: Array, answer: Answer) -> Array:
    """Δh. The multipliers are a subgradient at x + d, and h(x) is at least its finite part."""
    form, (goal, multipliers, _) = SlackForm.of(problem), answer.candidate
    by_convexity = jnp.sum(form.pack(multipliers) * form.apply(goal - x))
    return jnp.fmin(by_convexity, form.value(form.apply(goal)) - form.value(form.apply(x)))


def searched(
    problem: Problem,
    start: Linearisation,
    answer: Answer,
    metric: Metric,
    penalties: Array,
    units: Units,
    negligible: Array,
) -> End:
    """Backtracks from the oracle's answer. The rows of c are zero in the matrix of `problem`.

    A variable stops short of a bound at which a gradient is not finite, by `negligible` at least.
    """
    x, goal, functions = start.x, answer.candidate.x, problem.nonlinear
    z, ends = problem.of_functions((answer.candidate.multipliers[ROWS], problem.rows.ends))
    d, rounding, before = goal - x, epsilon(x), ends.violation(start.values)
    of_f, of_c, curvature, terms_of_f, terms_of_c, length = reductions(
        sums=[
            start.gradient * d,
            penalties * (ends.violation(start.values + matmul(start.J, d)) - before),
            d * metric.apply(d),
            jnp.abs(start.gradient) * (jnp.abs(x) + jnp.abs(d)),
            penalties * start.terms,
        ],
        peaks=[d / units.scaling.x],
    )
    of_h = _convex_change(problem, x, answer)
    slope = of_f + of_c + of_h
    # A step may go uphill to meet linear constraints, whose violation φ does not count.
    allowed_slope = jnp.where(slope < 0, _SUFFICIENT_DECREASE * slope, slope + curvature)
    noise = _ROUNDING_ERRORS * rounding * (jnp.abs(start.value) + terms_of_f + terms_of_c)

    def increase(t: Array, point: Array, value: Array) -> Array:
        values, linear = functions.values(point), start.values + matmul(start.J, point - x)
        error, excess = values - linear, ends.violation(values) - ends.violation(linear)
        share = jnp.fmin(_CORRECTION_MARGIN * jnp.abs(error) / (t * length * units.rows), 1)
        of_model, plain, corrected = reductions(
            [
                penalties * (ends.violation(linear) - before),
                penalties * excess,
                z * error + penalties * share * jnp.maximum(excess, 0),
            ]
        )
        return value - start.value + t * of_h + of_model + jnp.minimum(plain, corrected)

    lower, upper = whole_line(x) if problem.box is None else problem.box.hard
    reaches_a_bound = ((goal == lower) | (goal == upper)) & (d != 0)

    def attempt(search: _Search) -> _Search:
        target, t, _, trials = search
        point = jnp.where(t == 1, target, x + t * (target - x))
        value, gradient = problem.objective.value_and_gradient(point)
        found = increase(t, point, value)
        is_finite = jnp.isfinite(gradient + functions.forces(point, jnp.ones_like(z)))
        stops = reaches_a_bound & ~is_finite & (trials == 0)
        is_stopped = jnp.any(stops)
        # Differences of values cannot judge a step that is shorter than this.
        is_short = t * length <= rounding**0.5
        accepts = jnp.isfinite(found) & (is_short | (found <= t * allowed_slope + noise))
        accepts &= ~is_stopped
        parabola = -slope * t / (2 * (found - slope * t))
        share = jnp.clip(positive_or(parabola, _MOST_SHARE), _LEAST_SHARE, _MOST_SHARE)
        share = jnp.where(jnp.isfinite(found) | (trials < _GENTLE_TRIALS), share, _LEAST_SHARE)
        return _Search(
            target=jnp.where(
                stops, goal - jnp.clip(negligible / jnp.abs(d), KEPT_DISTANCE, 1) * d, target
            ),
            step_length=jnp.where(accepts | is_stopped, t, share * t),
            is_accepted=accepts,
            trials=trials + 1,
        )

    first = _Search(goal, jnp.ones_like(length), jnp.array(False), count())
    limit = jnp.where(length < jnp.inf, count(_MAX_TRIALS), 0)
    target, t, is_accepted, _ = loop(lambda s: ~s.is_accepted & (s.trials < limit), attempt, first)
    return End(
        x=jnp.where(is_accepted, jnp.where(t == 1, target, x + t * (target - x)), x),
        step_length=jnp.where(is_accepted, t, 0),
        is_truncated=largest(target - goal) > 0,
    )
