"""The Newton oracle that needs no start: a line search on the dual. All is in natural units.

A heavy metric makes subproblems easy and outer steps short. So it reports whether it had to work
hard, and the ridge shrinks for as long as it did not.
"""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from spinjax._src.apg.schedules import PowerLaw, Schedule
from spinjax._src.linalg.sparse_saddle import saddle_of
from spinjax._src.linalg.vectors import by_precision, dot, epsilon, largest, norm, positive_or
from spinjax._src.model.canonical import BOX, PerBlock
from spinjax._src.model.certificates import Guess
from spinjax._src.model.optimality import Accuracy
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles import criterion
from spinjax._src.oracles.newton import ssn
from spinjax._src.oracles.newton.dual import Dual, DualPoint
from spinjax._src.oracles.newton.system import LinearSolver, by_cg, by_factor
from spinjax._src.oracles.protocol import Answer, Ending, Oracle, Orders, Plan, Ridges, Traits
from spinjax._src.oracles.subproblem import Subproblem
from spinjax._src.solution import Stats
from spinjax._src.tracing.trees import count

# Summable as Theorem 3.1 requires. Early in a run, `_SHARE_OF_STEP` is the tighter rule.
_TOLERANCES = PowerLaw(upsilon=1e4, p=3.1, floor=1e-10)
# Σ relative to the stiffness that H gives each row. Less would shorten the outer loop further,
# but would make the dual harder for CG.
_SLACK_WEIGHT = 0.2
# ∇Ψ must be small beside the step that it belongs to.
_SHARE_OF_STEP = 0.25
_CG_REDUCTION = 0.15
_NEWTON_LIMIT, _EASY_NEWTON_STEPS, _EASY_CG_STEPS = 30, 8, 200
_FIRST_DENSE_RIDGE, _FIRST_DIAGONAL_RIDGE, _RIDGE_FACTOR = 0.2, 0.02, 5.0
# Below this share of the curvature, a lighter ridge would only cost the momentum.
_FELT = 0.05
# Of Newton's systems, relative to their diagonal. Multipliers that run away, as they do if the
# problem is infeasible, need less, so each failure multiplies it by the second.
_MOST_DAMPING, _DAMPING_DECREASE = 1e-3, 1e-2
_ROUNDING_ERRORS = 2.0


def _guess(form: SlackForm, step: Array, change: PerBlock) -> Guess:
    """Projects F·step on the cones, and the change of z on the polar cones."""
    multipliers, slacks, first = list(change), [], len(change) - len(form.coupled)
    matrices = form.operators[BOX + form.has_box_rows :]
    for place, (F, term) in enumerate(zip(matrices, form.cones, strict=False), first):
        both = jnp.stack([term.by_cone(F.apply(step)), term.by_cone(change[place])])
        point, excess, *_ = lax.map(functools.partial(term.projection, barrier=None), both)
        slacks.append(point[0].ravel())
        multipliers[place] = excess[1].ravel()
    return Guess(step, tuple(multipliers), tuple(slacks))


@dataclass(frozen=True)
class Damped(Oracle):
    """Its memory is the most damping."""

    traits = Traits(patience=1000, exact_steps=False)

    def begin(self, form: SlackForm, x: Array) -> Array:
        return jnp.full_like(x[0], _MOST_DAMPING)

    def schedule(self, accuracy: Accuracy, iterations: Array) -> Schedule:
        return Schedule(_TOLERANCES, _TOLERANCES, _TOLERANCES)

    def ridges(self, problem: Subproblem, plan: Plan) -> Ridges:
        x, first = problem.y.x, _FIRST_DENSE_RIDGE if plan.hessian_metric else _FIRST_DIAGONAL_RIDGE
        if plan.hessian_metric:  # x's rounding, eps / ridge, must fit in a tight tolerance
            least = _ROUNDING_ERRORS * epsilon(x) / problem.accuracy.natural
        else:
            least = _FELT * jnp.min(problem.metric.hessian.diagonal(x.dtype)) / 2
        least = jnp.maximum(least, by_precision(x, 1e-7, 1e-2))
        return Ridges(first, _RIDGE_FACTOR, 1.0, least, least)

    def answer(self, problem: Subproblem, plan: Plan, orders: Orders, memory: Array) -> Answer:
        form, metric, weight, y = problem.form, problem.metric, problem.proximal_weight, problem.y
        # The diagonal of K H⁻¹ K', with diag(H) in the place of H.
        compliance = positive_or(form.evened(form.squared().apply(1 / metric.diagonal())), 1)
        sigma = jnp.full_like(compliance, weight)
        sigma = sigma if plan.hessian_metric else _SLACK_WEIGHT / compliance
        dual = Dual(form, metric.factored(), sigma, *y)

        def good_enough(point: DualPoint, _: None) -> tuple[Array, None]:
            # The step is to the answer, which may stay at y while x(z) does not.
            move, slide = dual.candidate(point).x - y.x, point.s - y.slack
            step = dot(move, metric.apply(move)) + dot(slide, sigma * slide)
            short = dot(point.residual, point.residual / compliance) <= _SHARE_OF_STEP**2 * step
            noise = 20 * epsilon(step) * largest(point.x)
            if plan.hessian_metric:  # x(z) = y - H⁻¹(∇f + K'z) magnifies the rounding of that sum
                gain = jnp.minimum(problem.amplification, 1 / weight)
                noise += _ROUNDING_ERRORS * epsilon(step) * gain * largest(y.gradient, point.z)
            # x is x(z), so Δ is zero.
            holds = criterion.holds(orders.limits, 0.0, norm(point.residual), norm(point.z))
            return (short & holds) | (largest(point.residual) <= noise), None

        def forcing(point: DualPoint) -> tuple[Array, float]:
            share = jnp.minimum(largest(point.residual), memory)
            return jnp.maximum(share, by_precision(share, 1e-9, 1e-5)) * compliance, _CG_REDUCTION

        linear_solver: LinearSolver = functools.partial(by_cg, lock_step=plan.lock_step)
        if plan.linear_solver != "cg":
            saddle = saddle_of(metric.hessian, metric.ridge, form.C, problem.elimination)
            linear_solver = functools.partial(by_factor, saddle)
        z = form.pack(problem.start.multipliers)
        if z.size:
            newton = ssn.Newton(linear_solver, forcing, _NEWTON_LIMIT)
            point, met, _, steps, cg_steps, _ = ssn.solve(dual, z, good_enough, newton)
        else:
            point, met, steps, cg_steps = dual.evaluate(z), jnp.array(True), count(), count()
        is_easy = (steps <= _EASY_NEWTON_STEPS) & (
            plan.hessian_metric | (cg_steps <= _EASY_CG_STEPS)
        )
        if_met = jnp.where(is_easy, count(Ending.MET), count(Ending.BARELY_MET))
        return Answer(
            ending=jnp.where(met, if_met, count(Ending.UNFINISHED)),
            candidate=dual.candidate(point),
            slack=point.s,
            sigma=sigma,
            work=Stats(0, steps, cg_steps),
            memory=jnp.where(met, _MOST_DAMPING, _DAMPING_DECREASE * memory),
            guess=functools.partial(_guess, form),
        )
