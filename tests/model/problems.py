"""Canonical problems with a planted solution, in any units."""

import jax.numpy as jnp
import numpy as np

from spinjax._src.inputs.assembly import canonical
from spinjax._src.inputs.terms import Terms
from spinjax._src.linalg.operators import Dense
from spinjax._src.model.curvature import dense_curvature
from spinjax._src.model.equilibration import equilibrate
from spinjax._src.model.geometry import Geometry, Magnitudes
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.scaling import natural_scaling

N, M = 5, 8


def planted(seed, decades=0):
    """The problem, its x and z, and the units of x, of the rows and of the cost.

    The first three rows are active.
    """
    rng = np.random.default_rng(seed)
    root, G, x = rng.normal(size=(N, N)), rng.normal(size=(M, N)), rng.normal(size=N)
    P, z = root @ root.T / N + np.eye(N), np.r_[rng.uniform(0.5, 2, 3), np.zeros(M - 3)]
    q, h = -P @ x - z @ G, G @ x + (z == 0)
    unit, row, cost = (10 ** rng.uniform(-decades, decades, size) for size in (N, M, ()))
    objective = Quadratic(Dense(jnp.array(cost * P / np.outer(unit, unit))), cost * q / unit)
    terms = Terms(G=Dense(jnp.array(row[:, None] * G / unit)), h=row * h)
    return canonical(objective, terms, N, x.dtype), unit * x, cost * z / row, (unit, row, cost)


def geometry(problem):
    P, q, C = problem.objective.P, problem.objective.q, problem.C.magnitudes()
    curvature = dense_curvature(P.entries, whiten=False)
    balance = equilibrate(curvature.diagonal, C)
    scaling = natural_scaling(problem, balance, curvature.diagonal, q, jnp.zeros(N))
    return Geometry(curvature, q, scaling, Magnitudes(P.magnitudes(), C))
