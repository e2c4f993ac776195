import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.checks import conic_checks
from spinjax import cones
from spinjax._src.cones.term import Pairs
from tests.helpers import assert_close, first_by_default

SHAPES = {
    cones.SecondOrder: (4,),
    cones.Exponential: (3,),
    cones.Power: (3,),
    cones.Semidefinite: (3, 3),
}
every_kind = pytest.mark.parametrize(
    "kind", first_by_default(*SHAPES), ids=lambda kind: kind.__name__
)


def drawn(kind, count, dtype=np.float64):
    """A generator, that many cones as a user has them, and their term."""
    rng, size = np.random.default_rng(0), int(np.prod(SHAPES[kind]))
    alpha = [rng.uniform(0.02, 0.98, count).astype(dtype)] * (kind is cones.Power)
    term = kind.term(np.zeros((count, size), dtype), *alpha, size=size)
    return rng, kind(None, None, *alpha), term.in_units(np.ones(count * size, dtype), 1.0)


def stated(kind, v):
    """As a user has it. A second-order term in its units is turned by 45°."""
    v = np.reshape(v, (-1, *SHAPES[kind]))
    if kind is not cones.SecondOrder:
        return v
    return np.c_[(v[:, 0] + v[:, 1]) / 2**0.5, (v[:, 0] - v[:, 1]) / 2**0.5, v[:, 2:]]


@every_kind
@pytest.mark.parametrize("dtype", first_by_default(np.float64, np.float32))
def test_a_point_splits_into_orthogonal_parts_in_the_cone_and_its_polar(kind, dtype):
    rng, cone, term = drawn(kind, 2000, dtype)
    shape = term.offset.shape
    spread = np.where(rng.random(shape) < 0.5, 1, 10 ** rng.uniform(-12, 0, shape))
    v = rng.normal(size=shape) * spread * (rng.random(shape) < 0.9)
    v = (v / np.maximum(np.abs(v).max(axis=1, keepdims=True), 1e-30)).astype(dtype)
    u, step = rng.normal(size=v.size).astype(dtype), np.ones(v.size, dtype)

    @jax.jit
    def both(term, v):
        point, change = jax.jvp(lambda v: term.prox(v, step), (v,), (u,))
        return point, change, term.spectrum(v, step).excess, term.jacobian(v, step)(u)

    point, change, excess, product = (np.reshape(a, shape) for a in both(term, v.ravel()))
    eps = np.finfo(dtype).eps
    assert conic_checks.violation(cone, stated(kind, point)) < 50 * eps
    assert conic_checks.violation(cone, stated(kind, -excess), dual=True) < 500 * eps
    assert np.abs(np.sum(point * excess, axis=1)).max() < 50 * eps
    assert_close(point + excess, v, 50 * eps)
    # At a kink the two may take different sides.
    assert np.isfinite(change).all()
    assert np.mean(np.abs(change - product).max(axis=1) < eps**0.5) > 0.97


@every_kind
def test_the_scaling_maps_a_slack_to_its_multiplier_and_a_step_stays_inside(kind):
    rng, cone, term = drawn(kind, 50)
    centre = np.asarray(term.centre().primal)
    v, ds, dz = (np.asarray(term.essential(rng.normal(size=centre.shape))) for _ in range(3))
    excess = np.asarray(term.projection(jnp.asarray(v), None).excess)
    s, z = v - excess + 1e-3 * centre, 1e-2 * centre - excess

    @jax.jit
    def found(term):
        scaled, move = term.scaled_pair(Pairs(s, z)), Pairs(ds, dz)
        point = Pairs(scaled.point, scaled.point)
        return (
            scaled.unscaled(point),
            scaled.unscaled(move),
            scaled.inverse_step_length(move, jnp.zeros(())).max(),
        )

    pairs, move, shrink = found(term)
    assert_close(pairs, (s, z), 1e-9)

    def outside(length):
        primal, dual = (stated(kind, a + length * b) for a, b in zip(pairs, move, strict=True))
        return max(conic_checks.violation(cone, primal), conic_checks.violation(cone, dual, True))

    assert outside(0.999 / shrink) < 1e-12 < outside(1.5 / shrink)
