"""Models as people write them in CVXPY, with sample values for their parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from spinjax import cones


class Model(NamedTuple):
    problem: cp.Problem
    parameters: list[cp.Parameter]
    variables: list[cp.Variable]
    values: list[np.ndarray]
    # The same problem as `solve_qp`'s arguments, and the first variable from its x.
    by_hand: Callable[..., dict[str, Any]] | None = None
    variable: Callable[[Any], Any] = lambda x: x


def portfolio(rng: np.random.Generator, n: int) -> Model:
    """Long-only, with a factor model of risk."""
    w, returns, exposures = cp.Variable(n, nonneg=True), cp.Parameter(n), cp.Parameter((n, 3))
    specific = np.linspace(0.1, 0.5, n)
    risk = cp.sum_squares(exposures.T @ w) + cp.quad_form(w, np.diag(specific))
    problem = cp.Problem(cp.Maximize(returns @ w - risk), [cp.sum(w) == 1, w <= 0.4])

    def by_hand(returns: Any, exposures: Any) -> dict[str, Any]:
        P = 2 * (exposures @ exposures.T + np.diag(specific))
        return {"P": P, "q": -returns, "A": np.ones(n), "b": 1.0, "lb": 0.0, "ub": 0.4}

    values = [0.2 * rng.normal(size=n), rng.normal(size=(n, 3))]
    return Model(problem, [returns, exposures], [w], values, by_hand)


def lasso(rng: np.random.Generator, n: int) -> Model:
    x, X, y = cp.Variable(n), cp.Parameter((2 * n, n)), cp.Parameter(2 * n)
    weight = cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ x - y) / 2 + weight * cp.norm1(x)))

    def by_hand(X: Any, y: Any, weight: Any) -> dict[str, Any]:
        return {"P": X.T @ X, "q": -y @ X, "l1": weight}

    values = [rng.normal(size=(2 * n, n)), rng.normal(size=2 * n), rng.uniform(1, 2, ())]
    return Model(problem, [X, y, weight], [x], values, by_hand)


def layer(rng: np.random.Generator, n: int) -> Model:
    """The QP of an OptNet layer, with its Hessian given by a square root."""
    x, root, q = cp.Variable(n), cp.Parameter((n, n)), cp.Parameter(n)
    G, h = cp.Parameter((2 * n, n)), cp.Parameter(2 * n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), [G @ x <= h])

    def by_hand(root: Any, q: Any, G: Any, h: Any) -> dict[str, Any]:
        return {"P": root.T @ root, "q": q, "G": G, "h": h}

    values = [np.eye(n) + 0.3 * rng.normal(size=(n, n)) / n**0.5, rng.normal(size=n)]
    values += [rng.normal(size=(2 * n, n)), rng.uniform(0.1, 1, 2 * n)]
    return Model(problem, [root, q, G, h], [x], values, by_hand)


def svm(rng: np.random.Generator, n: int) -> Model:
    w, offset, X = cp.Variable(3), cp.Variable(), cp.Parameter((n, 3))
    labels = np.resize([1.0, -1.0], n)
    loss = cp.sum(cp.pos(1 - cp.multiply(labels, X @ w + offset)))
    problem = cp.Problem(cp.Minimize(loss + cp.sum_squares(w) + 0.1 * cp.square(offset)))
    return Model(problem, [X], [w, offset], [rng.normal(size=(n, 3)) + labels[:, None] / 2])


def control(rng: np.random.Generator, n: int) -> Model:
    """A double integrator over n steps, with bounds on its states and its input."""
    x, u = cp.Variable((2, n + 1)), cp.Variable((1, n), bounds=[-0.5, 0.5])
    start, weight = cp.Parameter(2), cp.Parameter(nonneg=True)
    F, B = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
    rules = [x[:, 0] == start, x[:, 1:] == F @ x[:, :-1] + B @ u, cp.abs(x[1]) <= 0.6]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + weight * cp.sum_squares(u)), rules)
    return Model(problem, [start, weight], [u, x], [rng.uniform([2, 0], [3, 0.3]), np.array(0.7)])


def denoising(rng: np.random.Generator, n: int) -> Model:
    x, noisy, weight = cp.Variable(n), cp.Parameter(n), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) + weight * cp.tv(x)))
    return Model(problem, [noisy, weight], [x], [rng.normal(size=n).cumsum(), np.array(1.3)])


def transport(rng: np.random.Generator, n: int) -> Model:
    """An LP, whose marginals make one equality redundant."""
    plan, cost, source = cp.Variable((n, 3), nonneg=True), cp.Parameter((n, 3)), cp.Parameter(n)
    rules = [cp.sum(plan, axis=1) == source, cp.sum(plan, axis=0) == cp.sum(source) / 3]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), rules)
    return Model(problem, [cost, source], [plan], [rng.random((n, 3)), rng.uniform(1, 2, n)])


def robust_fit(rng: np.random.Generator, n: int) -> Model:
    x, X, y = cp.Variable(3), cp.Parameter((n, 3)), cp.Parameter(n)
    cost = cp.sum(cp.huber(X @ x - y, 0.5)) + 0.2 * cp.max(x)
    problem = cp.Problem(cp.Minimize(cost), [cp.norm_inf(x) <= 0.4])
    return Model(problem, [X, y], [x], [rng.normal(size=(n, 3)), rng.normal(size=n)])


def symmetric_fit(rng: np.random.Generator, n: int) -> Model:
    """A symmetric variable, a symmetric parameter, and a parameter inside `quad_form`."""
    S, target = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3), symmetric=True)
    Q, floor = cp.Parameter((3, 3), PSD=True), cp.Parameter()
    cost = cp.sum_squares(S - target) + cp.quad_form(S[0] - 1, Q)
    problem = cp.Problem(cp.Minimize(cost), [cp.trace(S) == 1, S[1, 2] >= floor, S[1, 2] >= -2])
    M = rng.normal(size=(3, 3))
    return Model(problem, [target, Q, floor], [S], [M + M.T, M @ M.T + np.eye(3), np.array(2.5)])


def risk_limit(rng: np.random.Generator, n: int) -> Model:
    """The best return of a long-only portfolio whose deviation has a limit."""
    w, returns = cp.Variable(n, nonneg=True), cp.Parameter(n)
    root, limit = cp.Parameter((n, n)), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(returns @ w), [cp.sum(w) == 1, cp.norm(root @ w) <= limit])

    def by_hand(returns: Any, root: Any, limit: Any) -> dict[str, Any]:
        risk = cones.SecondOrder(lambda w: jnp.append(limit, root @ w))
        return {"P": None, "q": -returns, "A": np.ones(n), "b": 1.0, "lb": 0.0, "cones": [risk]}

    values = [0.2 * rng.normal(size=n), np.eye(n) + 0.3 * rng.normal(size=(n, n)) / n**0.5]
    return Model(problem, [returns, root, limit], [w], [*values, np.array(1.5 / n**0.5)], by_hand)


def softmax(rng: np.random.Generator, n: int) -> Model:
    """No probability may exceed twice the mean."""
    p, scores = cp.Variable(n), cp.Parameter(n)
    cost = cp.Maximize(scores @ p + cp.sum(cp.entr(p)))
    F, g = np.zeros((n, 3, 2 * n)), np.tile([0.0, 0.0, 1.0], (n, 1))
    F[:, 0, n:] = F[:, 1, :n] = np.eye(n)
    first = np.arange(2 * n) < n

    def by_hand(scores: Any) -> dict[str, Any]:
        rules = {"A": 1.0 * first, "b": 1.0, "ub": np.where(first, 2 / n, np.inf)}
        q = -jnp.append(scores, jnp.ones(n))
        return {"P": None, "q": q, "cones": [cones.Exponential(F, g)], **rules}

    problem = cp.Problem(cost, [cp.sum(p) == 1, p <= 2 / n])
    return Model(problem, [scores], [p], [rng.normal(size=n)], by_hand, lambda x: x[:n])


def correlation(rng: np.random.Generator, n: int) -> Model:
    """The nearest correlation matrix. By hand, x holds its entries above the diagonal."""
    X, target = cp.Variable((n, n), PSD=True), cp.Parameter((n, n), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == 1])
    above, index = np.triu_indices(n, 1), np.arange(n * (n - 1) // 2)
    F = np.zeros((n, n, len(index)))
    F[*above, index] = F[*above[::-1], index] = 1

    def by_hand(target: Any) -> dict[str, Any]:
        cone = cones.Semidefinite(F, np.eye(n))
        return {"P": np.eye(len(index)), "q": -(target + target.T)[above] / 2, "cones": [cone]}

    M = np.triu(rng.uniform(-1, 1, (n, n)), 1)
    values = [M + M.T + np.eye(n)]
    return Model(problem, [target], [X], values, by_hand, lambda x: F @ x + np.eye(n))


CONIC_MODELS = risk_limit, softmax, correlation
MODELS = portfolio, lasso, layer, svm, control, denoising, transport, robust_fit, symmetric_fit
