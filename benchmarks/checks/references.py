"""Solvers for small problems under A x = b and bounds. They share no code with spinjax."""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from benchmarks.workloads import Data


class Ambiguous(Exception):
    """The problem has no solution that its rounded data determines, or none was found."""


def simplex(q: np.ndarray, A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Minimises q'x for A x = b ≥ 0 and x ≥ 0, by Bland's rule in exact arithmetic."""
    m, n = A.shape
    rows = [[*map(Fraction, row)] for row in np.column_stack([A, np.eye(m), b])]
    basis = list(range(n, n + m))
    # Reduced costs are pairs, of which the first, for the artificial variables, outranks any cost.
    first = [-sum(row[j] for row in rows) for j in range(n)]
    second = [*map(Fraction, q)]
    while (j := next((j for j in range(n) if (first[j], second[j]) < (0, 0)), None)) is not None:
        ratios = [(row[-1] / row[j], basis[i], i) for i, row in enumerate(rows) if row[j] > 0]
        *_, i = min(ratios)
        basis[i], rows[i] = j, [entry / rows[i][j] for entry in rows[i]]
        for row in *rows[:i], *rows[i + 1 :], first, second:
            if factor := row[j]:
                row[:] = [own - factor * other for own, other in zip(row, rows[i], strict=False)]
    x = np.zeros(n + m)
    x[basis] = [float(row[-1]) for row in rows]
    if x[n:].any():
        raise Ambiguous
    return x[:n]


class Local(NamedTuple):
    """A function at a point. `terms` are the sizes that the gradient's rounding is relative to."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    terms: np.ndarray


def newton(
    function: Callable[[np.ndarray], Local], x: np.ndarray, limits: Data, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """SciPy's SLSQP from x, then Newton's method on the face that it found.

    Returns the minimiser and the inverse of the Hessian on that face. An error in the gradient of
    `noise` times its terms must not change the face.
    """
    A, b, lb, ub = (limits[name] for name in ("A", "b", "lb", "ub"))
    x = scipy.optimize.minimize(
        lambda x: function(x)[:2],
        x,
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(lb, ub),
        constraints=[scipy.optimize.LinearConstraint(A, b, b)] * bool(len(b)),
        options={"ftol": 1e-14, "maxiter": 500},
    ).x
    side = np.select([x < lb + 1e-7, x > ub - 1e-7], [1, -1])
    x, free = np.select([side > 0, side < 0], [lb, ub], x), side == 0
    face = np.eye(len(x))[:, free] @ scipy.linalg.null_space(A[:, free])
    x[free] += np.linalg.lstsq(A[:, free], b - A @ x)[0]
    for _ in range(8):
        local = function(x)
        reduced = face.T @ local.hessian @ face
        if not np.isfinite(reduced).all() or (reduced.size and np.linalg.cond(reduced) > 1e14):
            raise Ambiguous
        inverse = face @ np.linalg.solve(reduced, face.T)
        x = x - (step := inverse @ local.gradient)
    pull = np.eye(len(x))
    pull[:, free] -= A.T @ np.linalg.pinv(A[:, free].T)
    doubt = noise * np.abs(inverse) @ local.terms
    pushes = side * (pull @ local.gradient) > noise * np.abs(pull) @ local.terms
    clear = np.where(free, np.minimum(x - lb, ub - x) > doubt, pushes)
    if not clear.all() or np.any(np.abs(step) > doubt + 1e-12 * np.abs(x).max()):
        raise Ambiguous
    return x, inverse


def dual_newton(
    response: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    A: np.ndarray,
    b: np.ndarray,
    y: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The same for a separable function whose solution is inside its domain, from multipliers y.

    `response(force)` gives the x at which the gradient is `force`, and 1 / Hessian there.
    """

    def residual(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, give = response(A.T @ y)
        return A @ x - b, A * give @ A.T

    with np.errstate(all="ignore"):
        y = scipy.optimize.root(residual, y, jac=True, method="lm", tol=1e-15).x
    (x, give), (miss, gram) = response(A.T @ y), residual(y)
    if not np.abs(miss).max() < 1e-13:
        raise Ambiguous
    return x, np.diag(give) - (A * give).T @ np.linalg.pinv(gram, rcond=1e-14) @ (A * give)
