"""The forms that `constraints` takes, and the errors for the rest. Nothing here is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import spinjax
from spinjax import NonlinearConstraint, SpinAPG

DISC = NonlinearConstraint(lambda x: x @ x, ub=1.0)


def shapes(constraints, n=3, **options):
    def solution(x0):
        return spinjax.minimize(jnp.sum, x0, constraints=constraints, **options)

    return jax.eval_shape(solution, np.zeros(n))


def test_multipliers_have_the_shapes_of_the_results():
    table = NonlinearConstraint(lambda x: jnp.outer(x, x[:2]), np.zeros(2), None)
    scipys = scipy.optimize.NonlinearConstraint(jnp.sin, -0.5, [1, 2, np.inf])
    empty = NonlinearConstraint(lambda x: x[:0], 0)
    found = shapes([DISC, table, scipys, empty], G=np.ones((4, 3)), h=1.0)
    assert [z.shape for z in found.z_constraints] == [(), (3, 2), (3,), (0,)]
    assert found.z.shape == (4,) and shapes(DISC).z_constraints[0].shape == ()


def test_without_constraints_a_solution_has_the_leaves_that_it_had():
    plain = jax.tree.structure(shapes(None))
    assert jax.tree.structure(shapes([], local=True)) == plain and shapes(()).z_constraints == ()
    assert "z_constraints" not in vars(shapes(None))


@pytest.mark.parametrize(
    ("item", "error", "message"),
    [
        (NonlinearConstraint(jnp.sin, np.zeros(2)), ValueError, r"\[1\].lb has shape \(2,\)"),
        (NonlinearConstraint(jnp.sum, ub=np.zeros(3)), ValueError, r"\[1\].ub has shape \(3,\)"),
        (NonlinearConstraint(jnp.sum, ub="one"), (TypeError, ValueError), r"\[1\].ub"),
        (NonlinearConstraint(lambda x: None), ValueError, r"\[1\].fun must return one array"),
        (NonlinearConstraint(lambda x: [x[0], x]), ValueError, r"\[1\].fun .* jnp.hstack"),
        (NonlinearConstraint(lambda x: x[0] <= 1), ValueError, r"\[1\].fun .* returns bool"),
        (NonlinearConstraint(np.ones(3)), TypeError, r"\[1\].fun must be a function"),
        (NonlinearConstraint(np.linalg.norm), TypeError, r"happened in constraints\[1\].fun"),
        (jnp.sin, TypeError, r"constraints\[1\] is of type"),
        ({"type": "ineq", "fun": jnp.sin}, TypeError, r"constraints\[1\] is of type dict"),
        (scipy.optimize.LinearConstraint(np.ones(3), 0), TypeError, "Linear constraints go in"),
    ],
)
def test_an_error_names_the_entry(item, error, message):
    with pytest.raises(error, match=message):
        shapes([DISC, item])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n": 1501}, ValueError, "too large for constraints.*limit is 1500 variables"),
        ({"smoothing": 0.1}, ValueError, "smoothing cannot go with constraints"),
        ({"method": SpinAPG(metric="diagonal")}, ValueError, "metric='diagonal' cannot go"),
        ({"method": SpinAPG(linear_solver="cg")}, ValueError, "linear_solver='cg' cannot go"),
        ({"local": "yes"}, TypeError, "local must be True or False"),
    ],
)
def test_what_cannot_be_done_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        shapes([DISC], **options)


def test_a_warm_start_must_have_the_same_constraints():
    other = jax.tree.map(jnp.zeros_like, shapes([DISC, DISC]))
    with pytest.raises(ValueError, match=r"z_constraints of shapes \(\(\), \(\)\)"):
        shapes([DISC], init=other)


def test_scipys_lists_and_arrays_of_one_entry_are_taken():
    rows = scipy.optimize.NonlinearConstraint(lambda x: [x[0] * x[1], x[2], 1.0], 0, [1, 2, 3])
    box = scipy.optimize.Bounds(0, 1)

    def solution(x0):
        return spinjax.minimize(lambda x: x[:1] ** 2, x0, lb=box.lb, ub=box.ub, constraints=rows)

    found = jax.eval_shape(solution, np.zeros(3))
    assert (found.objective.shape, found.z_constraints[0].shape) == ((), (3,))
