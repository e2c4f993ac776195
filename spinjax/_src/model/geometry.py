"""The quadratic model of the objective, with the sizes that all tolerances are relative to."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.vectors import reductions
from spinjax._src.model.canonical import Problem
from spinjax._src.model.curvature import Curvature
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.scaling import Scaling


class Magnitudes(NamedTuple):
    """The absolute values of the entries of the Hessian, or of its diagonal, and of C."""

    hessian: Operator
    C: Operator


class Geometry(NamedTuple):
    """Fixed for a quadratic; for any other objective, measured again at restarts."""

    curvature: Curvature
    linear: Array  # the linear term of the quadratic model
    scaling: Scaling
    magnitudes: Magnitudes

    @property
    def amplification(self) -> Array:
        """The error in x for each unit of a residual, in natural units; infinite if unknown."""
        flexibility = self.curvature.flexibility / self.scaling.x * jnp.sqrt(self.scaling.cost)
        return reductions([flexibility**2])[0]


def from_nearest_end(problem: Problem, x: Array, locality: Array | float = 1.0) -> Array:
    """How far from x a quadratic model of f is taken to hold: to the origin, or to a nearer bound.

    Curvature can grow without limit towards a bound, and then says nothing of what lies beyond.
    """
    if isinstance(problem.objective, Quadratic) or problem.box is None:
        return locality * x
    offsets = (x - end for end in problem.box.hard)
    return functools.reduce(lambda a, b: jnp.where(abs(b) < abs(a), b, a), offsets, locality * x)
