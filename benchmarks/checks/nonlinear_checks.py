"""Judges a point of a nonlinear problem by the KKT conditions, with multipliers of its own."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

from benchmarks.workloads.nonlinear_workloads import Model

# Each residual may be this share of one plus its terms.
TOLERANCE = 1e-5


def judge(model: Model) -> Callable[[Any, Any], tuple[float, float]]:
    """(x, data) ↦ the KKT error, and the least curvature along the strongly active rows.

    The multipliers are those of least stationarity residual, by bounded least squares over the rows
    and bounds that are active within `TOLERANCE`. The curvature is relative to the Hessian's terms.
    """

    @jax.jit
    def first_order(x: Any, data: Any) -> Any:
        return jax.grad(model.f)(x, data), model.rows(x, data), jax.jacrev(model.rows)(x, data)

    @jax.jit
    def hessians(x: Any, data: Any, z: Any) -> Any:
        return jax.hessian(model.f)(x, data), jax.hessian(lambda x: z @ model.rows(x, data))(x)

    def errors(x: Any, data: Any) -> tuple[float, float]:
        x, identity = np.asarray(x, float), np.eye(len(x))
        gradient, rows, J = map(np.asarray, first_order(x, data))
        if not all(np.isfinite(part).all() for part in (x, gradient, rows, J)):
            return np.inf, 0.0
        values = np.concatenate([rows, x - model.lb, model.ub - x])
        K = np.concatenate([J, identity, -identity])
        relative = values / (1 + np.abs(K) @ np.abs(x))
        is_equality = np.arange(len(K)) < model.counts(data)[0]
        violation = np.max(np.where(is_equality, np.abs(relative), -relative), initial=0)

        z, is_active = np.zeros(len(K)), is_equality | (relative <= TOLERANCE)
        norms = np.maximum(np.linalg.norm(K, axis=1), 1e-300)
        if is_active.any():
            least = np.where(is_equality, -np.inf, 0)[is_active]
            unit_rows = (K / norms[:, None])[is_active]
            fit = scipy.optimize.lsq_linear(unit_rows.T, gradient, (least, np.inf), "bvls", 1e-14)
            z[is_active] = fit.x / norms[is_active]
        of_f, of_rows = (np.nan_to_num(H) for H in hessians(x, data, z[: len(J)]))
        terms = 1 + np.abs(gradient) + 1e-6 * (np.abs(z) @ np.abs(K) + np.abs(of_f) @ np.abs(x))
        stationarity = np.max(np.abs(gradient - z @ K) / np.max(terms))

        is_strong = is_equality | (z * norms > 1e-9 * np.max(np.abs(gradient)))
        Z = scipy.linalg.null_space(np.vstack([(K / norms[:, None])[is_strong], 0 * x]))
        lowest = np.min(np.linalg.eigvalsh(Z.T @ (of_f - of_rows) @ Z), initial=0)
        return max(violation, stationarity), lowest / (1 + np.max(np.abs(of_f) + np.abs(of_rows)))

    return errors


def is_a_minimum(errors: tuple[float, float]) -> bool:
    return errors[0] <= TOLERANCE and errors[1] >= -TOLERANCE
