"""Solves the KKT conditions linearised at a solution.

With J the Jacobian of prox_g at Kx + step·z and T = I - J, the conditions ∇f(x) + K'z = 0 and
Kx = prox_g(Kx + step·z) have the Jacobian

    M = [ ∇²f    K'      ]
        [ T K   -J·step  ]

With nonlinear constraints c, K has the rows of their Jacobian, and ∇²f gains Σ zᵢ·∇²cᵢ. That sum
may be indefinite off the active rows, whose weights in the factor make up for it.

Systems with M and with M' both come down to one core system: M with its second right side times T.
M is singular at a degenerate solution; the solvers then return a least-squares answer.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.cones.term import Cones
from spinjax._src.linalg.krylov import minres
from spinjax._src.linalg.operators import Dense, Function, Operator
from spinjax._src.linalg.sparse_saddle import saddle_of
from spinjax._src.linalg.vectors import by_precision, epsilon, positive_or, typical
from spinjax._src.model import kkt
from spinjax._src.model.canonical import ROWS, PerBlock, Problem
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.scaling import Scaling
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.tracing.closure import linear_part

Pair = tuple[Array, Array]

# Pairs of constants are for float64 and float32, in natural units.
# The ridge and the damping of the factor. Their product must not fall below rounding.
REGULARISATION = 1e-7, 1e-3
_MINRES_REDUCTION, _MAX_MINRES_STEPS = (1e-13, 1e-6), 50_000
# Curvature beyond this, as near the edge of f's domain, does not set the unit of cost.
_STIFFEST = 1e3
# A multiplier of this many rounding errors is zero, and does not set that unit either.
_NOISE = 4.0


def _finite_where_held(hessian: Operator, held: Array, x: Array) -> Array:
    product = hessian.apply(x)
    return jnp.where(held & ~jnp.isfinite(product), 0, product)


def _change(value: Array, same: Array) -> Array:
    """Zero, with the derivative of `value`. A failed member's NaN must not meet shared data."""
    return jnp.where(jnp.isfinite(same), value - same, 0)


