"""Random conic problems with a planted outcome: a solution, a Farkas certificate, or a ray.

Each has all four kinds of cone. Solutions and certificates lie inside, at tips, on curved and flat
faces, and may be only weakly active. Most problems are scaled, by powers of two. With `any_units`,
every variable, row and cone is scaled far more, and each cone also by an automorphism.
"""

from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from benchmarks.checks import conic_checks
from benchmarks.workloads import Data
from benchmarks.workloads.conic_workloads import KINDS
from benchmarks.workloads.planted import Planted as PlantedQP

OUTCOMES = "SOLVED", "INFEASIBLE", "UNBOUNDED"
VARIABLES, _EQUALITIES, _INEQUALITIES = 12, 2, 4
_SHAPES = {"soc": (2, 4), "exp": (2, 3), "pow": (2, 3), "psd": (1, 3, 3)}
# For the objective and the residuals, a certificate, and x.
_LIMITS = {"float64": (1e-5, 1e-6, 1e-4), "float32": (5e-3, 1e-2, 1e-2)}
# Exponents of two: 1e6 and 1e4. A boost λ magnifies the rounding of general data by λ².
_SPREAD, _GENERAL_BOOST = {"float64": 20, "float32": 13}, {"float64": 6, "float32": 1}


class Planted(PlantedQP):
    """The last of its `scales` is a `_Maps`."""


class _Maps(NamedTuple):
    rows: np.ndarray
    cones: list[np.ndarray]  # for each kind, a matrix for each cone
    keeps_duals: bool = True  # a large boost leaves a part of z below the rounding of the rest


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


def _mapped(T: np.ndarray, v: np.ndarray) -> np.ndarray:
    """With exact products, since a boost cancels nearly all of them."""
    columns = np.asarray(v, float).reshape(*T.shape[:2], -1)
    if T.shape[1] == _SHAPES["soc"][1] and np.isfinite(columns).all():
        T, columns = (np.vectorize(Fraction, [object])(own) for own in (T, columns))
    return (T @ columns).astype(float).reshape(v.shape)


def _automorphism(
    rng: np.random.Generator, kind: str, alpha: float, spread: int, axis: int, boost: int
) -> np.ndarray:
    """As a matrix, times a positive multiple."""
    k, a, b, c = 2.0 ** rng.integers(-spread, spread + 1, 4)
    if kind == "psd":
        return np.diag(np.outer([a, b, c], [a, b, c]).ravel())
    if kind == "pow":
        return np.diag([a, b, a**alpha * b ** (1 - alpha)])
    if kind == "exp":
        return k * np.array([[1, np.log(a), 0], [0, 1, 0], [0, 0, a]])
    stretch, found = 2.0 ** rng.integers(-boost, boost + 1), np.eye(4)
    plus, minus = (stretch + 1 / stretch) / 2, (stretch - 1 / stretch) / 2
    found[np.ix_([0, axis], [0, axis])] = [[plus, minus], [minus, plus]]
    return k * found


def _as_a_square(
    rng: np.random.Generator, F: np.ndarray, s: np.ndarray, x: np.ndarray, axis: int
) -> None:
    """Gives v₀ + vᵢ and v₀ - vᵢ separate variables, and the first no constant, as CVXPY does."""
    last, in_first = np.flatnonzero(x)[-1], rng.random(len(x)) < 0.5
    in_first[last] = True
    first, second = F[0] * in_first, F[axis] * ~in_first
    first[last] += (s[0] + s[axis] - first @ x) / x[last]
    F[0], F[axis] = (first + second) / 2, (first - second) / 2


def plant(seed: int, precision: str = "float64", any_units: bool = False) -> Planted:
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
    axis, are_squares = 1 + seed // 3 % 3, any_units and outcome != "UNBOUNDED" and seed % 2 == 0
    for F, s in zip(Fs[0], slacks[0], strict=True) if are_squares else ():
        _as_a_square(rng, F, s, x, axis)
    gs, P = [s - F @ x for s, F in zip(slacks, Fs, strict=True)], root.T @ root
    if are_squares:
        gs[0][:, axis] = -gs[0][:, 0]
    force = C.T @ w - sum(np.tensordot(z, F, z.ndim) for z, F in zip(duals, Fs, strict=True))
    q, gap = -(P @ x + force), rng.choice([0.25, 1.0, 8.0])
    if outcome == "UNBOUNDED":
        q[0] -= q @ ray + gap
    if outcome == "INFEASIBLE":  # the last row contradicts a combination of the rest
        C[-1] = w[-1] * C[-1] - force
        h[-1], q = C[-1] @ x - gap, integers(n)

    def posed(cost: float, columns: np.ndarray, maps: _Maps) -> Data:
        rows = C * columns * maps.rows[:, None], h * maps.rows
        (A, G), (b, limit) = (np.split(own, [_EQUALITIES]) for own in rows)
        cones = [
            KINDS[kind](_mapped(T, F * columns), _mapped(T, g), *[alpha] * (kind == "pow"))
            for kind, F, g, T in zip(_SHAPES, Fs, gs, maps.cones, strict=True)
        ]
        objective = {"P": cost * P * columns * columns[:, None], "q": cost * q * columns}
        return {**objective, "A": A, "b": b, "G": G, "h": limit, "cones": cones}

    def multiples(rows: float, *cones: float) -> _Maps:
        own = zip(cones, gs, strict=True)
        return _Maps(np.full(m, rows), [k * np.stack([np.eye(g[0].size)] * len(g)) for k, g in own])

    factors = 2.0 ** (rng.integers(-8, 9, n + 6) * (rng.random() < 0.7))
    scales = factors[0], factors[6:], multiples(*factors[1:6])
    if any_units:
        spread = _SPREAD[precision]
        boost = spread if are_squares else _GENERAL_BOOST[precision]
        factors = 2.0 ** rng.integers(-spread, spread + 1, 1 + n + m)
        cones = [
            np.stack([_automorphism(rng, kind, a, spread, axis, boost) for a in alpha[: shape[0]]])
            for kind, shape in _SHAPES.items()
        ]
        scales = factors[0], factors[1 : n + 1], _Maps(factors[n + 1 :], cones, not are_squares)
    clean = posed(1.0, np.ones(n), multiples(*np.ones(5)))
    return Planted(outcome, posed(*scales), clean, scales, x, len(root) > n, precision)


def is_right(planted: Planted, status: str, solution: Any) -> bool:
    """Whether a status is the planted one, and its evidence holds."""
    (cost, columns, maps), clean = planted.scales, planted.clean
    residual, certificate, distance = _LIMITS[planted.precision]
    answer = replace(
        solution,
        x=solution.x * columns,
        y=solution.y * maps.rows[:_EQUALITIES] / cost,
        z=solution.z * maps.rows[_EQUALITIES:] / cost,
        z_cones=tuple(
            _mapped(T.mT, z) / cost for z, T in zip(solution.z_cones, maps.cones, strict=True)
        ),
    )
    if status != planted.outcome:
        return False
    if status != "SOLVED":
        error = conic_checks.farkas_error if status == "INFEASIBLE" else conic_checks.ray_error
        return not maps.keeps_duals or error(clean, answer) < certificate
    found, best = (x @ (clean["P"] @ x / 2 + clean["q"]) for x in (answer.x, planted.x))
    right = abs(found - best) <= residual * (1 + abs(best))
    right &= max(conic_checks.residuals(clean, answer)[: 1 + maps.keeps_duals]) <= residual
    return bool(right and (not planted.unique or np.abs(answer.x - planted.x).max() < distance))
