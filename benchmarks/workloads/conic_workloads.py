"""Conic benchmark problems, as arguments of `solve_qp` in NumPy."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

import spinjax
from benchmarks import workloads
from benchmarks.workloads import Data

KINDS = {
    "soc": spinjax.cones.SecondOrder,
    "exp": spinjax.cones.Exponential,
    "pow": spinjax.cones.Power,
    "psd": spinjax.cones.Semidefinite,
}
BATCH = 256


def _repeated(batch: int, value: Any) -> np.ndarray:
    return np.repeat(np.asarray(value, float)[None], batch, axis=0)


def socp(batch: int = BATCH, seed: int = 0) -> Data:
    """layer-20 with 20 inequalities, and five second-order cones of size 6."""
    rng, n = np.random.default_rng(seed), 20
    M, F = rng.normal(size=(batch, n, n)) / n**0.5, rng.normal(size=(batch, 5, 6, n)) / n**0.5
    A, G, v = (rng.normal(size=(batch, *shape)) for shape in ((5, n), (20, n), (n,)))
    return {
        "P": M @ M.mT + 0.1 * np.eye(n),
        "q": rng.normal(size=(batch, n)),
        "A": A,
        "b": np.einsum("bij,bj->bi", A, v),
        "G": G,
        "h": np.einsum("bij,bj->bi", G, v) + rng.uniform(size=(batch, 20)),
        "cones": [KINDS["soc"](F, np.eye(6)[0] - np.einsum("bcij,bj->bci", F, v))],
    }


def contact(batch: int = BATCH, seed: int = 0) -> Data:
    """Eight contact forces in friction cones, with a given total force and torque."""
    rng, points = np.random.default_rng(seed), 8
    where = np.pad(rng.uniform(-1, 1, (batch, points, 2)), ((0, 0), (0, 0), (1, 0)))
    torque = np.cross(where[:, :, None], np.eye(3)).mT
    wrench = np.concatenate([np.broadcast_to(np.eye(3), torque.shape), torque], axis=2)
    A = wrench.swapaxes(1, 2).reshape(batch, 6, -1)
    forces = rng.uniform([0.2, -0.05, -0.05], [1, 0.05, 0.05], (batch, points, 3))
    F = _repeated(batch, np.diag(np.tile([0.5, 1, 1], points)).reshape(points, 3, -1))
    return {
        "P": _repeated(batch, np.eye(3 * points)),
        "q": rng.normal(size=(batch, 3 * points)),
        "A": A,
        "b": np.einsum("bij,bj->bi", A, forces.reshape(batch, -1)),
        "cones": [KINDS["soc"](F, np.zeros((batch, points, 3)))],
    }


def softmax(batch: int = BATCH, seed: int = 0) -> Data:
    """Maximises c'p + Σt on the simplex, with p ≤ 0.1 and each t at most -p·log p."""
    n, rng = 20, np.random.default_rng(seed)
    p, t = np.split(np.eye(2 * n), 2)
    F, g = np.stack([t, p, 0 * p], axis=1), np.tile([0, 0, 1], (n, 1))
    return {
        "P": np.zeros((batch, 2 * n, 2 * n)),
        "q": -np.c_[rng.normal(size=(batch, n)), np.ones((batch, n))],
        "A": _repeated(batch, p.sum(axis=0, keepdims=True)),
        "b": np.ones((batch, 1)),
        "G": _repeated(batch, p),
        "h": np.full((batch, n), 0.1),
        "cones": [KINDS["exp"](_repeated(batch, F), _repeated(batch, g))],
    }


def correlation(batch: int = BATCH, seed: int = 0) -> Data:
    """The nearest 6×6 correlation matrix, by its entries above the diagonal."""
    order = 6
    rows, columns = np.triu_indices(order, 1)
    F, index = np.zeros((order, order, len(rows))), np.arange(len(rows))
    F[rows, columns, index] = F[columns, rows, index] = 1
    return {
        "P": _repeated(batch, np.eye(len(rows))),
        "q": -np.random.default_rng(seed).uniform(-1, 1, (batch, len(rows))),
        "cones": [KINDS["psd"](_repeated(batch, F), _repeated(batch, np.eye(order)))],
    }


BATCHES = {
    "socp-20": socp,
    "contact-8": contact,
    "softmax-20": softmax,
    "correlation-6": correlation,
}


def public_files(folder: str) -> list[Path]:
    return sorted((workloads.DATA / folder).glob("*.mat"))


def public(path: Path) -> tuple[Data, float]:
    """A problem of the folder `conic` or `netlib`, and its optimal value."""
    stored = scipy.io.loadmat(path)

    def read(name: str) -> Any:
        value = stored[name].astype(float)
        return scipy.sparse.csc_array(value) if scipy.sparse.issparse(value) else value.ravel()

    problem = {name: read(name) for name in ("q", "A", "b", "G", "h", "lb", "ub") if name in stored}
    cones = []
    for index, kind in enumerate(stored["kinds"][0].split() if "kinds" in stored else ()):
        alpha = [read(f"alpha{index}")] if kind == "pow" else []
        cones.append(KINDS[kind](read(f"F{index}"), stored[f"g{index}"].astype(float), *alpha))
    return {"P": None, **problem, "cones": cones}, stored["value"].item()
