"""The Hessian of the Lagrangian f + z'c, and the natural units of its quadratic model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.operators import Function, Operator, diagonal_of
from spinjax._src.linalg.vectors import largest, matmul, positive_or, reductions
from spinjax._src.model import origin
from spinjax._src.model.canonical import ROWS, PerBlock, Problem, replaced
from spinjax._src.model.geometry import from_nearest_end
from spinjax._src.model.scaling import Scaling
from spinjax._src.solver import local_model
from spinjax._src.solver.sqp.linearisation import Linearisation
from spinjax._src.tracing.closure import linear_part
from spinjax._src.tracing.kernels import once

# Multipliers near zero give a curvature near zero, which would make a unit huge. So a unit stays
# within this factor of its variable, or of the least that it has been.
_MOST_UNIT_GROWTH = 100.0
# An entry of J near zero would too. So a unit's curvature costs at most the square of this many
# times the model's largest term.
_MOST_BEND = 3.0
# A row's unit of violation costs at least this many times what a variable's unit does in f. At a
# lower price f drags x into another basin, and at a higher one a poor linearisation does.
_LEAST_PRICE = 3.0


class Hessians(NamedTuple):
    of_f: Array
    of_c: Array  # Σ zᵢ·∇²cᵢ
    reach: Array  # how far each variable can move before the curvature of c makes up its violation

    @classmethod
    def at(cls, problem: Problem, at: Linearisation, z: Array, unit: Array) -> "Hessians":
        """Before there are multipliers, each violated row counts alike for the `reach`."""
        x, ends, has_z = at.x + at.offset, problem.of_functions(problem.rows.ends), jnp.any(z != 0)
        violation = ends.violation(at.values)
        z = jnp.where(has_z, z, positive_or(1 / violation, 0))

        def dense(hessian: Operator) -> Array:
            entries = jnp.nan_to_num(hessian.matrix(x.dtype), posinf=0, neginf=0)
            if problem.box is not None:
                is_free = jnp.less(*problem.box.hard)
                entries = jnp.where(is_free[None] & is_free[:, None], entries, 0)
            return (entries + entries.T) / 2

        of_c = Function(linear_part(lambda x: problem.nonlinear.forces(x, z), x), (len(x), len(x)))
        H, price = dense(of_c), jnp.sum(jnp.abs(z) * violation)
        reach = jnp.sqrt(price) / jnp.sqrt(_dominating_diagonal(jnp.abs(H), unit))
        return cls(dense(problem.objective.hessian(x)), jnp.where(has_z, H, 0), reach)

    @property
    def terms(self) -> Array:
        return jnp.abs(self.of_f) + jnp.abs(self.of_c)


class Units(NamedTuple):
    scaling: Scaling
    least_x: Array  # the least unit that each variable has had
    linear: Array  # ∇f - ∇²f·`from_nearest_end`, which stands for the q of a QP
    largest_slope: Array  # of the whole objective, for the unit of any variable
    rows: Array  # of c: the terms of a step of natural size, plus the distance from a bound
    prices: Array  # the least weight on the violation of each
    curved: Array  # √(∇²(z'c)·|z|'violation): a force of this size moves x far enough to matter


def _dominating_diagonal(terms: Array, unit: Array) -> Array:
    """A d with Hᵢⱼ² ≲ dᵢ·dⱼ, to stand for the diagonal of an indefinite H, such as that of x₁·x₂.

    If H is semidefinite it is that diagonal, whatever the guess at the units of x.
    """
    reciprocal = once(unit / jnp.max(terms * unit[:, None], axis=0))  # rows vectorise best
    ratios = jnp.where(terms > 0, terms * (terms * reciprocal[:, None]), 0)
    return once(jnp.maximum(diagonal_of(terms), jnp.max(ratios, axis=0)))


def _within_reach(problem: Problem, at: Linearisation, reach: Array) -> Problem:
    """The linearised problem, with no more violation than a step of this size removes."""
    excess = at.values - jnp.clip(at.values, *problem.of_functions(problem.rows.ends))
    within = matmul(jnp.abs(at.J), positive_or(reach, float(jnp.finfo(reach.dtype).max) ** 0.5))
    return at._replace(values=at.values - excess + jnp.clip(excess, -within, within)).of(problem)


def _cost_of_penalties(problem: Problem, unit: Array) -> Array:
    """What the unit of each variable costs in the L1 term and the penalty."""
    values = (block.term.value(unit) for block in problem.coupled if block.is_on_x)
    cost = jnp.full_like(unit, positive_or(sum(values, 0 * unit[0]) / len(unit), 0))
    if problem.box is not None and problem.box.soft is not None:
        cost += problem.box.soft.weight * unit
    return cost


def _locality(
    problem: Problem,
    at: Linearisation,
    hessians: Hessians,
    multipliers: PerBlock,
    curved: Array,
    last: Units,
) -> Array:
    unit, linearised = last.scaling.x, at.of(problem)
    of_f, of_c = (matmul(jnp.abs(H), jnp.abs(at.x)) for H in hessians[:2])
    forces = matmul(jnp.abs(problem.of_functions(multipliers[ROWS])), jnp.abs(at.J)) + curved
    net, C = origin.net_share(at.gradient, of_f, unit, 0.0), linearised.C.magnitudes()
    of_rows = origin.locality(linearised, C, at.x, multipliers, last.scaling, net)
    return origin.chosen(jnp.minimum(of_rows, origin.net_share(forces, of_c, unit, 1.0)))


def units(
    problem: Problem,
    at: Linearisation,
    hessians: Hessians,
    multipliers: PerBlock,
    sizes: Array,
    last: Units,
) -> Units:
    """The entries of x are taken to have at least these `sizes`."""
    x, (z, ends) = at.x, problem.of_functions((multipliers[ROWS], problem.rows.ends))
    price = jnp.sum(jnp.abs(z) * ends.violation(at.values))
    of_c, diagonal = (
        _dominating_diagonal(terms, last.scaling.x)
        for terms in (jnp.abs(hessians.of_c), hessians.terms)
    )
    # A violation says how large x must be only as far as c is straight: J vanishes at its minimum.
    nearer = _within_reach(problem, at, hessians.reach)
    curved = jnp.sqrt(of_c) * jnp.sqrt(price)
    C, locality = nearer.C.magnitudes(), _locality(problem, at, hessians, multipliers, curved, last)
    linear = at.gradient - matmul(hessians.of_f, from_nearest_end(problem, x, locality))
    most = _MOST_UNIT_GROWTH * jnp.maximum(locality * sizes, last.least_x)
    by_price = positive_or(jnp.sqrt(price) / jnp.sqrt(diagonal * len(x)), 0)
    sizes, slope = jnp.maximum(locality * sizes, by_price), jnp.abs(at.gradient)
    terms = largest(
        diagonal * sizes * sizes, slope * sizes, positive_or(slope * slope / diagonal, 0)
    )
    most = jnp.minimum(most, positive_or(_MOST_BEND * jnp.sqrt(terms / diagonal), jnp.inf))
    scaling = local_model.units(nearer, C, x, sizes, at.gradient, linear, diagonal, locality, most)

    unit, of_penalties = scaling.x, _cost_of_penalties(problem, scaling.x)
    slopes = jnp.abs(linear) + jnp.abs(diagonal_of(hessians.of_f)) * unit
    over_a_step = jnp.abs(at.gradient) + matmul(jnp.abs(hessians.of_f), unit)
    if problem.rows.soft is not None:
        over_a_step += C.adjoint(jnp.where(problem.rows.is_hard, 0, jnp.abs(multipliers[ROWS])))
    of_f, largest_slope = reductions(
        [(slopes * unit + of_penalties) / len(x)], [over_a_step * unit + of_penalties]
    )
    # Without an objective the multipliers tend to zero, and the unit of cost must not follow them.
    cost = jnp.maximum(scaling.cost, jnp.where(of_f > 0, jnp.mean(of_penalties), 1))
    least = jnp.where(of_f > 0, scaling.least, 1)

    distance = positive_or(jnp.minimum(*(jnp.abs(at.values - end) for end in ends)), 0)
    terms, slack = matmul(jnp.abs(at.J), unit), scaling.slack[ROWS]
    of_functions = jnp.where(terms > 0, problem.of_functions(slack), positive_or(distance, 1))
    slack = jnp.concatenate([slack[: len(slack) - len(z)], of_functions])
    rows = positive_or(terms + distance, 1)
    return Units(
        scaling=Scaling(unit, replaced(scaling.slack, ROWS, slack), cost, least, locality),
        least_x=jnp.minimum(last.least_x, unit),
        linear=linear,
        largest_slope=largest_slope,
        rows=rows,
        prices=_LEAST_PRICE * positive_or(of_f, 1) / rows,
        curved=curved,
    )
