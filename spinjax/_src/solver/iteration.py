"""The default solver's outer iteration: one step of Algorithm 1, the KKT check, and restarts."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg import algorithm
from spinjax._src.apg.schedules import PowerLaw, Schedule, Tolerances
from spinjax._src.linalg.vectors import all_finite, dot, reductions
from spinjax._src.oracles.newton.crossover import Crossover
from spinjax._src.oracles.newton.damped import Damped
from spinjax._src.oracles.protocol import Geometry, Iterate, Oracle, Proposal, Setting
from spinjax._src.oracles.subproblem import Metric, Subproblem
from spinjax._src.problem import certificates, optimality
from spinjax._src.problem.canonical import Blocks
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.optimality import Candidate, Report
from spinjax._src.solution import Status
from spinjax._src.solver import backtracking
from spinjax._src.trees import count, select, when

# Summable as Theorem 3.1 requires. It is generous, since each oracle has a tighter rule of its own.
_TOLERANCES = PowerLaw(upsilon=1e4, p=3.1, floor=1e-10)
_SCHEDULE = Schedule(_TOLERANCES, _TOLERANCES, _TOLERANCES)
# Certificates are looked for when an iteration leaves more than this share of the KKT ratio...
_STALLED = 0.5
# ...and in the diagonal metric, whose iterations are many and cheap, this often.
_CERTIFICATE_PERIOD = 10
# A Hessian is kept for as long as each step leaves at most this share of the KKT ratio.
_FAST = 0.2


class Remeasure(NamedTuple):
    """For an objective that is not quadratic: its geometry, and when to measure it again."""

    geometry: Geometry
    due: Array
    patience: Array
    floor: Array  # a lower bound on the natural size of x
    lipschitz: Array | None


class Run(NamedTuple):
    state: algorithm.State
    candidate: Candidate
    report: Report
    status: Array  # MAX_ITER while it runs
    memory: Any
    stretch: Array  # backtracking's factor on a diagonal bound of the Hessian
    remeasure: Remeasure | None
    iterations: Array
    newton_steps: Array
    cg_steps: Array


def oracle_of(setting: Setting) -> Oracle:
    return Crossover() if setting.plan.follow_path else Damped()


def current(setting: Setting, run: Run) -> Setting:
    """The setting with the run's own geometry."""
    geometry = setting.geometry if run.remeasure is None else run.remeasure.geometry
    if not setting.plan.dense:
        curvature = geometry.curvature
        geometry = geometry._replace(
            curvature=curvature._replace(bound=run.stretch * curvature.bound)
        )
    return setting._replace(geometry=geometry)


def iterate_at(setting: Setting, x: Array) -> Iterate:
    return Iterate(x, setting.form.apply(x), setting.problem.objective.gradient(x))


def begin(
    setting: Setting, start: Candidate, cold: Array, status: Array, remeasure: Remeasure | None
) -> Run:
    infinity = jnp.asarray(jnp.inf, start.x.dtype)
    return Run(
        algorithm.init(iterate_at(setting, start.x)),
        start,
        Report(infinity, infinity, infinity),
        status,
        oracle_of(setting).init(setting, cold),
        jnp.ones_like(infinity),
        remeasure,
        count(),
        count(),
        count(),
    )


def _remeasured(setting: Setting, run: Run) -> Run:
    remeasure, x = run.remeasure, run.state.x.x
    if remeasure is None:
        return run

    def measure(_: Geometry) -> Geometry:
        visited = jnp.maximum(jnp.abs(x), remeasure.floor)
        return backtracking.measure(
            setting.problem, setting.squares, x, visited, setting.plan.dense, remeasure.lipschitz
        )

    geometry = when(remeasure.due & (run.status == Status.MAX_ITER), measure, remeasure.geometry)
    return run._replace(remeasure=remeasure._replace(geometry=geometry))


class _Answer(NamedTuple):
    proposal: Proposal
    y: Iterate
    length: Array  # below 1 if the metric was too light for the step


