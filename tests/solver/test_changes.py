"""Planted problems keep their answers under each change of `benchmarks.workloads.invariance`."""

import pytest

from benchmarks.checks.planted_gradients import FINITE
from benchmarks.workloads import invariance
from benchmarks.workloads.planted_nonlinear import ELSEWHERE
from tests.helpers import first_by_default

# One kind for each change, to keep the number of programs small.
CASES = {
    "origin, qp, float32": range(60),
    "origin, conic, float64": range(40),
    "origin, nonconvex, float64": [887, *range(40)],
    "start, nonconvex, float64": range(40),
    "units of a saddle, qp, float32": range(60),
    "spare cone, smooth, float32": range(40),
    "spare penalty, qp, float64": range(40),
    "spare elastic, convex, float32": range(40),
    "restated, nonconvex, float32": [895, *range(40)],
}


@pytest.mark.parametrize("case", first_by_default(*CASES))
def test_a_change_that_must_not_matter_gives_no_wrong_answer(case, lenient):
    change, kind, precision = case.split(", ")
    found = dict(invariance.verdicts(CASES[case], kind, change, precision))
    others = {seed: own for seed, own in found.items() if own not in ("right", FINITE, ELSEWHERE)}
    assert set(others.values()) <= {"MAX_ITER"} and len(others) <= 1, others
