"""Keeps natural units and tolerances from depending on where the user put the origin.

Units are measured from the origin, so far from it they would be far larger than anything that
happens near the solution. A problem's *locality* ρ ≤ 1 is its own size over |x|. If that is small,
units are measured from the point (1 - ρ)·x instead, and a tolerance that is relative to terms such
as |K||x| shrinks by ρ, down to their rounding.

The size shows where large terms cancel, in the distance from x to what bounds it:

    inactive rows and bounds                 |K x - bound| / |K||x|
    the minimum of f alone                   |∇f| / |∇²f||x|
    cones                                    |F x + g| / |F||x|
    curved functions                         |J|'|z| / |∇²(z'c)||x|

One row that happens to be near is no sign of it, so the first two count only together.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Cones
from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.vectors import (
    by_precision,
    epsilon,
    geometric_mean,
    logarithms,
    positive_or,
    reductions,
)
from spinjax._src.model.canonical import Block, PerBlock, Problem
from spinjax._src.model.scaling import Scaling
from spinjax._src.prox.piecewise import Piecewise

# A smaller locality than this, for float64 and float32, is worth units of its own.
_DISTANT = 1e-3, 3e-2
# No tolerance shrinks below this many rounding errors of its terms, and no distance counts.
ROUNDING_ERRORS = 8


def relative(tolerance: Array, locality: Array) -> Array:
    """What a tolerance that multiplies |K||x| becomes."""
    return jnp.clip(ROUNDING_ERRORS * epsilon(locality), locality * tolerance, tolerance)


def is_distant(locality: Array, present: Array | float = 1.0) -> Array:
    """Whether units for the `present` locality are too large for this one."""
    return locality < by_precision(locality, *_DISTANT) * present


def chosen(locality: Array) -> Array:
    """The one to measure units by."""
    return jnp.where(is_distant(locality), locality, 1)


def net_share(net: Array, terms: Array, unit: Array, default: float) -> Array:
    """How much of the terms of a force on x is left in it; `default` if there are none."""
    net, terms = reductions(peaks=[net * unit, terms * unit])
    return jnp.where(terms > 0, jnp.clip(net / terms, ROUNDING_ERRORS * epsilon(net), 1), default)


def _typical_and_least(shares: list[Array]) -> tuple[Array, Array]:
    """Of those that are more than rounding; or 1."""
    joined = jnp.concatenate(shares)
    joined = jnp.where(
        joined > ROUNDING_ERRORS**2 * epsilon(joined), jnp.minimum(joined, 1), jnp.inf
    )
    total, number, reciprocal = reductions(logarithms(joined), [1 / joined])
    return geometric_mean(total, number, 1.0), positive_or(1 / reciprocal, 1)


def locality(
    problem: Problem, C: Operator, x: Array, multipliers: PerBlock, scaling: Scaling, of_f: Array
) -> Array:
    """From the rows and the cones. C holds magnitudes, and `of_f` is the `net_share` of ∇f."""
    size, found = jnp.abs(x), []
    blocks = [(problem.rows.ends, problem.C.apply(x), C.apply(size))]
    blocks += [] if problem.box is None else [(problem.box.hard, x, size)]
    for (ends, image, terms), z, unit in zip(blocks, multipliers, scaling.slack, strict=False):
        distance = jnp.minimum(*(jnp.abs(image - end) for end in ends))
        is_inactive = (jnp.abs(z) * unit / scaling.cost < distance / unit) & (distance < jnp.inf)
        found.append(jnp.where(is_inactive & (ends.lower < ends.upper), distance / terms, 0))
    usual, least = _typical_and_least(found)
    # Only some variables may be distant. Beside the sign in ∇f, the nearest row then has a say.
    of_rows = jnp.where(of_f > 0, jnp.maximum(jnp.sqrt(usual * least), of_f), usual)
    if not problem.cones:
        return of_rows

    found = []
    for (F, term), unit in zip(problem.cones, problem.of_cones(scaling.slack), strict=True):
        pair = F.apply(x) + term.offset.ravel(), F.magnitudes().apply(size)
        net, terms = (jnp.max(term.by_cone(jnp.abs(own) / unit), axis=1) for own in pair)
        found.append(net / terms)
    return jnp.minimum(of_rows, _typical_and_least(found)[0])


def centre(x: Array, locality: Array) -> Array:
    """The origin from which units are measured."""
    return x - locality * x


def seen_from(problem: Problem, centre: Array) -> Problem:
    """With its rows, bounds and cones in terms of x - centre. The objective stays as it is."""

    def moved(block: Block) -> Block:
        K, term = block
        return (
            Block(K, term.moved(-K.apply(centre))) if isinstance(term, Cones | Piecewise) else block
        )

    return replace(problem, blocks=tuple(map(moved, problem.blocks)))
