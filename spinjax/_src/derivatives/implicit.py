"""Derivatives of a solve, from its KKT conditions.

The rule uses the differentiable solution itself and `lax.custom_linear_solve`, both of which can be
differentiated again, so one rule gives forward mode, reverse mode and higher orders. No iteration
of the solver is stored.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spinjax._src.derivatives import degeneracy
from spinjax._src.derivatives.masking import linear_solve, only_if, varying_part
from spinjax._src.inputs.assembly import canonical
from spinjax._src.inputs.terms import Terms
from spinjax._src.linalg.sparse_saddle import Pattern
from spinjax._src.linalg.vectors import all_finite, by_precision, epsilon, largest
from spinjax._src.model import kkt, sensitivity
from spinjax._src.model.canonical import ROWS, Extent, PerBlock, Problem, replaced
from spinjax._src.model.functions import beside_a_kink
from spinjax._src.model.objective import Objective, Quadratic
from spinjax._src.model.result import Result
from spinjax._src.model.scaling import Scaling
from spinjax._src.model.sensitivity import Linearised, Pair, Point
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.solution import Status
from spinjax._src.tracing import batching
from spinjax._src.tracing.job import Job
from spinjax._src.tracing.primitive import run
from spinjax._src.tracing.trees import absent

T = TypeVar("T")

# In natural units, for float64 and float32: a point this close to a bound or a kink lies on it.
_WEAKLY_ACTIVE = 1e-9, 1e-6
# The same for a cone's boundary. There the margin is also an error in the Jacobian.
_WEAKLY_ACTIVE_CONE = 1e-9, 1e-5


class Inputs(NamedTuple):
    """Those of a solve. It has derivatives in the first two."""

    objective: Objective
    terms: Terms
    controls: Any  # with the starting point `x0`
    smoothing: Array | None = None
    pattern: Pattern | None = None
    extent: Extent | None = None


def _height(problem: Problem) -> int:
    return problem.C.shape[0] + sum(matrix.shape[0] for matrix, _ in problem.cones)


@dataclass(frozen=True)
class _LinearSolve(Job):
    """From a point and a right side, as one vector."""

    factored: bool
    transposed: bool
    lock_step: bool = False

    def common(self, inputs: tuple[Point, Array]) -> Point:
        return inputs[0]

    def prepare(self, point: Point) -> Linearised:
        return degeneracy.linearised(point, self.factored, self.lock_step)

    def finish(self, system: Linearised, inputs: tuple[Point, Array]) -> Array:
        side, n = inputs[1], len(system.point.x)
        parts = sensitivity.solve(system, (side[:n], side[n:]), self.transposed, self.lock_step)
        return jnp.concatenate(parts)

    def outline(self, inputs: tuple[Point, Array]) -> Array:
        return inputs[1]

    def fused(self, inputs: tuple[Point, Array]) -> bool:
        """As for the solve. The Hessian of a function would mostly need a library."""
        problem = inputs[0].problem
        cones, n = [term for _, term in problem.cones], problem.C.shape[1]
        is_dense = self.factored and problem.pattern is None and len(cones) == len(problem.coupled)
        is_qp = isinstance(problem.objective, Quadratic) and problem.functions is None
        suits = bool(cones) or (is_qp and problem.unpadded is None)
        return is_dense and suits and kkt.suits_one_kernel(n, _height(problem), cones)

    def chunk(self, inputs: tuple[Point, Array]) -> int:
        problem = inputs[0].problem
        return 1 if self.fused(inputs) else batching.chunk_size(len(inputs[0].x), _height(problem))

    def in_lock_step(self) -> "_LinearSolve":
        return replace(self, lock_step=True)


def _solve_linearised(point: Point, right_side: Pair, status: Array, factored: bool) -> Pair:
    """Solves with the Jacobian of the KKT conditions in (x, z)."""
    frozen, n = lax.stop_gradient(point), len(point.x)

    # One vector, not a pair: JAX cannot transpose a solve whose right side is partly constant.
    def conditions(stacked: Array) -> Array:
        return jnp.concatenate(point._replace(x=stacked[:n], z=stacked[n:]).conditions(point.x))

    def solve(transposed: bool, side: Array) -> Array:
        return run(_LinearSolve(factored, transposed), (frozen, side))

    at, side = jnp.concatenate([point.x, point.z]), jnp.concatenate(right_side)
    answer = linear_solve(conditions, at, side, solve, status)
    return answer[:n], answer[n:]


def _margin(problem: Problem, x: Array, scaling: Scaling) -> Array:
    """Far from the origin, the rounding of x may be wider than a weakly active row's."""
    form, extent = SlackForm.of(problem), largest(x / scaling.x)
    is_cone = np.arange(sum(map(len, scaling.slack))) >= form.separable
    linear, curved = (by_precision(x, *pair) for pair in (_WEAKLY_ACTIVE, _WEAKLY_ACTIVE_CONE))
    share = np.where(is_cone, curved, linear).astype(x.dtype) * jnp.minimum(extent, 1)
    noise = jnp.where(scaling.locality < 1, epsilon(x) * extent, 0)
    return jnp.maximum(share, noise) * form.pack(scaling.slack)


