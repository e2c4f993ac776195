"""Opens the layers and their solutions that each release pickled. `write.py` made the files."""

import pickle
import pickletools

import chex
import jax
import numpy as np
import pytest

from spinjax import SpinAPG
from spinjax.cvxpy import CvxpyLayer, LayerSolution
from tests.helpers import assert_close, thorough
from tests.storage import write
from tests.storage.test_formats import unpickled

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.usefixtures("lenient"),
]
# The values of the parameters, and of the variables.
CASES = {
    "capped": ([0.25, 4.0], (np.array([0.25, 2]), 0.25 + 2j)),
    "conic": (2.0, (np.array([3**0.5, np.log(2), 2**0.25, 2**0.5]),)),
    "geometric": (9.0, (3.0,)),
}
every_format = pytest.mark.parametrize("version", [3, 4])


@every_format
@pytest.mark.parametrize("name", CASES)
def test_a_pickled_layer_and_its_solution_open_whole(version, name):
    (layer, solution), (value, expected) = unpickled(version, "layers")[name], CASES[name]
    assert isinstance(layer, CvxpyLayer) and isinstance(solution, LayerSolution)
    chex.assert_trees_all_close(solution.variables, expected, atol=1e-7)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        jax.eval_shape(lambda: layer.solve(value, init=solution)), solution
    )
    again = pickle.loads(pickle.dumps(layer))
    np.testing.assert_equal(again.__getstate__(), layer.__getstate__())
    if name == "capped":
        assert again._options["method"] == SpinAPG(alpha=5.0) and again._options["tol"] == 1e-8
        assert again._translated.warned == {"mode", "solver='DIFFCP'"}


@thorough
@every_format
@pytest.mark.parametrize("name", CASES)
def test_a_pickled_layer_solves_from_its_pickled_solution(version, name):
    (layer, solution), (value, expected) = unpickled(version, "layers")[name], CASES[name]
    found = layer.solve(value, init=solution)
    chex.assert_trees_all_close(found.variables, expected, atol=1e-7)
    assert found.solution.stats.start_iterations == found.solution.stats.pivots == 0


def test_a_layer_is_pickled_without_a_private_name_and_refuses_a_later_format():
    for layer, _ in unpickled(3, "layers").values():
        words = {
            word for _, word, _ in pickletools.genops(pickle.dumps(layer)) if type(word) is str
        }
        modules = {word for word in words if word.startswith(("spinjax", "scipy", "cvxpy", "jax"))}
        assert modules == {"spinjax.cvxpy"}
    with pytest.raises(ValueError, match="pickled in format 5"):
        layer.__setstate__(layer.__getstate__() | {"format": 5})


def test_a_solution_of_an_earlier_reduction_is_a_warm_start():
    layer, expected = write.relu_layer(), np.maximum(write.RELU_POINT, 0)
    earlier = [unpickled(version, "relu_solution") for version in (2, 3)]
    assert [len(own.solution.x) for own in earlier] == [600, 300]
    assert_close(layer.solve(write.RELU_POINT, init=earlier[0]).variables[0], expected, 1e-12)
    jax.eval_shape(lambda: layer.solve(write.RELU_POINT, init=earlier[1]))
    with pytest.raises(ValueError, match="init has variables and duals of shapes"):
        layer.solve(write.RELU_POINT, init=unpickled(3, "layers")["geometric"][1])


@thorough
def test_a_start_from_variables_and_duals_alone_needs_no_pivot():
    (layer, solution), (value, expected) = unpickled(3, "layers")["capped"], CASES["capped"]
    other = unpickled(2, "solution")
    found = layer.solve(value, init=LayerSolution(**vars(solution) | {"solution": other}))
    chex.assert_trees_all_close(found.variables, expected, atol=1e-7)
    assert found.solution.stats.pivots == 0 < solution.solution.stats.pivots
