import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import spinjax
from spinjax import SpinAPG
from spinjax.cones import Exponential, Power, SecondOrder, Semidefinite

F, g = np.ones((3, 2)), np.ones(3)
REFUSED = [
    ((F, g), TypeError, r"cones\[1\] is of type tuple"),
    (SecondOrder(F.T, g), ValueError, r"cones\[1\].F has shape \(2, 3\).*must have shape \(3, 2\)"),
    (SecondOrder(scipy.sparse.eye_array(2), g), ValueError, "has 2 rows.*must have 3"),
    (SecondOrder(lambda x: x, g), ValueError, "has 2 rows.*must have 3"),
    (SecondOrder(F[0], 1.0), ValueError, "too few axes"),
    (SecondOrder(F, 1j * g), ValueError, r"cones\[1\].g must be real"),
    (Exponential(F[:2], g[:2]), ValueError, "must have 3 entries"),
    (Semidefinite(np.ones((2, 3, 2))), ValueError, "square matrix"),
    (
        Semidefinite(lambda x: x[0] * jnp.eye(501)),
        ValueError,
        "limit for a semidefinite cone is 500",
    ),
    (Power(F, g), ValueError, "pass alpha="),
    (Power(F, g, 1.0), ValueError, "alpha must lie strictly between 0 and 1"),
    (Power(F, g, [0.5, 0.5]), ValueError, "does not broadcast"),
    (SecondOrder(lambda x: x**2), ValueError, "must be an affine function.*depends on x"),
    (SecondOrder(jnp.abs), ValueError, "must be an affine function"),
    (SecondOrder(lambda x: x + jnp.sign(x)), ValueError, "must be an affine function.*a step"),
    (SecondOrder(lambda x: F.T @ x), ValueError, r"function of a vector of shape \(2,\)"),
]


@pytest.mark.parametrize(("cone", "error", "message"), REFUSED)
def test_a_wrong_cone_is_named_with_the_cause(cone, error, message):
    with pytest.raises(error, match=message):
        spinjax.solve_qp(None, np.ones(2), cones=[SecondOrder(F, g), cone])


def test_options_that_cannot_go_with_cones_are_refused():
    with pytest.raises(ValueError, match="cones needs oracle='newton'"):
        spinjax.project(np.ones(2), cones=[SecondOrder(F, g)], method=SpinAPG(oracle="active-set"))
    with pytest.raises(ValueError, match=r"init has z_cones of shapes \(\)"):
        spinjax.project(
            np.ones(2), cones=[SecondOrder(F, g)], init=spinjax.solve_qp(np.eye(2), g[:2])
        )


@pytest.mark.parametrize("matrix", [F, scipy.sparse.csr_array(F), lambda x: F @ x])
def test_a_cone_passes_through_jit_and_vmap_in_any_form(matrix):
    def shapes(cone):
        return spinjax.solve_qp(None, np.ones(2), cones=[cone]).z_cones

    axes = Power(None if matrix is F else matrix, 0, None)
    cone = Power(matrix, np.ones((5, 3)), 0.5)
    (found,) = jax.eval_shape(jax.vmap(jax.jit(shapes), (axes,)), cone)
    assert found.shape == (5, 3)


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.dia_array]
)
def test_jit_sees_a_scipy_matrix_change_in_place(form):
    cone, traces = SecondOrder(form(F), g), []

    @jax.jit
    def total(cone):
        traces.append(type(cone.F))
        return cone.F.sum() + cone.g.sum()

    assert total(cone) == total(SecondOrder(form(F), g)) == 9 and traces == [form]
    cone.F.data *= 2
    assert total(cone) == 15
