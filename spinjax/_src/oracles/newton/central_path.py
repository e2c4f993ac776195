"""The phase PATH: follows the embedding's central path, with Mehrotra's predictor and corrector.

This is our addition to the paper. Algorithm 1 accepts any starting point, and semismooth Newton
is quick only near the right active set; these steps find that neighbourhood. They factor the same
matrix as a Newton step, with smooth weights. All is in natural units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Pairs
from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.vectors import by_precision, epsilon, largest, positive_or, reductions
from spinjax._src.model import kkt
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.newton.conic import ConicPart
from spinjax._src.oracles.newton.embedding import Direction, Linearised, Step, System, sum_of
from spinjax._src.oracles.newton.inequalities import Inequalities
from spinjax._src.tracing.loops import branch, repeat
from spinjax._src.tracing.trees import count, select

# Pairs of constants are for float64 and float32.
# The share of the way to the boundary that a step may go.
_MAX_STEP_FRACTION = 0.995
# A short step keeps up to this share in hand, since pairs that hug the boundary can make it cycle.
_SHORT_STEP_MARGIN = 0.1
PRIMAL_REGULARISATION = 1e-13, 1e-7
# The dual regularisation δ of the linear sides: its first value, and its range.
_FIRST_DUAL_REGULARISATION = 1e-9, 1e-5
_LEAST_DUAL_REGULARISATION = 1e-13, 1e-6
_MOST_DUAL_REGULARISATION = 1e-6, 1e-3
# δ is this share of the value at which its bias would equal rounding.
_BIAS_OVER_ROUNDING = 0.1
_MOST_REGULARISATION_CHANGE = 10.0
# With a sparse factor: the first δ, and the most that it changes by.
_PROXIMAL_REGULARISATION, _MOST_PROXIMAL_CHANGE = 1e-4, 3.0
# The share of a direction that may be the error of its solve.
_MOST_DEFECT = 3e-3
# In rounding errors of the diagonal. It grows whenever a factorisation fails.
_FIRST_JITTER, _MOST_JITTER = 2.0, 1e5
# From this many variables, Gondzio's corrector costs less than the factorisations that it saves.
_GONDZIO_VARIABLES = 100
# It tries for a step longer by this much, with all products within this factor of their target.
_GONDZIO_EXTENSION, _GONDZIO_BAND = 0.3, 10.0


class Point(NamedTuple):
    """Near the central path."""

    x: Array
    z: Array  # the pairs' multipliers, as one for each row of K
    pairs: tuple[Pairs, ...]  # of the linear sides, then of each block of cones
    kappa: Array
    dual_regularisation: Array
    jitter: Array
    error: Array  # the larger of the primal residual and the complementarity
    steps: Array

    @property
    def numerical_error(self) -> Array:
        """Whether no step can be computed from here, as when rounding has put a pair outside."""
        return self.jitter > _MOST_JITTER

    def rescaled(self, form: SlackForm, x: Array, ratio: Array, cost: Array) -> "Point":
        """The same point, once x, the slack and the objective are this many times as large."""
        sides, *cones = form.by_term(ratio)
        ratios = (
            sides[None],
            *(term.by_cone(own) for term, own in zip(form.cones, cones, strict=True)),
        )
        pairs = (Pairs(s * r, z * cost / r) for (s, z), r in zip(self.pairs, ratios, strict=True))
        return self._replace(
            x=self.x * x,
            z=self.z * cost / ratio,
            pairs=tuple(pairs),
            kappa=self.kappa * cost,
            error=self.error * jnp.maximum(cost, 1),
        )


class Constraints(NamedTuple):
    form: SlackForm
    sides: Inequalities
    cones: tuple[ConicPart, ...]

    @classmethod
    def of(cls, form: SlackForm) -> "Constraints":
        return cls(form, Inequalities.of(form.pieces), tuple(map(ConicPart, form.cones)))

    @property
    def parts(self) -> tuple[Inequalities | ConicPart, ...]:
        return self.sides, *self.cones

    def multipliers(self, pairs: tuple[Pairs, ...]) -> Array:
        own = zip(self.parts, pairs, strict=True)
        return jnp.concatenate([part.per_row(pair.dual) for part, pair in own])

    def slacks(self, point: Point) -> Array:
        """Of the cones, without their offsets."""
        own = zip(self.cones, point.pairs[1:], strict=True)
        return jnp.concatenate(
            [point.x[:0], *((s - part.term.offset).ravel() for part, (s, _) in own)]
        )

    def first_point(self, x: Array, image: Array, mu: Array, is_sparse: bool = False) -> Point:
        """At x, whose Kx is `image`, with pairs whose products are about μ.

        With a sparse factor δ begins large, as in PIQP's proximal method of multipliers. If the
        feasible set is thin, the path begins with far larger multipliers than a solution has. A
        small δ would follow them up, and could not bring them down within its rounding.
        """
        usual = by_precision(x, *_FIRST_DUAL_REGULARISATION)
        images, one = self.form.by_term(image), jnp.ones_like(mu)
        pairs = tuple(part.interior(v, mu) for part, v in zip(self.parts, images, strict=True))
        return Point(
            x=x,
            z=self.multipliers(pairs),
            pairs=pairs,
            kappa=mu,
            dual_regularisation=(_PROXIMAL_REGULARISATION if is_sparse else usual) * one,
            jitter=_FIRST_JITTER * one,
            error=jnp.inf * one,
            steps=count(),
        )


class _Corrections(NamedTuple):
    """The right side of the next solve, and what the solves so far have found."""

    rhs: tuple[Array, ...]
    share: Array  # of the residuals to remove
    target: Array  # μ
    tau_kappa: Array  # the target of τκ, less its second-order term
    per_tau: Direction  # the direction for dτ = 1
    step: Step


def _with_tau(system: System, step: Step) -> list[Pairs]:
    """The step's change of the pairs, before the division by τ."""
    pairs = [part.pairs for part in system.parts]
    return jax.tree.map(lambda a, b: a + step.d_tau * b, list(step.direction.pairs), pairs)


