"""The benchmark problems, as dictionaries of `solve_qp` arguments in NumPy and SciPy."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.sparse

Data = dict[str, Any]

DATA = Path(os.environ.get("SPINJAX_DATA", Path(__file__).parents[3] / "shared" / "data"))
# n: (equalities, inequalities, batch)
LAYERS = {8: (2, 16, 4096), 20: (5, 40, 1024), 50: (10, 100, 256), 100: (20, 200, 64)}
# The files write infinity as 1e20, or as a number just below it.
_INFINITE = 9e19


def layer(n: int, batch: int | None = None, seed: int = 0) -> Data:
    """A batch of strictly convex QPs, as a network layer would produce them."""
    equalities, inequalities, default = LAYERS.get(n, (n // 5, 2 * n, 8))
    return _layer(n, equalities, inequalities, batch or default, seed)


def _layer(n: int, equalities: int, inequalities: int, size: int, seed: int) -> Data:
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(size, n, n)) / n**0.5
    A, G = (rng.normal(size=(size, rows, n)) for rows in (equalities, inequalities))
    v = rng.normal(size=(size, n, 1))
    return {
        "P": M @ M.transpose(0, 2, 1) + 0.1 * np.eye(n),
        "q": rng.normal(size=(size, n)),
        "A": A,
        "b": (A @ v)[..., 0],
        "G": G,
        "h": (G @ v)[..., 0] + rng.uniform(size=(size, inequalities)),
    }


def member(batch: Data, index: int) -> Data:
    return {name: value[index] for name, value in batch.items()}


def shared(n: int, batch: int | None = None) -> tuple[Data, Data]:
    """Layer problems that differ only in q: what varies, and what is shared."""
    problems = layer(n, batch)
    qs = problems.pop("q")
    return {"q": qs}, member(problems, 0)


def notebook() -> list[Data]:
    """Small problems of ten shapes, as someone might try them one after another."""
    sizes = 2, 3, 4, 5, 7, 9, 12, 16, 20, 28
    return [member(_layer(n, 1 + n // 5, n + 1, 1, n), 0) for n in sizes]


def paper(n: int, batch: int, sparse_solution: bool, seed: int = 0) -> Data:
    """A batch of the paper's problems, with λ = 10‖q‖∞ or with λ = 0."""
    import jax

    import spinjax

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), batch)
        arrays = jax.vmap(lambda key: spinjax.paper.random_qp(key, n))(keys)
    data = dict(zip("PqGh", map(np.array, arrays), strict=True))
    return {**data, "l1": 10 * np.abs(data["q"]).max(axis=1)} if sparse_solution else data


def cbf(batch: int = 64, seed: int = 0) -> Data:
    """Safety filters: few variables and many rows, of which few are active."""
    rng, n, m = np.random.default_rng(seed), 7, 200
    M, wish = rng.normal(size=(batch, n, n)), rng.normal(size=(batch, n, 1))
    P = M @ M.transpose(0, 2, 1) / n + 0.1 * np.eye(n)
    G, h = rng.normal(size=(batch, m, n)), 0.5 + rng.uniform(0, 20, (batch, m))
    return {"P": P, "q": -(P @ wish)[..., 0], "G": G, "h": h}


def soft_cbf(barriers: int, batch: int = 256, seed: int = 0) -> tuple[Data, Data]:
    """Safety filters with cbfpy's weights `w` on the barriers and on limits of the seven inputs.

    In many, the rows conflict. Returns what varies, and what is shared.
    """
    rng, n = np.random.default_rng(seed), 7
    limits = np.broadcast_to(np.r_[np.eye(n), -np.eye(n)], (batch, 2 * n, n))
    G = np.concatenate([rng.normal(size=(batch, barriers, n)), limits], axis=1)
    h = np.c_[rng.uniform(-1, barriers / 4, (batch, barriers)), np.ones((batch, 2 * n))]
    weights = np.repeat([1e3, 1e5], [barriers, 2 * n])
    return {"q": rng.normal(size=(batch, n)), "G": G, "h": h}, {"P": np.eye(n), "w": weights}


