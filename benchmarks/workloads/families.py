"""Random problems on which small residuals are easily had at a wrong x, with their solutions.

Each has A x = b and bounds. Its solution is that of the data as rounded, by `references`, and a
problem whose solution that rounding leaves open is drawn again.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks.checks import references
from benchmarks.checks.references import Ambiguous, Local
from benchmarks.workloads import Data

# An error in x counts as wrong beyond what this many rounding errors in the gradient explain.
ALLOWANCE = 30


class Case(NamedTuple):
    problem: Data  # keywords of `minimize`, or of `solve_qp` if it has a q
    x: np.ndarray
    value: float
    inverse: np.ndarray | None  # minus the derivative of x in a linear term; None if infinite
    terms: np.ndarray  # the sizes that the gradient's rounding is relative to


class Draw(NamedTuple):
    rng: np.random.Generator
    precision: str

    def rounded(self, values: Any) -> np.ndarray:
        return np.asarray(values, self.precision).astype(float)

    def decades(self, double: tuple[float, float], single: tuple[float, float], *size: int) -> Any:
        return 10 ** self.rng.uniform(*(double if self.precision == "float64" else single), size)

    def shares(self, size: int) -> np.ndarray:
        """Positive, with a sum of exactly 1."""
        return (1 + self.rng.multinomial(256 - size, self.rng.dirichlet(np.ones(size)))) / 256

    @property
    def noise(self) -> float:
        return ALLOWANCE * float(np.finfo(self.precision).eps)


def _limits(A: Any, b: Any, lb: Any = 0.0, ub: Any = np.inf) -> Data:
    A = np.atleast_2d(A)
    return {
        "A": A,
        "b": np.atleast_1d(b),
        "lb": lb + np.zeros(len(A.T)),
        "ub": ub + np.zeros(len(A.T)),
    }


def marginals(rows: int, columns: int) -> np.ndarray:
    """The row sums and the column sums of a matrix that is raveled."""
    return np.vstack(
        [np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))]
    )


def _wide_lp(draw: Draw, A: np.ndarray, b: np.ndarray) -> Case:
    """Some costs are prohibitive, or all are spread evenly over many decades."""
    rng, n = draw.rng, len(A.T)
    if rng.random() < 0.5:
        q = np.where(rng.random(n) < 0.25, draw.decades((3, 20), (3, 10)), rng.uniform(1, 10, n))
    else:
        q = draw.decades((3, 12), (2, 6)) ** rng.random(n) * rng.choice([1, 1, 1, -1], n)
    q = draw.rounded(q * rng.choice([1, draw.decades((-6, 6), (-3, 3))]))
    x = references.simplex(q, A, b)
    # Moving each cost by a thousandth of itself, in the way that most favours another vertex.
    if np.any(references.simplex(q + np.where(x > 0, 1e-3, -1e-3) * np.abs(q), A, b) != x):
        raise Ambiguous
    # No multiplier of this precision can balance two costs that are farther apart than this.
    if np.abs(q[x > 0]).max() * draw.noise > np.abs(q[x > 0]).min():
        raise Ambiguous
    return Case(
        {"q": q, **_limits(A, b)},
        x,
        q @ x,
        np.zeros((n, n)),
        np.minimum(np.abs(q), np.abs(q[x > 0]).max()),
    )


def assignment(draw: Draw) -> Case:
    return _wide_lp(draw, marginals(4, 4), np.ones(8))


def transport(draw: Draw) -> Case:
    return _wide_lp(draw, marginals(3, 5), np.r_[draw.shares(3), draw.shares(5)])


def blending(draw: Draw) -> Case:
    A = draw.rng.integers(0, 9, (4, 12)) * (draw.rng.random((4, 12)) < 0.6)
    A = np.vstack([np.ones(12), A])
    return _wide_lp(draw, A, A @ draw.shares(12))


def _smooth(draw: Draw, local: Callable, near: np.ndarray, problem: Data, unit: float = 1) -> Case:
    """`local` describes the objective over `unit`, and `near` is where its reference starts."""
    x, inverse = references.newton(local, near, problem, draw.noise)
    return Case(problem, x, unit * local(x).value, inverse / unit, unit * local(x).terms)


def _log_return(w: Any, returns: Any) -> Any:
    return -jnp.mean(jnp.log(returns @ w))


def log_return(draw: Draw) -> Case:
    """The growth-optimal portfolio of assets whose returns hardly differ."""
    size, start = draw.decades((-10, -1), (-4.5, -1)), np.full(5, 0.2)
    returns = draw.rounded(1 + size * draw.rng.normal(size=(12, 5)))

    def local(w: np.ndarray) -> Local:
        growth = (returns - 1) @ w
        shares = (returns - 1) / (1 + growth)[:, None]
        bend, value = shares.T @ shares / 12, -np.log1p(growth).mean()
        return Local(value / size, -shares.mean(0) / size, bend / size, np.ones(5) / size)

    return _smooth(
        draw, local, start, {"x0": start, "args": (returns,), **_limits(np.ones(5), 1.0)}, size
    )


def _faint(x: Any, centre: Any, size: Any, common: Any) -> Any:
    return common * jnp.sum(x) + size * jnp.sum(jnp.cosh(x - centre))


def faint(draw: Draw) -> Case:
    """A tiny strictly convex term, alone or beside a cost that the constraint makes constant."""
    size, centre = (
        draw.rounded(draw.decades((-10, 0), (-4, 0))),
        draw.rounded(draw.rng.normal(size=6)),
    )
    common, start = draw.rng.choice([0.0, 1.0]), np.full(6, 0.5)

    def local(x: np.ndarray) -> Local:
        bend = np.cosh(x - centre)
        terms = common / size + bend * (1 + np.abs(centre))
        return Local(bend.sum(), np.sinh(x - centre), np.diag(bend), terms)

    problem = {"x0": start, "args": (centre, size, common), **_limits(np.ones(6), 3.0)}
    case = _smooth(draw, local, start, problem, size)
    return case._replace(value=case.value + 3 * common)


def _power(x: Any, centre: Any, weights: Any) -> Any:
    return weights @ (x - centre) ** 4


def quartic(draw: Draw) -> Case:
    """The Hessian vanishes at the solution, which is the centre moved into the box."""
    centre, weights = map(
        draw.rounded, (draw.rng.normal(size=4), draw.decades((-3, 3), (-1, 1), 4))
    )
    x, limits = np.clip(centre, -1, 1), _limits(np.zeros((0, 4)), np.zeros(0), -1, 1)
    problem = {"x0": np.zeros(4), "args": (centre, weights), **limits}
    return Case(
        problem, x, weights @ (x - centre) ** 4, None, 4 * weights * np.abs(x - centre) ** 3
    )


# Of a residual: the loss in JAX or NumPy, then its first and its second derivative.
_LOSSES: dict[str, tuple[Callable, Callable, Callable]] = {
    "huber": (
        lambda xp, r: xp.where(abs(r) < 1, r * r / 2, abs(r) - 0.5),
        lambda r: np.clip(r, -1, 1),
        lambda r: 1.0 * (abs(r) < 1),
    ),
    "pseudo-huber": (
        lambda xp, r: xp.sqrt(1 + r * r),
        lambda r: r / np.sqrt(1 + r * r),
        lambda r: (1 + r * r) ** -1.5,
    ),
    "log-cosh": (lambda xp, r: xp.logaddexp(r, -r), np.tanh, lambda r: 1 - np.tanh(r) ** 2),
}


def _fit(name: str, w: Any, X: Any, y: Any) -> Any:
    return jnp.sum(_LOSSES[name][0](jnp, X @ w - y))


def robust_fit(name: str, n: int, equalities: int, draw: Draw) -> Case:
    """From zeros, where every residual is far out on the loss's straight part."""
    rng, (loss, slope, bend) = draw.rng, _LOSSES[name]
    X = draw.rounded(np.c_[np.ones(30), rng.uniform(0, 10, (30, n - 1))])
    truth = draw.decades((1, 6), (1, 3)) * rng.normal(size=n) / np.r_[1, np.full(n - 1, 10)]
    y = draw.rounded(X @ truth + rng.normal(size=30) * np.where(rng.random(30) < 0.1, 30, 1))
    A = draw.rounded(rng.normal(size=(equalities, n)))
    lb = draw.rounded(np.where(rng.random(n) < 0.3, truth + rng.normal(size=n) / 5, -np.inf))

    def local(w: np.ndarray) -> Local:
        r, sizes = X @ w - y, np.abs(X) @ np.abs(w) + np.abs(y)
        terms = np.abs(X).T @ (np.abs(slope(r)) + bend(r) * sizes)
        return Local(loss(np, r).sum(), X.T @ slope(r), X.T * bend(r) @ X, terms)

    limits = _limits(A, draw.rounded(A @ np.maximum(truth, lb + 0.1)), lb)
    case = _smooth(draw, local, truth, {"x0": np.zeros(n), "args": (X, y), **limits})
    # At Huber's kink the Hessian jumps, and with it the derivative.
    doubt = draw.noise * (np.abs(X) @ np.abs(case.x) + np.abs(y))
    if name == "huber" and np.any(np.abs(np.abs(X @ case.x - y) - 1) < doubt):
        raise Ambiguous
    return case


