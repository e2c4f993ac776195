"""Random QPs with a planted outcome: a solution, a Farkas certificate, or a ray.

Data is built from small integers and scaled by powers of two, so the outcome holds exactly in
floating point however degenerate or badly scaled the problem is.
"""

from typing import Any, NamedTuple

import numpy as np

from benchmarks import checks
from benchmarks.workloads import Data

OUTCOMES = "SOLVED", "SOLVED", "INFEASIBLE", "UNBOUNDED"
# (variables, equalities, inequalities)
SHAPES = (3, 1, 5), (8, 2, 12), (15, 4, 6), (20, 5, 40)
_LARGEST_EXPONENT = 26  # 2²⁶ ≈ 1e8


class _Limits(NamedTuple):
    parallel: float  # the angle between two nearly parallel rows, roughly
    gap: float  # a ray descends by at least this share of its terms, and rows conflict likewise
    residual: float
    certificate: float
    x: float


# Nearly parallel rows magnify a residual by the reciprocal of their angle in x.
_LIMITS = {
    "float64": _Limits(2.0**-12, 0.0, 1e-5, 1e-6, 1e-3),
    "float32": _Limits(2.0**-5, 2.0**-10, 2e-3, 1e-2, 1e-2),
}


class Planted(NamedTuple):
    outcome: str
    problem: Data
    clean: Data  # before scaling
    scales: tuple[float, np.ndarray, np.ndarray]  # of the objective, the variables and the rows
    x: np.ndarray  # a minimiser of `clean`, if it has one
    unique: bool
    precision: str

    @property
    def weights(self) -> np.ndarray:
        """Those of x in the sum of the variables before scaling, whose gradient is judged."""
        return self.scales[1]


def _orthogonal_to(rows: np.ndarray, ray: np.ndarray) -> np.ndarray:
    """Changes one column so that rows @ ray = 0. The ray's first entry is 1."""
    rows[:, 0] -= rows @ ray
    return rows


def _scales(rng: np.random.Generator, n: int, m: int) -> tuple[float, np.ndarray, np.ndarray]:
    """No scaling, one extreme factor, or moderate factors everywhere."""
    exponents, style = np.zeros(1 + n + m), rng.integers(5)
    if style == 4:
        exponents = rng.integers(-10, 11, exponents.shape)
    elif style > 0:
        place = (0, 1 + rng.integers(n), 1 + n + rng.integers(m))[style - 1]
        exponents[place] = rng.integers(-_LARGEST_EXPONENT, _LARGEST_EXPONENT + 1)
    factors = 2.0**exponents
    return factors[0], factors[1 : 1 + n], factors[1 + n :]


