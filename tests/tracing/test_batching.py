import contextlib
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import spinjax
from benchmarks import workloads
from benchmarks.device import cases
from benchmarks.harness.lock_step import in_lock_step
from tests.helpers import assert_close, first_by_default, reference_x, solve_eagerly, take, thorough

BATCH = workloads.layer(8, 8)
SHARED, QS = take(BATCH, 0), BATCH["q"]
COLLECTIVES = r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(-start)?\("


def solutions(P, qs):
    return jax.vmap(lambda q: solve_eagerly(SHARED, P=P, q=q).x)(qs)


def value_and_gradients(mapped, compiled=jax.jit):
    def loss(P, qs):
        x = mapped(P, qs)
        return jnp.sum(x**2), x

    return compiled(jax.grad(loss, argnums=(0, 1), has_aux=True))


@pytest.fixture(scope="module")
def on_one_device():
    return value_and_gradients(solutions, lambda eagerly: eagerly)(SHARED["P"], QS)


@thorough
def test_nested_maps_mix_shared_and_batched_data(every_batching):
    found = jax.jit(jax.vmap(solutions, in_axes=(0, None)))(BATCH["P"][:2], QS[:3])
    expected = [[reference_x({**SHARED, "P": P, "q": q}) for q in QS[:3]] for P in BATCH["P"][:2]]
    assert_close(found, np.array(expected), 1e-6)
    assert jax.eval_shape(solutions, SHARED["P"], QS[:0]).shape == (0, 8)


@thorough
def test_a_brief_call_spares_the_operands_of_reductions_and_a_long_one_its_kernels():
    def operands(members):
        text = jax.jit(solutions).lower(SHARED["P"], np.zeros((members, 8))).as_text()
        return [line.count(" init: ") for line in text.splitlines() if "stablehlo.reduce(" in line]

    brief, long = operands(2), operands(1000)
    assert max(brief) == 1 and 3 * sum(brief) < sum(long)


@pytest.mark.parametrize("recipe", first_by_default("automatic", "explicit", "shard_map"))
def test_a_sharded_batch_gives_the_same_answers_without_communication_in_loops(
    recipe, on_one_device
):
    kind = AxisType.Explicit if recipe == "explicit" else AxisType.Auto
    mesh, spec = jax.make_mesh((4,), ("batch",), axis_types=(kind,)), PartitionSpec("batch")
    mapped = solutions
    if recipe == "shard_map":
        mapped = jax.shard_map(
            solutions, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec
        )
    qs = jax.device_put(QS, jax.NamedSharding(mesh, spec))
    with jax.set_mesh(mesh):
        program = value_and_gradients(mapped).lower(SHARED["P"], qs).compile()
        found = program(SHARED["P"], qs)
    assert_close(jax.device_get(found), on_one_device, 1e-9)
    assert found[1].sharding.shard_shape((8, 8)) == (2, 8)
    # The one sum over devices, for the shared P's gradient, stands outside every loop.
    loops, _, entry = program.as_text().partition("\nENTRY")
    assert not re.search(COLLECTIVES, loops) and re.search(COLLECTIVES, entry)


@thorough
def test_two_processes_share_a_batch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.distributed_worker", address]
    root = Path(__file__).parents[2]
    workers = [subprocess.Popen([*command, str(rank)], cwd=root) for rank in range(2)]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def test_the_cuda_program_runs_in_lock_step_in_full_precision_and_off_the_host(float32):
    qs = jax.ShapeDtypeStruct((37, 8), np.float32)
    P = jax.ShapeDtypeStruct((8, 8), np.float32)
    text = jax.export.export(value_and_gradients(solutions), platforms=["cuda"])(
        P, qs
    ).mlir_module()
    targets = re.findall(r"custom_call @(\w+)", text)
    assert not [target for target in targets if re.search("callback|lapack|cpu", target)]
    factored = re.findall(r"(?:cholesky|potrf).*tensor<([\dx]+)xf32>", text)
    assert "37x8x8" in factored and "8x8x8" not in factored
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("inner", first_by_default(lambda function: function, jax.jit))
def test_the_derivative_rules_of_a_users_functions_have_full_precision_too(float32, inner):
    case = cases.CASES["derivative-rules"]()
    loss = inner(lambda batch: jax.vmap(case.solve)(batch).x.sum())
    text = jax.jit(jax.grad(loss)).trace(case.batch).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@in_lock_step()
@thorough
def test_mapping_in_slices_bounds_the_memory_of_a_batch_in_lock_step():
    batch, sizes = workloads.layer(8, 512), (512, 32)
    whole, sliced = (
        jax.jit(lambda b, size=size: jax.lax.map(lambda p: solve_eagerly(p).x, b, batch_size=size))
        .lower(batch)
        .compile()
        for size in sizes
    )
    assert (
        sliced.memory_analysis().temp_size_in_bytes < whole.memory_analysis().temp_size_in_bytes / 4
    )
    assert_close(sliced(batch), whole(batch), 1e-12)


def with_functions(weight, q):
    """Nearest points, posed through each kind of argument that is traced as a function."""
    row = np.ones((1, 3))
    return jnp.stack(
        [
            spinjax.minimize(
                lambda x: jnp.sum((x - weight * q) ** 2), np.zeros(3), A=lambda x: row @ x, b=0.0
            ).x,
            spinjax.project(weight * q, penalty=spinjax.prox.Ball(jnp.linalg.norm(q) / 2)),
        ]
    )


@pytest.mark.parametrize(
    ("recipe", "is_set"),
    [("shard_map", False), ("automatic", True), ("explicit", True), ("explicit", False)],
)
@thorough
def test_functions_are_solved_and_differentiated_on_a_mesh(recipe, is_set):
    kind = AxisType.Explicit if recipe == "explicit" else AxisType.Auto
    mesh, spec = jax.make_mesh((4,), ("batch",), axis_types=(kind,)), PartitionSpec("batch")
    mapped, points = jax.vmap(with_functions, (None, 0)), QS[:, :3]
    if recipe == "shard_map":
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec)
    qs = jax.device_put(points, jax.NamedSharding(mesh, spec))
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        if recipe == "explicit" and is_set:  # its program is the next case's
            assert value_and_gradients(mapped).lower(2.0, qs).out_info[1].shape == (8, 2, 3)
            return
        (slope, _), x = value_and_gradients(mapped)(2.0, qs)
    centred = points - points.mean(axis=1, keepdims=True)
    assert_close((x, slope), (np.stack([2 * centred, points / 2], 1), 4 * np.sum(centred**2)), 1e-6)
