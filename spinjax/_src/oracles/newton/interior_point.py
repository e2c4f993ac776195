"""The cold start: follows the embedding's central path, with Mehrotra's predictor and corrector.

This is our addition to the paper. Algorithm 1 accepts any starting point, and semismooth Newton
is quick only near the right active set; these steps find that neighbourhood. They factor the same
matrix as a Newton step, with smooth weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Pairs
from spinjax._src.linalg.saddle import Saddle
from spinjax._src.linalg.sparse_saddle import Sparsely
from spinjax._src.linalg.vectors import by_precision, epsilon, largest, positive_or, reductions
from spinjax._src.oracles.newton.conic import ConicPart
from spinjax._src.oracles.newton.embedding import Direction, Linearised, Step, System, sum_of
from spinjax._src.oracles.newton.inequalities import Inequalities
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.problem.residuals import Candidate
from spinjax._src.problem.scaling import Scaling
from spinjax._src.problem.slack_form import SlackForm
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count, select

# The share of the way to the boundary that a step may go. A short step keeps up to `_CAUTION` of
# the way in hand, since pairs that hug the boundary can make the path cycle.
_STEP_FRACTION, _CAUTION = 0.995, 0.1
# Proximal weights on the linear sides' multipliers and on x, for float64 and float32.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = (1e-9, 1e-5), (1e-13, 1e-6), (1e-6, 1e-3)
_RIDGE = 1e-13, 1e-7
# The damping stays this far below its balance with rounding, and moves by this factor at most.
_BIAS, _ADAPTATION = 0.1, 10.0
# In rounding errors of the diagonal. It grows whenever a factorisation fails.
_JITTER, _JITTER_GROWTH, _MOST_JITTER = 2.0, 8.0, 1e5
# A sparse factor's rows are only good to 1 / jitter. With cones the path must do better, since
# Newton's steps may never take over from it.
_SPARSE_JITTER = 16.0
# When κ has grown this many times, it is time to look for a certificate.
_DIVERGED = 1e4
# From this many variables, one more solve with each factor costs less than the steps that it saves.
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


class Path(NamedTuple):
    """A point near the central path."""

    x: Array
    pairs: tuple[Pairs, ...]  # of the linear sides, then of each block of cones
    kappa: Array
    damping: Array
    jitter: Array
    error: Array  # the larger of the infeasibility and the distance from complementarity
    steps: Array

    @property
    def broken(self) -> Array:
        """Whether no step can be computed from here, as when rounding has put a pair outside."""
        return self.jitter > _MOST_JITTER


class Course(NamedTuple):
    """The constraints, in the units in which a path is followed."""

    form: SlackForm
    scaling: Scaling
    sides: Inequalities
    cones: tuple[ConicPart, ...]

    @classmethod
    def of(cls, form: SlackForm, scaling: Scaling) -> "Course":
        unit, *units = form.by_term(form.pack(scaling.slack))
        sides = Inequalities.of(form.pieces, unit, scaling.cost)
        own = zip(form.cones, units, strict=True)
        cones = (ConicPart(term, part, scaling.cost, sides.barrier) for term, part in own)
        return cls(form, scaling, sides, tuple(cones))

    @property
    def parts(self) -> tuple[Inequalities | ConicPart, ...]:
        return self.sides, *self.cones

    def begin(self, x: Array, depth: Array | float) -> Path:
        """The start of a path at x, with its pairs `depth` inside."""
        images, one = self.form.by_term(self.form.apply(x)), jnp.ones_like(self.scaling.cost)
        pairs = tuple(
            part.interior(own, depth) for part, own in zip(self.parts, images, strict=True)
        )
        damping = by_precision(x, *_FIRST_DAMPING) * one
        return Path(x, pairs, depth * one, damping, _JITTER * one, jnp.inf * one, count())

    def multipliers(self, path: Path) -> Array:
        own = zip(self.parts, path.pairs, strict=True)
        return jnp.concatenate([part.per_row(pairs.dual) for part, pairs in own])

    def candidate(self, path: Path) -> Candidate:
        images = self.form.by_term(self.form.apply(path.x))[1:] if self.cones else ()
        own = zip(self.cones, images, path.pairs[1:], strict=True)
        anchor = jnp.concatenate([path.x[:0], *(part.anchor(v, pairs) for part, v, pairs in own)])
        return Candidate(path.x, self.form.unpack(self.multipliers(path)), anchor)

    def follow(self, model: Model, path: Path, goal: Array, steps: Array, lock_step: bool) -> Path:
        """Steps until the error meets the goal, the steps are spent, or the path heads off."""
        last, far = path.steps + steps, _DIVERGED * jnp.maximum(path.kappa, 1)

        def proceed(path: Path) -> Array:
            return (path.error > goal) & (path.steps < last) & (path.kappa < far) & ~path.broken

        return loop(proceed, lambda path: _step(self, model, path), path, 3 if lock_step else 1)


def _system(course: Course, model: Model, path: Path) -> System:
    form, scaling, x = course.form, course.scaling, path.x
    image, *images = form.by_term(form.apply(x))
    sides = course.sides.linearised(image, path.pairs[0], path.damping)
    own = zip(course.cones, images, path.pairs[1:], strict=True)
    cones = [part.linearised(v, pairs) for part, v, pairs in own]
    parts: tuple[Linearised, ...] = sides, *cones
    ridge = model.shift + model.hessian.ridge + by_precision(x, *_RIDGE) * scaling.stiffness
    weights = jnp.concatenate([part.weights for part in parts])
    rotated = form.rotated([part.basis for part in cones])
    unordered = bool(cones) and isinstance(model.saddle, Sparsely)
    jitter = _SPARSE_JITTER * path.jitter if unordered else path.jitter
    factor = rotated.factor(model.saddle, ridge, weights, jitter)
    force = model.hessian.apply(x - model.origin) + model.gradient
    force += form.adjoint(course.multipliers(path))
    gap = path.kappa + sum_of(*(part.pairs.primal * part.pairs.dual for part in parts))
    return System(factor, parts, force, scaling.cost, path.kappa, gap)


def _true_moves(system: System, step: Step) -> list[Pairs]:
    """With the growth."""
    pairs = [part.pairs for part in system.parts]
    return jax.tree.map(lambda a, b: a + step.growth * b, list(step.direction.moves), pairs)


def _lack(product: Array, target: Array) -> Array:
    """Gondzio's corrector moves the aim of the pairs that would block a longer step."""
    return jnp.maximum(jnp.clip(product, target / _BAND, target * _BAND) - product, -target * _BAND)


