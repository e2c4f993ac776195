"""The loop of the paper's experiment: the metric L·I, x⁰ = 0, no restarts, and its own KKT rule."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg import algorithm
from spinjax._src.apg.loop import Monitor, iterate
from spinjax._src.apg.schedules import Momentum, PowerLaw, Schedule, Tolerances
from spinjax._src.linalg.vectors import all_finite, largest, matmul, norm, positive_or
from spinjax._src.model.canonical import ROWS, PerBlock, Problem
from spinjax._src.model.curvature import dense_curvature
from spinjax._src.model.equilibration import equilibrate
from spinjax._src.model.result import Result
from spinjax._src.model.scaling import natural_scaling
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.paper import rules
from spinjax._src.paper.subsolver import Pair, Subsolver
from spinjax._src.solution import History, Status
from spinjax._src.storage.record import Record
from spinjax._src.tracing.trees import count

_TOLERANCE_FLOOR = 1e-10


class PaperStats(Record, added=("unmet_criteria",)):
    """`Stats` with the paper's measures.

    Attributes:
        outer_iterations: The paper's `out`.
        newton_iterations: The paper's `inn`: Newton steps on subproblems, projections apart.
        cg_iterations: CG steps inside those.
        start_iterations: Always 0.
        kkt: The paper's relative KKT residual.
        projections: Projections onto the feasible set; 0 for SpinAPG.
        projection_newton_iterations: Newton steps inside the projections.
        unmet_criteria: Subproblems that ended at rounding level or at the limit on Newton steps,
            without meeting the method's criterion.
    """

    outer_iterations: Array
    newton_iterations: Array
    cg_iterations: Array
    start_iterations: Array
    kkt: Array
    projections: Array
    projection_newton_iterations: Array
    unmet_criteria: Array

    @property
    def pivots(self) -> Array:
        """Always 0."""
        return jnp.zeros_like(self.outer_iterations)


class Parameters(NamedTuple):
    upsilon: Array
    p: Array
    tau: Array  # 1 for every method but I-FISTA
    tol: Array
    max_iter: Array
    valid: Array
    x0: Array


class _Inner(NamedTuple):
    z: Array
    multipliers: PerBlock
    correction: Pair  # I-FISTA's (τ/L)·Δ
    stats: PaperStats


def _kkt(form: SlackForm, x: Pair, gradient: Array, z: Array, lipschitz: Array) -> Array:
    """Δ_kkt of Section 4."""
    assert form.direct is not None
    h, step = form.pieces.hard.upper, 1 / lipschitz
    u, _ = form.direct.prox(x.u - step * (gradient + form.adjoint(z)), step)
    s, _ = form.pieces.prox(x.s + step * z, step)
    primal = norm(form.apply(x.u) - x.s) / (1 + norm(h))
    return jnp.maximum(primal, norm(x.u - u, x.s - s) / (1 + norm(x.u, h - x.s)))


def run(
    problem: Problem,
    parameters: Parameters,
    rule: rules.Rule,
    momentum: Momentum,
    monitor: Monitor,
) -> Result:
    origin, (_, zeros) = parameters.x0, problem.zeros()
    objective, form, dtype = problem.objective, SlackForm.of(problem, direct_box=True), origin.dtype
    P, G, h = (
        objective.hessian(origin).matrix(dtype),
        problem.C.matrix(dtype),
        problem.rows.hard.upper,
    )
    valid = parameters.valid & all_finite(P, G, h)
    spectrum = jnp.linalg.eigvalsh(jnp.where(valid, P, 0))
    convex, lipschitz = dense_curvature(P, whiten=False).convex, positive_or(spectrum[-1], 1)
    subsolver = Subsolver(form, matmul(G.T, G))
    tolerance = PowerLaw(parameters.upsilon, parameters.p, _TOLERANCE_FLOOR)

    def oracle(y: Pair, gradient: Array, limits: Tolerances, inner: _Inner) -> tuple[Pair, _Inner]:
        subproblem = subsolver.subproblem(y, gradient, lipschitz / parameters.tau)
        outcome, feasible = rule(
            rules.Task(subsolver, subproblem, inner.z, limits.nu, parameters.tau)
        )
        x, point, before = feasible.point, outcome.point, inner.stats
        stats = before._replace(
            newton_iterations=before.newton_iterations + outcome.newton_steps,
            cg_iterations=before.cg_iterations + outcome.cg_steps,
            kkt=_kkt(form, x, objective.gradient(x.u), point.z, lipschitz),
            projections=before.projections + feasible.projections,
            projection_newton_iterations=before.projection_newton_iterations
            + feasible.newton_steps,
            unmet_criteria=before.unmet_criteria + count(~outcome.met),
        )
        correction = Pair(x.u - point.x, x.s - point.s)
        return x, _Inner(point.z, subproblem.subgradients(point), correction, stats)

    def advance(state: algorithm.State) -> algorithm.State:
        return algorithm.step(
            state,
            lambda y, _: objective.gradient(y.u),
            oracle,
            momentum=momentum,
            schedule=Schedule(tolerance, tolerance, tolerance),
            correction=state.oracle_state.correction if rule is rules.i_fista else None,
        )

    def violation(u: Array) -> Array:
        return largest(problem.rows.hard.violation(form.apply(u)))

    def describe(before: algorithm.State, after: algorithm.State) -> History:
        old, new = before.oracle_state.stats, after.oracle_state.stats
        steps = new.newton_iterations - old.newton_iterations, new.cg_iterations - old.cg_iterations
        return History(problem.value(after.x.u), new.kkt, violation(after.x.u), *steps)

    stats = PaperStats(*[count()] * 4, jnp.asarray(jnp.inf, dtype), *[count()] * 3)
    inner = _Inner(zeros[ROWS], zeros, Pair(origin, zeros[ROWS]), stats)
    state, iterations, history = iterate(
        advance,
        algorithm.init(Pair(origin, h), inner),
        lambda state: valid & convex & (state.oracle_state.stats.kkt >= parameters.tol),
        parameters.max_iter,
        describe,
        monitor,
        origin,
    )

    u, (_, multipliers, _, stats) = state.x.u, state.oracle_state
    status = jnp.where(stats.kkt < parameters.tol, Status.SOLVED.value, Status.MAX_ITER.value)
    status = jnp.where(
        valid, jnp.where(convex, status, Status.NONCONVEX.value), Status.INVALID_DATA.value
    )
    assert form.direct is not None
    pull = objective.gradient(u) + form.adjoint(multipliers[ROWS])
    curvature = jnp.diagonal(P)
    balance = equilibrate(curvature, problem.C.magnitudes())
    return Result(
        u,
        multipliers,
        problem.value(u),
        origin,
        status.astype(jnp.int32),
        violation(u),
        largest(pull + form.direct.split(u, -pull)[0]),
        stats._replace(outer_iterations=iterations),
        history,
        natural_scaling(problem, balance, curvature, objective.gradient(origin), u),
    ).presented()
