"""The road that every public solve takes: check, canonicalise, batch, differentiate, report."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from spinjax._src import meshes
from spinjax._src.apg.loop import Monitor
from spinjax._src.api import options as rules
from spinjax._src.api import planning
from spinjax._src.api.options import Options
from spinjax._src.batching import Stages, Strategy, batched
from spinjax._src.derivatives import implicit
from spinjax._src.linalg.ldl.numeric import Pattern
from spinjax._src.linalg.operators import Diagonal, SymmetricPart
from spinjax._src.method import Plan
from spinjax._src.problem import inputs
from spinjax._src.problem.arrays import Reader, check_not_negative, is_concrete
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.inputs import Terms
from spinjax._src.problem.objective import Objective, Quadratic
from spinjax._src.problem.result import Result
from spinjax._src.solution import Solution, Status
from spinjax._src.solver import solve as forward
from spinjax._src.solver.setup import Controls, Warm, set_up


def _solver(plan: Plan, dtype: np.dtype) -> implicit.Solver:
    """The forward solve with its `vmap` rule."""

    def stages(plan: Plan) -> Stages:
        return Stages(
            lambda matrices: set_up(matrices[0], matrices[1], matrices[2], plan, dtype),
            lambda setup, own: forward.solve(own[0], setup, own[1], plan),
        )

    def solve(problem: Problem, controls: Controls) -> Result:
        m, n = problem.C.shape
        P = problem.objective.P if isinstance(problem.objective, Quadratic) else None
        other = stages(plan._replace(oracle=plan.lock_step_oracle))
        strategy = Strategy(planning.chunk(plan, n, m), plan.oracle == "active-set", other)
        run = batched(stages(plan), strategy)
        return run((P, problem.C, problem.pattern), (problem, controls))

    return solve


def _warm(init: Solution, dtype: np.dtype) -> Warm:
    rows = jnp.concatenate([init.y, init.z])
    x, rows, z_box = (part.astype(dtype) for part in (ravel_pytree(init.x)[0], rows, init.z_box))
    return Warm(x, rows, z_box, init.status <= Status.MAX_ITER.value)


@functools.partial(jax.jit, static_argnames="plan")
def _run(
    objective: Objective,
    terms: Terms,
    controls: Controls,
    init: Solution | None,
    smoothing: Array | None,
    pattern: Pattern | None,
    plan: Plan,
) -> Solution:
    x0 = controls.x0
    valid = controls.valid & inputs.has_meaning(objective, terms, x0)
    warm = None if init is None else _warm(init, x0.dtype)
    controls = lax.stop_gradient(controls._replace(valid=valid, warm=warm))
    problem = replace(inputs.canonical(objective, terms, len(x0), x0.dtype), pattern=pattern)
    solver = _solver(plan, x0.dtype)
    how = implicit.Linearisation(plan.hessian_metric, plan.lock_step)
    if smoothing is None:
        result = implicit.differentiable(solver, how)(problem, controls)
    else:
        # A barrier has no active set.
        oracle = "crossover" if plan.oracle == "active-set" else plan.oracle
        quiet = _solver(
            plan._replace(oracle=oracle, lock_step_oracle=oracle, monitor=Monitor()), x0.dtype
        )
        result = implicit.smoothed(solver, quiet, how)(problem, controls, smoothing)
    return result.solution(terms.rows()[0])


def _checked_init(init: Any, terms: Terms, n: int) -> Solution | None:
    if init is None:
        return None
    if not isinstance(init, Solution):
        raise TypeError(f"init must be the Solution of an earlier solve, got {type(init).__name__}")
    found = (
        (sum(map(np.size, jax.tree.leaves(init.x))),),
        *map(np.shape, (init.y, init.z, init.z_box)),
    )
    wanted = tuple((size,) for size in (n, *terms.rows(), n))
    if found != wanted:
        raise ValueError(
            f"init has x, y, z and z_box of shapes {found}, but this problem needs {wanted}."
            " A batch of solutions is passed through jax.vmap."
        )
    return replace(init, stats=None, history=None)


def _weight(reader: Reader, name: str, value: Any) -> Array | None:
    """An optional non-negative scalar; None if it is absent or a concrete zero."""
    weight = None if value is None else reader.scalar(name, value)
    check_not_negative(name, weight)
    return None if weight is not None and is_concrete(weight) and weight == 0 else weight


def solve(
    reader: Reader, objective: Objective, x0: Array, terms: Terms, options: Options, because: str
) -> Solution:
    """Solves for len(x0) variables; `because` says why there are that many."""
    n = len(x0)
    if n == 0:
        raise ValueError(f"a problem needs at least one variable, but {because}")
    with meshes.assumed((objective, x0, terms)):
        terms = inputs.checked(reader, terms, n, because)
    P = objective.P if isinstance(objective, Quadratic) else None
    plan, max_iter, pattern = rules.plan(options, P, terms, n, reader.dtype)

    def finished(matrix: Any) -> Any:
        return reader.finished(matrix if pattern is None else planning.as_sparse(matrix))

    terms = terms._replace(A=finished(terms.A), G=finished(terms.G))
    if isinstance(objective, Quadratic) and (pattern is not None or not isinstance(P, Diagonal)):
        objective = replace(objective, P=SymmetricPart(finished(P)))
    smoothing = _weight(reader, "smoothing", options.smoothing)
    lipschitz = _weight(reader, "lipschitz", options.lipschitz)
    valid: Any = np.True_
    for weight in (smoothing, lipschitz):
        valid = valid if weight is None else valid & (weight >= 0) & (weight < np.inf)
    controls = Controls(*rules.tolerances(reader, options), max_iter, valid, x0, None, lipschitz)
    data = objective, terms, controls, _checked_init(options.init, terms, n), smoothing, pattern
    if not meshes.manual_axes() or not meshes.typed_parts(data):
        with meshes.assumed(data):
            return _run(*data, plan)
    # A function is traced before the other arguments are seen, so for any x on any device.
    assumed = meshes.manual_axes() - meshes.varying_axes(data)
    return meshes.agree(_run(*meshes.vary(data, meshes.manual_axes()), plan), assumed)