def _corrected(system: System, end: Array | float, recentre: bool) -> tuple[Step, Array]:
    """The step, and the share of the residuals that it removes. `end` is the least target."""
    affine, grown = system.predictors()
    predictor = system.step(affine, grown, 1.0, 0.0, True)
    length = 1 / jnp.maximum(predictor.shrink, 1)
    mean = system.gap / (1 + sum_of(*(part.degree for part in system.parts)))
    centring = (1 - length) ** 3
    # Towards a barrier's centre, the correction can hold one pair against its boundary for ever.
    free = centring * mean >= end
    target, share = jnp.maximum(centring * mean, end), jnp.where(free, 1 - centring, 1)
    trust = jnp.where(free, length, 0)
    wanted = tuple(
        part.centring(target, Pairs(trust * move.primal, move.dual)) - part.pairs.primal
        for part, move in zip(system.parts, _true_moves(system, predictor), strict=True)
    )
    aim = target - trust * predictor.growth * predictor.kappa

    def towards(wanted: tuple[Array, ...], aim: Array) -> Step:
        return system.step(system.direction(share, wanted), grown, share, aim, free)

    step = towards(wanted, aim)
    if not recentre:
        return step, share
    (sides,), (move,) = system.parts, _true_moves(system, step)
    trial = jnp.minimum(1 / step.shrink + _EXTENSION, 1)
    product = (sides.pairs.primal + trial * move.primal) * (sides.pairs.dual + trial * move.dual)
    more = sides.centring(_lack(product, target), jax.tree.map(jnp.zeros_like, move))
    aim += _lack((1 + trial * step.growth) * (system.kappa + trial * step.kappa), target)
    other = towards((wanted[0] + more,), aim)
    return select(free & (other.shrink < step.shrink), other, step), share


def _adapted(damping: Array, direction: Direction, scaling: Scaling) -> Array:
    """Balances the δ·dz that damping δ leaves in the constraints with ε/δ·dx of rounding."""
    primal, dual = reductions(peaks=[direction.x / scaling.x, direction.moves[0].dual])
    balanced = positive_or(_BIAS * jnp.sqrt(epsilon(damping) * primal / dual), damping)
    least, most = (by_precision(damping, *own) for own in (_LEAST_DAMPING, _MOST_DAMPING))
    return jnp.clip(jnp.clip(balanced, least, most), damping / _ADAPTATION, damping * _ADAPTATION)


def _step(course: Course, model: Model, path: Path) -> Path:
    system = _system(course, model, path)
    recentre = len(path.x) >= _COSTLY_FACTOR and not course.cones
    (direction, growth, kappa, shrink), share = _corrected(system, course.sides.barrier, recentre)
    fraction = jnp.minimum(1 - _CAUTION * (1 - 1 / shrink), _STEP_FRACTION)
    length = 1 / jnp.maximum(shrink / fraction, 1)
    tau = 1 + length * growth
    kept, length = (1 - length * share) / tau, length / tau

    moved = list(zip(system.parts, direction.moves, strict=True))
    changes = tuple(part.unscaled(move) for part, move in moved)
    x, pairs = jax.tree.map(
        lambda a, b: a + length * b, (path.x, path.pairs), (direction.x, changes)
    )
    errors = [part.left(kept, length, move) for part, move in moved]
    errors += [part.off_centre(own) for part, own in zip(course.parts, pairs, strict=True)]
    damping = _adapted(path.damping, direction, course.scaling)
    kappa = path.kappa / tau + length * kappa
    after = Path(x, pairs, kappa, damping, path.jitter, largest(*errors), path.steps)
    failed = ~jnp.isfinite(after.error + direction.gain + kappa)
    retry = path._replace(jitter=_JITTER_GROWTH * path.jitter)
    return select(failed, retry, after)._replace(steps=path.steps + 1)
