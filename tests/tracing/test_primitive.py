import itertools
import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import spinjax
from spinjax.cvxpy import CvxpyLayer
from tests.helpers import assert_close, compilations, thorough

POINTS = np.random.default_rng(0).normal(size=(4, 2, 3))
ONES = np.ones((1, 3))


def by_solve_qp(v):
    return spinjax.solve_qp(np.eye(3), -v, A=ONES, b=0.0).x


def by_minimize(v):
    return spinjax.minimize(lambda x: jnp.sum((x - v) ** 2), np.zeros(3), A=ONES, b=0.0).x


def by_constrain(v):
    step = spinjax.constrain(A=ONES, b=0.0)
    return step.update(v, step.init(0 * v), 0 * v)[0]


def by_a_layer(v):
    x, target = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.sum(x) == 0])
    return CvxpyLayer(problem, [target], [x])(v)[0]


def centred(points):
    """What each of those functions gives."""
    return points - points.mean(axis=-1, keepdims=True)


TRANSFORMATIONS = {
    "vmap": lambda f: lambda v: jax.vmap(f)(jnp.stack([v, 2 * v])),
    "forward": jax.jacfwd,
    "reverse": jax.jacrev,
}
PAIRS = list(itertools.product(TRANSFORMATIONS.values(), repeat=2))


@pytest.mark.parametrize(
    "entry",
    [
        by_solve_qp,
        *(
            pytest.param(entry, id=name)
            for name, entry in {
                "project": lambda v: spinjax.project(v, lb=0.0, l1=0.1),
                "smoothing": lambda v: spinjax.project(v, lb=0.0, smoothing=0.1),
                "penalty": lambda v: spinjax.project(v, penalty=spinjax.prox.Ball(v[0] ** 2)),
                "minimize": by_minimize,
                "constrain": by_constrain,
                "layer": by_a_layer,
                "paper": lambda v: spinjax.paper.solve(np.eye(3), v, ONES, np.ones(1)).x,
            }.items()
        ),
    ],
)
@thorough
def test_each_pair_of_transformations_is_lowered_for_cuda(entry, lenient):
    # All share the primitive's rules, so the others take each transformation once on each side.
    chosen = range(9) if entry in (by_solve_qp, by_minimize) else (1, 5, 6)
    pairs = [PAIRS[i] for i in chosen]
    every = jax.jit(lambda v: [outer(inner(entry))(v) for outer, inner in pairs])
    exported = jax.export.export(every, platforms=["cuda"])(POINTS[0, 0])
    sizes = [3 * a * b for a in (2, 3, 3) for b in (2, 3, 3)]
    assert [kind.size for kind in exported.out_avals] == [sizes[i] for i in chosen]
    assert not re.search(r"custom_call @\w*(callback|lapack|cpu)", exported.mlir_module())


def test_each_pair_of_transformations_gives_the_closed_form():
    for outer, inner in PAIRS:
        found, expected = (outer(inner(f))(POINTS[0, 0]) for f in (by_solve_qp, centred))
        assert_close(found, expected, 1e-9)


def test_a_pullback_can_be_transposed_and_rematerialised():
    point, direction = POINTS[0]
    _, pullback = jax.vjp(jax.checkpoint(by_solve_qp), point)
    assert_close(pullback(direction), [centred(direction)], 1e-9)
    _, pullback = jax.vjp(by_solve_qp, point)
    assert_close(jax.linear_transpose(pullback, point)((direction,)), [centred(direction)], 1e-9)


def test_an_empty_batch_at_either_level_has_empty_results_and_gradients():
    nested = jax.vmap(jax.vmap(by_solve_qp))
    for points in POINTS[:0], POINTS[:, :0]:
        assert nested(points).shape == jax.jit(nested)(points).shape == points.shape
        assert jax.jit(jax.grad(lambda v: nested(v).sum()))(points).shape == points.shape


@thorough
def test_an_objective_may_hold_a_random_key():
    def noisy(x, key):
        return jnp.sum((x - jax.random.normal(key, (3,))) ** 2)

    def both(key):
        by_args = spinjax.minimize(noisy, np.zeros(3), args=(key,))
        return by_args.x, spinjax.minimize(lambda x: noisy(x, key), np.zeros(3)).x

    keys = jax.random.split(jax.random.key(0), 3)
    expected = jax.vmap(lambda key: jax.random.normal(key, (3,)))(keys)
    assert_close(jax.vmap(both)(keys), (expected, expected), 1e-8)


@pytest.mark.parametrize("entry", [by_minimize, by_solve_qp])
@thorough
def test_the_outer_of_two_batches_may_lie_on_an_explicit_mesh(entry):
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Explicit,))
    points = jax.device_put(POINTS, jax.NamedSharding(mesh, PartitionSpec("batch")))
    with jax.set_mesh(mesh):
        found = jax.jit(jax.vmap(jax.vmap(entry)))(points)
    assert found.sharding.shard_shape(found.shape) == (1, 2, 3)
    assert_close(jax.device_get(found), centred(POINTS), 1e-8)


@thorough
def test_a_batch_of_symbolic_size_is_exported_with_its_gradient():
    def function(points):
        x, pullback = jax.vjp(jax.vmap(by_solve_qp), points)
        return x, pullback(points)[0]

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members, 3"), float)
    exported = jax.export.export(jax.jit(function), platforms=["cpu", "cuda"])(shape)
    points = POINTS.reshape(8, 3)[:7]
    assert_close(exported.call(points), [centred(points)] * 2, 1e-9)


@thorough
def test_new_python_numbers_compile_nothing():
    def nearest(target, radius):
        def distance(x, target):
            return jnp.sum((x - target) ** 2) * (1.0 if target > 0 else 2.0)

        ball = spinjax.prox.Ball(radius)
        return spinjax.minimize(distance, np.zeros(4), args=(target,), penalty=ball).x

    nearest(3.0, 1.0)
    with compilations() as found:
        answers = [nearest(*numbers) for numbers in [(2, 0.5), (-1.0, 1), (0.0, 2.0), (0.5, 4.0)]]
    assert not found
    assert_close(np.array(answers), np.outer([0.25, -0.5, 0, 0.5], np.ones(4)), 1e-6)


def test_a_solve_runs_with_jit_disabled_and_while_nans_are_traced():
    with jax.disable_jit():
        assert_close(by_solve_qp(POINTS[0, 0]), centred(POINTS[0, 0]), 1e-9)
    with jax.debug_nans(True):
        assert_close(by_solve_qp(POINTS[0, 0]), centred(POINTS[0, 0]), 1e-9)
        assert spinjax.solve_qp([[-1.0]], [0.0]).status == spinjax.Status.NONCONVEX


def test_a_program_keeps_the_precision_that_it_was_traced_in():
    traced = jax.jit(by_solve_qp).trace(POINTS[0, 0])
    with jax.enable_x64(False):
        assert "f32" not in traced.lower().as_text()
