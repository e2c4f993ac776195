"""Derivatives of a solve, from its KKT conditions.

The rule calls the differentiable solve itself and `lax.custom_linear_solve`, both of which can be
differentiated again, so one rule gives forward mode, reverse mode and higher orders. No iteration
of the solver is stored.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from spinjax._src import batching
from spinjax._src.derivatives import kkt_system
from spinjax._src.derivatives.kkt_system import Pair, Point
from spinjax._src.linalg.operators import Dense, Sparse
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.result import Result
from spinjax._src.solution import Status

Solver = Callable[[Problem, Any], Result]


def _only_if(keep: Array, tree: Any) -> Any:
    """Zeros unless `keep`. Unlike a product, `where` stops NaN in both directions."""
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, 0), tree)


def _no_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)


def _varying_part(
    problem: Problem, tangent: Problem, keep: Array
) -> tuple[Callable[[list[Array]], Problem], list[Array], list[Array]]:
    """The problem as a function of its perturbed leaves, with their values and tangents.

    A failed member's data may hold NaN, which must not reach a parameter that the batch shares.
    Stored matrix entries are safe, since they only multiply vectors that are masked; masking them
    too would copy a shared matrix for every member.
    """
    leaves, structure = jax.tree.flatten(problem)
    changes = structure.flatten_up_to(tangent)
    stored = jax.tree.map(
        lambda node: jax.tree.map(lambda _: isinstance(node, Dense | Sparse), node),
        problem,
        is_leaf=lambda node: isinstance(node, Dense | Sparse),
    )
    safe = jax.tree.leaves(stored)
    moving = [
        i
        for i, change in enumerate(changes)
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    ]

    def rebuild(values: list[Array]) -> Problem:
        replaced = dict(zip(moving, values, strict=True))
        for i, value in replaced.items():
            if not safe[i]:
                replaced[i] = jnp.where(keep, value, lax.stop_gradient(value))
        return structure.unflatten([replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    return rebuild, [leaves[i] for i in moving], [changes[i] for i in moving]


def _solve_linearised(point: Point, right_side: Pair, keep: Array, dense: bool) -> Pair:
    """Solves with the Jacobian of the KKT conditions in (x, z)."""
    frozen = lax.stop_gradient(point)
    m, n = point.problem.C.shape

    def product(direction: Pair) -> Pair:
        def conditions(x: Array, z: Array) -> Pair:
            return point._replace(x=x, z=z).conditions()

        return _only_if(keep, jax.jvp(conditions, (point.x, point.z), _only_if(keep, direction))[1])

    def solver(transposed: bool) -> Callable[[Any, Pair], Pair]:
        run = batching.batched(
            kkt_system.factor if dense else lambda point: point,
            lambda system, side: kkt_system.solve(system, side, transposed),
            batching.chunk_size(n, m),
        )

        def finite_solve(_: Any, side: Pair) -> Pair:
            answer = run(frozen, _only_if(keep, side))
            return jax.tree.map(lambda part: jnp.where(keep & jnp.isfinite(part), part, 0), answer)

        return finite_solve

    return lax.custom_linear_solve(product, right_side, solver(False), solver(True))


def _reported(problem: Problem, x: Array, box: Array) -> Pair:
    return problem.value(x), problem.split_box(x, box)[1]


def _tangent(result: Result, problem: Problem, change: Problem, dense: bool) -> Result:
    keep = result.status <= Status.MAX_ITER
    rebuild, values, changes = _varying_part(problem, change, keep)
    x, multipliers = _only_if(keep, (result.x, result.multipliers))
    units = jax.tree.map(lambda unit: jnp.where(keep, lax.stop_gradient(unit), 1), result.units)
    point = Point(rebuild(values), x, jnp.concatenate(multipliers), units)

    def conditions(values: list[Array]) -> Pair:
        return point._replace(problem=rebuild(values)).conditions()

    _, push = jax.jvp(conditions, (values,), (changes,))
    push = _only_if(keep, jax.tree.map(jnp.negative, push))
    dx, dz = _only_if(keep, _solve_linearised(point, push, keep, dense))
    blocks = point.split.unpack(dz)
    _, reported = jax.jvp(
        lambda values, x, box: _reported(rebuild(values), x, box),
        (values, x, multipliers.box),
        (changes, dx, blocks.box),
    )
    objective, z_box = _only_if(keep, reported)
    still = jax.tree.map(_no_tangent, result)
    return still._replace(x=dx, multipliers=blocks, objective=objective, z_box=z_box)


def differentiable(solver: Solver, dense: bool) -> Solver:
    """Gives `solver(problem, controls)` derivatives in `problem`."""

    @jax.custom_jvp
    def solve(problem: Problem, controls: Any) -> Result:
        return solver(problem, controls)

    def rule(primals: tuple[Problem, Any], tangents: tuple[Problem, Any]) -> tuple[Result, Result]:
        result = solve(*primals)
        return result, _tangent(result, primals[0], tangents[0], dense)

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


def smoothed(
    solver: Solver, barrier_solver: Solver, dense: bool
) -> Callable[[Problem, Any, Array], Result]:
    """The values of `solver`, with the derivatives of the barrier problem of a given weight."""
    relaxed = differentiable(barrier_solver, dense)

    @jax.custom_jvp
    def solve(problem: Problem, controls: Any, weight: Array) -> Result:
        return solver(problem, controls)

    def rule(primals: tuple[Problem, Any, Array], tangents: Any) -> tuple[Result, Result]:
        problem, controls, weight = primals
        result = solve(problem, controls, weight)
        weight = lax.stop_gradient(weight)
        barrier = problem.smoothed(weight)
        change = tangents[0].smoothed(SymbolicZero(jax.typeof(weight)))
        nearby = relaxed(barrier, controls)
        # A member without a solution has no derivative, whatever its barrier problem came to.
        nearby = nearby._replace(status=jnp.maximum(nearby.status, result.status))
        return result, _tangent(nearby, barrier, change, dense)

    solve.defjvp(rule, symbolic_zeros=True)
    return solve
