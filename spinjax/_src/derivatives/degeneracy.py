"""Derivatives where other constraints hold a curved one on its boundary, as x₀ = 1 does ‖x‖ ≤ 1.

The active rows K then have a dependence K'v = 0 whose signs are those of valid multipliers. So
z + t·v is a multiplier for every t > 0, and each gives the Lagrangian another curvature. The set
has no interior, and its derivative is the limit for large t. A constraint that is only stated twice
has a dependence of mixed signs, which adds no curvature.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spinjax._src.linalg.vectors import epsilon, positive_or, reductions
from spinjax._src.problem.sensitivity import Linearised, Point, linearise
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.meshes import vary
from spinjax._src.tracing.trees import count, ones_like

# Steps of inverse iteration, and the share of its start that a dependence keeps through them.
_STEPS, _SURVIVING = 4, 1e-2
# K'v is zero within this many rounding errors of v.
_ROUNDING_ERRORS = 64
# t, as a share of the weight that the factor gives an active row.
_FAR = 0.5


def _growth(system: Linearised, functions: int) -> Array:
    """t·v on the curved rows, in the units of z; or zeros if there is no such dependence."""
    point, kkt = system.point, system.factored
    assert kkt is not None
    form, rotated, n = point.form, kkt.factored.form, len(point.x)
    unit, (lower, upper) = form.pack(system.scaling.slack), form.pieces.hard
    s, excess, *_ = form.resolved(system.argument, point.step, point.margin)

    # Outward normals: of each row at one end of its interval, and of each cone.
    (s, *_), (_, *excesses) = form.by_term(s), form.by_term(excess / unit)
    sides = (s >= upper).astype(s.dtype) - (s <= lower).astype(s.dtype)
    normals = [term.by_cone(own) for term, own in zip(form.cones, excesses, strict=True)]
    normals = [e / positive_or(jnp.linalg.norm(e, axis=1, keepdims=True), 1) for e in normals]
    start = rotated.into(jnp.concatenate([sides, *(e.ravel() for e in normals)]))
    is_held = jnp.pad(kkt.rows.free == 0, (n, 0))
    start = jnp.pad(start, (n, 0))
    found = kkt.refined(jnp.zeros_like(start), start, count(_STEPS), is_held)[n:]

    of_rows, *of_cones = form.by_term(rotated.out_of(found))
    parts = [jnp.where(lower == upper, of_rows, jnp.maximum(of_rows * sides, 0) * sides)]
    for term, e, own in zip(form.cones, normals, of_cones, strict=True):
        parts.append(jnp.maximum(jnp.sum(e * term.by_cone(own), axis=1, keepdims=True), 0) * e)
    v, rows = jnp.concatenate([part.ravel() for part in parts]), np.arange(len(found))
    m = form.C.shape[0]
    curved = jnp.where((rows >= form.separable) | ((rows >= m - functions) & (rows < m)), v, 0)
    residual, size = reductions(peaks=[rotated.adjoint(rotated.into(v)), curved])
    is_dependence = (size > _SURVIVING) & (residual <= _ROUNDING_ERRORS * epsilon(v) * size)
    t = _FAR / kkt.rows.regularisation / size
    return jnp.where(is_dependence, t * curved * system.scaling.cost / unit, 0)


def linearised(point: Point, factored: bool) -> Linearised:
    """`linearise`, and again at the far multiplier if there is one."""
    problem = point.problem
    is_curved = problem.cones or problem.functions is not None
    has_penalty = len(problem.coupled) > len(problem.cones)
    if not (factored and is_curved) or has_penalty or problem.has_barrier:
        return linearise(point, factored)

    @jax.jit
    def at(z: Array) -> tuple[Linearised, Array]:
        system = linearise(point._replace(z=z), factored)
        bare = replace(system.point.problem, objective=None)  # type: ignore[arg-type]
        system = system._replace(point=system.point._replace(problem=bare))
        return vary((system, _growth(system, problem.nonlinear.size)))

    def again(state: tuple[Array, tuple[Linearised, Array]]) -> Array:
        return (state[0] == 0) | ((state[0] == 1) & jnp.any(state[1][1] != 0))

    blank = ones_like(at.eval_shape(point.z))[0], jnp.zeros_like(point.z)
    _, (system, _) = loop(again, lambda s: (s[0] + 1, at(point.z + s[1][1])), (count(), blank))
    return system
