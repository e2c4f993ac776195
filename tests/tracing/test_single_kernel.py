import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spinjax
from benchmarks import workloads
from spinjax._src.tracing import batching
from spinjax._src.tracing.single_kernel import in_one_kernel
from tests.helpers import (
    assert_close,
    full_problem,
    reference_x,
    solve_eagerly,
    stack,
    take,
    thorough,
)

ONES = np.ones((3, 3))


def marked_calls(text):
    return [line for line in text.splitlines() if re.search(r"\bcall.*xla_cpu_small_call", line)]


def doubled(step, start):
    return jax.lax.while_loop(lambda x: x.ravel()[0] < 100, lambda x: 2 * step(x), start)


def test_a_batch_of_qps_is_one_marked_call_that_holds_every_loop():
    text = jax.jit(jax.vmap(solve_eagerly)).lower(stack([full_problem()] * 2)).as_text()
    (call,) = marked_calls(text)
    main = text[text.index("@main") : text.index("func.func private")]
    assert call in main and "stablehlo.while" not in main and "stablehlo.while" in text


@thorough
def test_xla_runs_the_marked_call_as_one_kernel(tmp_path):
    """Its profile has an event for each kernel that the runtime starts."""
    batch = workloads.layer(8, 4096)
    solve = jax.jit(jax.vmap(solve_eagerly)).lower(batch).compile()
    with jax.profiler.trace(tmp_path):
        assert solve(batch).success.all()
    (path,) = tmp_path.rglob("*.xplane.pb")
    planes = jax.profiler.ProfileData.from_file(str(path)).planes
    names = [event.name for plane in planes for line in plane.lines for event in line.events]
    assert 0 < sum("fusion" in name for name in names) < 10 * 4096  # and not a thousand each


@pytest.mark.parametrize("shape", [(4096,), (2, 2048), (2048, 2)], ids=str)
def test_the_marked_call_of_a_large_batch_has_small_operands(shape):
    """jaxlib 0.12.2 would ignore the mark otherwise."""
    solve = jax.vmap(solve_eagerly) if len(shape) == 1 else jax.vmap(jax.vmap(solve_eagerly))
    batch = {k: v.reshape(*shape, *v.shape[1:]) for k, v in workloads.layer(8, 4096).items()}
    (call,) = marked_calls(jax.jit(solve).lower(batch).as_text())
    shapes = re.findall(r"tensor<([\dx]+)xf64>", call)
    assert 2**15 < 8 * sum(math.prod(map(int, own.split("x"))) for own in shapes) < 2**17


@pytest.mark.parametrize("most", [1, 3])
@thorough
def test_blocks_solve_each_member_once(most, monkeypatch, capsys):
    monkeypatch.setattr(batching, "_block_size", lambda *_: most)
    batch = stack([full_problem(seed) for seed in range(7)])
    shared = {name: batch[name][0] for name in "PAGbh"} | {"h_lower": None}
    batch = {name: value for name, value in batch.items() if name not in shared}
    found = jax.jit(jax.vmap(lambda own: solve_eagerly(own | shared, progress=most == 3)))(batch)
    del shared["h_lower"]
    assert_close(found.x, np.array([reference_x(take(batch, i) | shared) for i in range(7)]), 1e-6)
    jax.effects_barrier()
    lines = capsys.readouterr().out.count("iteration")
    assert lines == (most == 3) * int(found.stats.outer_iterations.sum())


def test_no_product_of_a_solve_asks_a_cpu_for_its_precision():
    """jaxlib 0.12.2 would take nine times as long."""
    fit = jax.jit(lambda M: spinjax.minimize(lambda x: jnp.cosh(M @ x - 1).sum(), ONES[0]).x)
    text = fit.lower(ONES).as_text()
    assert "stablehlo.dot_general" in text and "HIGHEST" not in text


def test_the_mark_survives_compilation_with_unread_constant_and_empty_operands():
    def function(x, unread):
        operands = x, unread, jnp.ones(1), jnp.zeros(0)
        return in_one_kernel(lambda own: (doubled(jnp.abs, own[0]) + own[2], own[3]), operands)

    options = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
    program = jax.jit(function).lower(ONES[0], ONES).compile(options)
    assert marked_calls(program.as_text())
    assert_close(program(ONES[0], ONES), (np.full(3, 129), np.zeros(0)), 0)


@pytest.mark.parametrize(
    "step",
    [
        jnp.sort,
        lambda x: x @ ONES,
        lambda x: x.at[jnp.array([0, 0])].add(1.0),
        lambda x: x + jnp.sum(jnp.tile(x, (500, 1))),
        lambda x: x + jnp.linalg.cholesky(x * np.eye(3)),
    ],
    ids=["sort", "matrix product", "scatter", "long sum", "LAPACK"],
)
def test_beside_a_library_call_only_the_loops_without_one_are_marked(step):
    def function(x):
        return doubled(lambda x: step(x) + doubled(jnp.abs, x) / 1000, x)

    lowered = jax.jit(lambda x: in_one_kernel(function, x)).lower(ONES)
    assert len(marked_calls(lowered.as_text())) == 1
    assert_close(lowered.compile()(ONES), jax.jit(function)(ONES), 1e-12)


def test_a_solve_that_xla_may_split_between_devices_is_not_marked():
    mesh = jax.make_mesh((4,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    solve = lambda P: spinjax.solve_qp(P, np.ones(4), lb=0.0).x  # noqa: E731
    split = jax.jit(solve, in_shardings=jax.NamedSharding(mesh, jax.P("i")))
    assert not marked_calls(split.lower(np.eye(4)).as_text())