def plant(seed: int, shape: tuple[int, int, int], precision: str = "float64") -> Planted:
    rng, (n, equalities, inequalities) = np.random.default_rng(seed), shape
    outcome, m = OUTCOMES[seed % len(OUTCOMES)], equalities + inequalities

    def integers(*size: int) -> np.ndarray:
        return rng.integers(-4, 5, size).astype(float)

    def some(size: int, share: float) -> np.ndarray:
        return rng.random(size) < share

    def gap(terms: float) -> float:
        return max(
            rng.choice([2.0**-6, 1.0, 8.0]), np.ceil(64 * _LIMITS[precision].gap * terms) / 64
        )

    root = integers(rng.choice([0, n // 2, n, 2 * n]), n)
    C = integers(m, n) * (rng.random((m, n)) < rng.choice([0.3, 1.0]))
    if rng.random() < 0.5:  # a duplicate, a nearly parallel and an all-zero row
        C[-1], C[-2], C[-3] = C[0], C[1] + integers(n) * _LIMITS[precision].parallel, 0
    ray = np.concatenate([[1.0], integers(n - 1)])
    if outcome == "UNBOUNDED":
        root, C = _orthogonal_to(root, ray), _orthogonal_to(C, ray)
        C[equalities:, 0] -= np.abs(integers(inequalities)) * some(inequalities, 0.5)

    # Rows of C and bounds alike: some are active at x, and some of those only weakly.
    x, K = integers(n) / 4 * some(n, 0.7), np.vstack([C, np.eye(n)])
    gaps = rng.integers(1, 9, (2, m + n)) / 4 * ~some((2, m + n), rng.choice([0.1, 0.4]))
    gaps[0, some(m + n, 0.7)] = gaps[1, some(m + n, 0.2)] = np.inf
    gaps[:, m:][:, some(n, rng.choice([0.0, 0.5, 1.0]))] = np.inf
    gaps[:, :equalities] = 0
    if outcome == "UNBOUNDED":
        gaps[0, K @ ray < 0] = gaps[1, K @ ray > 0] = np.inf
    lower, upper = K @ x - gaps[0], K @ x + gaps[1]
    z = np.abs(integers(m + n)) * (gaps[1] == 0) - np.abs(integers(m + n)) * (gaps[0] == 0)
    l1 = np.full(n, rng.choice([0.0, 0.0, 2.0]))
    P = root.T @ root
    q = -(P @ x + K.T @ z + l1 * np.where(x == 0, integers(n) / 4, np.sign(x)))

    if outcome == "UNBOUNDED":
        q[0] -= q @ ray + l1 @ np.abs(ray) + gap(np.abs(q) @ np.abs(ray))
    if outcome == "INFEASIBLE":
        # The last row contradicts a combination of the others.
        weights = np.abs(integers(m + n)) * np.isfinite(upper) * some(m + n, 0.4)
        weights[m - 1] = 0
        K[m - 1], lower[m - 1] = -weights @ K, -np.inf
        limit = weights @ np.where(weights > 0, upper, 0)
        upper[m - 1] = -limit - gap(weights @ np.abs(np.where(weights > 0, upper, 0)))
        q = integers(n)

    def posed(cost: float, columns: np.ndarray, rows: np.ndarray) -> Data:
        matrix, low, high = K[:m] * columns * rows[:, None], lower[:m] * rows, upper[:m] * rows
        return {
            "P": cost * P * columns * columns[:, None],
            "q": cost * q * columns,
            "A": matrix[:equalities],
            "b": high[:equalities],
            "G": matrix[equalities:],
            "h": high[equalities:],
            "h_lower": low[equalities:],
            "lb": lower[m:] / columns,
            "ub": upper[m:] / columns,
            "l1": cost * l1 * columns,
        }

    scales, unique = _scales(rng, n, m), np.linalg.eigvalsh(P)[0] > 1e-2
    clean = posed(1.0, np.ones(n), np.ones(m))
    return Planted(outcome, posed(*scales), clean, scales, x, unique, precision)


class _Answer(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    z_box: np.ndarray


def _is_met_within_tol(planted: Planted, status: str, solution: Any) -> bool:
    """An all-zero row has no size of its own, so only `tol` says whether it is met."""
    problem, tol = planted.problem, {"float64": 1e-6, "float32": 1e-4}[planted.precision]
    if problem["G"][-1].any() or not -tol <= problem["h"][-1] < 0:
        return False
    if status == "UNBOUNDED":
        return checks.ray_error(problem, solution) < _LIMITS[planted.precision].certificate
    answer = solution.x, solution.y, solution.z, solution.z_box
    return status == "SOLVED" and checks.residuals(problem, *answer)[0] <= tol


def is_right(planted: Planted, status: str, solution: Any) -> bool:
    """Whether a status other than MAX_ITER is the planted one, and its evidence holds."""
    if status != planted.outcome:
        return _is_met_within_tol(planted, status, solution)
    (cost, columns, rows), clean, limits = planted.scales, planted.clean, _LIMITS[planted.precision]
    y, z = np.split(np.concatenate([solution.y, solution.z]) * rows / cost, [len(solution.y)])
    answer = _Answer(
        np.asarray(solution.x) * columns, y, z, np.asarray(solution.z_box) / columns / cost
    )
    if status == "INFEASIBLE":
        return checks.farkas_error(clean, answer) < limits.certificate
    if status == "UNBOUNDED":
        return checks.ray_error(clean, answer) < limits.certificate

    def objective(x: np.ndarray) -> float:
        return float(x @ (clean["P"] @ x / 2 + clean["q"]) + clean["l1"] @ np.abs(x))

    best = objective(planted.x)
    right = abs(objective(answer.x) - best) <= limits.residual * (1 + abs(best))
    right &= checks.residuals(clean, *answer)[0] <= limits.residual
    return bool(right and (not planted.unique or np.abs(answer.x - planted.x).max() < limits.x))
