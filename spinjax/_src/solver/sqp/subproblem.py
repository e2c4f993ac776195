"""The convex subproblem at an iterate: its units, its metric B and its elastic weights."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.operators import Dense
from spinjax._src.linalg.vectors import by_precision, largest, matmul
from spinjax._src.model import kkt
from spinjax._src.model.canonical import ROWS, PerBlock, Problem, replaced
from spinjax._src.model.curvature import Curvature
from spinjax._src.model.geometry import Geometry, Magnitudes
from spinjax._src.model.scaling import Scaling
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.protocol import Plan
from spinjax._src.solver.setup import curvature_of
from spinjax._src.solver.sqp import convexification, elastic_mode, held_rows, lagrangian
from spinjax._src.solver.sqp.elastic_mode import Weights
from spinjax._src.solver.sqp.lagrangian import Hessians, Units
from spinjax._src.solver.sqp.linearisation import Linearisation
from spinjax._src.tracing.kernels import library_free
from spinjax._src.tracing.trees import ones_like

# In natural units: the least size of the Hessian that a curvature is compared with,
_LEAST_CURVATURE = 1e-3
# and a multiplier that does not make its row strongly active, in float64 and float32.
_WEAK_MULTIPLIER = 1e-12, 1e-6
# The objective accounts for multipliers of up to this many times its largest slope.
_OBJECTIVE_MULTIPLIER = 4.0


class Trend(NamedTuple):
    """What the steps so far tell the next subproblem."""

    change: Array  # the share by which the last one changed x and z
    damping: Array  # B gets a ridge of damping·‖∇L‖, as in Levenberg and Marquardt's method
    is_stalled: Array  # whether the last one left most of the weighted violation
    least_sizes: Array  # of the entries of x
    iteration: Array


class Subproblem(NamedTuple):
    units: Units
    curvature: Curvature  # of B
    hessian_terms: Array
    correction: Array  # of the gradient
    weights: Weights
    conflicts: Array  # whether the rows of c pull against each other
    has_conflicts: Array  # whether they ever have
    band: Array  # by how much each linearised row of c may miss
    weak: Array  # in natural units, a multiplier that holds no row
    is_convex: Array  # whether there is no negative curvature along the strongly active rows
    inverse: Array  # see `Held`

    @classmethod
    def blank(cls, problem: Problem, plan: Plan, x: Array) -> "Subproblem":
        """What comes before the first, so that a true one is traced once."""
        one, ones = jnp.ones_like(x[0]), jnp.ones_like(x)
        rows, square = jnp.ones(problem.nonlinear.size, x.dtype), ones[:, None] * ones[None]
        scaling = Scaling(ones, jax.tree.map(jnp.ones_like, problem.zeros()[1]), one, one, one)
        return cls(
            units=Units(
                scaling,
                least_x=jnp.inf * ones,
                linear=ones,
                largest_slope=one,
                rows=rows,
                prices=rows,
                curved=ones,
            ),
            curvature=ones_like(jax.eval_shape(lambda: curvature_of(Dense(square), plan, x))),
            hessian_terms=square,
            correction=ones,
            weights=Weights.none(rows),
            conflicts=jnp.array(False),
            has_conflicts=jnp.array(False),
            band=0 * rows,
            weak=one,
            is_convex=jnp.array(True),
            inverse=jnp.zeros((SlackForm.of(problem).separable, len(x)), x.dtype),
        )

    def problem(self, problem: Problem, at: Linearisation) -> Problem:
        return self.weights.on(at.of(problem, self.band))

    def geometry(self, problem: Problem, at: Linearisation) -> Geometry:
        magnitudes = Magnitudes(Dense(self.hessian_terms), at.of(problem).C.magnitudes())
        return Geometry(self.curvature, self.units.linear, self.units.scaling, magnitudes)

    def refined(self, problem: Problem, at: Linearisation, multipliers: PerBlock) -> PerBlock:
        """The least-squares multipliers of the held rows, if they are valid and better.

        The squares in B leave an error in the oracle's: σ times the rounding of K x.
        """
        form, (x, slack, cost, *_) = (
            SlackForm.of(self.weights.on(at.of(problem))),
            self.units.scaling,
        )

        def residual(z: Array) -> Array:
            return (at.gradient + form.adjoint(z)) * (x / cost)

        z, cut = form.pack(multipliers), form.separable
        before = residual(z)
        change = jnp.pad(matmul(self.inverse, before), (0, len(z) - cut))
        new = z - change * (cost / form.pack(slack))
        old_face, new_face = (jnp.stack(form.pieces.face(part[:cut])) for part in (z, new))
        is_better = jnp.all(old_face == new_face) & (largest(residual(new)) < largest(before))
        return form.unpack(jnp.where(is_better, new, z))


def _curvature(B: Array, scaling: Scaling, plan: Plan) -> Curvature:
    """From natural units, which any shift that a singular B needs is then in."""
    found, root = curvature_of(Dense(B), plan, scaling.x), scaling.x / jnp.sqrt(scaling.cost)
    return Curvature(
        bound=Dense(cholesky.add_diagonal(B, found.shift) / root[:, None] / root[None]),
        shift=jnp.zeros_like(found.shift),
        diagonal=found.diagonal / root / root,
        convex=found.convex,
        flexibility=found.flexibility * root,
        whitening=None if found.whitening is None else found.whitening * root[None],
    )


def following(
    problem: Problem,
    plan: Plan,
    at: Linearisation,
    multipliers: PerBlock,
    last: Subproblem,
    trend: Trend,
) -> Subproblem:
    """The subproblem at a new point, after one with these multipliers."""
    z = problem.of_functions(multipliers[ROWS])
    # With negative curvature, light weights are what keeps the steps short.
    growth = last.weights.growth(problem, z, trend.is_stalled | last.is_convex)
    hessians = Hessians.at(problem, at, growth * z, last.units.scaling.x)
    sizes = jnp.maximum(jnp.abs(at.x), trend.least_sizes)
    rows = multipliers[ROWS]
    grown = replaced(multipliers, ROWS, jnp.concatenate([rows[: len(rows) - len(z)], growth * z]))
    units = lagrangian.units(problem, at, hessians, grown, sizes, last.units)
    headroom = elastic_mode.headroom(at, growth * z, units)
    least = elastic_mode.least(problem, at, units)
    weights = last.weights.revised(problem, z, growth, least, headroom)
    scaling, linearised = units.scaling, weights.on(at.of(problem))
    conflicts = elastic_mode.conflicts(problem, at, z, units)
    has_conflicts = last.has_conflicts | conflicts
    to_natural = scaling.x / scaling.cost
    # A minimum of the violation must not rest on a row that only the objective holds.
    of_f = _OBJECTIVE_MULTIPLIER * units.largest_slope / scaling.cost
    weak = jnp.maximum(jnp.where(weights.is_dominant, of_f, 0), by_precision(z, *_WEAK_MULTIPLIER))

    form = SlackForm.of(linearised)
    residual = (at.gradient + form.adjoint(form.pack(multipliers))) * to_natural
    H, terms = (
        matrix * to_natural[:, None] * scaling.x[None]
        for matrix in (hessians.of_f + hessians.of_c, hessians.terms)
    )
    held = functools.partial(held_rows.held, linearised, at.x, multipliers, scaling, weak)
    size = jnp.maximum(largest(terms), _LEAST_CURVATURE)
    with library_free(
        not plan.lock_step and kkt.suits_one_kernel(len(H), form.separable, form.cones)
    ):
        found = convexification.convexified(H, size, held, residual, trend.change, trend.iteration)
    B = cholesky.add_diagonal(found.B, trend.damping * largest(residual))
    return Subproblem(
        units=units,
        curvature=_curvature(B, scaling, plan),
        hessian_terms=hessians.terms,
        correction=found.correction / to_natural,
        weights=weights,
        band=jnp.where(
            has_conflicts, elastic_mode.band(problem, at, units, trend.change, trend.iteration), 0
        ),
        conflicts=conflicts,
        has_conflicts=has_conflicts,
        weak=weak,
        is_convex=found.is_convex,
        inverse=found.held.inverse,
    )
