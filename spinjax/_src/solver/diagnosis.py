"""Why a step made no progress: there is no solution, or the problem needs another easing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.oracles.protocol import Answer, Setting
from spinjax._src.problem import certificates
from spinjax._src.problem.canonical import Problem
from spinjax._src.problem.residuals import Candidate
from spinjax._src.solution import Status
from spinjax._src.solver.easing import Easing
from spinjax._src.tracing.kernels import once
from spinjax._src.tracing.trees import count, select


class Diagnosis(NamedTuple):
    status: Array
    shown: Candidate  # the best candidate, or a certificate in its place
    easing: Easing
    again: Array  # whether to begin again with that easing


def diagnosed(
    problem: Problem,
    setting: Setting,
    before: Candidate,
    answer: Answer,
    known: Diagnosis,
) -> Diagnosis:
    """What `known` becomes in the light of the step from `before` to `answer`."""
    # Tied to `known`, or XLA would move this work out of the loop that guards it.
    after, known = once((answer.candidate, known))
    (_, geometry, accuracy, _), easing = setting, known.easing
    change = tuple(map(jnp.subtract, after.multipliers, before.multipliers))
    guess = answer.guess(after.x - before.x, change)
    conflict = certificates.infeasibility(
        problem, guess.multipliers, geometry, accuracy, easing.shift
    )
    ray, falls = certificates.unboundedness(setting.problem, after.x, guess, geometry)
    falls &= easing.keeps_the_cost_of(problem, ray)
    status = jnp.where(falls, count(Status.UNBOUNDED), known.status)
    shown = known.shown._replace(
        x=jnp.where(falls & ~conflict.proved, ray, known.shown.x),
        multipliers=select(conflict.proved, conflict.certificate, known.shown.multipliers),
    )
    recapped, worthwhile = easing.recapped(problem, after.x, geometry)
    worthwhile &= answer.met & accuracy.optimal
    slight = conflict.slight & (status == Status.MAX_ITER.value) & ~worthwhile
    easing = select(
        slight, easing._replace(shift=conflict.shift), select(worthwhile, recapped, easing)
    )
    again = (slight | worthwhile) & ~conflict.proved & ~falls
    return Diagnosis(
        jnp.where(conflict.proved, count(Status.INFEASIBLE), status), shown, easing, again
    )
