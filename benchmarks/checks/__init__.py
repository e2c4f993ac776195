"""Checks of answers and certificates in plain NumPy. They share no code with the solver."""

from typing import Any

import numpy as np

from benchmarks.workloads import Data


def _blocks(problem: Data, y: Any, z: Any, z_box: Any) -> list[tuple[Any, Any, Any, Any]]:
    """(matrix or None for the identity, lower, upper, multiplier) of each kind of constraint."""
    get = problem.get
    blocks = [
        (get("A"), get("b"), get("b"), y),
        (get("G"), get("h_lower", -np.inf), get("h", np.inf), z),
    ]
    present = [block for block in blocks if block[0] is not None]
    present.append((None, get("lb", -np.inf), get("ub", np.inf), z_box))
    return [(*block[:3], np.asarray(block[3], float)) for block in present]


def _force_and_support(blocks: list[tuple[Any, Any, Any, Any]]) -> tuple[np.ndarray, float]:
    force = sum(dual if matrix is None else matrix.T @ dual for matrix, _, _, dual in blocks)
    support = sum(
        dual @ np.where(dual > 0, upper, np.where(dual < 0, lower, 0))
        for _, lower, upper, dual in blocks
    )
    return force, float(support)


def _violation(blocks: list[tuple[Any, Any, Any, Any]], x: np.ndarray) -> float:
    images = [x if matrix is None else matrix @ x for matrix, *_ in blocks]
    excess = [
        np.maximum(image - upper, lower - image)
        for image, (_, lower, upper, _) in zip(images, blocks, strict=True)
    ]
    return float(np.max(np.concatenate(excess), initial=0))


def residuals(problem: Data, x: Any, y: Any, z: Any, z_box: Any) -> tuple[float, float, float]:
    """The largest violation, the largest entry of stationarity, and the absolute duality gap."""
    x, blocks, l1 = np.asarray(x, float), _blocks(problem, y, z, z_box), problem.get("l1", 0.0)
    gradient = problem["P"] @ x + problem["q"]
    force, support = _force_and_support(blocks)
    pull = gradient + force
    stationarity = np.where(x == 0, np.maximum(np.abs(pull) - l1, 0), pull + l1 * np.sign(x))
    gap = x @ gradient + np.sum(l1 * np.abs(x)) + support
    return _violation(blocks, x), float(np.abs(stationarity).max()), abs(float(gap))


def worst_residual(problem: Data, solution: Any) -> float:
    return float(np.max(residuals(problem, solution.x, solution.y, solution.z, solution.z_box)))


def force_and_support(problem: Data, solution: Any) -> tuple[np.ndarray, float]:
    """A'y + G'z + z_box, and the multipliers times the bounds that they push against."""
    return _force_and_support(_blocks(problem, solution.y, solution.z, solution.z_box))


def farkas_error(problem: Data, solution: Any) -> float:
    """‖A'y + G'z + z_box‖∞ over the negative support value; infinite if that is not negative."""
    force, support = force_and_support(problem, solution)
    return float(np.abs(force).max() / -support) if support < 0 else np.inf


def ray_error(problem: Data, solution: Any) -> float:
    """How far x is from a feasible direction without curvature, over the descent along it."""
    ray = np.asarray(solution.x, float)
    cone = [
        (
            matrix,
            np.where(np.isfinite(lower), 0, lower),
            np.where(np.isfinite(upper), 0, upper),
            dual,
        )
        for matrix, lower, upper, dual in _blocks(problem, solution.y, solution.z, solution.z_box)
    ]
    slope = problem["q"] @ ray + np.sum(problem.get("l1", 0.0) * np.abs(ray))
    bend = np.abs(problem["P"] @ ray).max() / max(abs(problem["P"]).max(), 1)
    leak = max(_violation(cone, ray), bend)
    return float(leak / -slope) if slope < 0 else np.inf
