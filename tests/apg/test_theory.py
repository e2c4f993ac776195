"""The paper's lemmas and theorems, on problems small enough to compute every shadow point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spinjax
from spinjax import apg, paper
from tests.helpers import assert_close, reference_x, thorough


@pytest.mark.parametrize(
    ("rule", "alpha"),
    [(apg.Nesterov(), 3), (apg.ChambolleDossal(3.0), 3), (apg.ChambolleDossal(5.5), 5.5)],
)
def test_both_rules_meet_the_two_conditions_on_theta(rule, alpha):
    def advance(state, _):
        state = apg.step(state, lambda y, _: y, lambda y, *_: (y, None), momentum=rule)
        return state, (state.k, state.theta, state.previous_theta)

    _, (k, theta, previous) = jax.lax.scan(advance, apg.init(jnp.zeros(1)), length=2000)
    assert previous[0] == 1 and np.all(theta > 0)
    assert np.all(theta <= (alpha - 1) / (np.asarray(k) + alpha - 1) + 1e-15)
    assert np.all((1 - theta) / theta**2 <= (1 + 1e-12) / previous**2)


def test_with_zero_tolerances_the_iterates_are_fistas():
    P, q, G, h = (np.asarray(array) for array in paper.random_qp(jax.random.key(1), 6))
    L, lifted = np.linalg.eigvalsh(P)[-1], np.c_[G, np.eye(60)]
    constraints = {"A": lifted, "b": h, "lb": np.r_[np.full(6, -np.inf), np.zeros(60)]}
    x = y = np.zeros(66)
    t = 1.0
    for k in range(1, 26):
        target = y - np.r_[P @ y[:6] + q, np.zeros(60)] / L
        x, old = reference_x({"P": np.eye(66), "q": -target, **constraints}), x
        t, old_t = (1 + np.sqrt(1 + 4 * t**2)) / 2, t
        y = x + (old_t - 1) / t * (x - old)
        assert_close(paper.solve(P, q, G, h, upsilon=0.0, tol=1e-14, max_iter=k).x, x[:6], 1e-8)


@thorough
def test_restarts_drop_the_momentum_and_speed_up_a_strongly_convex_problem():
    state = apg.step(apg.init(jnp.zeros(2)), lambda y, _: y, lambda y, *_: (y + 1, "kept"))
    assert apg.restart(state, False).theta < 1
    fresh = apg.restart(state)
    assert (fresh.k, fresh.theta, fresh.previous_theta, fresh.oracle_state) == (0, 1, 1, "kept")
    np.testing.assert_array_equal([fresh.x, fresh.previous_x], np.ones((2, 2)))

    P = np.array([[1.01, 1], [1, 1.01]])
    counts = []
    for restart in True, False:
        method = spinjax.SpinAPG(metric="diagonal", restart=restart)
        solution = spinjax.solve_qp(P, np.array([1.0, -1]), method=method, tol=1e-8)
        assert_close(solution.x, np.array([-100, 100]), 1e-6)
        counts.append(solution.stats.outer_iterations)
    assert 2 * counts[0] < counts[1]


class SimplexProblem:
    """min ½‖Mx - c‖² over the simplex, whose minimisers form a face: M has few rows.

    The oracle bisects on the multiplier of Σx = 1, and stops as soon as the criterion holds.
    """

    def __init__(self, n=12):
        rng = np.random.default_rng(0)
        self.M = rng.normal(size=(4, n)) * np.array([[1], [0.3], [0.1], [0.05]])
        self.minimiser = rng.dirichlet(np.ones(n))
        self.c, self.L = self.M @ self.minimiser, np.linalg.norm(self.M, 2) ** 2
        self.x0 = 3 * rng.normal(size=n)

    def excess(self, x):
        """F - F*, since F* = 0."""
        return np.sum((x @ self.M.T - self.c) ** 2, axis=-1) / 2

    def shadow(self, x):
        shifts = (jnp.cumsum(jnp.sort(x)[::-1]) - 1) / jnp.arange(1.0, len(x) + 1)
        return jnp.maximum(x - shifts.max(), 0)

    def oracle(self, y, gradient, tolerances, _):
        target = y - gradient / self.L

        def point(bracket):
            return jnp.maximum(target - (bracket[0] + bracket[1]) / 2, 0)

        def fails(bracket):
            x = point(bracket)
            normal, shadow = self.L * (target - x), self.shadow(x)
            epsilon = normal.max() - normal @ shadow  # the least ε with normal ∈ ∂_ε P(shadow)
            return (jnp.linalg.norm(shadow - x) > tolerances.mu) | (epsilon > tolerances.nu)

        def halve(bracket):
            middle, low = (bracket[0] + bracket[1]) / 2, point(bracket).sum() > 1
            return jnp.where(low, middle, bracket[0]), jnp.where(low, bracket[1], middle)

        x = point(jax.lax.while_loop(fails, halve, (target.max() - 1.01, target.max())))
        return x, (y, self.shadow(x), tolerances)

    def run(self, momentum, length):
        def gradient(y, tolerances):
            error = jnp.cos(y * 1e6)
            return self.M.T @ (self.M @ y - self.c) + tolerances.eta * error / jnp.linalg.norm(
                error
            )

        def advance(state, _):
            law = apg.PowerLaw(0.1, 3.1)
            schedule = apg.Schedule(eta=law, mu=law, nu=law)
            state = apg.step(state, gradient, self.oracle, momentum=momentum, schedule=schedule)
            return apg.State(**{**vars(state), "oracle_state": None}), (
                state.x,
                state.previous_theta,
                *state.oracle_state,
            )

        return jax.device_get(jax.lax.scan(advance, apg.init(self.x0), length=length)[1])


def test_infeasible_iterates_obey_the_descent_lemma_and_the_rate_bound():
    problem = SimplexProblem()
    x, theta, y, shadow, (eta, mu, nu) = problem.run(apg.Nesterov(), 500)
    L, k = problem.L, np.arange(500)
    assert np.mean(np.abs(x.sum(axis=1) - 1) > mu / 10) > 0.5

    def distance(points, other):
        return np.linalg.norm(points - other, axis=-1)

    for other in [problem.minimiser, shadow, *np.eye(12)]:  # Lemma 3.4
        allowed = L / 2 * (distance(y, other) ** 2 - distance(x, other) ** 2 + mu**2)
        allowed += eta * distance(shadow, other) + nu
        assert np.all(problem.excess(shadow) - problem.excess(other) <= allowed + 1e-15)

    # Theorem 3.1 (i) at a minimiser, with α = 3 and μ₋₁ = 1.
    old_mu, old_theta = np.r_[1, mu[:-1]], np.r_[1, theta[:-1]]
    delta = np.cumsum(eta / theta + 4 * L * old_mu / old_theta)
    xi = np.cumsum((L / 2 * mu**2 + eta * (mu + old_mu) + nu) / theta**2)
    constant = (L / 2 + delta) * distance(problem.x0, problem.minimiser) ** 2
    constant += 2 / L * delta**2 + np.sqrt(2 * xi / L) * delta + xi
    assert constant[-1] < 1.01 * constant[250]
    assert np.all(problem.excess(shadow) <= (2 / (k + 2)) ** 2 * constant)


def test_with_alpha_above_three_the_rate_is_little_o_and_the_iterates_converge():
    problem = SimplexProblem()
    x, _, _, shadow, _ = problem.run(apg.ChambolleDossal(5.0), 4000)
    scaled = np.arange(1, 4001) ** 2 * problem.excess(shadow)
    peaks = [scaled[start : 2 * start].max() for start in (125, 500, 2000)]
    assert peaks[2] < peaks[1] / 10 < peaks[0] / 100
    spreads = [np.linalg.norm(x[start:] - x[-1], axis=1).max() for start in (125, 500, 2000)]
    assert spreads[2] < spreads[1] / 5 < spreads[0] / 25
    assert_close(x[-1], shadow[-1], 1e-9)
    assert np.linalg.norm(x[-1] - problem.minimiser) > 0.05  # another minimiser
