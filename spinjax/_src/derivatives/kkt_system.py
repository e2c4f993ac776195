"""Solves the KKT conditions linearised at a solution.

With J the Jacobian of prox_g at Kx + step·z and T = I - J, the conditions ∇f(x) + K'z = 0 and
Kx = prox_g(Kx + step·z) have the Jacobian

    M = [ ∇²f    K'      ]
        [ T K   -J·step  ]

Systems with M and with M' both come down to one core system: M with its second right side times T.
M is singular at a degenerate solution; the solvers then return a least-squares answer.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import refinement
from spinjax._src.linalg.krylov import minres
from spinjax._src.linalg.operators import Dense, Function, Operator
from spinjax._src.linalg.saddle import Factor
from spinjax._src.linalg.sparse_saddle import saddle_of
from spinjax._src.linalg.vectors import by_precision, epsilon, largest, positive_or, typical
from spinjax._src.problem.canonical import ROWS, Problem
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.scaling import Scaling
from spinjax._src.problem.slack_form import SlackFactor, SlackForm
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count

Pair = tuple[Array, Array]

# Pairs of constants are for float64 and float32, in natural units.
# The ridge and the damping of the factor. Their product must not fall below rounding.
_REGULARISATION = 1e-7, 1e-3
# A Hessian that rounding left indefinite gets a tenfold ridge, this many times at most.
_MAX_TRIES = 8
_MINRES_REDUCTION, _MAX_MINRES_STEPS = (1e-13, 1e-6), 50_000
# Curvature beyond this, as near the edge of f's domain, does not set the unit of cost.
_STIFFEST = 1e3
# A multiplier of this many rounding errors is zero, and does not set that unit either.
_NOISE = 4.0
# A point this close to a bound or a kink counts as lying on it.
_WEAKLY_ACTIVE = 1e-9, 1e-6


def _finite_where_held(hessian: Operator, held: Array, x: Array) -> Array:
    product = hessian.apply(x)
    return jnp.where(held & ~jnp.isfinite(product), 0, product)


class Point(NamedTuple):
    problem: Problem
    x: Array
    z: Array
    scaling: Scaling

    @property
    def form(self) -> SlackForm:
        return SlackForm.of(self.problem)

    @property
    def step(self) -> Array:
        unit = self.form.pack(self.scaling.slack)
        return unit * (unit / self.scaling.cost)

    @property
    def argument(self) -> Array:
        """That of prox_g."""
        return self.form.apply(self.x) + self.step * self.z

    @property
    def margin(self) -> Array:
        unit = jnp.minimum(largest(self.x / self.scaling.x), 1) * self.form.pack(self.scaling.slack)
        return by_precision(unit, *_WEAKLY_ACTIVE) * unit

    def slack(self, argument: Array) -> Pair:
        """prox_g, and its slopes on the separable rows."""
        return self.form.prox(argument, self.step, self.margin)

    def hessian(self, slope: Array) -> Operator:
        """It may be infinite for a variable that is held on its bound, and has no effect there."""
        objective, held = self.problem.objective, self.form.box_rows(slope) == 0
        hessian = objective.hessian(self.x)
        if isinstance(objective, Quadratic) or not held.size:
            return hessian
        return Function(jax.tree_util.Partial(_finite_where_held, hessian, held), hessian.shape)

    def conditions(self) -> Pair:
        """The residuals of the KKT conditions."""
        form, image = self.form, self.form.apply(self.x)
        slack, _ = self.slack(image + self.step * self.z)
        return self.problem.objective.gradient(self.x) + form.adjoint(self.z), image - slack

    def lagrangian(self, argument: Array) -> Array:
        """f(x) + g(s) + z'(Kx - s), whose derivative in the data is that of the optimal value."""
        form, (slack, _) = self.form, self.slack(argument)
        total = self.problem.objective.value_and_gradient(self.x)[0] + form.value(slack)
        return total + jnp.sum(self.z * (form.apply(self.x) - slack))


def _at_the_solution(point: Point, hessian: Operator, active: Array) -> Scaling:
    """Units that suit the active rows and the sizes that x and z turned out to have.

    The data alone may suggest units in which the active rows are nearly parallel, as it does for a
    slack with a heavy weight.
    """
    form, old, m = point.form, point.scaling, point.form.C.shape[0]
    squares, x = form.C.squared(), jnp.maximum(old.x, jnp.abs(point.x))
    rows = positive_or(jnp.sqrt(squares.apply(x**2)), old.slack[ROWS])
    curvature = jnp.maximum(hessian.diagonal(x.dtype), 0) * x * x
    usual = typical(jnp.minimum(curvature, _STIFFEST * old.cost * (x / old.x) ** 2), 0.0)
    prices = jnp.abs(point.z[:m]) * rows
    prices = jnp.where(prices > _NOISE * epsilon(x) * old.cost, prices, 0)
    cost = jnp.maximum(typical(prices, 0.0), usual)
    cost = positive_or(cost, old.cost)
    load = squares.adjoint(active[:m] / rows**2) * x**2 + (active[m:] if len(active) > m else 0)
    x /= positive_or(jnp.sqrt(curvature / cost + load), 1)
    rows = positive_or(jnp.sqrt(squares.apply(x**2)), rows)
    return Scaling(x, (rows, *[x] * form.has_box_rows), cost, old.least)


class Linearised(NamedTuple):
    """M, in the units that it is solved in."""

    point: Point
    argument: Array  # of prox_g
    slope: Array  # J on the separable rows; with a factor on all, in the bases of its form
    scaling: Scaling
    hessian: Operator | None = None
    factor: SlackFactor | None = None  # of a regularised M

    @property
    def step(self) -> Array:
        """Any step does for rows whose slope is 0 or 1, and this one suits the units."""
        return self.point._replace(scaling=self.scaling).step


