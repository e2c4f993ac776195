"""The shipped criterion against the paper's, with the shadow point and ε computed."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from spinjax._src.linalg.operators import Dense, Diagonal
from spinjax._src.model.canonical import Extent
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles import criterion
from spinjax._src.oracles.active_set import pivots
from spinjax._src.oracles.newton import ssn
from spinjax._src.oracles.newton.dual import Dual
from spinjax._src.oracles.newton.system import by_cg
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.prox.piecewise import Interval, Piecewise
from spinjax.apg import Tolerances
from tests.helpers import assert_close, reference_x

N, M = 8, 24


def test_it_is_the_papers_practical_condition():
    eta, mu, nu, delta, residual, force = np.exp(np.random.default_rng(0).normal(size=(6, 2000)))
    expected = (delta <= eta) & (residual <= mu) & (force * residual <= nu)
    assert 0.1 < expected.mean() < 0.9
    found = criterion.holds(Tolerances(eta, mu, nu), delta, residual, force)
    np.testing.assert_array_equal(found, expected)


def subproblem(seed):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(M, N))
    return G / np.linalg.norm(G, axis=1)[:, None], rng.uniform(0.1, 1, M), 2 * rng.normal(size=N)


def form_of(G, h):
    return SlackForm((Dense(G),), Piecewise(Interval(jnp.full(M, -jnp.inf), h)))


@jax.jit
def by_pivots(G, h, gradient, limits):
    problem = pivots.Projection(form_of(G, h), jnp.eye(N), limits, jnp.zeros(M), Extent(N, M, 0))
    working = pivots.WorkingSet.empty(jnp.eye(N), M)
    return pivots.solve(problem, jnp.zeros(N), gradient, working, jnp.zeros(M))


def test_the_active_set_stops_at_the_first_point_that_has_a_shadow():
    counts = {}
    for tolerance in 0.3, 1e-12:
        for seed in range(20):
            G, h, gradient = subproblem(seed)
            end = by_pivots(G, h, gradient, Tolerances(*np.full(3, tolerance)))
            x, z = np.asarray(end.x), np.asarray(end.z)
            assert end.outcome == pivots.MET and z.min() >= 0 and (G @ x - h).max() <= tolerance
            assert_close(gradient + x + z @ G, np.zeros(N), 1e-12)  # Δ = 0
            shadow = reference_x({"P": np.eye(N), "q": -x, "G": G, "h": h})
            # The least ε with G'z in the ε-subdifferential of the indicator at the shadow point.
            epsilon = (
                -scipy.optimize.linprog(-z @ G, G, h, bounds=(None, None)).fun - z @ G @ shadow
            )
            distance = np.linalg.norm(x - shadow)
            assert epsilon <= np.linalg.norm(z @ G) * distance + 1e-9
            assert distance <= np.linalg.norm(x) * tolerance / h.min() + 1e-9  # by x/(1 + t)
            counts.setdefault(tolerance, []).append((int(end.pivots), distance))
    (loose, far), (tight, _) = (np.mean(found, axis=0) for found in counts.values())
    assert loose < 0.9 * tight and far > 0.01


@jax.jit
def by_newton(G, h, gradient, limits):
    zero, metric = jnp.zeros(M), Metric(Diagonal(jnp.zeros(N)), jnp.ones(N))
    problem = Dual(form_of(G, h), metric, zero + 1, jnp.zeros(N), zero, gradient)

    def test(point, _):
        sizes = jnp.linalg.norm(point.residual), jnp.linalg.norm(point.z)
        return criterion.holds(limits, 0.0, *sizes), None

    return ssn.solve(problem, zero, test, ssn.Newton(by_cg, lambda _: (zero + 1e-9, 1e-6), 50))


def test_newtons_method_solves_the_subproblem_with_its_slack():
    for seed in range(10):
        G, h, gradient = subproblem(seed)
        loose, tight = (by_newton(G, h, gradient, Tolerances(*np.full(3, t))) for t in (1.0, 1e-10))
        assert loose.met and tight.met and loose.newton_steps < tight.newton_steps
        expected = reference_x({"P": np.eye(N) + G.T @ G, "q": gradient, "G": G, "h": h})
        assert_close(tight.point.x, expected, 1e-8)