def _free_energy(p: Any, costs: Any, temperature: Any) -> Any:
    return jnp.sum(p * (costs + temperature * jnp.log(p)))


def _gibbs(costs: np.ndarray, heat: np.ndarray, limits: Data, start: np.ndarray) -> Case:
    A, b = limits["A"], limits["b"]
    support, y = ~A[b == 0].any(axis=0), np.zeros(np.sum(b > 0))
    A, b, x, inverse = A[b > 0][:, support], b[b > 0], np.zeros(len(costs)), np.diag(0 * costs)
    for level in np.geomspace(max(np.ptp(costs), heat), heat, 8):

        def response(force: np.ndarray, level: float = level) -> tuple[np.ndarray, np.ndarray]:
            p = np.exp((force - costs[support]) / level - 1)
            return p, p / level

        x[support], inverse[np.ix_(support, support)] = references.dual_newton(response, A, b, y)
        y = np.linalg.lstsq(
            A.T * x[support, None] ** 0.25,
            x[support] ** 0.25 * (costs[support] + level * (1 + np.log(x[support] + 1e-300))),
        )[0]
    value, terms = costs @ x - heat * special.entr(x).sum(), np.abs(costs) + heat
    return Case(
        {"x0": start, "args": (costs, heat), **limits}, x, value, inverse, terms + terms.max()
    )