def _step(
    setting: Setting, run: Run, start: Candidate, metric: Metric, sigma: Array
) -> tuple[algorithm.State, _Answer]:
    """One step of Algorithm 1, with its oracle wrapped in backtracking."""
    objective = setting.problem.objective

    def gradient(y: Iterate, _: Tolerances) -> tuple[Array | None, Array]:
        if isinstance(objective, Quadratic):
            return None, y.gradient
        return objective.value_and_gradient(y.x)

    def oracle(
        y: Iterate, local: tuple[Any, Array], limits: Tolerances, _: None
    ) -> tuple[Iterate, _Answer]:
        value, slope = local
        subproblem = Subproblem(setting.form, setting.squares, metric, sigma, y.x, y.slack, slope)
        proposal = oracle_of(setting).solve(setting, subproblem, start, limits, run.memory)
        x, slack = proposal.candidate.x, proposal.slack
        if isinstance(objective, Quadratic):
            following, length = Iterate(x, slack, objective.gradient(x)), jnp.ones_like(run.stretch)
            if not setting.plan.dense:
                # The bound on P is an estimate. A step that disproves it is kept, but doubles it.
                move = x - y.x
                bend = dot(following.gradient - slope, move) / dot(move, metric.apply(move))
                length = jnp.where((bend > 1.1) & (run.report.kkt_ratio > 100), length / 2, length)
        else:
            length, slope, _halvings = backtracking.backtrack(
                objective, y.x, value, slope, x, metric
            )
            short = Iterate(y.x + length * (x - y.x), y.slack + length * (slack - y.slack), slope)
            following = select(length == 1, Iterate(x, slack, slope), short)
        usable = (length > 0) & all_finite(*following, *proposal.candidate.multipliers)
        following = select(usable, following, run.state.x)
        candidate = select(usable, proposal.candidate._replace(x=following.x), run.candidate)
        proposal = proposal._replace(candidate=candidate, met=proposal.met & usable)
        return following, _Answer(proposal, y, jnp.where(usable, length, 0))

    state = algorithm.step(
        run.state, gradient, oracle, momentum=setting.plan.momentum, schedule=_SCHEDULE
    )
    return replace(state, oracle_state=None), state.oracle_state


def _diagnosed(setting: Setting, before: Candidate, after: Candidate) -> tuple[Array, Candidate]:
    """A status and its certificate if the last step gives one; otherwise MAX_ITER and `after`."""
    problem, (curvature, _, scaling) = setting.problem, setting.geometry
    change = Blocks(*map(jnp.subtract, after.multipliers, before.multipliers))
    farkas, infeasible = certificates.infeasibility(problem, change, scaling)
    ray, falls = certificates.unboundedness(
        problem, after.x, after.x - before.x, curvature.diagonal, scaling
    )
    status = jnp.where(
        infeasible, Status.INFEASIBLE, jnp.where(falls, Status.UNBOUNDED, Status.MAX_ITER)
    )
    return status.astype(jnp.int32), after._replace(
        x=jnp.where(falls & ~infeasible, ray, after.x),
        multipliers=select(infeasible, farkas, after.multipliers),
    )


def _points_uphill(state: algorithm.State, y: Iterate, metric: Metric, sigma: Array) -> Array:
    """O'Donoghue and Candès's gradient test, in the metric."""
    new, old = state.x, state.previous_x
    along_x = metric.apply(y.x - new.x) * (new.x - old.x)
    along_slack = sigma * (y.slack - new.slack) * (new.slack - old.slack)
    return jnp.add(*reductions([along_x, along_slack])) > 0


def advance(setting: Setting, run: Run) -> Run:
    """One outer iteration."""
    run = _remeasured(setting, run)
    setting, oracle, plan = current(setting, run), oracle_of(setting), setting.plan
    problem, (_, linear, scaling) = setting.problem, setting.geometry

    start, found, memory = oracle.prepare(setting, run.state.x, run.candidate, run.memory)
    run = run._replace(memory=memory)
    if plan.follow_path and run.remeasure is None:
        run = run._replace(
            state=select(found, algorithm.init(iterate_at(setting, start.x)), run.state)
        )
    metric, sigma = oracle.metric(setting, memory)
    state, (proposal, y, length) = _step(setting, run, start, metric, sigma)

    gradient = state.x.gradient
    report = optimality.check(
        problem, proposal.candidate, gradient, linear, scaling, setting.accuracy
    )
    progress = jnp.nan_to_num(report.kkt_ratio / run.report.kkt_ratio, nan=1.0)
    suspect = ~report.solved & ((progress > _STALLED) | ~proposal.met)
    if not plan.dense:
        suspect &= ~proposal.met | (run.iterations % _CERTIFICATE_PERIOD == 0)
    status, candidate = when(
        suspect & (run.status == Status.MAX_ITER),
        lambda state: _diagnosed(setting, run.candidate, state[1]),
        (
            jnp.where(report.solved, Status.SOLVED, Status.MAX_ITER).astype(jnp.int32),
            proposal.candidate,
        ),
    )

    restart, memory = oracle.review(setting, proposal, gradient, progress, memory)
    restart |= length < 1
    if plan.restart:
        restart |= _points_uphill(state, y, metric, sigma)
    stretch = jnp.where((length > 0) & (length < 1), 2 * run.stretch, run.stretch)
    remeasure = run.remeasure
    if remeasure is not None:
        tired = progress > _FAST if plan.dense else state.k >= remeasure.patience
        restart |= tired
        stretch = jnp.where(restart & (length == 1), jnp.maximum(stretch / 2, 1), stretch)
        patience = jnp.where(tired & (not plan.dense), 2 * remeasure.patience, remeasure.patience)
        # The path of an unfinished subproblem belongs to the present geometry.
        moved = jnp.any(state.x.x != state.previous_x.x)
        remeasure = remeasure._replace(due=restart & moved, patience=patience)

    return Run(
        algorithm.restart(state, restart),
        candidate,
        report,
        status,
        memory,
        stretch,
        remeasure,
        run.iterations + 1,
        run.newton_steps + proposal.newton_steps,
        run.cg_steps + proposal.cg_steps,
    )