class Point(NamedTuple):
    problem: Problem
    x: Array
    z: Array
    scaling: Scaling
    margin: Array  # from a bound or a kink, within which the point counts as lying on it

    @classmethod
    def of(
        cls, problem: Problem, x: Array, multipliers: PerBlock, scaling: Scaling
    ) -> tuple["Point", Array]:
        """Without a margin, and with the cones' rows divided by their units; and those units."""
        units = problem.cone_units(scaling.slack)
        scaling = scaling._replace(slack=tuple(map(jnp.divide, scaling.slack, units)))
        z = jnp.concatenate(multipliers) * jnp.concatenate(units)
        point = cls(problem.with_cones_in_units(units), x, z, scaling, jnp.zeros_like(z))
        return point, jnp.concatenate(units)

    @property
    def form(self) -> SlackForm:
        return SlackForm.of(self.problem)

    @property
    def step(self) -> Array:
        unit = self.form.pack(self.scaling.slack)
        return unit * (unit / self.scaling.cost)

    @property
    def image(self) -> Array:
        """K x, with c(x) in the rows of the functions."""
        return self.form.pack(self.problem.images(self.x))

    @property
    def argument(self) -> Array:
        """That of prox_g."""
        return self.image + self.step * self.z

    def gradient(self, x: Array) -> Array:
        """That of f + z'c."""
        return self.problem.free_gradient(x, self.z[: self.problem.C.shape[0]])

    def slack(self, argument: Array) -> Pair:
        """prox_g, and its slopes on the separable rows."""
        return self.form.prox(argument, self.step, self.margin)

    @property
    def separable_slope(self) -> Array:
        first = (self.form.by_term(v)[0] for v in (self.argument, self.step, self.margin))
        return self.form.pieces.prox(*first)[1]

    def hessian(self, slope: Array) -> Operator:
        """It may be infinite for a variable that is held on its bound, and has no effect there."""
        objective, held = self.problem.objective, self.form.box_rows(slope) == 0
        hessian, is_linear = objective.hessian(self.x), self.problem.functions is None
        if not is_linear:
            hessian = Function(linear_part(self.gradient, self.x), hessian.shape)
        if (isinstance(objective, Quadratic) and is_linear) or not held.size:
            return hessian
        return Function(jax.tree_util.Partial(_finite_where_held, hessian, held), hessian.shape)

    def conditions(self, around: Array | None) -> Pair:
        """The residuals of the KKT conditions, with their Jacobian where x is `around`."""
        form, image = self.form, self.form.pack(self.problem.images(self.x, around))
        slack, _ = self.slack(image + self.step * self.z)
        return self.gradient(self.x) + form.adjoint(self.z), image - slack

    def slack_at(self, argument: Array, fixed: "Point", with_alpha: bool) -> Array:
        """prox_g, where each cone keeps the argument F x + g + step·z that it has at `fixed`.

        That point has the same values, and no derivative in the data. So a cone's projection, which
        is costly to differentiate, moves with `alpha` alone.
        """
        form = self.form
        vectors = argument, fixed.argument, fixed.form.apply(fixed.x), self.step, self.margin
        (v, _, _, *steps), *rest = zip(*map(form.by_term, vectors), strict=True)
        parts = [form.pieces.prox(v, *steps)[0]]
        terms = zip(form.coupled, fixed.form.coupled, rest, strict=True)
        for term, same, (v, held, image, *steps) in terms:
            if not isinstance(term, Cones) or not isinstance(same, Cones):
                parts.append(term.prox(v, *steps))
                continue
            if with_alpha and term.alpha is not None:
                image = replace(term, offset=same.offset).prox(held, *steps)
            parts.append(image - _change(term.offset, same.offset).ravel())
        return jnp.concatenate(parts)

    def conditions_at(self, fixed: "Point", with_alpha: bool) -> tuple[Array, Array, Array]:
        """The residuals at the z that keeps the cones' arguments so, and that z.

        As in Robinson's normal map, a change of the data moves it by -d(F x + g)/step.
        """
        form, z = self.form, list(self.form.unpack(self.z))
        cones = zip(self.problem.cones, fixed.problem.cones, strict=True)
        for place, ((F, term), (same_F, same)) in enumerate(cones, len(self.problem.separable)):
            change = _change(F.apply(self.x), same_F.apply(self.x))
            change += _change(term.offset, same.offset).ravel()
            z[place] -= change / form.unpack(self.step)[place]
        slack, moved = self.slack_at(self.argument, fixed, with_alpha), form.pack(tuple(z))
        return self.gradient(self.x) + form.adjoint(moved), self.image - slack, moved

    def lagrangian(self, slack: Array) -> Array:
        """f(x) + g(s) + z'(Kx - s), whose derivative in the data is that of the optimal value."""
        form = self.form
        total = self.problem.objective.value_and_gradient(self.x)[0] + form.value(slack)
        return total + jnp.sum(self.z * (self.image - slack))


def _at_the_solution(point: Point, hessian: Operator, active: Array) -> Scaling:
    """Units that suit the active rows and the sizes that x and z turned out to have.

    The data alone may suggest units in which the active rows are nearly parallel, as it does for a
    slack with a heavy weight.
    """
    form, old, m = point.form, point.scaling, point.form.C.shape[0]
    squares, x = form.C.squared(), jnp.maximum(old.x, old.locality * jnp.abs(point.x))
    rows = positive_or(jnp.sqrt(squares.apply(x**2)), old.slack[ROWS])
    curvature = jnp.abs(hessian.diagonal(x.dtype)) * x * x
    usual = typical(jnp.minimum(curvature, _STIFFEST * old.cost * (x / old.x) ** 2), 0.0)
    prices = jnp.abs(point.z[:m]) * rows
    prices = jnp.where(prices > _NOISE * epsilon(x) * old.cost, prices, 0)
    cost = jnp.maximum(typical(prices, 0.0), usual)
    cost = positive_or(cost, old.cost)
    load = squares.adjoint(active[:m] / rows**2) * x**2 + (active[m:] if len(active) > m else 0)
    x /= positive_or(jnp.sqrt(curvature / cost + load), 1)
    rows = positive_or(jnp.sqrt(squares.apply(x**2)), rows)
    return old._replace(x=x, slack=(rows, *[x] * form.has_box_rows), cost=cost)


