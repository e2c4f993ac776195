"""Judges the gradient of Σx in q on planted problems, before their scaling.

Many planted solutions lie on a kink, or are not unique. Each judge returns the error as a share of
what is allowed, or None if no one value is right.
"""

from typing import Any

import numpy as np
import scipy.linalg

from benchmarks.workloads.planted import Planted

# A right answer with no one derivative to compare with: its gradient is only known to be finite.
FINITE = "right, gradient only finite"
# For each precision: a gap or a multiplier below this is zero; and the gradient's allowed error.
_ZERO = {"float64": 1e-6, "float32": 2e-2}
_ERROR = {"float64": 1e-5, "float32": 2e-2}
# Of finite differences: the steps in q, and the error that they explain. On a curved face without
# an interior, x is only as exact as the square root of its residual of 1e-13: 3e-3 of the step.
STEPS, _TRUNCATION = 1e-4 * np.array([-1, 0, 1, 10]), 5e-3


def _null_space(rows: np.ndarray) -> np.ndarray:
    return scipy.linalg.null_space(np.vstack([rows, np.zeros(rows.shape[1])]), 1e-10)


def by_optimality(case: Planted, solution: Any, gradient: np.ndarray) -> float | None:
    """For a QP, by NumPy's linear algebra. The gradient g minimises ½ g'Pg + Σg on a subspace.

    That subspace keeps every row with a multiplier, and may keep any other active row. Without
    weakly active rows these conditions determine g; with them, they hold on each side of the kink.
    """
    (cost, columns, rows), clean, zero = case.scales, case.clean, _ZERO[case.precision]
    x, g, P = solution.x * columns, gradient * columns * cost, clean["P"]
    K = np.vstack([clean["A"], clean["G"], np.eye(len(x))])
    z = np.r_[solution.y, solution.z] * rows / cost
    lower = np.r_[clean["b"], clean["h_lower"], clean["lb"]]
    upper = np.r_[clean["b"], clean["h"], clean["ub"]]
    on_a_bound = np.minimum(np.abs(K @ x - lower), np.abs(K @ x - upper)) <= zero
    is_strong = (np.abs(np.r_[z, solution.z_box / columns / cost]) > zero) | (lower == upper)

    force = np.abs(P @ x + clean["q"] + K[: len(z)].T @ z)
    at_a_kink = (np.abs(x) <= zero) & (clean["l1"] > 0)
    is_active = on_a_bound | np.r_[np.zeros(len(z), bool), at_a_kink]
    is_strong |= np.r_[np.zeros(len(z), bool), at_a_kink & (force < clean["l1"] - zero)]

    widest = _null_space(K[is_strong])
    curvatures = np.linalg.eigvalsh(widest.T @ P @ widest)
    least = curvatures.min(initial=np.inf)
    if least <= zero * np.abs(P).max():
        return None
    size, residual = np.sqrt(len(x)) / min(least, max(np.abs(P).max(), 1)), P @ g + 1
    narrowest = _null_space(K[is_active | is_strong])
    errors = (
        np.linalg.norm(g - widest @ (widest.T @ g)) / size,
        np.linalg.norm(narrowest.T @ residual) / max(np.abs(P).max() * size, 1),
        abs(g @ residual) / (np.sqrt(len(x)) * size),
    )
    return float(np.max(errors)) / _ERROR[case.precision]


def by_differences(case: Planted, gradient: np.ndarray, xs: np.ndarray) -> float | None:
    """From the float64 solutions for q + each of STEPS, since dx/dq is symmetric.

    A kink shows between the two sides. On the edge of a power cone both sides agree, but converge
    only as a small power of the step: that shows between a short step and a long one.
    """
    cost, columns, _ = case.scales
    left, right, far = np.diff(xs * columns, axis=0) / np.diff(STEPS)[:, None]
    size = max(np.abs(left).max(), 1)
    if not np.abs([left - right, (far - right) / 2]).max() <= _TRUNCATION * size:
        return None
    error = np.abs(gradient * columns * cost - (left + right) / 2).max()
    return float(error / size) / (_TRUNCATION + _ERROR[case.precision])
