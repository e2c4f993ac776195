"""`control.solve`: reads its arguments, and calls the primitive."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.apg.loop import Monitor
from spinjax._src.api import options, pipeline
from spinjax._src.control import forward, reading, sensitivity, stages
from spinjax._src.control.check import Accuracy
from spinjax._src.control.forward import Controls, Inputs, Result, Unknowns
from spinjax._src.control.problem import Problem, Rows
from spinjax._src.control.reading import Shape, Stages
from spinjax._src.control.trajectory import LISTS, Trajectory
from spinjax._src.inputs import causes, elastic_input, function_input, tree_input
from spinjax._src.inputs.arrays import Reader, is_concrete, is_number_list, working_dtype
from spinjax._src.status import DENSE_ITERATIONS, Status
from spinjax._src.tracing import meshes
from spinjax._src.tracing.job import Job
from spinjax._src.tracing.trees import absent

# The variables of one stage, and the entries of all stages' Hessians and Jacobians.
MOST_VARIABLES, MOST_ENTRIES = 300, 50_000_000


@dataclass(frozen=True)
class Solve(Job):
    monitor: Monitor

    def finish(self, prepared: None, inputs: Inputs) -> Result:
        return forward.solve(*inputs, self.monitor)

    def outline(self, inputs: Inputs) -> Result:
        meshes.declare_effects(inputs)
        self.monitor.declare_effects()
        blank = Result.blank(inputs.problem, self.monitor.blank(inputs.problem.x0))
        return jax.tree.map(jnp.asarray, blank)

    def announce_compilation(self) -> None:
        self.monitor.announce_compilation()

    def tangent(self, result: Result, inputs: Inputs, changes: Inputs) -> Result:
        return sensitivity.tangent(result, inputs, changes)

    def moving(self, result: Result, inputs: Inputs) -> tuple[Result, Inputs]:
        moving = absent(result)._replace(unknowns=result.unknowns, objective=result.objective)
        return moving, inputs._replace(controls=absent(inputs.controls))

    def fused(self, inputs: Inputs) -> bool:
        return stages.are_small(inputs.problem.size)


def _check_size(horizon: int, size: int, rows: int = 0) -> None:
    entries = horizon * size * (2 * size + rows)
    if size > MOST_VARIABLES or entries > MOST_ENTRIES:
        raise ValueError(
            f"x0 and u have {size} entries in a stage, which with {rows} rows of constraints and a"
            f" horizon of {horizon} make {entries:,} derivatives. control.solve takes at most"
            f" {MOST_VARIABLES} and {MOST_ENTRIES:,}. For a batch, use jax.vmap."
        )


def _rows(
    given: Stages, bounds: dict[str, tuple[Any, Any]], lists: dict[str, Any], elastic: Any
) -> tuple[dict[str, Rows], dict[str, list[Shape]]]:
    """The blocks of rows, by the prefix of their arguments' names; and the `places` of `_init`."""
    keys = {"x": None} | {name: len(items) for name, items in lists.items()}
    hard = "The dynamics and the bounds of u are always hard."
    weights = iter([("", None), *elastic_input.named(given.reader, elastic, keys, hard)])
    rows: dict[str, Rows] = {}
    places: dict[str, list[Shape]] = {name: [] for name in lists}
    for name, ends in bounds.items():
        if (block := given.bounds(name, *ends, next(weights))) is not None:
            rows[f"{name}_"], places[name] = block, []
    for name, items in lists.items():
        for index, item in enumerate(items):
            rows[f"{name}[{index}]."], shape = given.rows(name, index, item, next(weights))
            places[name].append(shape)
    return rows, places


