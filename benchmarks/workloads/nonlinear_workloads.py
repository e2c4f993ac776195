"""Problems with nonlinear constraints: two batches, and the public ones of sif2jax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

import spinjax

BATCH = 256


def _no_rows(x: Array, data: Any) -> Array:
    return x[:0]


class Model(NamedTuple):
    """min f(x, data) subject to equalities(x, data) = 0, inequalities(x, data) ≥ 0 and bounds."""

    f: Callable[[Array, Any], Array]
    x0: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    equalities: Callable[[Array, Any], Array] = _no_rows
    inequalities: Callable[[Array, Any], Array] = _no_rows

    def rows(self, x: Array, data: Any) -> Array:
        return jnp.concatenate([self.equalities(x, data), self.inequalities(x, data)])

    def counts(self, data: Any) -> tuple[int, int]:
        """Of equalities and inequalities."""
        e, i = (jax.eval_shape(c, self.x0, data).size for c in (self.equalities, self.inequalities))
        return e, i

    def solve(self, data: Any, **options: Any) -> spinjax.Solution:
        dtype = jnp.result_type(float, *jax.tree.leaves(data))
        kinds = zip((self.equalities, self.inequalities), (0.0, np.inf), strict=True)
        constraints = [
            spinjax.NonlinearConstraint(lambda x, c=c: c(x, data), 0.0, ub)
            for (c, ub), count in zip(kinds, self.counts(data), strict=True)
            if count
        ]
        x0, lb, ub = (np.asarray(part, dtype) for part in (self.x0, self.lb, self.ub))
        bounds = {"lb": lb, "ub": ub} if np.isfinite([lb, ub]).any() else {}
        return spinjax.minimize(
            lambda x: self.f(x, data), x0, constraints=constraints, local=True, **bounds, **options
        )


class Workload(NamedTuple):
    model: Model
    batch: dict[str, np.ndarray]
    moved: str  # the data that changes by 1% before a warm start


def ellipsoids(batch: int = BATCH, n: int = 20) -> Workload:
    """min q'x over a box and five ellipsoids ‖Mx - d‖² ≤ 1."""
    rng = np.random.default_rng(0)
    data = {
        "M": rng.normal(size=(batch, 5, n, n)) / n**0.5,
        "d": 0.1 * rng.normal(size=(batch, 5, n)),
        "q": rng.normal(size=(batch, n)),
    }
    model = Model(
        f=lambda x, data: data["q"] @ x,
        x0=np.zeros(n),
        lb=-np.ones(n),
        ub=np.ones(n),
        inequalities=lambda x, data: 1 - jnp.sum((data["M"] @ x - data["d"]) ** 2, axis=1),
    )
    return Workload(model, data, "q")


def joints(angles: Any, xp: Any = jnp) -> Any:
    """Where each link of a planar arm of length 1 ends."""
    headings = xp.cumsum(angles, axis=-1)
    links = xp.stack([xp.cos(headings), xp.sin(headings)], axis=-1) / angles.shape[-1]
    return xp.cumsum(links, axis=-2)


def arm(batch: int = BATCH, n: int = 7) -> Workload:
    """The least bent arm whose tip is at a target, and whose joints keep 0.1 from an obstacle."""
    rng = np.random.default_rng(0)
    target = joints(rng.uniform(-0.8, 0.8, (batch, n)), np)[:, -1]
    height = rng.choice([-1, 1], batch) * rng.uniform(0.15, 0.3, batch)

    def clearance(x: Array, data: Any) -> Array:
        return jnp.sum((joints(x)[:-1] - data["obstacle"][None]) ** 2, axis=1) - 0.1**2

    model = Model(
        f=lambda x, data: x @ x / 2,
        x0=np.full(n, 0.1),
        lb=np.full(n, -2.0),
        ub=np.full(n, 2.0),
        equalities=lambda x, data: joints(x)[-1] - data["target"],
        inequalities=clearance,
    )
    obstacle = np.stack([np.full(batch, 0.5), height], axis=1)
    return Workload(model, {"target": target, "obstacle": obstacle}, "target")


BATCHES = {"ellipsoids-20": ellipsoids, "arm-7": arm}


def public(problem: Any) -> Model:
    """From a problem of sif2jax. Its functions take no data."""

    def part(index: int) -> Callable[[Array, Any], Array]:
        def rows(x: Array, data: Any) -> Array:
            found = problem.constraint(x)[index] if hasattr(problem, "constraint") else None
            return x[:0] if found is None else ravel_pytree(found)[0]

        return rows

    def f(x: Array, data: Any) -> Array:
        return jnp.asarray(problem.objective(x, problem.args), x.dtype)

    x0, bounds = np.asarray(problem.y0, float), getattr(problem, "bounds", None)
    lb, ub = (np.broadcast_to(end, x0.shape).astype(float) for end in bounds or (-np.inf, np.inf))
    return Model(f, x0, lb, ub, part(0), part(1))
