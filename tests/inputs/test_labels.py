"""pandas arguments, which a solve reads by position."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import spinjax
from spinjax.cvxpy import CvxpyLayer
from tests.helpers import assert_close

ASSETS = ["bonds", "gold", "stocks"]
RISK = pd.DataFrame(np.diag([1.0, 2.0, 4.0]), ASSETS, ASSETS)
COSTS = pd.Series([-1.0, -2.0, -8.0], ASSETS)
LIMITS = pd.DataFrame(
    {"bonds": [1, 0], "gold": [True, True], "stocks": pd.array([0.0, 1.0], "Float64")},
    ["safe", "risky"],
)
CAPS = pd.Series([1, None], ["safe", "risky"], dtype=object)
PORTFOLIO = {"P": RISK, "q": COSTS, "G": LIMITS, "h": CAPS, "lb": 0 * COSTS}


def traced(function, *arguments, **keywords):
    return jax.eval_shape(lambda: function(*arguments, **keywords))


def test_a_frame_of_mixed_numeric_types_with_aligned_labels_is_solved_in_silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_close(spinjax.solve_qp(**PORTFOLIO).x, np.array([1 / 3, 2 / 3, 2]), 1e-9)
        spinjax.solve_qp(**PORTFOLIO | {"q": COSTS.reset_index(drop=True)})
        spinjax.solve_qp(**PORTFOLIO | {"G": RISK[::-1], "h": -COSTS[::-1]})


def test_an_entry_that_is_no_number_is_shown():
    with pytest.raises(ValueError, match="G must be numeric and real, but it holds <NA>"):
        spinjax.solve_qp(**PORTFOLIO | {"G": LIMITS.assign(stocks=pd.array([1, None], "Int64"))})


@pytest.mark.parametrize(
    ("change", "names"),
    [
        ({"q": COSTS[::-1]}, "the rows of P and q"),
        ({"q": COSTS[::-1].to_frame()}, "the rows of P and the rows of q"),
        ({"P": RISK[ASSETS[::-1]]}, "the rows of P and the columns of P"),
        ({"lb": COSTS.sort_values()}, "the rows of P and lb"),
        ({"G": LIMITS[ASSETS[::-1]]}, "the rows of P and the columns of G"),
        ({"h": CAPS[::-1]}, "the rows of G and h"),
        ({"A": COSTS[::-1], "b": 1}, "the rows of P and A"),
        ({"penalty": spinjax.prox.L1(-COSTS[::-1])}, "the rows of P and penalty.weight"),
        (
            {"cones": [spinjax.cones.SecondOrder(RISK, COSTS[::-1])]},
            r"the rows of cones\[0\].F and",
        ),
    ],
)
def test_the_same_labels_in_another_order_draw_a_warning_at_the_call(change, names):
    with pytest.warns(UserWarning, match=f"^{names}.* same labels in another order") as caught:
        traced(spinjax.solve_qp, **PORTFOLIO | change)
    assert [warning.filename for warning in caught] == [__file__]


def test_every_entry_point_warns():
    x, first, second = cp.Variable(3), cp.Parameter(3, name="a"), cp.Parameter(3, name="b")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - first)), [x >= second])
    turned, loss = COSTS[::-1], lambda x: jnp.sum(jax.tree.leaves(x)[0] ** 2)
    calls = {
        "v and lb": lambda: spinjax.project(COSTS, lb=turned),
        "x0 and ub": lambda: spinjax.minimize(loss, COSTS, ub=turned),
        r"ub\['w'\] and its part of x": lambda: spinjax.minimize(
            loss, {"w": COSTS}, ub={"w": turned}
        ),
        "lb and ub": lambda: spinjax.constrain(lb=COSTS, ub=turned).init(np.ones(3)),
        "parameter a and parameter b": lambda: CvxpyLayer(problem, [first, second], [x])(
            COSTS, turned
        ),
    }
    for names, call in calls.items():
        with pytest.warns(UserWarning, match=f"^{names} have the same labels"):
            traced(call)