def _init(init: Any, given: Stages, places: dict[str, list[Shape]]) -> tuple[Unknowns, Array]:
    """`places` has the shapes of one node's multipliers, for each block of rows by its name."""
    if not isinstance(init, Trajectory):
        raise TypeError(
            f"init must be the Trajectory of an earlier solve, got {type(init).__name__}. A plain"
            " guess goes in u and x."
        )
    N, reader = given.horizon, Reader(given.reader.caller, given.reader.dtype)

    def read(name: str, layout: reading.Layout, times: int = N) -> Array:
        tree = tree_input.arrays(reader, f"init.{name}", getattr(init, name))
        return layout.raveled(f"init.{name}", tree, (times,))

    x, u = read("x", given.state, N + 1), read("u", given.input)
    z = [
        read(f"z_{name}", own)
        for name, own in (("u", given.input), ("x", given.state))
        if name in places
    ]
    for name in LISTS:
        lead, parts = () if name == LISTS[-1] else (N,), getattr(init, f"z_{name}")
        wanted = [lead + shape for shape in places[name]]
        if (found := list(map(np.shape, parts))) != wanted:
            raise ValueError(
                f"init.z_{name} has the shapes {found}, but this problem needs {wanted}"
            )
        z += [reader.array("init", part).reshape(*lead or (1,), -1) for part in parts]
    return Unknowns(x, u, read("costates", given.state), tuple(z)), init.status


def _shown(result: Result, given: Stages, places: dict[str, list[Shape]]) -> Trajectory:
    (x, u, costates, z), state, N = result.unknowns, given.state, given.horizon
    blocks = iter(z)
    z_u, z_x = (
        next(blocks) if name in places else jnp.zeros_like(a)
        for name, a in (("u", u), ("x", costates))
    )
    of_stages, of_states, of_the_end = (
        tuple(next(blocks).reshape((N,) * (name != LISTS[-1]) + shape) for shape in places[name])
        for name in LISTS
    )
    return Trajectory(
        state.unraveled(x),
        given.input.unraveled(u),
        result.objective,
        result.status,
        result.iterations,
        state.unraveled(costates),
        given.input.unraveled(z_u),
        state.unraveled(z_x),
        of_stages,
        of_states,
        of_the_end,
        result.primal_residual,
        result.dual_residual,
        result.history,
    )


