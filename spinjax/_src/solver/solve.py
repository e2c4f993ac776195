"""One forward solve, from canonical data to a result with its status."""

from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.apg import algorithm
from spinjax._src.apg.loop import iterate
from spinjax._src.model.canonical import BOX, ROWS, Problem, replaced
from spinjax._src.model.geometry import Geometry
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.optimality import Accuracy, Report
from spinjax._src.model.residuals import admitted_rows
from spinjax._src.model.result import Result
from spinjax._src.model.scaling import Scaling
from spinjax._src.oracles.protocol import Action, Plan
from spinjax._src.solution import History, Stats, Status
from spinjax._src.solver import cost_floor, start
from spinjax._src.solver.controller import Control
from spinjax._src.solver.incumbent import Incumbent, Progress
from spinjax._src.solver.perturbation import CappedCosts, Perturbation
from spinjax._src.solver.quadratic import QuadraticIteration
from spinjax._src.solver.setting import Setting
from spinjax._src.solver.setup import Controls, Setup
from spinjax._src.solver.smooth import SmoothIteration
from spinjax._src.solver.sqp.iteration import SequentialIteration
from spinjax._src.solver.state import Run, State
from spinjax._src.solver.units import Units
from spinjax._src.tracing.loops import updated_if
from spinjax._src.tracing.trees import count, ones_like, select

_SOLVED, _MAX_ITER, _INFEASIBLE, _UNBOUNDED, _NONCONVEX, _INVALID_DATA, _ = map(int, Status)


class Iteration(Protocol):
    """What depends on the kind of objective. `model` is its own pytree."""

    @property
    def has_local_model(self) -> bool:
        """Whether its units change within a run, and f may have a domain."""

    def first_point(self, starts: list[Array]) -> tuple[Array, Array]:
        """x⁰; and MAX_ITER, or a status that rules out a solve."""

    def first_costs(self) -> CappedCosts | None: ...

    def first_model(self, problem: Problem, x: Array, locality: Array) -> Any: ...

    def subproblem(self, problem: Problem, model: Any) -> Problem:
        """With the constraints that the oracle sees."""

    def geometry(self, problem: Problem, model: Any) -> Geometry: ...

    def advance(self, problem: Problem, setting: Setting, state: State) -> State:
        """One iteration. The oracle solves `setting.problem`, and `problem` checks the result."""


def _unchecked(like: Array) -> Report:
    return Report(*[jnp.full_like(like[0], jnp.inf)] * len(Report._fields))


def _first_status(problem: Problem, x: Array, is_valid: Array, of_objective: Array) -> Array:
    for (matrix, _), term in zip(problem.coupled, problem.coupled_terms, strict=True):
        is_valid &= term.has_meaning(matrix.apply(x))
    of_constraints = jnp.where(problem.is_empty(), _INFEASIBLE, count(_MAX_ITER))
    return jnp.where(is_valid, jnp.maximum(of_constraints, of_objective), _INVALID_DATA)


def _posed(problem: Problem, has_ray: Array) -> Problem:
    return replace(problem, objective=problem.objective.bounded_if(has_ray))


def _describe(problem: Problem, before: State, after: State) -> History:
    report, work = after.run.report, jax.tree.map(jnp.subtract, after.stats, before.stats)
    x = jnp.where(after.is_solved, after.incumbent.candidate.x, after.run.apg.x.x)
    value = _posed(problem, before.has_ray).value(x)
    kkt = jnp.maximum(report.primal, report.dual)
    return History(value, kkt, report.primal, work.newton_iterations, work.cg_iterations)


def _result(problem: Problem, end: State, history: History | None, scaling: Scaling) -> Result:
    (x, multipliers, _), report, _ = end.incumbent
    status = jnp.where((end.status == _MAX_ITER) & report.solved, _SOLVED, end.status)
    # A ray proves unboundedness only of a feasible problem, and nothing else of the user's f.
    is_unbounded = end.has_ray & (status == _SOLVED)
    status = jnp.where(end.has_ray & (status != _INFEASIBLE), _MAX_ITER, status)
    status = jnp.where(is_unbounded, _UNBOUNDED, status)

    multipliers = select(problem.is_empty(), problem.zeros()[1], multipliers)
    multipliers = replaced(multipliers, ROWS, admitted_rows(problem, multipliers[ROWS]))
    z_box = problem.split_box(x, multipliers)[1]
    if problem.box is not None:
        is_certificate = status == _INFEASIBLE
        if problem.functions is not None:
            is_certificate |= status == Status.LOCALLY_INFEASIBLE.value
        z_box = jnp.where(is_certificate, multipliers[BOX], z_box)
    x = jnp.where(is_unbounded, end.ray, x)
    return Result(
        x=x,
        multipliers=multipliers,
        objective=problem.value(x),
        z_box=z_box,
        status=status,
        primal_residual=report.primal,
        dual_residual=report.dual,
        stats=end.stats,
        history=history,
        scaling=scaling,
    ).presented(problem.functions is not None)


