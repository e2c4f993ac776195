"""How each method of Section 4.1 ends a subproblem, and which point it goes on from."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.apg.schedules import Tolerances
from spinjax._src.linalg.vectors import dot, norm
from spinjax._src.oracles.criterion import holds
from spinjax._src.oracles.newton import ssn
from spinjax._src.oracles.newton.dual import Dual, DualPoint
from spinjax._src.paper.subsolver import Pair, Subsolver
from spinjax._src.tracing.trees import count

# I-FISTA's constant, which the paper calls both c and α, as a share of L.
_RELATIVE_CONSTANT = 0.001


class Task(NamedTuple):
    """One subproblem, with everything that a rule may use."""

    subsolver: Subsolver
    subproblem: Dual
    z: Array
    tolerance: Array
    tau: Array


class Feasible(NamedTuple):
    """The last feasible point, and what projecting has cost."""

    point: Pair
    projections: Array
    newton_steps: Array


Rule = Callable[[Task], tuple[ssn.Outcome, Feasible]]


def _none_yet(point: Pair) -> Feasible:
    return Feasible(point, count(), count())


def _projected(task: Task, point: DualPoint, so_far: Feasible) -> Feasible:
    feasible, steps = task.subsolver.project(Pair(point.x, point.s))
    return Feasible(feasible, so_far.projections + 1, so_far.newton_steps + steps)


def _errors(task: Task, point: DualPoint, feasible: Pair) -> tuple[Array, Array]:
    """ε of the ε-subdifferential at the feasible point, and the squared distance to that point."""
    rows, box = task.subproblem.subgradients(point)
    l1 = task.subproblem.form.direct
    assert l1 is not None and l1.soft is not None
    du, ds = feasible.u - point.x, feasible.s - point.s
    change = jnp.sum(l1.soft.value(feasible.u) - l1.soft.value(point.x) - box * du)
    return change - dot(rows, ds), norm(du, ds) ** 2


def spinapg(task: Task) -> tuple[ssn.Outcome, Feasible]:
    """The shadow-point criterion. The possibly infeasible point is the next iterate."""

    def criterion(point: DualPoint, _: None) -> tuple[Array, None]:
        force = norm(*task.subproblem.subgradients(point))
        limits = Tolerances(task.tolerance, task.tolerance, task.tolerance)
        return holds(limits, 0.0, norm(point.residual), force), None

    outcome = task.subsolver.solve(task.subproblem, task.z, criterion)
    return outcome, _none_yet(Pair(outcome.point.x, outcome.point.s))


def o_ifb(task: Task) -> tuple[ssn.Outcome, Feasible]:
    """The same criterion, then one projection."""
    outcome, infeasible = spinapg(task)
    return outcome, _projected(task, outcome.point, infeasible)


def _with_projections(
    task: Task, accepts: Callable[[Pair, Array, Array], Array]
) -> tuple[ssn.Outcome, Feasible]:
    """For criteria that can be tested only at a feasible point: one projection for each test."""

    def criterion(point: DualPoint, so_far: Feasible) -> tuple[Array, Feasible]:
        feasible = _projected(task, point, so_far)
        return accepts(feasible.point, *_errors(task, point, feasible.point)), feasible

    start = _none_yet(Pair(task.subproblem.y, task.subproblem.y_slack))
    outcome = task.subsolver.solve(task.subproblem, task.z, criterion, start)
    return outcome, outcome.notes


def duality_gap(task: Task) -> tuple[ssn.Outcome, Feasible]:
    """iAPG-SLB and AIFB. The gap equals ε + (L/2)‖x̃ - x‖², which is free of cancellation."""
    weight = task.subproblem.sigma[0]
    return _with_projections(
        task, lambda _, epsilon, square: epsilon + weight / 2 * square <= task.tolerance
    )


def i_fista(task: Task) -> tuple[ssn.Outcome, Feasible]:
    """The relative criterion, divided by L². The subproblem's weight is L/τ."""
    subproblem, tau = task.subproblem, task.tau
    share = jnp.maximum(1 - tau - _RELATIVE_CONSTANT * tau, 0)

    def accepts(feasible: Pair, epsilon: Array, square: Array) -> Array:
        step = norm(feasible.u - subproblem.y, feasible.s - subproblem.y_slack)
        return square + 2 * epsilon / subproblem.sigma[0] <= share * step**2

    return _with_projections(task, accepts)


RULES: dict[str, Rule] = {
    "spinapg": spinapg,
    "iapg-slb": duality_gap,
    "aifb": duality_gap,
    "o-ifb": o_ifb,
    "i-fista": i_fista,
}