class Linearised(NamedTuple):
    """M, in the units that it is solved in."""

    point: Point
    argument: Array  # of prox_g
    slack: Array  # its value
    excess: Array  # their difference
    slope: Array  # J on the separable rows; with a factor on all, in the bases of its form
    scaling: Scaling
    factored: kkt.System | None = None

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
        slack, slope = point.slack(argument)
        excess = argument - slack
    else:
        slack, excess, slope, bases = form.resolved(argument, point.step, point.margin)
    hessian = Dense(point.hessian(slope).matrix(dtype)) if dense else point.hessian(slope)
    if problem.functions is not None:  # from here on, only the matrix K is read
        J = problem.functions.jacobian(point.x)
        C = Dense(jnp.concatenate([C.entries[: C.shape[0] - len(J)], J]))
        point = point._replace(problem=replace(problem.with_rows(C, problem.rows), functions=None))
        form = point.form
    if not problem.coupled and not problem.has_barrier:
        scaling = _at_the_solution(point, hessian, 1 - slope)
    system = Linearised(point, argument, slack, excess, slope, scaling)
    if not factored:
        return system

    unit, x = form.pack(scaling.slack), scaling.x
    if problem.coupled:  # a sparse block stays so; a penalty's has units that are not those of x
        cut = len(form.operators) - len(bases)
        blocks = (Dense(K.matrix(dtype)) if dense else K for K in form.operators[cut:])
        form = replace(form, operators=(*form.operators[:cut], *blocks))
    form, hessian = form.scaled(1 / unit, x).rotated(bases), hessian.scaled(x / scaling.cost, x)
    rows = kkt.Rows(1 - slope, slope, by_precision(x, *REGULARISATION))
    ridge = jnp.full_like(x, rows.regularisation)
    saddle = saddle_of(hessian, ridge, form.C, problem.pattern or "columns")
    factor = kkt.factor_with_retries(form, saddle, ridge, rows.weights)
    return system._replace(factored=kkt.System(hessian, 0.0, rows, factor))


def _by_factor(system: Linearised, top: Array, bottom: Array) -> Pair:
    """Solves the core system with the regularised one as a preconditioner."""
    assert system.factored is not None
    scaling, form = system.scaling, system.factored.factored.form
    unit, active = form.pack(scaling.slack), system.factored.rows.active
    side = jnp.concatenate([top * scaling.x / scaling.cost, active * form.into(bottom / unit)])
    x, z = jnp.split(system.factored.least_squares(side), [len(top)])
    return x * scaling.x, form.out_of(z) * scaling.cost / unit


def _matrix_free(
    system: Linearised, top: Array, bottom: Array, lock_step: bool, share: Array | float
) -> Pair:
    """Solves the core system by MINRES. It is symmetric in w, where z = T w."""
    (point, argument, _, _, slope, scaling, _), form, n = system, system.point.form, len(top)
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
        image = form.apply(x)
        return equations(hessian(x) + form.adjoint(z), image - jacobian(image + system.step * z))

    side = equations(top, complement(bottom))
    reduction = jnp.maximum(share, by_precision(top, *_MINRES_REDUCTION))
    return unknowns(minres(product, side, reduction, _MAX_MINRES_STEPS, lock_step))


def solve(
    system: Linearised,
    right_side: Pair,
    transposed: bool,
    lock_step: bool,
    share: Array | float = 0.0,
) -> Pair:
    """M⁻¹ or M'⁻¹ times `right_side`, of which a matrix-free solve may leave this `share`."""
    (top, bottom), form, cut = right_side, system.point.form, system.point.form.separable
    # Rows with J = 0 need no change of variables, and would only gain rounding by it.
    soft = jnp.pad(system.slope[:cut] > 0, (0, len(bottom) - cut), constant_values=True)

    def shift(u: Array) -> Array:
        return jnp.where(soft, u / system.point.step, 0)

    if not transposed:
        top += form.adjoint(shift(bottom))
    if system.factored is None:
        x, z = _matrix_free(system, top, bottom, lock_step, share)
    else:
        x, z = _by_factor(system, top, bottom)
    return x, z + shift(form.apply(x) - bottom if transposed else -bottom)
