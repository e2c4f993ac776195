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

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.krylov import minres
from spinjax._src.linalg.operators import Dense
from spinjax._src.linalg.vectors import by_precision, largest, matmul, positive_or
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.scaling import Scaling
from spinjax._src.problem.slack_form import SlackForm
from spinjax._src.trees import count, loop

Pair = tuple[Array, Array]

_MAX_REFINEMENTS = 30
# Corrections that shrink more slowly than this lie in the null space.
_STALLED = 0.9
_MAX_MINRES_STEPS = 50_000
# A point this close to a bound or a kink, in natural units, counts as lying on it.
_WEAKLY_ACTIVE = 1e-9, 1e-6


class Point(NamedTuple):
    problem: Problem
    x: Array
    z: Array
    scaling: Scaling

    @property
    def form(self) -> SlackForm:
        return SlackForm.of(self.problem)

    @property
    def unit(self) -> Array:
        return self.form.pack(self.scaling.slack)

    @property
    def step(self) -> Array:
        return self.unit**2 / self.scaling.cost

    @property
    def margin(self) -> Array:
        return by_precision(self.x, *_WEAKLY_ACTIVE) * self.unit[: self.form.separable]

    def conditions(self) -> Pair:
        """The residuals of the KKT conditions."""
        form, step = self.form, self.step
        image = form.apply(self.x)
        slack, _ = form.prox(image + step * self.z, step, self.margin)
        return self.problem.objective.gradient(self.x) + form.adjoint(self.z), image - slack

    def slopes(self) -> Pair:
        """The argument of prox_g, and the slopes there."""
        argument = self.form.apply(self.x) + self.step * self.z
        return argument, self.form.prox(argument, self.step, self.margin)[1]


class Factored(NamedTuple):
    """M, and the factor of a regularised M with dz eliminated."""

    form: SlackForm
    scaling: Scaling
    hessian: Array
    slope: Array
    block: Array  # J on the penalty's block
    inverse_block: Array
    lower: Array


def _regularisation(like: Array) -> float:
    return by_precision(like, 1e-7, 1e-3)


def factor(point: Point) -> Factored:
    dtype, scaling, step = point.x.dtype, point.scaling, point.step
    point = point._replace(problem=replace(point.problem, C=Dense(point.problem.C.matrix(dtype))))
    form, small = point.form, _regularisation(step)
    argument, slope = point.slopes()
    hessian = point.problem.objective.hessian(point.x).matrix(dtype)
    weights = (1 - slope) / ((slope + small) * step[: len(slope)])
    matrix = form.gram(hessian, small * scaling.cost / scaling.x**2, weights)
    block = inverse_block = jnp.zeros((0, 0), dtype)
    if form.penalty is not None:
        block = form.penalty_jacobian(argument, step)
        inverse_block = cholesky.inverse(cholesky.add_diagonal(block, jnp.asarray(small, dtype)))
        matrix += (
            cholesky.add_diagonal((1 + small) * inverse_block, -jnp.ones_like(step[0])) / step[-1]
        )

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # A Hessian that rounding left indefinite needs more than the usual jitter.
        tries, ridge, _ = state
        lower = cholesky.factor(cholesky.add_diagonal(matrix, ridge * scaling.cost / scaling.x**2))
        return tries + 1, jnp.maximum(10 * ridge, 10 * small), lower

    start = count(), jnp.zeros_like(scaling.cost), jnp.full_like(matrix, jnp.nan)
    *_, lower = loop(lambda state: jnp.isnan(state[2][-1, -1]) & (state[0] < 8), attempt, start)
    return Factored(form, scaling, hessian, slope, block, inverse_block, lower)


class _Refinement(NamedTuple):
    solution: Pair
    correction: Pair
    size: Array
    goal: Array
    stalled: Array
    steps: Array


def _refined(system: Factored, top: Array, bottom: Array) -> Pair:
    """Solves the core system by iterative refinement on the regularised one."""
    form, scaling, cut = system.form, system.scaling, len(system.slope)
    unit, small = form.pack(scaling.slack), _regularisation(top)
    step = unit**2 / scaling.cost

    def jacobian(u: Array) -> Array:
        return jnp.concatenate([system.slope * u[:cut], matmul(system.block, u[cut:])])

    def complement(u: Array) -> Array:
        return u - jacobian(u)

    def weigh(u: Array) -> Array:
        parts = u[:cut] / (system.slope + small), matmul(system.inverse_block, u[cut:])
        return jnp.concatenate(parts) / step

    def refine(state: _Refinement) -> _Refinement:
        x, z = state.solution
        lack = complement(bottom - form.apply(x)) + step * jacobian(z)
        force = top - matmul(system.hessian, x) + form.adjoint(weigh(lack) - z)
        dx = cholesky.solve(system.lower, force)
        dz = weigh(complement(form.apply(dx)) - lack)
        size = largest(dx / scaling.x, dz * unit / scaling.cost)
        goal = jnp.where(state.steps == 0, by_precision(x, 1e-5, 1e-2) * size, state.goal)
        stalled = ~(size < _STALLED * state.size)
        return _Refinement((x + dx, z + dz), (dx, dz), size, goal, stalled, state.steps + 1)

    def proceed(state: _Refinement) -> Array:
        return (state.size > state.goal) & ~state.stalled & (state.steps < _MAX_REFINEMENTS)

    zeros, infinity = (
        (jnp.zeros_like(top), jnp.zeros_like(bottom)),
        jnp.full_like(scaling.cost, jnp.inf),
    )
    start = _Refinement(zeros, zeros, infinity, jnp.zeros_like(infinity), jnp.array(False), count())
    end = loop(proceed, refine, start)
    # What the system cannot meet was added to the null space once in every step: take it out.
    drift = jnp.where(end.stalled, end.steps, 0).astype(top.dtype)
    return end.solution[0] - drift * end.correction[0], end.solution[1] - drift * end.correction[1]


def _matrix_free(point: Point, top: Array, bottom: Array) -> Pair:
    """Solves the core system by MINRES. It is symmetric in w, where z = T w."""
    form, scaling, unit, n = point.form, point.scaling, point.unit, len(top)
    argument, slope = point.slopes()
    jacobian = form.jacobian(argument, point.step, slope)
    hessian = point.problem.objective.hessian(point.x)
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
        second = complement(form.apply(x)) - point.step * jacobian(z)
        return equations(hessian.apply(x) + form.adjoint(z), second)

    reduction = by_precision(top, 1e-11, 1e-5)
    return unknowns(
        minres(product, equations(top, complement(bottom)), reduction, _MAX_MINRES_STEPS)
    )


def solve(system: Factored | Point, right_side: Pair, transposed: bool) -> Pair:
    """M⁻¹ or M'⁻¹ times `right_side`. A `Point` that was not factored is solved matrix-free."""
    top, bottom = right_side
    form, scaling = system.form, system.scaling
    step = form.pack(scaling.slack) ** 2 / scaling.cost
    if not transposed:
        top += form.adjoint(bottom / step)
    x, z = (
        _refined(system, top, bottom)
        if isinstance(system, Factored)
        else _matrix_free(system, top, bottom)
    )
    return x, z + ((form.apply(x) if transposed else 0) - bottom) / step
