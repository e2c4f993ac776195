"""Random QPs with a chosen condition number, whose solution and gradient are known.

The active rows are independent and their multipliers are clear of zero, so both follow from one
linear system. It is solved for the data as rounded, with residuals in extended precision.
"""

from typing import NamedTuple

import numpy as np

from benchmarks.workloads import Data

# The largest condition number of P, as a power of ten. The KKT matrix's can be higher still.
DECADES = {"float64": 13.0, "float32": 5.0}
# An error counts as wrong beyond this many rounding errors times the KKT matrix's condition number.
ALLOWANCE = 20
# A solve stops once x is more exact than this, whatever the conditioning would allow.
_EXACT_ENOUGH = 1e-8


class Conditioned(NamedTuple):
    problem: Data
    columns: np.ndarray  # x·columns is the solution before scaling
    cost: float
    weights: np.ndarray  # the gradient is that of weights'x in q
    x: np.ndarray
    gradient: np.ndarray
    tolerance: float


def _solve(matrix: np.ndarray, side: np.ndarray) -> np.ndarray:
    found = np.zeros(len(side), np.longdouble)
    for _ in range(8):
        found += np.linalg.solve(
            matrix, (side - matrix.astype(np.longdouble) @ found).astype(float)
        )
    return found.astype(float)


def plant(seed: int, shape: tuple[int, int, int], precision: str) -> Conditioned:
    rng, (n, equalities, inequalities) = np.random.default_rng(seed), shape
    m, decades = equalities + inequalities, rng.uniform(0, DECADES[precision])

    def rounded(values: np.ndarray) -> np.ndarray:
        return values.astype(precision).astype(float)

    spectrum = np.logspace(0, -decades, n)
    if rng.random() < 0.5:  # a few small eigenvalues, instead of an even spread
        spectrum = np.where(np.arange(n) < n - rng.integers(1, n), 1.0, 10**-decades)
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    P = rotation * spectrum @ rotation.T
    P, K = rounded((P + P.T) / 2), np.vstack([rounded(rng.normal(size=(m, n)) / n**0.5), np.eye(n)])
    chosen = equalities + rng.permutation(inequalities + n)[: rng.integers(n - equalities + 1)]
    active, sides = np.r_[np.arange(equalities), chosen], rng.choice([-1.0, 1.0], m + n)
    x, z, gaps = rng.normal(size=n), np.zeros(m + n), rng.uniform(0.5, 2, (2, m + n))
    z[active] = sides[active] * rng.uniform(0.5, 2, len(active))
    gaps[0, z < 0] = gaps[1, z > 0] = gaps[:, :equalities] = 0
    q, lower, upper = map(rounded, (-P @ x - K.T @ z, K @ x - gaps[0], K @ x + gaps[1]))

    kkt = np.block([[P, K[active].T], [K[active], np.zeros((len(active), len(active)))]])
    weights = rounded(rng.normal(size=n))
    x = _solve(kkt, np.r_[-q, np.where(z > 0, upper, lower)[active]])[:n]
    gradient = _solve(kkt, np.r_[-weights, np.zeros(len(active))])
    tolerance = ALLOWANCE * np.finfo(precision).eps * np.linalg.cond(kkt)

    exponents = rng.integers(-6, 7, 1 + n + m) * (rng.random() < 0.5)
    cost, columns, rows = 2.0 ** exponents[0], *np.split(2.0 ** exponents[1:], [n])
    C = K[:m] * columns * rows[:, None]
    problem = {
        "P": cost * P * columns * columns[:, None],
        "q": cost * q * columns,
        "A": C[:equalities],
        "b": (upper[:m] * rows)[:equalities],
        "G": C[equalities:],
        "h": (upper[:m] * rows)[equalities:],
        "h_lower": (lower[:m] * rows)[equalities:],
        "lb": lower[m:] / columns,
        "ub": upper[m:] / columns,
        "l1": np.zeros(n),
    }
    return Conditioned(problem, columns, cost, weights * columns, x, gradient, tolerance)


def errors(case: Conditioned, x: np.ndarray, gradient: np.ndarray) -> tuple[float, float]:
    """Those of x and of the gradient, each as a share of what the conditioning allows."""
    n = len(x)
    misses = x * case.columns - case.x, gradient * case.columns * case.cost - case.gradient[:n]
    allowed = (
        max(case.tolerance, _EXACT_ENOUGH) * max(np.linalg.norm(case.x), 1),
        case.tolerance * np.linalg.norm(case.gradient),
    )
    x_error, gradient_error = (
        float(np.nan_to_num(np.linalg.norm(miss) / most, nan=np.inf))
        for miss, most in zip(misses, allowed, strict=True)
    )
    return x_error, gradient_error
