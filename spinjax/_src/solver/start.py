"""The point and the multipliers that a solve starts from."""

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import all_finite
from spinjax._src.model.canonical import Problem
from spinjax._src.model.residuals import Candidate
from spinjax._src.solution import Status
from spinjax._src.solver.setup import Controls, Warm
from spinjax._src.tracing.trees import select


def _converted(warm: Warm, like: Array) -> Warm:
    """In the solve's precision, and with the signs of its own multipliers."""
    x, y, z, z_box = (part.astype(like.dtype) for part in warm[:4])
    z_cones = tuple(-part.astype(like.dtype).ravel() for part in warm.z_cones)
    return Warm(x, y, z, z_box, warm.status, z_cones)


def points(controls: Controls) -> tuple[list[Array], Array | None]:
    """The starts in order of preference; and if there is a warm start, whether it can be used."""
    if controls.warm is None:
        return [controls.x0], None
    warm = _converted(controls.warm, controls.x0)
    is_warm = (warm.status <= Status.MAX_ITER.value) & all_finite(*warm[:4], *warm.z_cones)
    return [jnp.where(is_warm, warm.x, controls.x0), controls.x0], is_warm


def candidate(problem: Problem, x: Array, warm: Warm | None, is_warm: Array | None) -> Candidate:
    """x with the multipliers of a usable warm start, or else with zeros."""
    zeros, anchor = problem.zeros()[1], problem.coupled_image(x)
    if problem.cones:  # nothing shows yet that the multipliers belong to a point of the cones
        anchor = jnp.full_like(anchor, jnp.inf)
    if warm is None or is_warm is None:
        return Candidate(x, zeros, anchor)

    # A `Solution` has no multipliers for the L1 term and the penalty: stationarity gives them.
    warm = _converted(warm, x)
    rows = jnp.concatenate([warm.y, warm.z])
    missing = -(problem.free_gradient(x, rows) + problem.C.adjoint(rows) + warm.z_box)
    for (matrix, _), z in zip(problem.cones, warm.z_cones, strict=True):
        missing -= matrix.adjoint(z)
    multipliers = [rows]
    if problem.box is not None:
        subgradient, _ = problem.box.split(x, missing)
        multipliers.append(warm.z_box + subgradient)
        missing -= subgradient
    multipliers += [*warm.z_cones, *(missing for block in problem.coupled if block.is_on_x)]
    return Candidate(x, select(is_warm, tuple(multipliers), zeros), anchor)