def softmax(draw: Draw) -> Case:
    costs = draw.rounded(draw.decades((0, 3), (0, 2.5)) * draw.rng.random(8))
    start = draw.rng.choice([np.ones(8), np.zeros(8), draw.shares(8)])
    x, limits = special.softmax(-costs), _limits(np.ones(8), 1.0)
    problem = {"x0": start, "args": (costs, 1.0), **limits}
    return Case(problem, x, -special.logsumexp(-costs), np.diag(x) - np.outer(x, x), 1 + costs)


def sinkhorn(draw: Draw) -> Case:
    """Entropic transport between points on a line. Some bins are empty."""
    rng, sources = draw.rng, draw.shares(4)
    if rng.random() < 0.3:
        sources = np.insert(draw.shares(3), rng.integers(4), 0)
    costs = draw.rounded(np.subtract.outer(rng.random(4), rng.random(4)).ravel() ** 2)
    limits = _limits(marginals(4, 4), np.r_[sources, draw.shares(4)])
    return _gibbs(costs, draw.rounded(draw.decades((-2.7, 0), (-2.3, 0))), limits, np.ones(16) / 16)


def _occupation(p: Any, energies: Any) -> Any:
    return jnp.sum(p * (energies + jnp.log(p)) + (1 - p) * jnp.log1p(-p))


def fermi(draw: Draw) -> Case:
    """A soft choice of 2.5 out of 6, whose domain has an edge at 1 too."""
    energies = draw.rounded(draw.decades((0, 2), (0, 1.7)) * draw.rng.normal(size=6))
    limits = _limits(np.ones(6), 2.5, ub=1)

    def response(force: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p = special.expit(force - energies)
        return p, p * special.expit(energies - force)

    x, inverse = references.dual_newton(response, limits["A"], limits["b"], np.sort(energies)[2:3])
    value = energies @ x - special.entr(x).sum() - special.entr(1 - x).sum()
    problem = {"x0": np.full(6, 0.5), "args": (energies,), **limits}
    return Case(problem, x, value, inverse, np.full(6, 1 + np.abs(energies).max()))


def _likelihood(p: Any, counts: Any) -> Any:
    return -counts @ jnp.log(p)


def likelihood(draw: Draw) -> Case:
    """A cross-entropy, with some outcomes very rare."""
    counts = draw.rounded(draw.decades((0, 12), (0, 7)) ** -draw.rng.random(6))
    x, total = counts / counts.sum(), counts.sum()
    problem = {"x0": np.ones(6), "args": (counts,), **_limits(np.ones(6), 1.0)}
    inverse = (np.diag(x) - np.outer(x, x)) / total
    return Case(problem, x, -counts @ np.log(x), inverse, np.full(6, total))


class Kind(NamedTuple):
    draw: Callable[[Draw], Case]
    fun: Callable | None = None  # None for an LP


def _fits(name: str, n: int, equalities: int) -> Kind:
    return Kind(functools.partial(robust_fit, name, n, equalities), functools.partial(_fit, name))


FAMILIES = {
    "wide-costs": {kind.__name__: Kind(kind) for kind in (assignment, transport, blending)},
    "flat": {
        "log-return": Kind(log_return, _log_return),
        "faint": Kind(faint, _faint),
        "quartic": Kind(quartic, _power),
    },
    "no-curvature": {
        "huber line": _fits("huber", 2, 0),
        "huber": _fits("huber", 6, 1),
        "pseudo-huber": _fits("pseudo-huber", 4, 0),
        "log-cosh": _fits("log-cosh", 4, 1),
    },
    "entropy": {
        "softmax": Kind(softmax, _free_energy),
        "sinkhorn": Kind(sinkhorn, _free_energy),
        "fermi": Kind(fermi, _occupation),
        "likelihood": Kind(likelihood, _likelihood),
    },
}


def case(kind: Kind, seed: int, precision: str) -> Case:
    draw = Draw(np.random.default_rng(seed), precision)
    while True:
        with contextlib.suppress(Ambiguous):
            return kind.draw(draw)
