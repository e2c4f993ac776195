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

from benchmarks import workloads
from spinjax import Status
from tests.helpers import assert_close, reference_x, solve, take

BATCH = workloads.layer(8, 8)
SHARED, QS = take(BATCH, 0), BATCH["q"]
COLLECTIVES = r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(-start)?\("


def solutions(P, qs):
    return jax.vmap(lambda q: solve(SHARED, P=P, q=q).x)(qs)


def value_and_gradients(mapped):
    def loss(P, qs):
        x = mapped(P, qs)
        return jnp.sum(x**2), x

    return jax.jit(jax.grad(loss, argnums=(0, 1), has_aux=True))


@pytest.fixture(scope="module")
def on_one_device():
    return value_and_gradients(solutions)(SHARED["P"], QS)


def test_nested_maps_mix_shared_and_batched_data():
    found = jax.jit(jax.vmap(solutions, in_axes=(0, None)))(BATCH["P"][:2], QS[:3])
    expected = [[reference_x({**SHARED, "P": P, "q": q}) for q in QS[:3]] for P in BATCH["P"][:2]]
    assert_close(found, np.array(expected), 1e-6)
    assert jax.eval_shape(solutions, SHARED["P"], QS[:0]).shape == (0, 8)


@pytest.mark.parametrize("recipe", ["automatic", "explicit", "shard_map"])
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


def test_two_processes_share_a_batch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.distributed_worker", address]
    root = Path(__file__).parents[1]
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


@pytest.mark.parametrize("extras", [{}, {"l1": 0.5, "ub": 3.0}], ids=["rows", "box"])
def test_a_batch_that_shares_large_matrices_starts_without_factorising(extras):
    batch = workloads.layer(50, 20)
    shared, qs = {**take(batch, 0), **extras}, batch["q"]
    qs[1], qs[2] = np.nan, 1e3 * qs[2]  # the second solution is a vertex, where splitting is slow
    run = jax.jit(jax.vmap(lambda q: solve(shared, q=q)))
    solution = run(qs)
    assert solution.status[1] == Status.INVALID_DATA and solution.success.sum() == 19
    for i in 0, *range(2, 20):
        assert_close(solution.x[i], reference_x({**shared, "q": qs[i]}), 1e-7)
    # Splitting goes in rounds of 25 steps; what is left over are steps on the path.
    assert np.mean(solution.stats.start_iterations % 25 == 0) >= 0.8
    assert solution.stats.start_iterations[2] % 25 > 0
    np.testing.assert_array_equal(run(np.nan_to_num(qs)).x[2:], solution.x[2:])