def _tangent(job: "Differentiable", result: Result, inputs: Inputs, change: Inputs) -> Result:
    # An iterate that has overflowed has no derivative, and its infinities must not meet the zero
    # cotangent of a mask. Any units will do for those that have.
    is_finite = all_finite(result.x, *result.multipliers, result.objective, result.dual_residual)
    has_point = is_finite | (result.status == Status.SOLVED.value)
    result = result._replace(status=jnp.where(has_point, result.status, Status.INVALID_DATA.value))
    keep, units = result.status <= Status.MAX_ITER.value, lax.stop_gradient(result.scaling)
    with_values, values, changes = varying_part(inputs, change, keep)

    x, multipliers = only_if(keep, (result.x, result.multipliers))
    problem, cone_units = job.problem(with_values(values)), None
    if problem.cones:
        cone_units = tuple(jnp.where(keep, unit, 1) for unit in problem.cone_units(units.slack))
        multipliers = tuple(map(jnp.multiply, multipliers, cone_units))
        units = units._replace(slack=tuple(map(jnp.divide, units.slack, cone_units)))
    has_units = keep & all_finite(*(unit * (unit / units.cost) for unit in units.slack))
    scaling = jax.tree.map(lambda unit: jnp.where(has_units, unit, 1), units)

    def rebuild(values: list[Array]) -> Problem:
        problem = job.problem(with_values(values))
        return problem if cone_units is None else problem.with_cones_in_units(cone_units)

    if (functions := problem.functions) is not None:
        ones = jnp.ones(functions.size, x.dtype)
        bounds = None if problem.box is None else problem.box.hard
        x += beside_a_kink(lambda x: functions.forces(x, ones), x, scaling.x, bounds)
    margin = lax.stop_gradient(_margin(problem, x, scaling))
    point = Point(rebuild(values), x, jnp.concatenate(multipliers), scaling, margin)
    with_alpha = any(term.alpha is not None for _, term in change.terms.cones)

    def moved(function: Callable[[Point], T]) -> T:
        """The change of a function of the point that the data alone makes."""
        _, tangent = jax.jvp(
            lambda values: function(point._replace(problem=rebuild(values))), (values,), (changes,)
        )
        return only_if(keep, tangent)

    top, bottom, shift = moved(lambda at: at.conditions_at(point, with_alpha))
    dx, dz = only_if(keep, _solve_linearised(point, (-top, -bottom), result.status, job.factored))
    dz = dz + shift if problem.cones else dz

    def slack(at: Point) -> Array:
        return at.slack_at(point.argument, point, with_alpha)

    blocks, smooth = point.form.unpack(dz), problem.has_barrier
    if problem.box is not None and not smooth:
        # A variable that is held moves with its bound alone, whatever its cotangent is.
        held = point.form.box_rows(point.separable_slope) == 0
        bound = point.form.box_rows(moved(slack))
        dx = jnp.where(held & (result.status == Status.SOLVED.value), bound, dx)

    def reported(values: list[Array], x: Array, multipliers: PerBlock) -> Pair:
        problem = rebuild(values)
        return problem.value(x) if smooth else x[0], problem.split_box(x, multipliers)[1]

    _, tangents = jax.jvp(reported, (values, x, multipliers), (changes, dx, blocks))
    objective, z_box = only_if(keep, tangents)
    if not smooth:  # a barrier problem's x does not minimise the reported objective
        objective = moved(lambda at: at.lagrangian(slack(at)))
    if cone_units is not None:
        blocks = tuple(map(jnp.divide, blocks, cone_units))
    cut = inputs.terms.rows()[0]
    rows: Any = blocks[ROWS][:cut], blocks[ROWS][cut:]
    blocks = replaced(blocks, ROWS, rows)
    return absent(result)._replace(x=dx, multipliers=blocks, objective=objective, z_box=z_box)


class Differentiable(Job):
    """A job from `Inputs` to a split `Result`, which meets the KKT conditions."""

    @property
    def factored(self) -> bool:
        """Whether its derivatives use a factor, as opposed to being matrix-free."""
        return True

    def problem(self, inputs: Inputs) -> Problem:
        x0 = inputs.controls.x0
        problem = canonical(inputs.objective, inputs.terms, len(x0), x0.dtype)
        return replace(problem, pattern=inputs.pattern, unpadded=inputs.extent)

    def moving(self, result: Result, inputs: Inputs) -> tuple[Result, Inputs]:
        return Result(*result[:4], *absent(result[4:])), Inputs(*inputs[:2], *absent(inputs[2:]))

    def tangent(self, result: Result, inputs: Inputs, changes: Inputs) -> Result:
        found = _tangent(self, result.joined(), inputs, changes)
        return found._replace(scaling=absent(result.scaling))
