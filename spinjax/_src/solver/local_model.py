"""The quadratic model of an objective that is not quadratic: its Hessian, and its natural units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Dense, Diagonal, Operator
from spinjax._src.linalg.vectors import epsilon, largest, positive_or
from spinjax._src.model import origin
from spinjax._src.model.canonical import Problem
from spinjax._src.model.curvature import Curvature, bounded_curvature
from spinjax._src.model.equilibration import equilibrate
from spinjax._src.model.geometry import Geometry, Magnitudes, from_nearest_end
from spinjax._src.model.scaling import Scaling, natural_scaling, of_variables
from spinjax._src.oracles.protocol import Plan
from spinjax._src.solver.setup import curvature_of

# Where f is straight, its Hessian is noise of up to this many rounding errors of its slope,
# or of its curvature elsewhere.
_HESSIAN_NOISE = 1e3


class LocalModel(NamedTuple):
    """f(x + d) ≈ f(x) + ∇f'd + ½ d'Hd, as it was at the last measurement."""

    curvature: Curvature
    linear: Array  # ∇f - H·`from_nearest_end`, which stands for the q of a QP
    scaling: Scaling

    def geometry(self, C_magnitudes: Operator, plan: Plan) -> Geometry:
        bound, diagonal = self.curvature.bound, self.curvature.diagonal
        hessian = bound.magnitudes() if plan.hessian_metric else Diagonal(diagonal)
        return Geometry(
            self.curvature, self.linear, self.scaling, Magnitudes(hessian, C_magnitudes)
        )


def _curvature(hessian: Operator, plan: Plan, x: Array, lipschitz: Array | None) -> Curvature:
    if plan.hessian_metric:
        entries = jnp.nan_to_num(hessian.matrix(x.dtype), posinf=0, neginf=0)
        return curvature_of(Dense((entries + entries.T) / 2), plan, x)
    if lipschitz is None:
        return curvature_of(hessian, plan, x)
    bound = jnp.full_like(x, lipschitz)
    return bounded_curvature(bound, bound, jnp.array(True))


def _negligible(gradient: Array, sizes: Array) -> Array:
    """A curvature that hardly changes the gradient over the size of x."""
    return epsilon(sizes) ** 0.5 * largest(gradient) / positive_or(largest(sizes), 1)


def units(
    problem: Problem,
    C_magnitudes: Operator,
    x: Array,
    sizes: Array,
    gradient: Array,
    linear: Array,
    diagonal: Array,
    locality: Array,
    limit: Array | None = None,
) -> Scaling:
    """The natural units of a model at x, whose Hessian has this diagonal; for x, within `limit`.

    Far out on a robust loss the curvature at x is very unlike that over a step, and must not set
    the units.
    """
    is_straight = diagonal < _negligible(gradient, sizes)
    is_straight &= diagonal * sizes * sizes <= epsilon(x) ** 0.5 * largest(gradient * sizes)
    typical = jnp.where(is_straight, 0, diagonal)
    near = origin.seen_from(problem, origin.centre(x, locality))
    balance = equilibrate(typical, C_magnitudes, near)
    scaling = natural_scaling(near, balance, typical, linear, sizes)
    if limit is not None:
        unit = positive_or(jnp.fmin(scaling.x, limit), 1)
        scaling = of_variables(near, unit, C_magnitudes, typical, linear)
    return scaling._replace(locality=locality)


def measured(
    problem: Problem,
    C_magnitudes: Operator,
    plan: Plan,
    x: Array,
    sizes: Array,
    locality: Array,
    lipschitz: Array | None,
) -> LocalModel:
    """The model at x, whose entries are taken to have at least these sizes."""
    hessian = problem.objective.hessian(x)
    curvature = _curvature(hessian, plan, x, lipschitz)
    gradient, distance = problem.objective.gradient(x), from_nearest_end(problem, x, locality)
    linear = gradient - jnp.nan_to_num(hessian.apply(distance), posinf=0, neginf=0)
    scaling = units(problem, C_magnitudes, x, sizes, gradient, linear, curvature.diagonal, locality)
    noise = jnp.minimum(
        _negligible(gradient, sizes), _HESSIAN_NOISE * epsilon(x) * largest(gradient)
    )
    noise = jnp.maximum(noise, _HESSIAN_NOISE * epsilon(x) * largest(curvature.diagonal))
    is_convex = curvature.convex | ((largest(curvature.shift) < noise) & plan.hessian_metric)
    return LocalModel(curvature._replace(convex=is_convex), linear, scaling)