def solve(problem: Problem, setup: Setup, controls: Controls, plan: Plan) -> Result:
    """Solves the problem, whose matrices are taken from `setup`.

    The loop begins a new run from x⁰ when the data need another perturbation. It also does when it
    finds a ray: then with a bounded objective, until it has a feasible point.
    """
    problem = problem.with_rows(setup.C, problem.rows).with_cones(setup.cones)
    method: Iteration
    if plan.local:
        method = SequentialIteration(problem, plan)
    elif isinstance(problem.objective, Quadratic):
        assert setup.P is not None
        problem = replace(problem, objective=replace(problem.objective, P=setup.P))
        method = QuadraticIteration(problem, setup, controls, plan)
    else:
        method = SmoothIteration(problem, setup, controls, plan)
    starts, is_warm = start.points(controls)
    x, status = method.first_point(starts)
    status = _first_status(problem, x, controls.valid & setup.finite, status)
    first = start.candidate(problem, x, controls.warm, is_warm)
    is_exact = plan.oracle.traits.exact_steps and not problem.cones
    accuracy = Accuracy.of(controls.tol, controls.rtol, is_exact, jnp.array(True))

    keeps_units = plan.oracle.traits.has_path and bool(problem.cones or not method.has_local_model)

    def setting_of(capped: Problem, shift: Array, model: Any) -> Setting:
        subproblem = method.subproblem(capped, model).shifted(shift)
        return Setting(subproblem, method.geometry(capped, model), accuracy, plan)

    def new_run(capped: Problem, shift: Array, x: Array, locality: Array) -> Run:
        # The units are those of the data before the shift, which would make a tiny bound of a zero.
        model = method.first_model(capped, x, locality)
        setting, report = setting_of(capped, shift, model), _unchecked(x)
        return Run(
            apg=algorithm.init(setting.iterate_at(x)),
            iterations=count(),
            candidate=first._replace(x=x),
            report=report,
            progress=Progress.none(report.value),
            model=model,
            memory=plan.oracle.begin(setting.form, x),
            control=Control.first(jnp.zeros_like(x[0])),
            units=ones_like(Units(*setting.geometry.scaling[:3])) if keeps_units else None,
            was_stalled=jnp.array(False),
            lipschitz_factor=jnp.ones_like(x[0]),
            was_corrected=jnp.array(False),
            cost_floor=jnp.full_like(x[0], cost_floor.FIRST) if problem.cones else None,
        )

    def advance(state: State) -> State:
        posed, shift = _posed(problem, state.has_ray), state.perturbation.shift
        capped = state.perturbation.capped(posed)
        begins = state.action == Action.NEW_RUN.value
        locality = jnp.where(state.has_ray, 1, state.perturbation.locality)
        at = jnp.where(locality < 1, state.run.candidate.x, x), locality
        run = updated_if(begins, lambda: new_run(capped, shift, *at), state.run)
        setting = setting_of(capped, shift, run.model)
        setting = setting._replace(accuracy=accuracy._replace(optimal=~state.has_ray))
        return method.advance(posed, setting, state._replace(run=run))

    no_shift, one = problem.of_rows_and_cones(problem.zeros()[1]), jnp.ones_like(x[0])
    blank = ones_like(jax.eval_shape(lambda: new_run(problem, no_shift, x, one)))
    units = method.geometry(problem, blank.model).scaling
    state = State(
        action=jnp.where(status == _MAX_ITER, count(Action.NEW_RUN), count(Action.STOP)),
        is_warm=is_warm,
        status=status,
        run=blank,
        incumbent=Incumbent(
            first, _unchecked(x), units if method.has_local_model or problem.cones else None
        ),
        perturbation=Perturbation(no_shift, method.first_costs(), one),
        ray=jnp.zeros_like(x),
        has_ray=jnp.array(False),
        stats=Stats(*[count()] * 5),
    )
    end, _, history = iterate(
        advance,
        state,
        lambda state: state.is_running,
        controls.max_iter,
        lambda before, after: _describe(problem, before, after),
        plan.monitor,
        x,
    )
    return _result(problem, end, history, end.incumbent.scaling or end.run.model)
