"""Derivatives where a curved constraint touches others, as ‖x‖ ≤ 1 does x₀ = 1, or x₀ ≤ 1.

The active rows K then have a dependence K'v = 0. So z + t·v is a multiplier too, for as long as its
signs are valid, and each t gives the Lagrangian another curvature along the active rows. The
derivative is that for the largest curvature (Bonnans and Shapiro, *Perturbation Analysis of
Optimization Problems*). If no sign limits t, the set has no interior, and it is the limit for large
t. A constraint that is only stated twice has a dependence that adds no curvature.

All is in natural units, but for the multipliers that `_growth` returns.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.linalg.vectors import (
    by_precision,
    epsilon,
    largest,
    positive_or,
    probes,
    reductions,
)
from spinjax._src.model import sensitivity
from spinjax._src.model.functions import Functions
from spinjax._src.model.sensitivity import Linearised, Pair, Point
from spinjax._src.tracing.loops import loop, when
from spinjax._src.tracing.meshes import vary
from spinjax._src.tracing.trees import count, ones_like, select

# Steps of inverse iteration, and the share of its start that a dependence keeps through them.
_STEPS, _SURVIVING = 4, 1e-2
# A row is held below this slope, in float64 and float32. A penalty's slopes have rounding errors.
_HELD = 1e-12, 1e-5
# The largest t, as a share of the weight that a factor gives an active row.
_FAR = 0.5


class _Conditions(NamedTuple):
    """The linearised KKT conditions, with the functions that are no longer among their rows."""

    system: Linearised
    functions: Functions
    lock_step: bool

    @property
    def price(self) -> Array:
        """The unit of each multiplier."""
        return self.system.scaling.cost / self.system.point.form.pack(self.system.scaling.slack)

    def normals(self) -> Array:
        """Outward ones: of each inequality at an end of its interval, and of each set."""
        form = self.system.point.form
        s, (lower, upper) = self.system.slack[: form.separable], form.pieces.hard
        sides = (s >= upper).astype(s.dtype) - (s <= lower).astype(s.dtype)
        excess = self.system.excess * self.price
        normals = excess / positive_or(form.evened(jnp.abs(excess)), 1)
        return jnp.concatenate([sides, normals[len(s) :]])

    def _across(self, u: Array) -> Array:
        """(I - J)·u, for the Jacobian J of the proximal map."""
        point, argument, slope = self.system.point, self.system.argument, self.system.slope
        return u - point.form.jacobian(argument, point.step, slope, point.margin)(u)

    def _matrix_free(self, top: Array) -> Pair:
        side = top, jnp.zeros_like(self.price)
        dx, dz = sensitivity.solve(self.system, side, False, self.lock_step)
        return dx / self.system.scaling.x, dz / self.price

    def dependence(self, start: Array) -> Array:
        """The part of `start` that lies on the active rows and has K'v = 0."""
        point, kkt, n = self.system.point, self.system.factored, len(self.system.point.x)
        if kkt is None:
            start = self._across(start)
            return start - self._matrix_free(point.form.adjoint(start * self.price))[1]
        is_held = jnp.pad(kkt.rows.free <= by_precision(start, *_HELD), (n, 0))
        start = jnp.pad(kkt.factored.form.into(start), (n, 0))
        found = kkt.refined(jnp.zeros_like(start), start, count(_STEPS), is_held)
        return kkt.factored.form.out_of(found[n:])

    def bend(self, v: Array, normals: Array) -> Array:
        """The curvature that v adds, in some direction d that keeps the active rows."""
        point, kkt, (unit, _, cost, *_) = (
            self.system.point,
            self.system.factored,
            self.system.scaling,
        )
        form, force, m = point.form, probes(1, unit)[0], point.form.C.shape[0]
        if kkt is None:
            d, _ = self._matrix_free(force * cost / unit)
            dz = self._across(form.apply(d * unit) / point.step / self.price)  # to first order
        else:
            d, dz = jnp.split(kkt.precondition(jnp.pad(force, (0, len(v)))), [len(unit)])
            dz = kkt.factored.form.out_of(jnp.where(kkt.rows.free > by_precision(v, *_HELD), dz, 0))
        # A set's curvature is in proportion to its multiplier, and dz is its response to d.
        more, less = (form.evened(1 + jnp.maximum(sign * v * normals, 0)) for sign in (1, -1))
        z = positive_or(form.evened(jnp.abs(self.system.excess / point.step / self.price)), jnp.inf)
        of_sets = (more - less) / z * dz * form.apply(d * unit) * self.price
        weights = (v * self.price)[m - self.functions.size : m]
        _, turn = jax.jvp(lambda x: self.functions.forces(x, weights), (point.x,), (d * unit,))
        terms = jnp.concatenate([of_sets[form.separable :], turn * d * unit]) / cost
        total, size, work = reductions([terms, jnp.abs(terms), force * d])
        return jnp.where(jnp.abs(total) > _SURVIVING * size, total / work, 0)


