import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spinjax
from spinjax import NonlinearConstraint, control
from tests.helpers import assert_close, thorough

GIVEN = {
    "dynamics": lambda x, u, t: x + u[0],
    "cost": lambda x, u, t: u @ u + x @ x,
    "x0": np.ones(2),
    "u": np.zeros((5, 1)),
}
ROW = NonlinearConstraint(lambda x, u, t: x, ub=1.0)


def _shapes(**changes):
    return jax.eval_shape(lambda: control.solve(**GIVEN | changes))


@pytest.mark.parametrize(
    "changes, error, words",
    [
        ({"dynamics": None}, TypeError, "dynamics must be a function"),
        ({"dynamics": lambda x, u, t: u}, ValueError, r"dynamics must have .* of x0.*\(2,\)"),
        ({"dynamics": lambda x, u, t: {"x": x}}, ValueError, "dynamics must have the structure"),
        ({"dynamics": lambda x, u: x}, TypeError, r"in dynamics\(x, u, t\)"),
        ({"cost": lambda x, u, t: x}, ValueError, "cost must return a scalar"),
        ({"cost": lambda x, u, t: np.ones(5)[t]}, TypeError, "indexes must be a JAX array"),
        ({"final_cost": lambda x: x}, ValueError, "final_cost must return a scalar"),
        ({"u": 0.0}, ValueError, "u must be a guess .* time axis"),
        ({"u": np.zeros((0, 1))}, ValueError, "u must be a guess"),
        ({"u": (np.zeros(5), np.zeros(4))}, ValueError, "u must be a guess"),
        ({"x0": np.zeros(0)}, ValueError, "x0 must have at least one"),
        ({"x0": np.ones(2, complex)}, TypeError, "x0 must be real"),
        ({"x": np.zeros((5, 2))}, ValueError, "x must have .* time axis of 6"),
        ({"u_lb": np.zeros((4, 1))}, ValueError, r"u_lb has shape \(4, 1\).*horizon of 5"),
        ({"x_ub": np.zeros(3)}, ValueError, r"x_ub has shape \(3,\)"),
        ({"x_ub": np.zeros((7, 2))}, ValueError, "x_ub has shape"),
        ({"x_ub": {"a": 1.0}}, ValueError, "x_ub"),
        ({"constraints": [lambda x, u, t: x]}, TypeError, r"constraints\[0\] is of type function"),
        ({"state_constraints": [ROW]}, TypeError, r"state_constraints\[0\].fun\(x, t\)"),
        (
            {"final_constraints": [NonlinearConstraint(lambda x: x, np.zeros((5, 2)))]},
            ValueError,
            r"final_constraints\[0\].lb has shape",
        ),
        ({"elastic": {"u": 1.0}}, ValueError, "bounds of u are always hard"),
        ({"elastic": np.ones(2)}, ValueError, "scalar or a dictionary"),
        ({"elastic": -1.0, "x_lb": 0.0}, ValueError, "elastic must be non-negative"),
        ({"elastic": {"constraints": [1, 2]}, "constraints": [ROW]}, ValueError, "length 2"),
        ({"init": np.zeros((5, 1))}, TypeError, "init must be the Trajectory"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"tol": -1.0}, ValueError, "tol"),
        ({"x0": np.ones(300)}, ValueError, "at most 300"),
        ({"x0": np.ones(200), "u": np.zeros((1000, 1))}, ValueError, "50,000,000"),
    ],
)
def test_a_wrong_argument_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        _shapes(**changes)


def test_the_init_of_another_problem_is_refused():
    for other, words in ({"u": np.zeros((4, 1))}, "init.x"), ({"constraints": [ROW]}, "init.z_con"):
        with pytest.raises(ValueError, match=words):
            _shapes(init=control.Trajectory.blank(_shapes(**other)))


def test_a_result_has_the_structure_and_the_precision_of_the_arguments():
    plan = _shapes(
        dynamics=lambda x, u, t: (x[0] + u["a"], x[1]),
        cost=lambda x, u, t: u["a"] ** 2,
        x0=(np.ones((2, 3), "f4"), 1),
        u={"a": np.zeros(5, "f4")},
        x_ub=(np.ones((6, 2, 3)), None),
        constraints=NonlinearConstraint(lambda x, u, t: x[0], ub=np.ones((5, 2, 3))),
    )
    assert jax.tree.map(np.shape, (plan.x, plan.u)) == (((6, 2, 3), (6,)), {"a": (5,)})
    assert plan.z_x[0].shape == plan.costates[0].shape == plan.z_constraints[0].shape == (5, 2, 3)
    assert plan.objective.dtype == plan.x[1].dtype == np.float32


@thorough
def test_bounds_follow_their_time_axis_and_a_failure_names_its_argument():
    ceiling = np.array([0.0, 0.0, -0.3, 0.0, 0.0])
    plan = control.solve(**GIVEN, u_ub=ceiling, x_lb=np.linspace([9, 9], [-9, -9], 6) - 6)
    assert plan.success and plan.u[2, 0] <= -0.3
    again = control.solve(**GIVEN, u_ub=ceiling[:, None], x_lb=np.full((5, 2), -0.6))
    assert_close(again.u, plan.u, 1e-6)
    for changes, words in (
        ({"u_ub": np.r_[ceiling[:4], np.nan]}, "u_ub[4] is NaN"),
        ({"x0": np.array([1.0, np.inf])}, "x0[1] is infinite"),
        ({"x_lb": [0, np.inf]}, "x_lb and x_ub leave no room for entry 1 at t = 1"),
    ):
        assert words in repr(control.solve(**GIVEN | {"u_ub": 0.0, "x_lb": -1.0} | changes))
    outside = control.solve(**GIVEN | {"cost": lambda x, u, t: jnp.log(u[0] - 1)})
    assert "INVALID_DATA: cost is not finite at the guess" in repr(outside)


def test_the_plot_has_a_panel_for_each_entry_with_its_bounds():
    shapes = jax.eval_shape(
        jax.vmap(lambda x0: control.solve(**GIVEN | {"x0": x0})), np.ones((3, 2))
    )
    plans = jax.tree.map(lambda leaf: np.arange(leaf.size).reshape(leaf.shape), shapes)
    figure = spinjax.plot.trajectory(plans, x_ub=[7.0, 8.0], u_lb=-np.arange(5.0), dt=0.5)
    assert [panel.get_title() for panel in figure.axes] == ["x[0]", "x[1]", "u[0]"]
    state, (*_, below, _) = figure.axes[1].lines, figure.axes[2].lines
    assert_close(state[2].get_xydata(), np.c_[0.5 * np.arange(6), plans.x[2, :, 1]], 0)
    assert set(state[-1].get_ydata()) == {8} and list(below.get_ydata()) == [0, -1, -2, -3, -4, -4]
    with pytest.raises(TypeError, match="plan must be a Trajectory"):
        spinjax.plot.trajectory(plans.x)
