"""Derivatives of a solve, from its KKT conditions.

The rule uses the differentiable solution itself and `lax.custom_linear_solve`, both of which can be
differentiated again, so one rule gives forward mode, reverse mode and higher orders. No iteration
of the solver is stored.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from spinjax._src import batching
from spinjax._src.derivatives import kkt_system
from spinjax._src.derivatives.attach import attach, tangent_leaves
from spinjax._src.derivatives.kkt_system import Pair, Point
from spinjax._src.linalg.operators import Dense, Sparse
from spinjax._src.linalg.vectors import all_finite
from spinjax._src.meshes import varying_axes
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.result import Result
from spinjax._src.solution import Status

T = TypeVar("T")
Solver = Callable[[Problem, Any], Result]


class Linearisation(NamedTuple):
    factored: bool  # as opposed to matrix-free
    lock_step: bool = False  # whether a CPU runs a whole batch at once


def _only_if(keep: Array, tree: Any) -> Any:
    """Zeros unless `keep`. Unlike a product, `where` stops NaN in both directions."""
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, 0), tree)


def _absent(tree: Any) -> Any:
    """A zero tangent."""
    return jax.tree.map(lambda _: None, tree)


def _varying_part(
    problem: Problem, tangent: Problem, keep: Array
) -> tuple[Callable[[list[Array]], Problem], list[Array], list[Array]]:
    """The problem as a function of its perturbed leaves, with their values and tangents.

    A failed member's data may hold NaN, which must not reach a parameter that the batch shares.
    Stored matrix entries are safe, since they only multiply vectors that are masked; masking them
    too would copy a shared matrix for every member.
    """
    leaves, structure = jax.tree.flatten(problem)
    changes = tangent_leaves(structure, tangent)
    stored = jax.tree.map(
        lambda node: jax.tree.map(lambda _: isinstance(node, Dense | Sparse), node),
        problem,
        is_leaf=lambda node: isinstance(node, Dense | Sparse),
    )
    safe = jax.tree.leaves(stored)
    moving = [i for i, change in enumerate(changes) if change is not None]

    def rebuild(values: list[Array]) -> Problem:
        replaced = dict(zip(moving, values, strict=True))
        for i, value in replaced.items():
            # A closure's value that all devices share cannot be masked by one of them.
            if not safe[i] and varying_axes(keep) <= varying_axes(value):
                replaced[i] = jnp.where(keep, value, lax.stop_gradient(value))
        return jax.tree.unflatten(
            structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
        )

    return rebuild, [leaves[i] for i in moving], [changes[i] for i in moving]


def _solve_linearised(point: Point, right_side: Pair, status: Array, how: Linearisation) -> Pair:
    """Solves with the Jacobian of the KKT conditions in (x, z)."""
    frozen, keep = lax.stop_gradient(point), status <= Status.MAX_ITER.value
    m, n = point.problem.C.shape

    # One vector, not a pair: JAX cannot transpose a solve whose right side is partly constant.
    def conditions(stacked: Array) -> Array:
        return jnp.concatenate(point._replace(x=stacked[:n], z=stacked[n:]).conditions())

    def product(direction: Array) -> Array:
        at = jnp.concatenate([point.x, point.z])
        return _only_if(keep, jax.jvp(conditions, (at,), (_only_if(keep, direction),))[1])

    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        stages = batching.Stages(
            lambda point: kkt_system.linearise(point, how.factored),
            lambda system, side: jnp.concatenate(
                kkt_system.solve(system, (side[:n], side[n:]), transposed)
            ),
        )
        chunk = None if how.lock_step else batching.chunk_size(n, m)
        run = batching.batched(stages, batching.Strategy(chunk))

        def solve(_: Any, side: Array) -> Array:
            usable = all_finite(side)
            answer = jnp.where(usable, run(frozen, _only_if(keep & usable, side)), jnp.nan)
            # Only a solution may pass on what is not finite, and it must.
            return _only_if((status == Status.SOLVED.value) | (keep & jnp.isfinite(answer)), answer)

        return solve

    answer = lax.custom_linear_solve(
        product, jnp.concatenate(right_side), solver(False), solver(True)
    )
    return answer[:n], answer[n:]


def _tangent(result: Result, problem: Problem, change: Problem, how: Linearisation) -> Result:
    keep = result.status <= Status.MAX_ITER.value
    rebuild, values, changes = _varying_part(problem, change, keep)
    x, multipliers = _only_if(keep, (result.x, result.multipliers))
    scaling = jax.tree.map(lambda unit: jnp.where(keep, lax.stop_gradient(unit), 1), result.scaling)
    point = Point(rebuild(values), x, jnp.concatenate(multipliers), scaling)

    def moved(function: Callable[[Point], T]) -> T:
        """The change of a function of the point that the data alone makes."""
        _, tangent = jax.jvp(
            lambda values: function(point._replace(problem=rebuild(values))), (values,), (changes,)
        )
        return _only_if(keep, tangent)

    push = jax.tree.map(jnp.negative, moved(Point.conditions))
    dx, dz = _only_if(keep, _solve_linearised(point, push, result.status, how))
    blocks, smooth = point.form.unpack(dz), problem.rows.smoothing is not None
    if problem.box is not None and not smooth:
        # A variable that is held moves with its bound alone, whatever its cotangent is.
        held = point.form.unpack(point.slack(point.argument)[1]).box == 0
        bound = point.form.unpack(moved(lambda at: at.slack(point.argument)[0])).box
        dx = jnp.where(held & (result.status == Status.SOLVED.value), bound, dx)

    def reported(values: list[Array], x: Array, box: Array) -> Pair:
        return rebuild(values).value(x), rebuild(values).split_box(x, box)[1]

    _, tangents = jax.jvp(reported, (values, x, multipliers.box), (changes, dx, blocks.box))
    objective, z_box = _only_if(keep, tangents)
    if not smooth:  # a barrier problem's x does not minimise the reported objective
        objective = moved(lambda at: at.lagrangian(point.argument))
    return _absent(result)._replace(x=dx, multipliers=blocks, objective=objective, z_box=z_box)


def differentiable(solver: Solver, how: Linearisation) -> Solver:
    """Gives `solver(problem, controls)` derivatives in `problem`."""

    def solve(problem: Problem, controls: Any) -> Result:
        result = solver(*lax.stop_gradient((problem, controls)))
        return attach(functools.partial(_tangent, how=how), result, problem)

    return solve


def smoothed(
    solver: Solver, barrier_solver: Solver, how: Linearisation
) -> Callable[[Problem, Any, Array], Result]:
    """The values of `solver`, with the derivatives of the barrier problem of a given weight."""

    def rule(result: Result, inputs: tuple[Problem, Any, Array], changes: Any) -> Result:
        problem, controls, weight = inputs
        barrier = problem.smoothed(weight)
        nearby = differentiable(barrier_solver, how)(barrier, controls)
        # A member without a solution has no derivative, whatever its barrier problem came to.
        nearby = nearby._replace(status=jnp.maximum(nearby.status, result.status))
        return _tangent(nearby, barrier, changes[0], how)._replace(history=_absent(result.history))

    def solve(problem: Problem, controls: Any, weight: Array) -> Result:
        fixed, controls, weight = lax.stop_gradient((problem, controls, weight))
        return attach(rule, solver(fixed, controls), (problem, controls, weight))

    return solve