def linearise(point: Point, factored: bool) -> Linearised:
    """Unless M is `factored`, its systems are solved matrix-free."""
    dtype, problem = point.x.dtype, point.problem
    if dense := factored and problem.pattern is None:
        C = Dense(problem.C.matrix(dtype))
        point = point._replace(problem=problem.with_rows(C, problem.rows))
    form, scaling, argument = point.form, point.scaling, point.argument
    if not factored:
        _, slope = point.slack(argument)
    else:
        *_, slope, bases = form.resolved(argument, point.step, point.margin)
    hessian = Dense(point.hessian(slope).matrix(dtype)) if dense else point.hessian(slope)
    if not problem.coupled and not problem.has_barrier:
        scaling = _at_the_solution(point, hessian, 1 - slope)
    system = Linearised(point, argument, slope, scaling)
    if not factored:
        return system

    if dense and problem.coupled:
        cut = len(form.operators) - len(bases)
        arrays = (Dense(own.matrix(dtype)) for own in form.operators[cut:])
        form = replace(form, operators=(*form.operators[:cut], *arrays))
    form, small = form.rotated(bases), by_precision(slope, *_REGULARISATION)
    weights = (1 - slope) / ((slope + small) * system.step)
    saddle = saddle_of(hessian, scaling.stiffness, form.C, problem.pattern or "columns")

    def factor(tries: Array) -> SlackFactor:
        ridge = small * 10 ** tries.astype(dtype) * scaling.stiffness
        return form.factor(saddle, ridge, weights)

    def attempt(state: tuple[Array, Factor]) -> tuple[Array, Factor]:
        return state[0] + 1, factor(state[0]).rows

    first = factor(count())  # for its structure alone: XLA drops the work
    blank = jax.tree.map(jnp.ones_like, first.rows)
    _, rows = loop(lambda s: s[1].failed & (s[0] < _MAX_TRIES), attempt, (count(), blank))
    found = first._replace(rows=rows)
    return system._replace(factor=found, hessian=hessian)


def _by_factor(system: Linearised, top: Array, bottom: Array) -> Pair:
    """Solves the core system with the regularised one as a preconditioner."""
    _, _, slope, scaling, hessian, factor = system
    assert factor is not None and hessian is not None
    form, step, n = factor.form, system.step, len(top)
    unit, small = form.pack(scaling.slack), by_precision(top, *_REGULARISATION)
    unknowns = jnp.concatenate([scaling.x, scaling.cost / unit])
    equations = jnp.concatenate([scaling.cost / scaling.x, unit])

    def matrix(scaled: Array) -> Array:
        x, z = jnp.split(scaled * unknowns, [n])
        second = (1 - slope) * form.apply(x) - slope * step * z
        return jnp.concatenate([hessian.apply(x) + form.adjoint(z), second]) / equations

    def precondition(scaled: Array) -> Array:
        force, lack = jnp.split(scaled * equations, [n])
        return jnp.concatenate(factor.solve(force, lack / (slope + small) / step)) / unknowns

    side = jnp.concatenate([top, (1 - slope) * form.into(bottom)]) / equations
    x, z = jnp.split(refinement.solve(matrix, precondition, side) * unknowns, [n])
    return x, form.out_of(z)


def _matrix_free(system: Linearised, top: Array, bottom: Array, lock_step: bool) -> Pair:
    """Solves the core system by MINRES. It is symmetric in w, where z = T w."""
    (point, argument, slope, scaling, *_), form, n = system, system.point.form, len(top)
    hessian, unit = point.hessian(slope).apply, form.pack(scaling.slack)
    jacobian = form.jacobian(argument, point.step, slope, point.margin)
    # Rows near activity under a barrier have small entries of T; √T evens them out.
    spread = jnp.ones_like(unit).at[: len(slope)].set(positive_or((1 - slope) ** -0.5, 1))

    def complement(u: Array) -> Array:
        return u - jacobian(u)

    def unknowns(scaled: Array) -> Pair:
        return scaled[:n] * scaling.x, complement(scaled[n:] * spread * scaling.cost / unit)

    def equations(first: Array, second: Array) -> Array:
        return jnp.concatenate([first * scaling.x / scaling.cost, second * spread / unit])

    def product(scaled: Array) -> Array:
        x, z = unknowns(scaled)
        second = complement(form.apply(x)) - system.step * jacobian(z)
        return equations(hessian(x) + form.adjoint(z), second)

    side, reduction = equations(top, complement(bottom)), by_precision(top, *_MINRES_REDUCTION)
    return unknowns(minres(product, side, reduction, _MAX_MINRES_STEPS, lock_step))


def solve(system: Linearised, right_side: Pair, transposed: bool, lock_step: bool) -> Pair:
    """M⁻¹ or M'⁻¹ times `right_side`."""
    (top, bottom), form, cut = right_side, system.point.form, system.point.form.separable
    # Rows with J = 0 need no change of variables, and would only gain rounding by it.
    soft = jnp.pad(system.slope[:cut] > 0, (0, len(bottom) - cut), constant_values=True)

    def shift(u: Array) -> Array:
        return jnp.where(soft, u / system.point.step, 0)

    if not transposed:
        top += form.adjoint(shift(bottom))
    if system.factor is None:
        x, z = _matrix_free(system, top, bottom, lock_step)
    else:
        x, z = _by_factor(system, top, bottom)
    return x, z + shift(form.apply(x) - bottom if transposed else -bottom)