def _mehrotra(system: System, state: _Corrections) -> _Corrections:
    """From the affine step of length α, the corrector for σ = (1 - α)³."""
    affine = state.step
    length = 1 / jnp.maximum(affine.inverse_length, 1)
    mu, sigma = (
        system.gap / (1 + sum_of(*(part.degree for part in system.parts))),
        (1 - length) ** 3,
    )
    target = sigma * mu
    rhs = tuple(
        part.corrector(target, Pairs(length * ds, dz)) - part.pairs.primal
        for part, (ds, dz) in zip(system.parts, _with_tau(system, affine), strict=True)
    )
    return state._replace(
        rhs=rhs,
        share=1 - sigma,
        target=target,
        tau_kappa=target - length * affine.d_tau * affine.d_kappa,
    )


def _gondzio(system: System, state: _Corrections) -> _Corrections:
    """Moves the targets of the linear pairs that would block a longer step."""
    step, (sides,), ((ds, dz),) = state.step, system.parts, _with_tau(system, state.step)
    length = jnp.minimum(1 / step.inverse_length + _GONDZIO_EXTENSION, 1)
    least, most = state.target / _GONDZIO_BAND, state.target * _GONDZIO_BAND

    def change(product: Array) -> Array:
        return jnp.maximum(jnp.clip(product, least, most) - product, -most)

    products = (sides.pairs.primal + length * ds) * (sides.pairs.dual + length * dz)
    more = sides.corrector(change(products), Pairs(jnp.zeros_like(ds), jnp.zeros_like(dz)))
    tau_kappa = (1 + length * step.d_tau) * (system.kappa + length * step.d_kappa)
    return state._replace(rhs=(state.rhs[0] + more,), tau_kappa=state.tau_kappa + change(tau_kappa))


