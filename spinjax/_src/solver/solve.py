"""One forward solve, from canonical data to a result with its status."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.loop import iterate
from spinjax._src.linalg.operators import Dense, Operator, for_gram
from spinjax._src.linalg.vectors import all_finite
from spinjax._src.method import Plan
from spinjax._src.oracles.newton import splitting
from spinjax._src.oracles.protocol import Geometry, Setting
from spinjax._src.problem.canonical import Blocks, Problem
from spinjax._src.problem.curvature import Curvature, dense_curvature, diagonal_curvature
from spinjax._src.problem.objective import Quadratic
from spinjax._src.problem.optimality import Accuracy, Candidate, admitted_rows
from spinjax._src.problem.result import Result
from spinjax._src.problem.scaling import Balance, Scaling, equilibrate, natural_scaling
from spinjax._src.problem.slack_form import SlackForm
from spinjax._src.solution import History, Stats, Status
from spinjax._src.solver import backtracking, iteration
from spinjax._src.trees import count, loop, select

# Iterations before a diagonal metric is first measured again; the wait then doubles.
_FIRST_PATIENCE = 8
# The natural size of x stays above this share of x0's, so that a solution at zero can be reached.
_LEAST_SHARE_OF_X0 = 1e-3


class Warm(NamedTuple):
    """The parts of an earlier solution, or of a guess, that a solve starts from."""

    x: Array
    rows: Array
    z_box: Array
    usable: Array
    steps: Array  # spent on finding it


class Controls(NamedTuple):
    """The traced inputs of a solve that its solution does not depend on."""

    tol: Array
    rtol: Array
    max_iter: Array
    valid: Array  # false if the vectors hold NaN or a meaningless infinity
    x0: Array
    warm: Warm | None
    lipschitz: Array | None


class Setup(NamedTuple):
    """What the matrices alone determine. A batch that shares them computes it once."""

    P: Operator | None
    C: Operator
    squares: Operator
    curvature: Curvature | None
    balance: Balance | None
    finite: Array


def set_up(P: Operator | None, C: Operator, plan: Plan, dtype: jnp.dtype) -> Setup:
    """Gathers, checks and equilibrates the matrices. P is None unless f is quadratic."""
    ones = jnp.ones(C.shape[1], dtype)
    if plan.dense or not plan.cg:
        C = for_gram(C.matrix(dtype))
    squares = C.squared()
    if P is None:
        return Setup(None, C, squares, None, None, all_finite(C.apply(ones)))
    if plan.dense:
        P = Dense(P.matrix(dtype))
    curvature = dense_curvature(P.matrix(dtype)) if plan.dense else diagonal_curvature(P, ones)
    balance = equilibrate(curvature.diagonal, squares)
    return Setup(P, C, squares, curvature, balance, all_finite(C.apply(ones), P.apply(ones)))


def guess(problem: Problem, setup: Setup) -> Warm:
    """A start for a dense, polyhedral QP. It is cheap in a batch that shares `setup`."""
    assert isinstance(problem.objective, Quadratic)
    assert setup.curvature is not None and setup.balance is not None
    form = SlackForm.of(replace(problem, C=setup.C))
    found = splitting.guess(form, setup.curvature, setup.balance, problem.objective.q)
    rows, box, _ = form.unpack(found.z)
    return Warm(found.x, rows, problem.split_box(found.x, box)[1], found.usable, found.steps)


def _starting_point(problem: Problem, controls: Controls) -> tuple[Candidate, Array]:
    """x⁰ with its multipliers, and whether they come without a warm start."""
    _, zeros = problem.zeros()
    x, warm, cold = controls.x0, controls.warm, jnp.array(True)
    if warm is not None:
        cold = ~(warm.usable & all_finite(warm.x, warm.rows, warm.z_box))
        x = jnp.where(cold, x, warm.x)
    if not isinstance(problem.objective, Quadratic):
        x = backtracking.enter_domain(problem, x)
    if warm is None:
        return Candidate(x, zeros, x[: len(zeros.penalty)]), cold

    # A `Solution` has no multipliers for the L1 term and the penalty: stationarity gives them.
    box, penalty = warm.z_box, zeros.penalty
    missing = -(problem.objective.gradient(x) + problem.C.adjoint(warm.rows) + warm.z_box)
    subgradient, _ = problem.split_box(x, missing)
    box, penalty = (box + subgradient)[: len(zeros.box)], (missing - subgradient)[: len(penalty)]
    return Candidate(
        x, select(cold, zeros, Blocks(warm.rows, box, penalty)), x[: len(penalty)]
    ), cold


def _describe(problem: Problem, before: iteration.Run, after: iteration.Run) -> History:
    return History(
        problem.value(after.state.x.x),
        jnp.maximum(after.report.primal, after.report.dual),
        after.report.primal,
        after.newton_steps - before.newton_steps,
        after.cg_steps - before.cg_steps,
    )


def _attempt(
    problem: Problem, setup: Setup, controls: Controls, plan: Plan, earlier: Result
) -> Result:
    """Runs the outer loop, and goes on with the counts and the history of `earlier`.

    UNBOUNDED means only that a ray was found.
    """
    start, cold = _starting_point(problem, controls)
    valid, remeasure = controls.valid & setup.finite, None
    if isinstance(problem.objective, Quadratic):
        assert setup.curvature is not None and setup.balance is not None
        curvature, q = setup.curvature, problem.objective.q
        scaling = natural_scaling(problem, setup.balance, curvature.diagonal, q, controls.x0)
        geometry, convex = Geometry(curvature, q, scaling), curvature.convex
    else:
        valid &= all_finite(*problem.objective.value_and_gradient(start.x))
        shapes = jax.eval_shape(
            lambda x: backtracking.measure(
                problem, setup.squares, x, x, plan.dense, controls.lipschitz
            ),
            start.x,
        )
        geometry, convex = jax.tree.map(jnp.ones_like, shapes), jnp.array(True)
        floor = _LEAST_SHARE_OF_X0 * jnp.abs(start.x)
        remeasure = iteration.Remeasure(
            geometry, convex, count(_FIRST_PATIENCE), floor, controls.lipschitz
        )
    if problem.penalty is not None:
        valid &= all_finite(problem.penalty.prox(start.x, jnp.ones_like(start.x[0])))
        valid &= ~jnp.isnan(problem.penalty.value(start.x))

    empty = problem.rows.is_empty() | (problem.box is not None and problem.box.is_empty())
    status = jnp.where(
        convex, jnp.where(empty, Status.INFEASIBLE, Status.MAX_ITER), Status.NONCONVEX
    )
    status = jnp.where(valid, status, Status.INVALID_DATA).astype(jnp.int32)

    accuracy = Accuracy.of(controls.tol, controls.rtol, exact_steps=plan.follow_path)
    setting = Setting(problem, setup.squares, geometry, accuracy, plan)
    run, iterations, history = iterate(
        lambda run: iteration.advance(setting, run),
        iteration.begin(setting, start, cold, status, remeasure),
        lambda run: run.status == Status.MAX_ITER,
        controls.max_iter,
        lambda before, after: _describe(problem, before, after),
        plan.monitor,
        (earlier.stats.outer_iterations, earlier.history),
    )

    setting, oracle, status = (
        iteration.current(setting, run),
        iteration.oracle_of(setting),
        run.status,
    )
    if remeasure is not None:
        # Negative curvature counts only where the solve ends: iterates may be infeasible, and f
        # need not be convex there. It voids a ray, whose proof rests on convexity.
        open_to_doubt = (status <= Status.MAX_ITER) | (status == Status.UNBOUNDED)
        bent = ~setting.geometry.curvature.convex & open_to_doubt
        status = jnp.where(bent, Status.NONCONVEX, status).astype(jnp.int32)
    x, multipliers, _ = run.candidate
    multipliers = select(empty, problem.zeros()[1], multipliers)
    multipliers = multipliers._replace(rows=admitted_rows(problem, multipliers.rows))
    stats = Stats(
        iterations,
        *map(
            jnp.add,
            earlier.stats[1:],
            (run.newton_steps, run.cg_steps, oracle.start_steps(run.memory)),
        ),
    )
    z_box = problem.split_box(x, multipliers.box)[1]
    if problem.box is not None:
        z_box = jnp.where(status == Status.INFEASIBLE, multipliers.box, z_box)
    scaling = oracle.scaling(setting, run.memory)
    primal, dual, _ = run.report
    return Result(
        x, multipliers, earlier.objective, z_box, status, primal, dual, stats, history, scaling
    )


class _Attempts(NamedTuple):
    made: Array
    result: Result
    earlier_x: Array


def solve(problem: Problem, setup: Setup, controls: Controls, plan: Plan) -> Result:
    """Solves the problem, whose matrices are taken from `setup`.

    A ray proves unboundedness only if the problem is feasible. If one is found, the same loop
    runs again with a bounded objective to settle that.
    """
    objective = problem.objective
    if isinstance(objective, Quadratic) and setup.P is not None:
        objective = replace(objective, P=setup.P)

    def attempt(state: _Attempts) -> _Attempts:
        earlier = state.result
        posed = replace(problem, objective=objective.bounded_if(state.made > 0), C=setup.C)
        return _Attempts(state.made + 1, _attempt(posed, setup, controls, plan, earlier), earlier.x)

    def proceed(state: _Attempts) -> Array:
        return (state.made == 0) | ((state.made == 1) & (state.result.status == Status.UNBOUNDED))

    x, zeros = problem.zeros()
    spent = count() if controls.warm is None else controls.warm.steps
    stats, scaling = Stats(count(), count(), count(), spent), Scaling(x, zeros, x[0])
    blank = Result(x, zeros, x[0], x, count(), x[0], x[0], stats, plan.monitor.blank(x), scaling)
    made, result, ray = loop(proceed, attempt, _Attempts(count(), blank, x))
    unbounded = (made == 2) & (result.status == Status.SOLVED)
    # The second attempt's objective is not the user's, so it can prove nothing else of it.
    undecided = (made == 2) & (result.status != Status.INFEASIBLE)
    status = jnp.where(
        unbounded, Status.UNBOUNDED, jnp.where(undecided, Status.MAX_ITER, result.status)
    )
    x = jnp.where(unbounded, ray, result.x)
    value = replace(problem, objective=objective, C=setup.C).value(x)
    return result._replace(x=x, objective=value, status=status.astype(jnp.int32)).presented()
