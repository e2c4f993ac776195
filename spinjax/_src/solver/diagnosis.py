"""Why a step made no progress: there is no solution, or the data need another perturbation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.model import certificates, origin
from spinjax._src.model.canonical import PerBlock, Problem
from spinjax._src.model.residuals import Candidate
from spinjax._src.oracles.protocol import Answer
from spinjax._src.solution import Status
from spinjax._src.solver.perturbation import Perturbation
from spinjax._src.solver.setting import Setting
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.trees import count, select


class Diagnosis(NamedTuple):
    status: Array  # UNBOUNDED means only that there is a ray
    multipliers: PerBlock  # the incumbent's, or the certificate of INFEASIBLE
    ray: Array
    perturbation: Perturbation
    is_perturbed: Array  # whether that is a new one


def diagnosed(
    problem: Problem,
    setting: Setting,
    before: Candidate,
    answer: Answer,
    shown: Array,
    known: Diagnosis,
) -> Diagnosis:
    """What `known` becomes in the light of the step from `before` to `answer`.

    `shown` is the locality that the answer shows.

    The differences of x and of the multipliers converge to a ray and to a Farkas certificate, if
    there are any (Banjac, Goulart, Stellato and Boyd, 2019). The oracle may have better guesses.
    """
    # Tied to `known`, or XLA would move this work out of the loop that guards it.
    after, known = once((answer.candidate, known))
    geometry, accuracy = setting.geometry, setting.accuracy
    shift, costs, locality = known.perturbation
    change = tuple(map(jnp.subtract, after.multipliers, before.multipliers))
    guess = answer.guess(after.x - before.x, change)
    conflict = certificates.infeasibility(problem, guess.multipliers, geometry, accuracy, shift)
    ray, is_ray = known.ray, jnp.array(False)
    if setting.plan.proves_rays:
        ray, is_ray = certificates.unboundedness(setting.problem, after.x, guess, geometry)

    is_recapped = jnp.array(False)
    if costs is not None:
        is_ray &= costs.keeps_the_cost_of(problem, ray)
        revised, is_worthwhile = costs.revised(problem, after.x, geometry)
        is_recapped = is_worthwhile & answer.met & accuracy.optimal
        costs = select(is_recapped, revised, costs)
    status = jnp.where(is_ray, count(Status.UNBOUNDED), known.status)
    is_moved = origin.is_distant(shown, locality) & setting.has_exact_model
    is_shifted = conflict.slight & (status == Status.MAX_ITER.value) & ~is_recapped & ~is_moved
    shift = jnp.where(is_moved, 0, jnp.where(is_shifted, conflict.shift, shift))
    return Diagnosis(
        status=jnp.where(conflict.proved, count(Status.INFEASIBLE), status),
        multipliers=select(conflict.proved, conflict.certificate, known.multipliers),
        ray=jnp.where(is_ray, ray, known.ray),
        perturbation=Perturbation(shift, costs, jnp.where(is_moved, shown, locality)),
        is_perturbed=(is_shifted | is_recapped | is_moved) & ~conflict.proved & ~is_ray,
    )
