"""The road that every public solve takes: check, plan, and call the primitive."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from spinjax._src import summary
from spinjax._src.api import options as rules
from spinjax._src.api import padding
from spinjax._src.api.jobs import Solve
from spinjax._src.api.options import Options
from spinjax._src.derivatives.implicit import Inputs
from spinjax._src.inputs import causes, cone_input, function_input, tree_input
from spinjax._src.inputs.arrays import Reader, as_array, check_not_negative, is_concrete
from spinjax._src.inputs.cone_input import Arrangement
from spinjax._src.inputs.sparse_input import as_dense, as_sparse
from spinjax._src.inputs.terms import Terms, checked
from spinjax._src.linalg.operators import Diagonal, SymmetricPart
from spinjax._src.model.objective import Objective, Quadratic
from spinjax._src.model.result import Result
from spinjax._src.solution import Solution, Status
from spinjax._src.solver.setup import Controls, Warm
from spinjax._src.tracing import meshes
from spinjax._src.tracing.job import Job
from spinjax._src.tracing.primitive import run

T = TypeVar("T")
Shapes = tuple[tuple[int, ...], ...]


def _warm(
    init: Any, terms: Terms, arrangement: Arrangement, results: Shapes, n: int
) -> Warm | None:
    if init is None:
        return None
    equalities, others = terms.rows()
    if not isinstance(init, Solution):
        zeros = (np.zeros(size, init.dtype) for size in (equalities, others, n))
        none = tuple(np.zeros(term.offset.shape, init.dtype) for _, term in terms.cones)
        return Warm._make([init, *zeros, np.int32(Status.MAX_ITER), none])
    found = (
        (sum(map(np.size, jax.tree.leaves(init.x))),),
        *map(np.shape, (init.y, init.z, init.z_box)),
    )
    wanted = tuple((size,) for size in (n, equalities, others - terms.nonlinear_rows, n))
    if found != wanted:
        raise ValueError(
            f"init has x, y, z and z_box of shapes {found}, but this problem needs {wanted}."
            " A batch of solutions is passed through jax.vmap."
        )
    of_cones = tuple(place.shape for place in arrangement.places)
    for name, needed in ("z_cones", of_cones), ("z_constraints", results):
        if (shapes := tuple(map(np.shape, getattr(init, name)))) != needed:
            raise ValueError(f"init has {name} of shapes {shapes}, but this problem needs {needed}")
    x = init.x if getattr(init.x, "shape", None) == (n,) else ravel_pytree(init.x)[0]
    cones = cone_input.gathered(arrangement, init.z_cones, terms.cones)
    z = ravel_pytree((init.z, init.z_constraints))[0] if results else init.z
    parts = x, init.y, z, init.z_box, init.status
    return Warm._make([*(as_array("init", part) for part in parts), cones])


def _weight(reader: Reader, name: str, value: Any) -> Array | None:
    """An optional non-negative scalar; None if it is absent or a concrete zero."""
    weight = None if value is None else reader.scalar(name, value)
    check_not_negative(name, weight)
    return None if weight is not None and is_concrete(weight) and weight == 0 else weight


def _shown(result: Result, terms: Terms, arrangement: Arrangement, results: Shapes) -> Solution:
    solution = result.solution()
    if arrangement.places:
        own = zip(terms.cones, result.multipliers[1 + terms.has_box :], strict=False)
        blocks = [0 - term.by_cone(z) for (_, term), z in own]
        solution = replace(solution, z_cones=cone_input.reported(arrangement, blocks, result.x))
    if results:
        z, of_functions = jnp.split(solution.z, [len(solution.z) - terms.nonlinear_rows])
        parts = map(jnp.reshape, terms.constraints.split(of_functions), results)
        solution = replace(solution, z=z, z_constraints=tuple(parts))
    return solution


def solve(
    reader: Reader,
    objective: Objective,
    x0: Array,
    terms: Terms,
    options: Options,
    because: str,
    unravel: Callable[[Array], Any] = lambda x: x,
) -> Solution:
    """Solves for len(x0) variables; `because` says why there are that many."""
    n, penalty = len(x0), terms.penalty
    if n == 0:
        raise ValueError(f"a problem needs at least one variable, but {because}")
    with meshes.assumed((objective, x0, terms)):
        cones, arrangement = cone_input.read(reader, cone_input.listed(terms.cones), n, because)
        functions, results = function_input.read(reader, terms.constraints, n)
        terms = terms._replace(cones=cones, constraints=functions)
        terms = checked(reader, terms, n, because, results)
    P = objective.P if isinstance(objective, Quadratic) else None
    plan, max_iter, trial, pattern = rules.plan(options, P, terms, penalty, n, reader.dtype)
    small = padding.standard_size(plan, terms) is not None

    def finished(matrix: Any) -> Any:
        matrix = reader.finished(matrix if pattern is None else as_sparse(matrix))
        return as_dense(matrix, reader.dtype) if small else matrix

    cones = tuple(block._replace(operator=finished(block.operator)) for block in cones)
    terms = terms._replace(A=finished(terms.A), G=finished(terms.G), cones=cones)
    if isinstance(objective, Quadratic):
        P = finished(P)
        objective = replace(objective, P=P if isinstance(P, Diagonal) else SymmetricPart(P))
    smoothing = _weight(reader, "smoothing", options.smoothing)
    if smoothing is not None and plan.local:
        raise ValueError(
            "smoothing cannot go with constraints or local=True: a nonconvex barrier problem may"
            " have its minimum far from the solution. For derivatives that do not jump, put a"
            " smooth penalty in the objective."
        )
    lipschitz = _weight(reader, "lipschitz", options.lipschitz)
    valid: Any = np.True_
    for weight in (smoothing, lipschitz):
        valid = valid if weight is None else valid & (weight >= 0) & (weight < np.inf)
    init = options.init
    if not isinstance(init, Solution | None):
        init = tree_input.point(reader, "init", init, jax.eval_shape(unravel, x0), because)
    warm = _warm(init, terms, arrangement, results, n)
    tolerances = rules.tolerances(reader, options)
    controls = Controls(*tolerances, max_iter, valid, x0, warm, lipschitz, trial)
    job = Solve(plan, traced_smoothing=not is_concrete(smoothing))
    data = Inputs(objective, terms, controls, smoothing, pattern)

    def shown(result: Result) -> Solution:
        solution = _shown(result, terms, arrangement, results)
        return replace(solution, x=unravel(solution.x))

    return outcome(
        job, data, shown, max_iter, lambda found: causes.of(found, reader, objective, terms, x0)
    )


def outcome(
    job: Job,
    data: Any,
    shown: Callable[[Any], T],
    max_iter: Array,
    cause: Callable[[T], str | None],
) -> T:
    """Runs the job. What only its caller knows of a failure is noted for the summary."""
    if meshes.manual_axes() and meshes.typed_parts(data):
        # A function is traced before the other arguments are seen, so for any x on any device.
        assumed = meshes.manual_axes() - meshes.varying_axes(data)
        return meshes.agree(shown(run(job, meshes.vary(data))), assumed)
    with meshes.assumed(data):
        found = shown(run(job, data))
        if (text := cause(found)) is not None:
            summary.CAUSES[found] = text
    if is_concrete(max_iter):
        summary.LIMITS[found] = int(max_iter)
    return found
