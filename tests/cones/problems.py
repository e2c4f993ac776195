"""A strictly convex problem with every cone, at each kind of point that has a derivative."""

import numpy as np

from spinjax import cones

ALPHA = np.array([0.3, 0.75])


def every_cone(seed=0, n=24):
    """The problem, its minimiser and its multipliers.

    The minimiser is at a tip, on curved faces, inside a cone, on the exponential cone's flat face,
    and at a matrix whose zero eigenvalue is repeated, as is its multiplier's other one.
    """
    rng = np.random.default_rng(seed)
    turn, mean = np.linalg.qr(rng.normal(size=(3, 3)))[0], 2**0.3
    pairs = {
        cones.SecondOrder: ([[0, 0, 0, 0], [3, 1, 2, 2]], [[2, 1, 0, 0], [1.5, -0.5, -1, -1]]),
        cones.Exponential: ([[-1, 0, 2], [1, 1, np.e]], [[0, 1, 0], [-1, 0, 1 / np.e]]),
        cones.Power: ([[2, 1, -mean], [1, 1, 0]], [[0.15, 0.7, 1 / mean], [0, 0, 0]]),
        cones.Semidefinite: [turn * values @ turn.T for values in ([0, 0, 2], [1, 1, 0])],
    }
    M, A, G, x = (rng.normal(size=shape) / 2 for shape in ((n, n), (2, n), (2, n), n))
    P, y, z = M @ M.T / n + np.eye(n), np.array([1.0, -0.5]), np.array([1.0, 0.0])
    q, given, duals = -(P @ x + A.T @ y + G.T @ z), [], []
    for kind, pair in pairs.items():
        s, dual = np.array(pair, float)
        F = rng.normal(size=(*s.shape, n)) / 2
        given.append(kind(F, s - F @ x, *[ALPHA] * (kind is cones.Power)))
        duals.append(dual)
        q += np.tensordot(dual, F, dual.ndim)
    problem = {"P": P, "q": q, "A": A, "b": A @ x, "G": G, "h": G @ x + [0, 1], "cones": given}
    return problem, x, (y, z, tuple(duals))
