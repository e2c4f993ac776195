"""What `init` takes beside a solution: a point, and a blank."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spinjax
from spinjax import NonlinearConstraint, Solution, SpinAPG
from tests.helpers import (
    assert_close,
    first_by_default,
    full_problem,
    reference_x,
    solve_eagerly,
    thorough,
)

pytestmark = pytest.mark.usefixtures("lenient")
BALL = spinjax.cones.SecondOrder(np.eye(7, 6, -1), 10 * np.eye(7)[0])
OPTIONS = {
    "active-set": {},
    "newton": {"method": SpinAPG(oracle="newton")},
    "diagonal": {"method": SpinAPG(metric="diagonal")},
    "cone": {"cones": [BALL]},
}


@pytest.mark.parametrize("kind", first_by_default(*OPTIONS))
def test_any_point_leads_to_the_same_solution(kind):
    problem = full_problem()
    x = reference_x(problem)
    points = np.stack([x, 0 * x, 1e3 * x[::-1], np.nan * x])
    found = jax.vmap(lambda init: solve_eagerly(problem, init=init, **OPTIONS[kind]))(points)
    assert found.success.all()
    assert_close(found.x, np.tile(x, (4, 1)), 1e-7)


@thorough
def test_a_point_chooses_the_local_minimum():
    outside = [NonlinearConstraint(lambda x: jnp.sum(x**2), lb=4.0)]

    def loss(x):
        return (x["a"] ** 2 - 1) ** 2 + jnp.sum((x["b"] - 2) ** 2)

    for sign in 1, -1:
        assert_close(
            spinjax.project([0.5], constraints=outside, init=[sign * 3])[0], sign * 2, 1e-7
        )
        init = {"a": sign * 0.7, "b": np.ones((2, 2))}
        found = spinjax.minimize(loss, {"a": 5.0, "b": np.zeros((2, 2))}, local=True, init=init)
        assert_close(found.x, {"a": sign, "b": np.full((2, 2), 2)}, 1e-7)


def test_a_point_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"init has shape \(5,\), but q has shape \(6,\)"):
        solve_eagerly(full_problem(), init=np.ones(5))
    with pytest.raises(
        TypeError, match="init must be the Solution of an earlier solve, or a point"
    ):
        solve_eagerly(full_problem(), init=True)
    with pytest.raises(ValueError, match=r"init\['b'\] is missing"):
        spinjax.minimize(lambda x: x["a"] * x["b"], {"a": 1.0, "b": 1.0}, init={"a": 1.0})


@pytest.mark.parametrize("kind", first_by_default(*OPTIONS))
def test_a_blank_is_the_first_carry_of_a_scan_over_a_batch(kind):
    problem = full_problem()
    qs = problem["q"] + 0.01 * np.random.default_rng(0).normal(size=(3, 2, 6))
    solve = jax.vmap(lambda q, init: solve_eagerly(problem, q=q, init=init, **OPTIONS[kind]))
    blank = Solution.blank(jax.eval_shape(solve, qs[0], None))
    assert blank.success.tolist() == [False, False] and "blank" in repr(blank)
    _, found = jax.lax.scan(lambda last, q: (solve(q, last),) * 2, blank, qs)
    expected = [[reference_x(problem | {"q": q}) for q in own] for own in qs]
    assert found.success.all()
    assert_close(found.x, np.array(expected), 1e-7)
    cold, warm = np.split(np.sum(jax.tree.leaves(found.stats), axis=(0, 2)), [1])
    assert (warm < cold).all()


def test_blank_wants_a_solution():
    with pytest.raises(TypeError, match="blank takes a Solution"):
        Solution.blank(np.zeros(3))


@thorough
def test_a_blank_keeps_the_sharding_of_its_batch():
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(jax.sharding.AxisType.Explicit,))
    solve = jax.vmap(lambda q, init: spinjax.solve_qp(jnp.eye(2), q, lb=0.0, init=init))

    def series(qs):
        blank = Solution.blank(jax.eval_shape(solve, qs[0], None))
        return jax.lax.scan(lambda last, q: (solve(q, last), None), blank, qs)[0].x

    qs, split = np.random.default_rng(0).normal(size=(3, 4, 2)), jax.P(None, "batch")
    with jax.set_mesh(mesh):
        for run in series, jax.shard_map(series, in_specs=split, out_specs=jax.P("batch")):
            assert_close(jax.jit(run)(jax.device_put(qs, split)), np.maximum(-qs[-1], 0), 1e-9)
