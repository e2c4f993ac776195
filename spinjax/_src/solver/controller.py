"""Chooses what follows an iteration. The first line that applies gives the action.

    the first ray is found, or the data have a new perturbation    NEW_RUN
    there is a certificate                                         STOP
    the incumbent is a solution, and as exact as it will get       STOP
    there has been no progress for too long                        STOP
    the path broke down, or has been idle for too long             NEW_PATH
    the oracle failed, or stalled three times in a row off its path    RETRY, with a heavier ridge
    it met its criterion with ease, but the iteration was slow     LIGHTEN the ridge, if that can be
    otherwise                                                      CONTINUE

`remedied` has the last four lines, whose remedy says if a solution can still improve.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg.vectors import positive_or
from spinjax._src.oracles.newton.crossover import FEW_FAILURES
from spinjax._src.oracles.protocol import Action, Answer, Ending, Ridges
from spinjax._src.solution import Status
from spinjax._src.solver.setting import Setting
from spinjax._src.tracing.trees import count, first_that_holds

# An iteration is slow, or has stalled, if it leaves this share of the merit.
SLOW, STALLED = 0.05, 0.5
_MOST_STALLS = 3
# A path is idle for this many steps without progress. An arrival without any counts as the second.
_MOST_IDLE_STEPS, _ARRIVAL_STEPS = 75, 15
# Iterations without progress after which a solution is not made more exact.
_PATIENCE_WHEN_SOLVED = 15


class Control(NamedTuple):
    """What the controller remembers of a run."""

    ridge: Array  # in natural units; zero for the oracle's first
    failures: Array
    stalls: Array  # in a row
    idle_steps: Array

    @classmethod
    def first(cls, zero: Array) -> "Control":
        return cls(zero, count(), count(), count())

    def proximal_weight(self, ridges: Ridges) -> Array:
        first = jnp.where(ridges.is_needed, ridges.first, jnp.zeros_like(self.ridge))
        return jnp.minimum(positive_or(self.ridge, first), ridges.most)


class Feedback(NamedTuple):
    """How an answer fared in the check."""

    merit_ratio: Array  # its merit over that of the one before
    scaled_dual: Array  # its dual residual in natural units
    no_progress: Array  # whether it lowered neither merit nor value, and hardly moved


class Remedy(NamedTuple):
    action: Array
    control: Control
    is_exhausted: Array  # whether more iterations would not make a solution more exact


def _is_exhausted(
    setting: Setting, answer: Answer, feedback: Feedback, action: Array, failures: Array
) -> Array:
    has_stalled = feedback.merit_ratio > STALLED
    if not setting.plan.oracle.traits.exact_steps:  # Newton corrections do the rest
        is_slower = ~answer.met | has_stalled | (not setting.plan.hessian_metric)
        return is_slower & (not setting.is_separable)
    if not setting.has_exact_model:  # slow progress may be all that Newton's method can make
        return feedback.no_progress & (action != Action.LIGHTEN.value)
    is_best = (answer.ending == Ending.MET.value) & (action != Action.LIGHTEN.value)
    if setting.problem.cones:  # where Newton's steps fail, the path's point is all there is
        is_best |= (answer.ending != Ending.MET.value) & (failures >= FEW_FAILURES)
    return has_stalled & is_best


def remedied(
    setting: Setting, control: Control, ridges: Ridges, answer: Answer, feedback: Feedback
) -> Remedy:
    """A failure is put down to rounding, which a heavier ridge reduces."""
    ending, ridge = answer.ending, control.proximal_weight(ridges)
    was_easy, has_stalled = ending == Ending.MET.value, feedback.merit_ratio > STALLED
    # A small residual may have a lighter ridge still, for a step as long as the first.
    least = jnp.clip(ridges.first * feedback.scaled_dual, ridges.lightest, ridges.least)
    lighter = jnp.maximum(ridge / ridges.factor, least)
    heavier = jnp.minimum(positive_or(ridges.factor * ridge, ridges.first), ridges.most)

    fails, is_idle, idle_steps = ~answer.met, jnp.array(False), control.idle_steps
    stalls = jnp.where(has_stalled & was_easy, control.stalls + 1, 0)
    if setting.plan.oracle.traits.has_path and setting.has_exact_model:
        has_arrived = (ending == Ending.BARELY_MET.value) | (ending == Ending.ARRIVED.value)
        idle_steps += answer.work.start_iterations + _ARRIVAL_STEPS * count(has_arrived)
        idle_steps = jnp.where(has_arrived & ~has_stalled, 0, idle_steps)
        fails, is_idle = fails | (stalls >= _MOST_STALLS), idle_steps >= _MOST_IDLE_STEPS
    action = first_that_holds(
        ((ending == Ending.BROKE_DOWN.value) | (fails & is_idle), Action.NEW_PATH),
        (fails, Action.RETRY),
        (was_easy & (feedback.merit_ratio > SLOW) & (lighter < ridge / 2), Action.LIGHTEN),
        otherwise=Action.CONTINUE,
    )

    grows = fails & (ridge < ridges.most)
    kept = jnp.where(action == Action.LIGHTEN.value, lighter, control.ridge)
    following = Control(
        ridge=jnp.where(grows, heavier, kept),
        failures=control.failures + count(~answer.met),
        stalls=stalls,
        idle_steps=jnp.where(action == Action.NEW_PATH.value, 0, idle_steps),
    )
    is_exhausted = _is_exhausted(setting, answer, feedback, action, control.failures)
    return Remedy(action, following, is_exhausted)


class Standing(NamedTuple):
    """Of the whole solve."""

    status: Array
    is_renewed: Array  # whether it has a first ray, or a new perturbation
    is_solved: Array
    is_final: Array  # whether the incumbent, if it is a solution, is as exact as it will get
    iterations: Array  # of the run
    last_progress: Array


def decided(standing: Standing, patience: int, remedy: Array) -> Array:
    """A longer run gets longer to find its next improvement."""
    status, is_renewed, is_solved, is_final, iterations, last = standing
    waits = jnp.where(is_solved, _PATIENCE_WHEN_SOLVED, patience + last)
    return first_that_holds(
        (is_renewed, Action.NEW_RUN),
        (status > Status.MAX_ITER.value, Action.STOP),
        (is_solved & is_final, Action.STOP),
        (iterations - last >= waits, Action.STOP),
        otherwise=remedy,
    )
