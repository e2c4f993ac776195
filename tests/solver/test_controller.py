"""The controller's table, line by line, without a solve."""

from types import SimpleNamespace

import jax.numpy as jnp
import pytest

from spinjax import Status
from spinjax._src.oracles.protocol import Action, Ending, Ridges, Traits
from spinjax._src.solution import Stats
from spinjax._src.solver import controller
from spinjax._src.solver.controller import Control, Feedback, Standing
from spinjax._src.tracing.trees import count

RIDGES = Ridges(first=1e-4, factor=100.0, most=1.0, least=1e-8, lightest=1e-8)
FIRST = Control.first(jnp.zeros(()))


def remedied(ending, merit_ratio, control=FIRST, path_steps=0, has_path=True):
    plan = SimpleNamespace(oracle=SimpleNamespace(traits=Traits(80, has_path=has_path)))
    setting = SimpleNamespace(plan=plan, has_exact_model=True, problem=SimpleNamespace(cones=()))
    answer = SimpleNamespace(
        ending=count(ending),
        met=jnp.array(ending <= Ending.BARELY_MET),
        work=Stats(0, 0, 0, count(path_steps)),
    )
    feedback = Feedback(jnp.array(merit_ratio), jnp.array(1.0), jnp.array(False))
    return controller.remedied(setting, control, RIDGES, answer, feedback)


@pytest.mark.parametrize(
    "ending, merit_ratio, action, ridge",
    [
        (Ending.MET, 0.01, Action.CONTINUE, 1e-4),
        (Ending.MET, 0.3, Action.LIGHTEN, 1e-6),
        (Ending.BARELY_MET, 0.3, Action.CONTINUE, 1e-4),
        (Ending.ARRIVED, 0.3, Action.RETRY, 1e-2),
        (Ending.UNFINISHED, 0.01, Action.RETRY, 1e-2),
        (Ending.BROKE_DOWN, 0.3, Action.NEW_PATH, 1e-2),
    ],
)
def test_each_ending_has_its_action_and_its_ridge(ending, merit_ratio, action, ridge):
    remedy = remedied(ending, merit_ratio)
    assert remedy.action == action
    assert remedy.control.proximal_weight(RIDGES) == pytest.approx(ridge)


def actions(ending, merit_ratio, times, **more):
    control, found = FIRST, []
    for _ in range(times):
        action, control, _ = remedied(ending, merit_ratio, control, **more)
        found.append(Action(int(action)).name)
    return found


def test_the_ridge_falls_to_its_least_and_only_a_path_is_tried_after_three_stalls():
    assert actions(Ending.MET, 0.9, 3) == ["LIGHTEN", "LIGHTEN", "RETRY"]
    assert actions(Ending.MET, 0.9, 3, has_path=False) == ["LIGHTEN", "LIGHTEN", "CONTINUE"]


def test_an_idle_path_is_replaced():
    assert actions(Ending.UNFINISHED, 1.0, 6, path_steps=15) == [
        *["RETRY"] * 4,
        "NEW_PATH",
        "RETRY",
    ]


@pytest.mark.parametrize(
    "changes, action",
    [
        ({}, Action.LIGHTEN),
        ({"is_renewed": True, "status": Status.UNBOUNDED}, Action.NEW_RUN),
        ({"status": Status.INFEASIBLE}, Action.STOP),
        ({"is_solved": True, "is_final": True}, Action.STOP),
        ({"is_final": True}, Action.LIGHTEN),
        ({"is_solved": True, "iterations": 25}, Action.STOP),
        ({"iterations": 99}, Action.LIGHTEN),
        ({"iterations": 100}, Action.STOP),
    ],
)
def test_the_standing_of_a_solve_comes_before_the_remedy(changes, action):
    plain = Standing(Status.MAX_ITER, False, False, False, iterations=12, last_progress=10)
    standing = Standing(*map(jnp.asarray, plain._replace(**changes)))
    assert controller.decided(standing, 80, count(Action.LIGHTEN)) == action