def _faults(status: int, reader: Reader, data: Inputs, names: list[str]) -> Iterator[str]:
    """What concrete arguments show of a failure."""
    problem = data.problem
    if status == Status.INFEASIBLE:
        for name, rows in zip(names, problem.rows, strict=True):
            lower, upper = np.asarray(rows.lower), np.asarray(rows.upper)
            for t, entry in np.argwhere((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
                time = rows.first_node + t
                yield f"{name}lb and {name}ub leave no room for entry {entry} at t = {time}"
    if status == Status.INVALID_DATA:
        yield from filter(None, [causes.first_bad_array(reader)])
        costs, following, blocks = problem.values(problem.clipped(forward.guess(*data).w))
        named = [("dynamics", following), ("cost", costs[:-1]), ("final_cost", costs[-1])]
        for name, values in named + [
            (f"{name}fun", a) for name, a in zip(names, blocks, strict=True)
        ]:
            if not np.isfinite(values).all():
                yield f"{name} is not finite at the guess"


def solve(
    dynamics: Callable[[Any, Any, Array], Any],
    cost: Callable[[Any, Any, Array], Any],
    x0: Any,
    u: Any,
    *,
    final_cost: Callable[[Any], Any] | None = None,
    x: Any = None,
    u_lb: Any = None,
    u_ub: Any = None,
    x_lb: Any = None,
    x_ub: Any = None,
    constraints: Any = (),
    state_constraints: Any = (),
    final_constraints: Any = (),
    elastic: Any = None,
    init: Trajectory | None = None,
    tol: Any = None,
    rtol: Any = None,
    max_iter: Any = None,
    history: bool | int = False,
    progress: bool | int = False,
) -> Trajectory:
    """Finds a locally optimal trajectory, in time and memory that are linear in the horizon N.

        minimise    Σₜ cost(xₜ, uₜ, t) + final_cost(x_N)                       t = 0 … N - 1
        subject to  xₜ₊₁ = dynamics(xₜ, uₜ, t),   u_lb ≤ uₜ ≤ u_ub,   each of `constraints`
                    x_lb ≤ xₜ ≤ x_ub,   each of `state_constraints`            t = 1 … N
                    each of `final_constraints`

    It works under `jit` and `vmap`. It can be differentiated in `x0`, the bounds, the weights and
    whatever the functions close over.

    Args:
        dynamics: Returns the next state. `t` is a traced integer, in every function.
        cost: Returns a scalar.
        x0: The first state, an array or a pytree. No bound applies to it.
        u: A guess of the inputs, with a time axis of N on each leaf.
        final_cost: A function of x_N.
        x: A guess of the states, with a time axis of N + 1. By default each is `x0`.
        u_lb, u_ub, x_lb, x_ub: Each is a scalar, one stage's, or has a time axis.
        constraints: `NonlinearConstraint`s whose functions take (x, u, t). Their bounds too may
            have a time axis. With lb = ub, a row is an equality.
        state_constraints: The same, with functions of (x, t).
        final_constraints: The same, with functions of x_N.
        elastic: The price of a unit of violation. A scalar, for all but the dynamics and the
            bounds of u; or a dictionary, with "x" for the states' bounds, and the lists' names.
        init: An earlier `Trajectory`, usually `shifted()`. If it failed, it is ignored.
        tol, rtol: As for `minimize`.
        max_iter: 300 by default. However small it is, `u` is finite and within its bounds.
        history, progress: As for `minimize`.

    >>> plan = spinjax.control.solve(
    ...     lambda x, u, t: x + u, lambda x, u, t: u @ u, jnp.ones(1), jnp.zeros((3, 1)),
    ...     final_cost=lambda x: x @ x,
    ... )
    >>> plan.x[:, 0].round(3).tolist()
    [1.0, 0.75, 0.5, 0.25]
    """
    for name, function in ("dynamics", dynamics), ("cost", cost), ("final_cost", final_cost):
        if not callable(function) and (name != "final_cost" or function is not None):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    given_lists = zip(LISTS, (constraints, state_constraints, final_constraints), strict=True)
    lists = {name: function_input.listed(items, name) for name, items in given_lists}
    reader = Reader(
        "control.solve", working_dtype(jax.tree.leaves((x0, u, x), is_leaf=is_number_list))
    )
    x0, u, x = (tree_input.arrays(reader, *named) for named in (("x0", x0), ("u", u), ("x", x)))
    given = Stages.of(reader, x0, u)
    N, size = given.horizon, given.state.size + given.input.size
    _check_size(N, size)

    with meshes.assumed((x0, u, x, u_lb, u_ub, x_lb, x_ub, lists, elastic)):
        bounds = {"u": (u_lb, u_ub), "x": (x_lb, x_ub)}
        rows, places = _rows(given, bounds, lists, elastic)
        _check_size(N, size, sum(a.lower.size for a in rows.values() if a.function) // N)
        problem = Problem(
            given.dynamics(dynamics),
            given.cost("cost", cost),
            None if final_cost is None else given.cost("final_cost", lambda x, u, t: final_cost(x)),
            given.state.raveled("x0", x0),
            tuple(rows.values()),
            given.input.size,
            N,
        )
        max_iter = options.iteration_limit(DENSE_ITERATIONS if max_iter is None else max_iter)
        controls = Controls(
            Accuracy(*options.tolerances(reader, options.Options(tol, rtol))),
            max_iter,
            None if x is None else given.state.raveled("x", x, (N + 1,)),
            given.input.raveled("u", u, (N,)),
            None if init is None else _init(init, given, places),
        )
    data = Inputs(problem, controls)

    def cause(plan: Trajectory) -> str | None:
        if not all(map(is_concrete, jax.tree.leaves((plan.status, data)))):
            return None
        with jax.debug_nans(False), jax.debug_infs(False):
            return next(_faults(int(plan.status), reader, data, list(rows)), None)

    job = Solve(options.monitor(history, progress, max_iter, 1))
    return pipeline.outcome(job, data, lambda found: _shown(found, given, places), max_iter, cause)
