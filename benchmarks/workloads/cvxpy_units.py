"""CVXPY models with a closed form, in which the budget and each variable have any units."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np

from spinjax import Status
from spinjax.cvxpy import CvxpyLayer

_SHARES, _COVARIANCE = np.array([0.6, 0.25, 0.15]), np.array([[2, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
# For each precision: the decades by which units go either way, and the error allowed.
_DECADES, _ERROR = {"float64": 6, "float32": 4}, {"float64": 1e-5, "float32": 1e-2}


class Model(NamedTuple):
    """In u = prices∘x, with a budget B. The solution is u = B^power·`u`."""

    state: Callable[[Any, Any], tuple[Any, Any]]  # the objective to maximise, and the constraint
    u: np.ndarray
    power: float = 1.0


_TILT = np.linalg.solve(_COVARIANCE, _SHARES)
MODELS = {
    "logarithms": Model(lambda u, B: (_SHARES @ cp.log(u), cp.sum(u) == B), _SHARES),
    "entropy": Model(
        lambda u, B: (np.log(_SHARES) @ u + cp.sum(cp.entr(u)), cp.sum(u) == B), _SHARES
    ),
    "geo_mean": Model(lambda u, B: (cp.geo_mean(u), _SHARES @ u <= B), 1 / (3 * _SHARES)),
    "log_det": Model(
        lambda U, B: (cp.log_det(U), cp.trace(_COVARIANCE @ U) <= B), np.linalg.inv(_COVARIANCE) / 3
    ),
    "quadratic": Model(
        lambda u, B: (_SHARES @ u, cp.quad_form(u, _COVARIANCE) <= B),
        _TILT / np.sqrt(_TILT @ _SHARES),
        0.5,
    ),
}


def verdicts(model: Model, seeds: range, precision: str) -> Iterator[tuple[int, str]]:
    """By x, and by its derivative in the logarithm of the budget."""
    is_matrix = model.u.ndim == 2
    x, budget = cp.Variable(model.u.shape, symmetric=is_matrix), cp.Parameter(nonneg=True)
    prices = cp.Parameter(model.u.shape, symmetric=is_matrix)
    objective, rule = model.state(cp.multiply(prices, x), budget)
    layer = CvxpyLayer(cp.Problem(cp.Maximize(objective), [rule]), [prices, budget], [x])

    def member(values: tuple[Any, Any]) -> Any:
        def solve(budget: Any) -> Any:
            solution = layer.solve(values[0], budget)
            return values[0] * solution.variables[0], solution.status

        return jax.jvp(solve, values[1:], values[1:], has_aux=True)

    exponents = np.array([np.random.default_rng(seed).uniform(-1, 1, 4) for seed in seeds])
    budgets, units = np.split(10 ** (_DECADES[precision] * exponents), [1], axis=1)
    units = np.sqrt(units[:, None] * units[:, :, None]) if is_matrix else units
    batch = units.astype(precision), budgets[:, 0].astype(precision)
    found = jax.device_get(jax.jit(jax.vmap(member))(batch))
    for seed, B, u, slope, status in zip(seeds, batch[1], *found, strict=True):
        expected = float(B) ** model.power * model.u
        allowed = _ERROR[precision] * np.abs(expected).max()
        if status != Status.SOLVED:
            yield seed, "MAX_ITER" if status == Status.MAX_ITER else "false"
        elif not np.abs(u - expected).max() <= allowed:
            yield seed, "wrong x"
        else:
            is_right = np.abs(slope - model.power * expected).max() <= allowed
            yield seed, "right" if is_right else "wrong gradient"
