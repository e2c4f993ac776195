"""Random conic problems with a planted outcome: a solution, a Farkas certificate, or a ray.

Each has all four kinds of cone. Solutions and certificates lie inside, at tips, on curved and flat
faces, and may be only weakly active. Most problems are scaled, by powers of two.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks import conic_checks
from benchmarks.conic_workloads import KINDS
from benchmarks.planted import Planted as PlantedQP
from benchmarks.workloads import Data

OUTCOMES = "SOLVED", "INFEASIBLE", "UNBOUNDED"
VARIABLES, _EQUALITIES, _INEQUALITIES = 12, 2, 4
_SHAPES = {"soc": (2, 4), "exp": (2, 3), "pow": (2, 3), "psd": (1, 3, 3)}
# For the objective and the residuals, a certificate, and x.
_LIMITS = {"float64": (1e-5, 1e-6, 1e-4), "float32": (5e-3, 1e-2, 1e-2)}


class Planted(PlantedQP):
    """The last of its `scales` has one for the rows, and one for each kind of cone."""


def _on_the_boundary(rng: np.random.Generator, kind: str, alpha: float) -> np.ndarray:
    """A point of the boundary, and an inward normal there."""
    flat, (a, b) = rng.random() < 0.25, rng.uniform(0.5, 2, 2)
    if kind == "soc":
        axis = rng.normal(size=3)
        return np.array([np.r_[np.linalg.norm(axis), axis], np.r_[np.linalg.norm(axis), -axis]])
    if kind == "psd":
        parts = np.split(np.linalg.qr(rng.normal(size=(3, 3)))[0], [1 + flat], axis=1)
        return np.array([part @ part.T for part in parts])
    if kind == "exp":
        r = rng.uniform(-2, 2)
        return np.array(
            [[-a, 0, b], [0, 1, 0]] if flat else [[r, 1, np.exp(r)], [-1, r - 1, np.exp(-r)]]
        )
    mean = rng.choice([-1, 1]) * a**alpha * b ** (1 - alpha)
    curved = [[a, b, mean], [alpha / a, (1 - alpha) / b, -1 / mean]]
    return np.array([[a, 0, 0], [0, 1, 0]] if flat else curved)


def _pair(rng: np.random.Generator, kind: str, alpha: float, odds: list[float]) -> np.ndarray:
    """Complementary s and z: s inside, z inside, both on the boundary, or only s there."""
    inside = {"soc": np.eye(4)[0], "exp": [-1, 1, 1], "pow": [1, 1, 0], "psd": np.eye(3)}[kind]
    (s, z), style = _on_the_boundary(rng, kind, alpha), rng.choice(4, p=odds)
    return np.array([(s + inside, 0 * z), (0 * s, z + inside), (s, z), (s, 0 * z)][style])


def plant(seed: int, precision: str = "float64") -> Planted:
    rng, n, outcome = np.random.default_rng(seed), VARIABLES, OUTCOMES[seed % len(OUTCOMES)]

    def integers(*size: int) -> np.ndarray:
        return rng.integers(-4, 5, size).astype(float)

    def pairs(kind: str, odds: list[float]) -> np.ndarray:
        return np.stack([_pair(rng, kind, a, odds) for a in alpha[: _SHAPES[kind][0]]], axis=1)

    alpha, x, ray = rng.integers(1, 8, 2) / 8, integers(n) / 4, np.r_[1, integers(n - 1) / 4]
    odds, density = [0.45, 0.05, 0.4, 0.1], rng.choice([0.4, 1.0])
    root, m = integers(rng.choice([0, 0, n // 2, 2 * n]), n) / 2, _EQUALITIES + _INEQUALITIES
    C, *Fs = (
        integers(*s, n) * (rng.random((*s, n)) < density) / 2 for s in ((m,), *_SHAPES.values())
    )
    if outcome == "UNBOUNDED":
        root[:, 0] -= root @ ray
        C[:, 0] -= C @ ray + np.r_[np.zeros(_EQUALITIES), rng.integers(0, 2, _INEQUALITIES)]
        for kind, F in zip(_SHAPES, Fs, strict=True):
            F[..., 0] += pairs(kind, [0.6, 0.2, 0.2, 0])[0] - F @ ray
        odds = [1, 0, 0, 0]
    gaps = np.r_[np.zeros(_EQUALITIES), rng.integers(0, 2, _INEQUALITIES)]
    w, h = np.abs(integers(m)) * (gaps == 0) / 2, C @ x + gaps
    slacks, duals = zip(*(pairs(kind, odds) for kind in _SHAPES), strict=True)
    gs, P = [s - F @ x for s, F in zip(slacks, Fs, strict=True)], root.T @ root
    force = C.T @ w - sum(np.tensordot(z, F, z.ndim) for z, F in zip(duals, Fs, strict=True))
    q, gap = -(P @ x + force), rng.choice([0.25, 1.0, 8.0])
    if outcome == "UNBOUNDED":
        q[0] -= q @ ray + gap
    if outcome == "INFEASIBLE":  # the last row contradicts a combination of the rest
        C[-1] = w[-1] * C[-1] - force
        h[-1], q = C[-1] @ x - gap, integers(n)

    def posed(cost: float, columns: np.ndarray, blocks: np.ndarray) -> Data:
        (A, G), (b, limit) = (np.split(own * blocks[0], [_EQUALITIES]) for own in (C * columns, h))
        cones = [
            KINDS[kind](F * columns * k, g * k, *[alpha] * (kind == "pow"))
            for kind, F, g, k in zip(_SHAPES, Fs, gs, blocks[1:], strict=True)
        ]
        objective = {"P": cost * P * columns * columns[:, None], "q": cost * q * columns}
        return {**objective, "A": A, "b": b, "G": G, "h": limit, "cones": cones}

    factors = 2.0 ** (rng.integers(-8, 9, n + 6) * (rng.random() < 0.7))
    scales, clean = (factors[0], factors[6:], factors[1:6]), posed(1.0, np.ones(n), np.ones(5))
    return Planted(outcome, posed(*scales), clean, scales, x, len(root) > n, precision)


def is_right(planted: Planted, status: str, solution: Any) -> bool:
    """Whether a status is the planted one, and its evidence holds."""
    (cost, columns, blocks), clean = planted.scales, planted.clean
    residual, certificate, distance = _LIMITS[planted.precision]
    answer = replace(
        solution,
        x=solution.x * columns,
        y=solution.y * blocks[0] / cost,
        z=solution.z * blocks[0] / cost,
        z_cones=tuple(z * k / cost for z, k in zip(solution.z_cones, blocks[1:], strict=True)),
    )
    if status != planted.outcome:
        return False
    if status != "SOLVED":
        error = conic_checks.farkas_error if status == "INFEASIBLE" else conic_checks.ray_error
        return error(clean, answer) < certificate
    found, best = (x @ (clean["P"] @ x / 2 + clean["q"]) for x in (answer.x, planted.x))
    right = abs(found - best) <= residual * (1 + abs(best))
    right &= max(conic_checks.residuals(clean, answer)[:2]) <= residual
    return bool(right and (not planted.unique or np.abs(answer.x - planted.x).max() < distance))