def _growth(conditions: _Conditions) -> Array:
    """t·v, or zeros."""
    (point, *_, scaling, _), price = conditions.system, conditions.price
    form, rows, normals = point.form, np.arange(len(price)), conditions.normals()
    m, is_set = form.C.shape[0], rows >= form.separable
    is_curved = is_set | ((rows >= m - conditions.functions.size) & (rows < m))
    start = jnp.where(is_curved & ~is_set & (normals == 0), 1, normals)  # an equality has no side
    v = conditions.dependence(start * form.evened(1 + jnp.tanh(probes(1, price)[0]) / 2))
    residual, size = reductions(
        peaks=[form.adjoint(v * price) * scaling.x / scaling.cost, jnp.where(is_curved, v, 0)]
    )
    v, far = v / size, _FAR / by_precision(v, *sensitivity.REGULARISATION)
    # Sets that touch fix x, and so their normals, only to the square root of a rounding error.
    is_dependence = (size > _SURVIVING) & (residual <= 4 * epsilon(v) ** 0.5 * size)
    bend = when(is_dependence, lambda _: conditions.bend(v, normals), jnp.zeros_like(size))
    v *= jnp.sign(bend)
    blocks = (v * normals < 0) & (jnp.abs(v) > _SURVIVING)
    t = 1 / jnp.maximum(largest(jnp.where(blocks, v * price / point.z, 0)), 1 / far)
    return jnp.where(jnp.abs(bend) * far > 1, t * v * price, 0)


def _nudged(point: Point) -> Array:
    """z, with a faint push along -∇f on a penalty that has no multiplier, to show its normal.

    A cone's margin does the same.
    """
    if len(point.problem.coupled) == len(point.problem.cones):
        return point.z
    *others, z = point.form.split(point.z)
    push, faint = -point.gradient(point.x), point.margin[-1] / point.step[-1]
    push *= faint / positive_or(largest(push), 1)
    return jnp.concatenate([*others, jnp.where(largest(z) < faint, push, z)])


class _Search(NamedTuple):
    passes: Array
    system: Linearised
    z: Array  # at which to linearise next
    first_slack: Array
    is_open: Array


def _with_objective(system: Linearised, objective: Any) -> Linearised:
    problem = replace(system.point.problem, objective=objective)
    return system._replace(point=system.point._replace(problem=problem))


def linearised(point: Point, factored: bool, lock_step: bool) -> Linearised:
    """At z; then at z + t·v; and at z again if that moved the slack, and so is no multiplier."""
    problem = point.problem
    has_penalty_and_rows = problem.coupled and point.form.separable
    if problem.has_barrier or not (problem.cones or problem.functions or has_penalty_and_rows):
        return sensitivity.linearise(point, factored)

    @jax.jit
    def at(z: Array) -> tuple[Linearised, Array]:
        system = sensitivity.linearise(point._replace(z=z), factored)
        growth = _growth(_Conditions(system, problem.nonlinear, lock_step))
        return vary((_with_objective(system, None), growth))  # which the loop need not carry

    def step(last: _Search) -> _Search:
        (system, growth), is_first = at(last.z), last.passes == 0
        slack, growth = select(is_first, (system.slack, growth), (last.first_slack, 0 * point.z))
        moved = largest((system.slack - slack) / point.form.pack(point.scaling.slack))
        is_open = (largest(growth) > 0) | ((last.passes == 1) & (moved > _SURVIVING))
        return _Search(last.passes + 1, system, point.z + growth, slack, is_open)

    blank, _ = ones_like(at.eval_shape(point.z))
    end = loop(
        lambda last: last.is_open,
        step,
        _Search(count(), blank, _nudged(point), point.z, jnp.array(True)),
    )
    return _with_objective(end.system, problem.objective)
