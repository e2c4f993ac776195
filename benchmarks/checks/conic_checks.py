"""Checks of conic answers and certificates in plain NumPy. They share no code with the solver."""

from typing import Any

import numpy as np
import scipy.sparse

from benchmarks import checks
from benchmarks.workloads import Data
from spinjax import cones

# The distances that are told apart where there is no closed form.
_DEPTHS = np.r_[0, 10 ** np.arange(-18, 18, 0.125)]


def _depth(v: np.ndarray, inward: np.ndarray, is_inside: Any) -> float:
    x, y, z = np.moveaxis(v.reshape(-1, 1, 3) + _DEPTHS[:, None] * inward, -1, 0)
    with np.errstate(all="ignore"):
        return float(_DEPTHS[is_inside(x, y, z).all(axis=0)].min(initial=np.inf))


def violation(cone: Any, v: Any, dual: bool = False) -> float:
    """How far v must move along a fixed inward direction, to lie in the cone or in its dual."""
    v = np.asarray(v, float)
    if isinstance(cone, cones.SecondOrder):
        return float(np.max(np.linalg.norm(v[..., 1:], axis=-1) - v[..., 0], initial=0))
    if isinstance(cone, cones.Semidefinite):
        skew = np.abs(v - v.mT).max() if dual else 0
        return float(np.max(-np.linalg.eigvalsh((v + v.mT) / 2), initial=skew))
    if isinstance(cone, cones.Exponential):
        v = np.stack([v[..., 0] - v[..., 1], -v[..., 0], v[..., 2]], axis=-1) if dual else v
        return _depth(v, np.array([-1, 1, 1]), lambda x, y, z: (y > 0) & (y * np.log(z / y) >= x))
    a = np.broadcast_to(np.asarray(cone.alpha, float), v.shape[:-1]).reshape(-1, 1)
    v = v.reshape(-1, 3) / (np.c_[a, 1 - a, 1 + 0 * a] if dual else 1)
    return _depth(v, np.array([1, 1, 0]), lambda x, y, z: x**a * y ** (1 - a) >= abs(z))


def _matrix(cone: Any) -> Any:
    F = cone.F
    return F if scipy.sparse.issparse(F) else np.asarray(F, float).reshape(np.size(cone.g), -1)


def _image(cone: Any, x: np.ndarray) -> np.ndarray:
    return (_matrix(cone) @ x).reshape(np.shape(cone.g))


def _duals(problem: Data, solution: Any) -> tuple[Any, float, float]:
    """The force of the cones' multipliers, their support value, and their violation."""
    pairs = [
        (c, np.asarray(z, float)) for c, z in zip(problem["cones"], solution.z_cones, strict=True)
    ]
    force = -sum(_matrix(cone).T @ z.ravel() for cone, z in pairs)
    support = sum(np.vdot(cone.g, z) for cone, z in pairs)
    return force, support, max(violation(cone, z, dual=True) for cone, z in pairs)


def _with_matrix(problem: Data) -> Data:
    n = len(problem["q"])
    return {**problem, "P": scipy.sparse.csr_array((n, n))} if problem["P"] is None else problem


def residuals(problem: Data, solution: Any) -> tuple[float, float, float]:
    """The largest violation of x, that of the dual conditions, and the absolute duality gap."""
    x, (force, support, outside) = np.asarray(solution.x, float), _duals(problem, solution)
    # Beside the cones' force, the rest is a QP's.
    rest = {**_with_matrix(problem), "q": problem["q"] + force}
    primal, dual, gap = checks.residuals(rest, x, solution.y, solution.z, solution.z_box)
    primal = max(primal, *(violation(cone, _image(cone, x) + cone.g) for cone in problem["cones"]))
    return primal, max(dual, outside), gap + abs(support - force @ x)


def farkas_error(problem: Data, solution: Any) -> float:
    """The certificate's residual over its negative value; infinite if that is not negative."""
    force, support, outside = _duals(problem, solution)
    linear, value = checks.force_and_support(problem, solution)
    error, value = max(np.abs(force + linear).max(), outside), value + support
    return float(error / -value) if value < 0 else np.inf


def ray_error(problem: Data, solution: Any) -> float:
    """How far x is from a feasible direction without curvature, over the descent along it."""
    ray = np.asarray(solution.x, float)
    leak = max(violation(cone, _image(cone, ray)) for cone in problem["cones"])
    return max(checks.ray_error(_with_matrix(problem), solution), leak / abs(problem["q"] @ ray))
