"""The shadow-point criterion, in the form that the paper's Section 2.2 derives for polyhedra.

By Hoffman's bound a feasible point lies within a constant times the constraint residual of the
iterate, and the ε of the subdifferential there is at most that distance times the multipliers'
size. The constant is absorbed into μ and ν, so the shadow point is never computed.
"""

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import Tolerances


def allowed_residual(limits: Tolerances, force: Array) -> Array:
    """The largest constraint residual that meets μ and ν, for multipliers of size `force`."""
    return jnp.where(force * limits.mu > limits.nu, limits.nu / force, limits.mu)


def holds(limits: Tolerances, stationarity: Array | float, residual: Array, force: Array) -> Array:
    """The whole criterion, given the sizes of Δ, the constraint residual and the multipliers."""
    return (stationarity <= limits.eta) & (residual <= allowed_residual(limits, force))
