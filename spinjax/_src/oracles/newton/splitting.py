"""The cold start of a batch that shares its matrices: Douglas-Rachford splitting, or ADMM.

This is our addition to the paper. One eigendecomposition makes P + ρK'WK diagonal for every ρ, so
each member adapts its own ρ, and yet a step of the whole batch is two matrix products. A member
that does not settle is left to the path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.vectors import by_precision, matmul, positive_or, reductions, typical
from spinjax._src.problem.curvature import Curvature
from spinjax._src.problem.scaling import Balance
from spinjax._src.problem.slack_form import SlackForm
from spinjax._src.trees import count, loop

# Steps between two changes of ρ, and the most steps: about the cost of three factorisations.
_ROUND, _MAX_STEPS = 25, 150
_RELAXATION = 1.8
# ρ moves halfway towards this multiple of the multipliers' motion over the slack's.
_FIRST_RHO, _RHO_BIAS, _MOST_CHANGE = 5.0, 1.25, 100.0
# Relative step lengths at which a member stops, at which its active set is worth a Newton step,
# and above which it gives up from the second round on.
_SETTLED, _USABLE, _HOPELESS = 1e-4, 3e-4, 6e-3


class _Modes(NamedTuple):
    """A basis V in which V'K'WKV = diag(share) and V'PV = diag(1 - share)."""

    basis: Array
    image: Array  # √W K V
    share: Array
    root: Array  # the diagonal of √W


def _modes(form: SlackForm, curvature: Curvature, balance: Balance) -> _Modes:
    """Depends on the matrices alone, so it is computed once for all members in lock step."""
    columns = balance.columns
    sizes = jnp.concatenate([balance.rows, columns])[: form.separable]
    stiffness = typical(curvature.diagonal * columns**2, 1.0)
    weights = positive_or(stiffness / sizes**2, 1)
    ridge = curvature.shift + by_precision(columns, 1e-9, 1e-5) * stiffness / columns**2
    gram = form.gram(jnp.zeros_like(curvature.bound), 0.0, weights)
    lower = cholesky.factor(cholesky.add_diagonal(curvature.bound + gram, ridge))
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    whitening = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    share, rotation = jnp.linalg.eigh(jnp.nan_to_num(matmul(matmul(whitening, gram), whitening.T)))
    basis, root = matmul(whitening.T, rotation), jnp.sqrt(weights)
    image = root[:, None] * jax.vmap(form.apply, 1, 1)(basis)
    return _Modes(basis, image, jnp.clip(share, 0, 1), root)


class Guess(NamedTuple):
    x: Array
    z: Array
    usable: Array
    steps: Array


class _Round(NamedTuple):
    s: Array  # the slack, times √W
    z: Array  # its multiplier, over √W
    rho: Array
    error: Array
    steps: Array


def guess(form: SlackForm, curvature: Curvature, balance: Balance, q: Array) -> Guess:
    """Steps towards the solution of one member, whose linear term is q."""
    basis, image, share, root = _modes(form, curvature, balance)
    # A guess needs four digits, and float32 steps take half the time.
    linear, image, rest, share, root, pieces = jax.tree.map(
        lambda leaf: leaf.astype(jnp.float32),
        (matmul(q, basis), image, 1 - share, share, root, form.pieces),
    )

    def coordinates(s: Array, z: Array, rho: Array) -> Array:
        """The minimiser of the augmented Lagrangian, in the basis."""
        return (matmul(rho * s - z, image) - linear) / (rest + rho * share)

    def slack(v: Array, rho: Array) -> Array:
        return root * pieces.prox(v / root, 1 / (rho * root**2))[0]

    def one_round(before: _Round) -> _Round:
        rho = before.rho

        def step(_: Array, v: Array) -> Array:
            s = slack(v, rho)
            return v + _RELAXATION * (matmul(image, coordinates(s, rho * (v - s), rho)) - s)

        last = lax.fori_loop(1, _ROUND, step, before.s + before.z / rho)
        v = step(count(), last)
        s = slack(v, rho)
        z = rho * (v - s)
        slide, push, move, size = reductions(
            sums=[(s - before.s) ** 2, (z - before.z) ** 2, (v - last) ** 2, (v - s) ** 2 + s**2]
        )
        wanted = positive_or(_RHO_BIAS * jnp.sqrt(push / slide), rho)
        rho *= jnp.sqrt(jnp.clip(wanted / rho, 1 / _MOST_CHANGE, _MOST_CHANGE))
        return _Round(s, z, rho, jnp.sqrt(move / positive_or(size, 1)), before.steps + _ROUND)

    def proceed(state: _Round) -> Array:
        hopeful = (state.steps <= _ROUND) | (state.error <= _HOPELESS)
        return (state.error > _SETTLED) & hopeful & (state.steps < _MAX_STEPS)

    zero, one = jnp.zeros_like(root), jnp.ones_like(root[0])
    s, z, rho, error, steps = loop(
        proceed, one_round, _Round(zero, zero, _FIRST_RHO * one, one, count())
    )
    if form.has_box_rows:
        # Their slack is x with its zeros and bounds, which float32's `slack` would round.
        scale = root.astype(q.dtype)
        x = form.unpack(form.prox((s + z / rho) / scale, 1 / (rho * scale**2))[0]).box
    else:
        x = matmul(basis, coordinates(s, z, rho))
    return Guess(x, (root * z).astype(q.dtype), error <= _USABLE, steps)
