import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import spinjax
from benchmarks import workloads
from spinjax.cvxpy import CvxpyLayer
from tests.helpers import assert_close, reference_x, take, thorough
from tests.storage.test_formats import unpickled

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def reopened(function, *arguments):
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*arguments).serialize())


def test_every_public_pytree_passes_through_a_serialised_function():
    names = "solution", "paper", "conic_solution", "conic_state", "relu_solution"
    values = [unpickled(3, name) for name in names]
    values += [
        spinjax.solve_qp(np.eye(2), np.ones(2)),
        spinjax._src.solution.History(*np.ones((5, 2))),
        spinjax.cones.Power(np.ones((3, 2)), np.ones(3), np.array(0.5)),
        spinjax.prox.GroupLasso(np.ones(2), np.arange(2)),
        spinjax.apg.init(jnp.ones(2)),
    ]
    found = reopened(lambda values: values, values).call(values)
    chex.assert_trees_all_equal_structs(found, values)
    chex.assert_trees_all_equal(found, values)
    with pytest.raises(TypeError, match="cone whose F is a function or a SciPy matrix"):
        reopened(lambda cone: cone.g, spinjax.cones.SecondOrder(scipy.sparse.eye(2), np.ones(2)))


@thorough
def test_a_layer_is_serialised_with_a_symbolic_batch_size():
    x, t = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - t)), [cp.sum(x) == 0])
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members, 3"), float)
    points = np.random.default_rng(0).normal(size=(5, 3))
    found = reopened(CvxpyLayer(problem, [t], [x]).solve, shape).call(points)
    assert found.success.all()
    assert_close(found.variables[0], points - points.mean(axis=1, keepdims=True), 1e-9)


@thorough
def test_a_solve_that_is_exported_for_one_device_runs_on_several():
    batch = workloads.layer(8, 8)
    exported = reopened(jax.vmap(lambda problem: spinjax.solve_qp(**problem).x), batch)
    assert "xla_cpu_small_call" in exported.mlir_module()
    mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    found = jax.jit(exported.call)(jax.device_put(batch, jax.NamedSharding(mesh, jax.P("i"))))
    assert_close(found, np.array([reference_x(take(batch, i)) for i in range(8)]), 1e-9)
