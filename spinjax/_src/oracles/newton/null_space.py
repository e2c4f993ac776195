"""Sharpens a step into a certificate.

Both certificates lie in the null space of the KKT matrix of the rows that they use: a ray has Hx =
0 and Kx = 0 there, and Farkas multipliers have K'z = 0. Inverse iteration projects on that space.
Each pass then chooses the rows again, and the tangent planes of the cones, with a finer margin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.saddle import Saddle
from spinjax._src.linalg.vectors import by_precision, epsilon, largest, positive_or, reductions
from spinjax._src.problem.canonical import PerBlock
from spinjax._src.problem.scaling import Scaling
from spinjax._src.problem.slack_form import SlackForm
from spinjax._src.tracing.loops import loop, repeat
from spinjax._src.tracing.trees import count

# Pairs of constants are for float64 and float32, in natural units.
_DAMPING = 1e-7, 1e-4
# Margins are shares of the step. At first a ray keeps the rows within this one, and a conflict
# drops the multipliers within this many times the force that it leaves unbalanced.
_FIRST_MARGIN, _SAFETY = 1e-3, 10.0
_LEAST_MARGIN, _WIDEST_MARGIN = (1e-11, 1e-5), 1e-2
# Each pass raises the margin to this power. A tangent plane's error would allow the square.
_FINER = 1.6
_PASSES, _REFINEMENTS = 4, 6
# A step of which a pass leaves less than this share was no certificate.
_SURVIVING = 0.1
_ROUNDING_ERRORS = 16


class _Pass(NamedTuple):
    x: Array  # zero if the multipliers are being sharpened
    z: Array  # and the other way round
    margin: Array
    passes: Array
    going: Array


def sharpened(
    form: SlackForm,
    hessian: Operator,
    saddle: Saddle,
    ridge: Array,
    scaling: Scaling,
    multipliers: PerBlock,
    step: Array,
    change: PerBlock,
    wanted: Array,
) -> tuple[Array, PerBlock]:
    """The longer of a step in x and one in the multipliers becomes a certificate, if it can."""
    unit, given, (lower, upper) = form.pack(scaling.slack), form.pack(change), form.pieces.hard
    stiffness, least = scaling.cost / unit / unit, by_precision(unit, *_LEAST_MARGIN)
    # Large multipliers can hide a conflict's whole step in their rounding. Then they are the guess.
    held = form.pack(multipliers)
    peaks = reductions(peaks=[step / scaling.x, given / stiffness / unit, held / stiffness / unit])
    length, hidden = (
        peaks[0],
        jnp.maximum(*peaks[:2]) <= _ROUNDING_ERRORS * epsilon(held) * peaks[2],
    )
    given, force = jnp.where(hidden, held, given), jnp.where(hidden, peaks[2], peaks[1])
    pull = form.adjoint(given) * scaling.x / scaling.cost
    conflict, size = force > length, jnp.maximum(force, length)

    def project(state: _Pass) -> _Pass:
        near = jnp.where(conflict, -size, size) * state.margin * unit
        (v, *images), (margin, *margins) = map(
            form.by_term, (state.z / stiffness + form.apply(state.x), near)
        )
        kept = ((v > -margin) & (upper < jnp.inf)) | ((v < margin) & (lower > -jnp.inf))
        own = zip(form.cones, images, margins, strict=True)
        spectra = [term.receded().spectrum(image, margin, margin) for term, image, margin in own]
        steepest = jnp.where(conflict, 0.5, jnp.zeros_like(size))
        kept = jnp.concatenate(
            [kept | (lower == upper), *(own.slope <= steepest for own in spectra)]
        )
        rotated = form.rotated([own.basis for own in spectra])
        weights = jnp.where(kept, stiffness / by_precision(unit, *_DAMPING), 0)
        factor = rotated.factor(saddle, ridge, weights)

        def refine(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            x, z = both
            dx, dz = factor.solve(hessian.apply(x) + rotated.adjoint(z), weights * rotated.apply(x))
            return jnp.where(conflict, 0, x - dx), jnp.where(conflict, z - dz, 0)

        x, z = repeat(_REFINEMENTS, refine, (state.x, jnp.where(kept, rotated.into(state.z), 0)))
        z = rotated.out_of(z)
        left = jnp.maximum(*reductions(peaks=[x / scaling.x, z / stiffness / unit]))
        going = (left > _SURVIVING * size) & (state.passes + 1 < _PASSES)
        return _Pass(x, z, jnp.maximum(state.margin**_FINER, least), state.passes + 1, going)

    share = jnp.clip(_SAFETY * positive_or(largest(pull) / force, 0), least, _WIDEST_MARGIN)
    first = jnp.where(conflict, 0, step), jnp.where(conflict, given, 0)
    start = _Pass(*first, jnp.where(conflict, share, _FIRST_MARGIN), count(), wanted)
    end = loop(lambda state: state.going, project, start)
    return jnp.where(conflict, step, end.x), form.unpack(jnp.where(conflict, end.z, given))
