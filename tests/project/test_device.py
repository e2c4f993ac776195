"""`benchmarks.device` must be able to fail, and must go on after it has."""

import json
import os
import time

import jax
import numpy as np
import pytest

from benchmarks.device import __main__ as device
from benchmarks.device import cases, correctness
from spinjax import Status
from spinjax._src.linalg import operators
from tests.helpers import thorough


def measure(kind):
    """For `benchmarks.harness.isolated`."""
    yield {"began": kind}
    if kind == "hangs":
        time.sleep(600)
    if kind == "aborts":
        os.abort()


@thorough
def test_a_hang_or_a_crash_loses_no_result_and_stops_no_other_task(tmp_path):
    runner = device.Runner(tmp_path / "log", seconds=25)
    kinds = "hangs", "aborts", "ends"
    runner.run([device.Task({"task": kind}, __name__, [kind]) for kind in kinds], 2, until=1)
    runner.run([device.Task({"task": "late"}, __name__, ["ends"])], 1, until=1)
    logged = [json.loads(line) for line in (tmp_path / "log").read_text("utf-8").splitlines()]
    assert {own["began"] for own in logged if "began" in own} == set(kinds)
    failures = {own["task"]: own["failure"] for own in logged if "failure" in own}
    assert failures.keys() == {"hangs", "aborts", "late"} and failures["hangs"].startswith("over")


def test_the_exit_status_tells_of_a_check_that_could_not_run(tmp_path, capsys):
    arguments = f"--parts checks --cases dense --seconds 0.2 --log {tmp_path / 'log'}"
    assert device.main(arguments.split()) == 1
    assert "0 of 1 checks passed" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["status", "x", "multipliers", "gradient"])
def test_an_error_in_one_entry_of_the_last_copy_is_seen(name):
    case = cases.Case({}, failures=(Status.INFEASIBLE,), copies=3)
    values = np.array([[0.0, 0], [1, 2]])
    right = {"status": np.array([2, 0]), "x": values, "multipliers": values, "gradient": values}
    found = {key: np.concatenate([value] * 3) for key, value in right.items()}
    assert "failure" not in correctness.judged(case, "float32", found, right)
    for error in (1,) if name == "status" else (0.01, np.nan):
        found[name].flat[-1] += error
        assert name in correctness.judged(case, "float32", found, right)["failure"]


@thorough
def test_products_with_three_digits_are_caught(monkeypatch, lenient):
    """As a GPU makes them in float32, unless it is asked for more."""
    case, exact = cases.CASES["l1"](), operators.matmul
    reference = correctness.outcome(case, "float64")

    def failure():
        jax.clear_caches()
        found = correctness.outcome(case, "float32")
        return correctness.judged(case, "float32", found, reference).get("failure")

    assert failure() is None
    with monkeypatch.context() as patch:
        short = lambda *both: exact(*(jax.lax.reduce_precision(a, 8, 10) for a in both))  # noqa: E731
        patch.setattr(operators, "matmul", short)
        assert "x" in failure().split("; ")
    jax.clear_caches()