def _corrected(system: System, with_gondzio: bool, lock_step: bool) -> _Corrections:
    """Solves for dτ = 1, then for the affine step, then for each corrector.

    A CPU compiles one solve for them all. A GPU would wait for the host at each branch.
    """
    slacks = tuple(part.pairs.primal for part in system.parts)

    def take_step(index: Array, state: _Corrections, fixed: Direction) -> _Corrections:
        step = system.step(fixed, state.per_tau, state.share, state.tau_kappa)
        if with_gondzio:
            is_longer = step.inverse_length < state.step.inverse_length
            step = select((index < 3) | is_longer, step, state.step)
        taken = state._replace(step=step)
        if with_gondzio:
            plain = taken
            taken = branch(index == 2, lambda: _gondzio(system, plain), lambda: plain)
        return branch(index == 1, lambda: _mehrotra(system, taken), lambda: taken)

    def solve(index: Array, state: _Corrections) -> _Corrections:
        found = system.direction(state.share, state.rhs)
        affine = state._replace(per_tau=found, rhs=tuple(-s for s in slacks))
        return branch(index == 0, lambda: affine, lambda: take_step(index, state, found))

    zero, pairs = jnp.zeros_like(system.kappa), tuple(part.pairs for part in system.parts)
    blank = jax.tree.map(jnp.zeros_like, Direction(system.dual_residual, pairs, zero))
    first = _Corrections(
        rhs=tuple(-2 * s for s in slacks),
        share=zero + 1,
        target=zero,
        tau_kappa=zero,
        per_tau=blank,
        step=Step(blank, zero, zero, zero),
    )
    return repeat(3 + with_gondzio, solve, first, unrolled=lock_step)


def _adapted(regularisation: Array, direction: Direction, defect: Array | None) -> Array:
    """Balances the δ·dz that δ leaves in the constraints with ε/δ·dx of rounding.

    An LDL' factor without pivoting may do far worse than that. So δ also stays large enough for the
    `defect` that the direction was measured to leave in stationarity, which goes as 1/δ.
    """
    primal, dual = reductions(peaks=[direction.x, direction.pairs[0].dual])
    balanced = _BIAS_OVER_ROUNDING * jnp.sqrt(epsilon(primal) * primal / dual)
    if defect is not None:
        stable = regularisation * defect / (_MOST_DEFECT * jnp.maximum(primal, dual))
        balanced = jnp.maximum(balanced, stable)
    limits = _LEAST_DUAL_REGULARISATION, _MOST_DUAL_REGULARISATION
    least, most = (by_precision(primal, *limit) for limit in limits)
    wanted = jnp.clip(positive_or(balanced, regularisation), least, most)
    factor = _MOST_REGULARISATION_CHANGE if defect is None else _MOST_PROXIMAL_CHANGE
    return jnp.clip(wanted, regularisation / factor, regularisation * factor)


def step(
    constraints: Constraints,
    point: Point,
    parts: tuple[Linearised, ...],
    factored: kkt.Factored,
    dual_residual: Array,
    hessian: Operator | None,
    lock_step: bool,
) -> Point:
    """The next point; or if the factorisation failed, this one with more jitter.

    With a `hessian`, the error of the solves is measured.
    """
    gap = point.kappa + sum_of(*(part.pairs.primal * part.pairs.dual for part in parts))
    system = System(factored, parts, dual_residual, point.kappa, gap)
    with_gondzio = len(point.x) >= _GONDZIO_VARIABLES and not constraints.cones
    found = _corrected(system, with_gondzio, lock_step)
    direction, d_tau, d_kappa, inverse = found.step
    fraction = jnp.minimum(1 - _SHORT_STEP_MARGIN * (1 - 1 / inverse), _MAX_STEP_FRACTION)
    length = 1 / jnp.maximum(inverse / fraction, 1)
    tau = 1 + length * d_tau
    kept, length = (1 - length * found.share) / tau, length / tau

    directions = list(zip(parts, direction.pairs, strict=True))
    changes = direction.x, tuple(part.unscaled(d) for part, d in directions)
    x, pairs = jax.tree.map(lambda a, b: a + length * b, (point.x, point.pairs), changes)
    errors = [part.residual_after(kept, length, d) for part, d in directions]
    errors += [
        part.complementarity(own) for part, own in zip(constraints.parts, pairs, strict=True)
    ]
    defect = None
    if hessian is not None:
        dz = constraints.multipliers(changes[1])
        removed = hessian.apply(direction.x) + constraints.form.adjoint(dz)
        defect = largest(removed + (found.share + d_tau) * dual_residual)
    after = point._replace(
        x=x,
        pairs=pairs,
        kappa=point.kappa / tau + length * d_kappa,
        dual_regularisation=_adapted(point.dual_regularisation, direction, defect),
        error=largest(*errors),
    )
    failed = ~jnp.isfinite(after.error + direction.gap_change + after.kappa)
    after = select(failed, point._replace(jitter=kkt.RETRY_FACTOR * point.jitter), after)
    return after._replace(z=constraints.multipliers(after.pairs), steps=point.steps + 1)
