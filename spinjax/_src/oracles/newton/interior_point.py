"""The cold start: primal-dual path following with Mehrotra's predictor and corrector.

This is our addition to the paper. Algorithm 1 accepts any starting point, and semismooth Newton
is quick only near the right active set; these steps find that neighbourhood. They factor the same
matrix as a Newton step, with smooth weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.saddle import Saddle
from spinjax._src.linalg.vectors import (
    by_precision,
    epsilon,
    largest,
    positive_or,
    reductions,
)
from spinjax._src.oracles.newton.inequalities import Inequalities
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.problem.scaling import Scaling
from spinjax._src.problem.slack_form import SlackForm
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count, select

# The share of the way to the boundary that a step may go. A short step keeps up to `_CAUTION` of
# the way in hand, since pairs that hug the boundary can make the path cycle.
_STEP_FRACTION, _CAUTION = 0.995, 0.1
# Complementarity stays above this share of the infeasibility, or later steps would be too short.
_LEAD = 1e-3
# Pairs of constants are for float64 and float32.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = (1e-9, 1e-5), (1e-13, 1e-6), (1e-6, 1e-3)
_LEAST_RIDGE = 1e-13, 1e-7
# A step shorter than this is blocked, and regularisation rises towards `_RELIEF` to free it.
_BLOCKED, _RELIEF = 0.02, 1e-3
# The factor by which regularisation may change in a step; its square, if the step was blocked.
_ADAPTATION = 10.0
# In rounding errors of the diagonal. It grows whenever a factorisation fails.
_JITTER, _JITTER_GROWTH = 2.0, 8.0
# A path is stuck if a step of this length leaves this share of the infeasibility.
_LONG_STEP, _UNREDUCED = 0.5, 0.9
# From this many variables, a third solve with each factor costs less than the steps that it saves.
_COSTLY_FACTOR = 100
# That solve tries for a step longer by this much, with all products within this factor of target.
_EXTENSION, _BAND = 0.3, 10.0


class Model(NamedTuple):
    """The quadratic objective with this Hessian, and this gradient at `origin`."""

    hessian: Metric
    saddle: Saddle
    shift: Array  # makes the Hessian semidefinite
    origin: Array
    gradient: Array


class Regularisation(NamedTuple):
    """Proximal weights on x and on the multipliers, and the factorisation's jitter."""

    ridge: Array
    damping: Array
    jitter: Array


class Path(NamedTuple):
    """A point near the central path. `primal` and `dual` are the pairs of `Inequalities`."""

    x: Array
    primal: Array
    dual: Array
    regularisation: Regularisation
    infeasibility: Array
    error: Array  # the larger of the infeasibility and the distance from complementarity
    stuck: Array  # whether the last step was long, and yet left the infeasibility as it was
    steps: Array


class Goal(NamedTuple):
    """When to pause. `bias` scales the damping."""

    error: Array
    steps: Array
    bias: Array
    lock_step: bool


class _Direction(NamedTuple):
    x: Array
    primal: Array
    dual: Array
    shrink: Array  # for each pair, the reciprocal of the longest step that keeps it positive


def begin(sides: Inequalities, x: Array, image: Array, depth: Array | float) -> Path:
    """The start of a path at x, where Kx = `image`, with its pairs `depth` inside."""
    one = jnp.ones_like(sides.cost)
    ridge, damping = by_precision(x, *_LEAST_RIDGE), by_precision(x, *_FIRST_DAMPING)
    regularisation = Regularisation(ridge * one, damping * one, _JITTER * one)
    zero = jnp.zeros_like(one)
    return Path(
        x,
        *sides.interior(image, depth),
        regularisation,
        zero,
        jnp.inf * one,
        jnp.array(False),
        count(),
    )


def _adapted(
    old: Regularisation, length: Array, primal_step: Array, dual_step: Array, bias: Array
) -> Regularisation:
    """Balances the δ·dz that damping δ leaves in the constraints with ε/δ·dx of rounding.

    Without a solution the plain steps are blocked at the boundary. Heavier regularisation gives
    them a nearby problem to solve, and their direction then tends to a certificate.
    """
    balanced = positive_or(bias * jnp.sqrt(epsilon(length) * primal_step / dual_step), old.damping)
    balanced = jnp.clip(
        balanced, *(by_precision(length, *c) for c in (_LEAST_DAMPING, _MOST_DAMPING))
    )
    damping = jnp.clip(balanced, old.damping / _ADAPTATION, old.damping * _ADAPTATION)
    ridge = jnp.maximum(old.ridge / _ADAPTATION, by_precision(length, *_LEAST_RIDGE))
    blocked, by_dual = length < _BLOCKED, dual_step > primal_step
    return old._replace(
        ridge=jnp.where(
            blocked & ~by_dual, jnp.clip(_ADAPTATION**2 * old.ridge, _RELIEF**2, _RELIEF), ridge
        ),
        damping=jnp.where(
            blocked & by_dual, jnp.minimum(_ADAPTATION**2 * old.damping, _RELIEF), damping
        ),
    )


