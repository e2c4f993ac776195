"""The cold start: primal-dual path following with Mehrotra's predictor and corrector.

This is our addition to the paper. Algorithm 1 accepts any starting point, and semismooth Newton
is quick only near the right active set; these steps find that neighbourhood. They factor the same
n×n matrix as a Newton step, with smooth weights.

Each finite end of an interval is a *side*: sign·(Kx - bound) + slack - excess = 0, with slack > 0
and a multiplier > 0. Only the sides of a hinge have an excess; it is complementary to the
headroom between the multiplier and the hinge's weight. Sides are measured in natural units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.vectors import by_precision, largest, matmul
from spinjax._src.problem.split import Split
from spinjax._src.problem.units import Units
from spinjax._src.prox.piecewise import Piecewise
from spinjax._src.trees import count, loop, select

# The share of the way to the boundary that a step may go.
_STEP_FRACTION = 0.995
_JITTER, _JITTER_GROWTH = 2.0, 8.0


class Model(NamedTuple):
    """The quadratic objective with this Hessian, and this gradient at `origin`."""

    hessian: Array
    shift: Array  # makes the Hessian semidefinite
    origin: Array
    gradient: Array


class Path(NamedTuple):
    """A point near the central path. Rows of `primal` and `dual` are layers of sides.

    The layers of slacks and multipliers come first, then those of excesses and headrooms.
    """

    x: Array
    primal: Array
    dual: Array
    jitter: Array
    error: Array
    steps: Array


class Goal(NamedTuple):
    """When to pause, and the sizes of x and of the multipliers in natural units."""

    error: Array
    steps: Array
    primal_size: Array
    dual_size: Array


class _Sides(NamedTuple):
    sign: Array
    bound: Array
    paired: Array  # true for an inequality; has the layers of `Path.primal`
    equal: Array
    height: Array  # the weights of the hinges' layers, which are the last ones

    @property
    def layers(self) -> int:
        return len(self.sign)

    @property
    def hard_layers(self) -> int:
        return len(self.sign) - len(self.height)

    def combine(self, pairs: Array, sign: int) -> Array:
        """For each side, its slack's entry plus `sign` times its excess's."""
        if not len(self.height):
            return pairs
        excess = jnp.pad(pairs[self.layers :], ((self.hard_layers, 0), (0, 0)))
        return pairs[: self.layers] + sign * excess

    def with_hinges(self, values: Array, for_hinges: Array) -> Array:
        """Appends the excesses' layers, taking them from the hinges' layers of `for_hinges`."""
        return jnp.concatenate([values, for_hinges[self.hard_layers :]])


def _sides(pieces: Piecewise, unit: Array, cost: Array) -> _Sides:
    lower, upper = pieces.hard
    equal = lower == upper
    layers = [(1, upper, ~equal)] + ([] if pieces.one_sided else [(-1, lower, ~equal)])
    height = jnp.zeros((0, len(unit)), unit.dtype)
    if pieces.soft is not None:
        weight, interval = pieces.soft
        layers += [(1, interval.upper, weight > 0), (-1, interval.lower, weight > 0)]
        height = jnp.stack([weight * unit / cost] * 2)
    signs, bounds, wanted = zip(*layers, strict=True)
    bound = jnp.stack(bounds)
    paired = jnp.stack(wanted) & jnp.isfinite(bound)
    return _Sides(
        jnp.array(signs, unit.dtype)[:, None],
        jnp.where(jnp.isfinite(bound), bound, 0),
        jnp.concatenate([paired, paired[len(layers) - len(height) :]]),
        equal & (jnp.arange(len(layers)) == 0)[:, None],
        height,
    )


def _centred(sides: _Sides, x: Array, level: Array, multiplier: Array, pad: Array) -> Path:
    """An interior point for sides at `level` = sign·(Kx - bound), at least `pad` from the edge."""
    slack = jnp.maximum(-level, 0) + pad
    dual = jnp.abs(multiplier) + pad**2 / slack
    share = jnp.minimum(dual[sides.hard_layers :], sides.height / 2)
    primal = sides.with_hinges(slack, jnp.maximum(level, 0) + pad)
    dual = jnp.concatenate([dual[: sides.hard_layers], share, sides.height - share])
    free = sides.with_hinges(jnp.where(sides.equal, multiplier, 0), jnp.zeros_like(level))
    return Path(
        x,
        jnp.where(sides.paired, primal, 0),
        jnp.where(sides.paired, dual, free),
        jnp.asarray(_JITTER, x.dtype),
        jnp.asarray(jnp.inf, x.dtype),
        count(),
    )


def begin(split: Split, units: Units, x: Array) -> Path:
    unit = split.pack(units.slack)
    sides = _sides(split.pieces, unit, units.cost)
    level = sides.sign * (split.apply(x) - sides.bound) / unit
    return _centred(sides, x, level, jnp.zeros_like(level), jnp.ones_like(units.cost))


def multipliers(split: Split, units: Units, path: Path) -> Array:
    """The path's z, in the user's units."""
    unit = split.pack(units.slack)
    sides = _sides(split.pieces, unit, units.cost)
    return jnp.sum(sides.sign * path.dual[: sides.layers], axis=0) * units.cost / unit


def follow(split: Split, model: Model, units: Units, path: Path, goal: Goal) -> Path:
    """Steps along the path until its error meets the goal, or the goal's steps are spent."""
    unit = split.pack(units.slack)
    sides = _sides(split.pieces, unit, units.cost)
    paired, layers = sides.paired, sides.layers
    present = paired[:layers] | sides.equal
    pairs = jnp.maximum(jnp.sum(paired), 1).astype(unit.dtype)
    smoothing = split.pieces.smoothing
    end = 0.0 if smoothing is None else smoothing / units.cost
    size = goal.primal_size * goal.dual_size
    regularisation = by_precision(unit, 1e-9, 1e-5)
    damping = regularisation * goal.primal_size / goal.dual_size
    ridge = regularisation * goal.dual_size / goal.primal_size * units.cost / units.x**2

    def per_row(per_side: Array) -> Array:
        return jnp.sum(sides.sign * per_side, axis=0) * units.cost / unit

    def step(path: Path) -> Path:
        primal, dual = path.primal, path.dual
        level = sides.sign * (split.apply(path.x) - sides.bound) / unit
        residual = jnp.where(present, level + sides.combine(primal, -1), 0)
        gradient = matmul(model.hessian, path.x - model.origin) + model.gradient
        reciprocal = jnp.where(paired, 1 / dual, 0)
        ratio = primal * reciprocal
        weight = jnp.where(present, 1 / (sides.combine(ratio, 1) + damping), 0)
        weights = jnp.sum(weight, axis=0) * units.cost / unit**2
        lower = cholesky.factor(
            split.gram(model.hessian, model.shift + ridge, weights), path.jitter
        )

        def direction(target: Array) -> tuple[Array, Array, Array, Array]:
            """The Newton step that takes each product primal·dual to `target`, and its limit."""
            wanted = target * reciprocal - primal
            load = residual + sides.combine(wanted, -1)
            force = gradient + split.adjoint(per_row(dual[:layers] + weight * load))
            dx = -cholesky.solve(lower, force)
            change = weight * (sides.sign * split.apply(dx) / unit + load)
            d_dual = sides.with_hinges(change, -change)
            d_primal = wanted - ratio * d_dual
            shrink = jnp.maximum(-d_primal / primal, -d_dual * reciprocal)
            return dx, d_primal, d_dual, jnp.max(jnp.where(paired, shrink, 0), initial=0)

        _, d_primal, d_dual, shrink = direction(jnp.zeros_like(primal))
        length = 1 / jnp.maximum(shrink, 1)
        product, cross = jnp.sum(jnp.stack([primal * dual, d_primal * d_dual]), axis=(1, 2)) / pairs
        predicted = (1 - length) * product + length**2 * cross
        centring = jnp.clip(jnp.where(product > 0, predicted / product, 0), 0, 1) ** 3
        target = (
            jnp.maximum(centring * product, end)
            - jnp.where(path.steps > 0, length, 0) * d_primal * d_dual
        )
        dx, d_primal, d_dual, shrink = direction(target)
        length = 1 / jnp.maximum(shrink / _STEP_FRACTION, 1)

        primal, dual = primal + length * d_primal, dual + length * d_dual
        error = largest(
            jnp.where(paired, primal * dual - end, 0).ravel() / size,
            (1 - length) * residual.ravel() / goal.primal_size,
        )
        moved = Path(path.x + length * dx, primal, dual, path.jitter, error, path.steps)
        failed = ~jnp.isfinite(error + length + dx[0])
        retry = path._replace(jitter=path.jitter * _JITTER_GROWTH)
        return select(failed, retry, moved)._replace(steps=path.steps + 1)

    last = path.steps + goal.steps
    return loop(lambda path: (path.error > goal.error) & (path.steps < last), step, path)
