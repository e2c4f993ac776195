"""The phase CERTIFY: sharpens a step into a certificate. All is in natural units.

Both certificates lie in the null space of the KKT matrix of the rows that they use: a ray has Hx =
0 and Kx = 0 there, and Farkas multipliers have K'z = 0. Inverse iteration projects on that space.
Each pass then chooses the rows again, and the tangent planes of the cones, with a finer margin.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.linalg.vectors import by_precision, epsilon, largest, positive_or, reductions
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.newton.model import Request
from spinjax._src.tracing.trees import count

# Margins are shares of the guess. At first a ray keeps the rows within this one. A row that it
# leaves more slowly would then stop it, so attempts take turns with margins down to its square.
_FIRST_MARGIN = 1e-3
# Farkas multipliers drop those within this many times ‖K'z‖, but within these limits.
_MARGIN_OVER_RESIDUAL, _LEAST_MARGIN, _WIDEST_MARGIN = 10.0, (1e-11, 1e-5), 1e-2
# Small multipliers may belong to the certificate, or spoil it. So attempts take turns with this
# many lower limits, from the least to the widest.
_MARGINS = 4
# The path gives a multiplier to every inequality. So before those, one attempt begins by dropping
# all within this margin, which leaves the rows that are in conflict if it succeeds.
_SPARSE_MARGIN = 5e-2
# Each pass raises the margin to this power. A tangent plane's error would allow the square.
_MARGIN_POWER = 1.6
# After the first few, passes go on only while they change the number of rows.
_FEW_PASSES, _MOST_PASSES = 4, 16
_REFINEMENTS = 6
# A guess of which a pass leaves less than this share was no certificate.
_SURVIVING = 0.1
_ROUNDING_ERRORS = 16


class Search(NamedTuple):
    is_farkas: Array  # if so x is zero, and otherwise z is
    margin: Array  # zero after the last pass
    least_margin: Array
    rows: Array  # how many the last pass used
    passes: Array

    @classmethod
    def blank(cls, like: Array) -> "Search":
        zero = jnp.zeros_like(like)
        return cls(jnp.array(False), zero, zero, zero, count())

    @property
    def signed_margin(self) -> Array:
        return jnp.where(self.is_farkas, -self.margin, self.margin)


def begin(
    form: SlackForm, dx: Array, dz: Array, z: Array, attempt: Array
) -> tuple[Search, Array, Array]:
    """The longer of a step in x and one in the multipliers z becomes the guess, of length 1.

    After a turn for each margin comes one for z itself, with all its entries. The path keeps z
    inside the dual cone, so a projection can correct it without changing a sign. That finds the
    certificates of nearly dependent rows, whose least multipliers are as small as ‖K'dz‖.
    """
    primal, dual, size = reductions(peaks=[dx, dz, z])
    turn = jnp.maximum(attempt - 1, 0) % (_MARGINS + 1)
    # Large multipliers can hide a whole step in their rounding. Then too they are the guess.
    is_hidden = jnp.maximum(primal, dual) <= _ROUNDING_ERRORS * epsilon(z) * size
    is_farkas, is_whole = jnp.where(is_hidden, size, dual) > primal, turn == _MARGINS
    dz = jnp.where(is_hidden | is_whole, z / size, dz / dual)
    residual = jnp.where(is_whole, 0, positive_or(largest(form.adjoint(dz)), 0))
    share = (turn % _MARGINS).astype(z.dtype) / (_MARGINS - 1)
    least = by_precision(z, *_LEAST_MARGIN) ** (1 - share) * _WIDEST_MARGIN**share
    margin = jnp.clip(_MARGIN_OVER_RESIDUAL * residual, least, _WIDEST_MARGIN)
    margin = jnp.where(attempt == 0, _SPARSE_MARGIN, margin)
    power = 1 + (attempt % _MARGINS).astype(z.dtype) / (_MARGINS - 1)
    of_a_ray = jnp.maximum(_FIRST_MARGIN**power, by_precision(z, *_LEAST_MARGIN))
    search = Search(is_farkas, jnp.where(is_farkas, margin, of_a_ray), least, 0 * least, count())
    return search, jnp.where(is_farkas, 0, dx / positive_or(primal, 1)), jnp.where(is_farkas, dz, 0)


def receded(form: SlackForm, condition: Array) -> SlackForm:
    """Where `condition` holds, with the cones' tips at zero."""
    cones = (replace(term, offset=jnp.where(condition, 0, term.offset)) for term in form.cones)
    return replace(form, coupled=tuple(cones))


def is_used(form: SlackForm, search: Search, v: Array, slope: Array) -> Array:
    """The rows that the guess v = Kx + z keeps at zero, or that carry its multipliers."""
    (lower, upper), margin, v = form.pieces.hard, search.signed_margin, form.by_term(v)[0]
    linear = ((v > -margin) & (upper < jnp.inf)) | ((v < margin) & (lower > -jnp.inf))
    steepest = jnp.where(search.is_farkas, 0.5, jnp.zeros_like(margin))
    return jnp.concatenate([linear | (lower == upper), slope[form.separable :] <= steepest])


def request(search: Search, x: Array, z: Array) -> Request:
    """The guess's projection on the null space, within the part of it that is a certificate."""
    is_free = search.is_farkas == (np.arange(len(x) + len(z)) >= len(x))
    return Request(
        (x, z), True, jnp.zeros_like(x), count(_REFINEMENTS), is_free, jnp.ones_like(x[0])
    )


def after_pass(search: Search, x: Array, z: Array, used: Array) -> tuple[Search, Array, Array]:
    x, z = jnp.where(search.is_farkas, 0, x), jnp.where(search.is_farkas, z, 0)
    rows, *sizes = reductions([used], [x, z])
    most = jnp.where(rows == search.rows, count(_FEW_PASSES), _MOST_PASSES)
    proceeds = (jnp.maximum(*sizes) > _SURVIVING) & (search.passes + 1 < most)
    least = jnp.where(search.is_farkas, search.least_margin, by_precision(x, *_LEAST_MARGIN))
    margin = jnp.where(proceeds, jnp.maximum(search.margin**_MARGIN_POWER, least), 0)
    return search._replace(margin=margin, rows=rows, passes=search.passes + 1), x, z
