import functools
import os
import pickle
import subprocess
import sys
import warnings

import clarabel
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spinjax._src.cvxpy.options import Translator, resolved
from spinjax.cvxpy import CvxpyLayer
from tests.helpers import assert_close, thorough


def capped(**arguments):
    """Its parameter is in the objective and in a constraint, and x = t wherever t > 0."""
    x, t = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - 4 * t @ x), [x <= t, x[0] + x[1] >= -50])
    return CvxpyLayer(problem, [t], [x], **arguments)


T = np.array([2.0, 0.5])


@thorough
def test_other_solvers_settings_are_taken_with_one_warning(float32):
    settings = {"eps": 1e-12, "acceleration_lookback": 0, "max_iters": 10_000, "mode": "dense"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        layer = capped(solver="MOREAU", solver_args={"solve_method": "Clarabel"})
        for _ in range(2):
            assert_close(layer(T, solver_args=settings, warm_start=True)[0], T, 1e-6)
    assert [str(own.message).split(": ")[1] for own in caught if own.filename == __file__] == [
        "solve_method",
        "solver='MOREAU'",
        "warm_start=True",
        "acceleration_lookback, mode",
    ]
    with pytest.raises(ValueError, match="cannot be reached in float32"):
        layer(T, solver_args={"tol": 1e-12})


@pytest.mark.filterwarnings("ignore:spinjax ignores")
def test_a_program_for_cvxpylayers_default_solver_runs():
    settings = {"device": "cpu", "ipm_settings": {"tol_feas": 1e-7, "diff_method": "exact"}}
    assert Translator()(settings)["tol"] == 1e-7
    call = functools.partial(capped(solver_args=settings), warm_start=True)
    assert jax.eval_shape(call, T)[0].shape == T.shape
    with pytest.raises(ValueError, match="warm_start=True cannot be honoured"):
        capped(solver="DIFFCP")(T, warm_start=True)


@pytest.mark.filterwarnings("ignore:spinjax ignores")
def test_tolerances_are_translated_and_held_to_the_precision():
    def ours(dtype, *settings):
        translate, merged = Translator(), {}
        for own in settings:
            merged |= translate(own)
        options = resolved(merged, np.dtype(dtype))
        return float(options.tol), options.rtol and float(options.rtol)

    defaults = clarabel.DefaultSettings()
    names = [name for name in dir(defaults) if name[0] != "_" and name != "default"]
    assert ours("float64", {name: getattr(defaults, name) for name in names}) == (1e-8, 1e-8)
    assert ours("float64", {"eps_abs": 1e-3, "eps": 1e-7}) == (1e-7, 1e-11)
    assert ours("float64", {"eps": 1e-16}) == (1e-9, 1e-11)
    assert ours("float32", {"eps": 1e-8, "eps_rel": 1e-2}) == (1e-4, 1e-2)
    assert ours("float64", {"eps": 1e-16}, {"tol": 1e-13}) == (1e-13, None)


@thorough
def test_one_layer_serves_both_precisions_and_opens_in_another_process():
    layer = capped()
    for x64 in True, False, True:
        with jax.enable_x64(x64):
            (found,) = layer(T)
            assert found.dtype == jnp.zeros(()).dtype and found.tolist() == [2, 0.5]
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)([3.0, 1.0])[0].tolist())"
    result = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps(layer),
        capture_output=True,
        timeout=120,
        env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
    )
    assert result.stdout == b"[3.0, 1.0]\n"


@thorough
def test_without_jit_a_numpy_parameter_is_left_as_it_is():
    given = T.copy()
    with jax.disable_jit():
        (found,) = capped()(given)
    assert_close((found, given), (T, T), 1e-9)