def horizon(steps: int, batch: int = 32, seed: int = 0) -> tuple[Data, Data]:
    """Linear control in the inputs and the states that follow: what varies, and what is shared."""
    rng, states, inputs = np.random.default_rng(seed), 12, 4
    S, B = rng.normal(size=(states, states)), 0.1 * rng.normal(size=(states, inputs))
    F, eye = scipy.linalg.expm(0.1 * (S - S.T)), scipy.sparse.eye
    own, earlier = np.c_[-B, np.eye(states)], np.c_[0 * B, -F]
    A = scipy.sparse.kron(eye(steps), own) + scipy.sparse.kron(eye(steps, k=-1), earlier)
    A = scipy.sparse.csr_matrix(A)
    A.eliminate_zeros()
    weights, limits = (np.tile(np.repeat(v, [inputs, states]), steps) for v in ([0.1, 1], [0.5, 4]))
    b = np.pad(rng.uniform(-1, 1, (batch, states)) @ F.T, ((0, 0), (0, states * (steps - 1))))
    P = scipy.sparse.diags(weights).tocsr()
    return {"b": b}, {"P": P, "q": 0 * weights, "A": A, "lb": -limits, "ub": limits}


def sparse(n: int, seed: int = 0) -> Data:
    rng = np.random.default_rng(seed)

    def five_a_row() -> Any:
        places = np.repeat(np.arange(n), 5), rng.integers(n, size=5 * n)
        return scipy.sparse.csr_matrix((rng.normal(size=5 * n), places), shape=(n, n))

    M, G = five_a_row(), five_a_row()
    P = (M.T @ M + 0.1 * scipy.sparse.eye(n)).tocsr()
    h = G @ rng.normal(size=n) + rng.uniform(size=n)
    return {"P": P, "q": rng.normal(size=n), "G": G, "h": h}


def logistic(n: int, seed: int = 0) -> Data:
    """Samples `X` and labels `y` of a logistic loss, with its constraints."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(10 * n, n))
    y = np.sign(X @ rng.normal(size=n) + rng.normal(size=10 * n))
    return {"X": X, "y": y, "G": rng.normal(size=(2 * n, n)), "h": rng.uniform(0, 3, size=2 * n)}


def least_squares(n: int, samples: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """P and q. A fifth of the true coefficients are not zero."""
    rng = np.random.default_rng(seed)
    X, w = rng.normal(size=(samples, n)), rng.normal(size=n) * (np.arange(n) < n / 5)
    return X.T @ X, -X.T @ (X @ w + 0.1 * rng.normal(size=samples))


def mpc_series() -> dict[str, list[Data]]:
    """The problems of each robot, in the order of time."""
    series: dict[str, list[Data]] = {}
    for path in sorted((DATA / "mpc").glob("*.npz"), key=lambda p: (len(p.stem), p.stem)):
        with np.load(path) as stored:
            series.setdefault(path.stem.rstrip("0123456789"), []).append(dict(stored))
    return series


def maros_meszaros(path: Path, dense: bool) -> Data:
    """A problem of the Maros-Mészáros set, without its constant term."""
    stored = scipy.io.loadmat(path)
    P, rows = (scipy.sparse.csr_matrix(stored[name], dtype=float) for name in "PA")
    q, lower, upper = (stored[name].astype(float).ravel() for name in "qlu")
    lower, upper = (
        np.where(lower <= -_INFINITE, -np.inf, lower),
        np.where(upper >= _INFINITE, np.inf, upper),
    )
    m = rows.shape[0] - len(q)
    equal = lower[:m] == upper[:m]
    matrices = {"P": P, "A": rows[:m][equal], "G": rows[:m][~equal]}
    return {
        **{name: matrix.toarray() if dense else matrix for name, matrix in matrices.items()},
        "q": q,
        "b": upper[:m][equal],
        "h": upper[:m][~equal],
        "h_lower": lower[:m][~equal],
        "lb": lower[m:],
        "ub": upper[m:],
    }