def _recentred(
    towards: Callable[[Array], _Direction], path: Path, aim: Array, step: _Direction, target: Array
) -> _Direction:
    """Gondzio's corrector: moves the aim of the pairs that would block a longer step."""
    shrink = largest(step.shrink)
    trial = jnp.minimum(1 / shrink + _EXTENSION, 1)
    products = (path.primal + trial * step.primal) * (path.dual + trial * step.dual)
    lack = jnp.clip(products, target / _BAND, target * _BAND) - products
    other = towards(aim + jnp.maximum(lack, -target * _BAND))
    return select(largest(other.shrink) < shrink, other, step)


def _step(
    form: SlackForm, sides: Inequalities, model: Model, scaling: Scaling, bias: Array, path: Path
) -> Path:
    x, primal, dual, regularisation, *_ = path
    paired, present = sides.paired, sides.paired[: sides.layers] | sides.equal
    residual = jnp.where(present, sides.level(form.apply(x)) + sides.combine(primal, -1), 0)
    gradient = model.hessian.apply(x - model.origin) + model.gradient
    reciprocal = jnp.where(paired, 1 / dual, 0)
    ratio = primal * reciprocal
    weight = jnp.where(present, 1 / (sides.combine(ratio, 1) + regularisation.damping), 0)
    ridge = model.shift + model.hessian.ridge + regularisation.ridge * scaling.stiffness
    row_weight = sum(weight) * (scaling.cost / sides.unit) / sides.unit
    factor = form.factor(model.saddle, ridge, row_weight, regularisation.jitter)
    top = -(gradient + form.adjoint(sides.per_row(dual)))

    def towards(product: Array | float) -> _Direction:
        """The Newton direction that takes primal·dual to `product` in every pair."""
        wanted = product * reciprocal - primal
        load = residual + sides.combine(wanted, -1)
        row_load = -sides.per_row(weight * load)
        dx, dz = factor.solve(top, row_load)
        image = (dz + row_load) / positive_or(row_weight, 1)  # K dx, as the factor saw it
        change = weight * (sides.sign * (image / sides.unit)[None] + load)
        d_dual = sides.pairs(change, -change)
        d_primal = wanted - ratio * d_dual
        shrink = jnp.maximum(jnp.maximum(-d_primal / primal, -d_dual * reciprocal), 0)
        return _Direction(dx, d_primal, d_dual, jnp.where(paired, shrink, 0))

    end = sides.barrier
    predictor = towards(end)
    cross = predictor.primal * predictor.dual
    gap, cross_gap, pairs, shrink = reductions(
        sums=[primal * dual, cross, paired.astype(x.dtype)], peaks=[predictor.shrink]
    )
    length, mean = 1 / jnp.maximum(shrink, 1), gap / jnp.maximum(pairs, 1)
    centring = jnp.clip(positive_or(1 - length + length**2 * cross_gap / gap, 0), 0, 1) ** 3
    target = jnp.maximum(centring * mean, jnp.minimum(mean, _LEAD * path.infeasibility))
    # Towards a barrier's centre, the correction can hold one pair against its boundary for ever.
    aim = jnp.where(target > end, target - length * cross, end)
    step = towards(aim)
    if len(x) >= _COSTLY_FACTOR:
        step = select(target > end, _recentred(towards, path, aim, step, target), step)

    shrink, primal_step, dual_step = reductions(peaks=[step.shrink, step.x / scaling.x, step.dual])
    fraction = jnp.minimum(1 - _CAUTION * (1 - 1 / shrink), _STEP_FRACTION)
    length = 1 / jnp.maximum(shrink / fraction, 1)
    primal, dual = primal + length * step.primal, dual + length * step.dual
    left = (1 - length) * residual + length * regularisation.damping * step.dual[: sides.layers]
    infeasibility, off_centre = reductions(peaks=[left, jnp.where(paired, primal * dual - end, 0)])
    unreduced = infeasibility > jnp.maximum(_UNREDUCED * path.infeasibility, _LEAD * off_centre)
    moved = Path(
        x + length * step.x,
        primal,
        dual,
        _adapted(regularisation, length, primal_step, dual_step, bias),
        infeasibility,
        jnp.maximum(off_centre, infeasibility),
        (length > _LONG_STEP) & unreduced & (path.steps > 0),
        path.steps,
    )
    failed = ~jnp.isfinite(moved.error + primal_step + dual_step)
    retry = path._replace(
        regularisation=regularisation._replace(jitter=_JITTER_GROWTH * regularisation.jitter)
    )
    return select(failed, retry, moved)._replace(steps=path.steps + 1)


def follow(
    form: SlackForm, sides: Inequalities, model: Model, scaling: Scaling, path: Path, goal: Goal
) -> Path:
    """Steps along the path until its error meets the goal, its steps are spent, or it is stuck."""
    last = path.steps + goal.steps

    def proceed(path: Path) -> Array:
        return (path.error > goal.error) & (path.steps < last) & ~path.stuck

    return loop(
        proceed,
        lambda path: _step(form, sides, model, scaling, goal.bias, path),
        path._replace(stuck=jnp.array(False)),
        stride=3 if goal.lock_step else 1,
    )
