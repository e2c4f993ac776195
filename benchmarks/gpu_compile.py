"""Compiles batched solves for an A100 with no GPU present, and counts what they would launch.

The kernels in each loop come from the optimised program. The loops' trips come from running the
same lock-step program on the CPU. These are counts, and say nothing certain about speed.

Needs `pip install ".[gpu-compile]"`, which takes 0.7 GB; and qpax or CVXPY for their paths. The
exit status is 1 if a path fails, or is over its budget.
"""

import argparse
import collections
import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import spinjax
from benchmarks import workloads
from benchmarks.harness import isolated
from benchmarks.harness.lock_step import in_lock_step
from benchmarks.harness.tables import markdown
from benchmarks.peers import solvers
from benchmarks.workloads import control_workloads

_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
  device_memory_size: 85899345920 cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
"""
_KERNEL = re.compile(r" (?:fusion|custom-call|copy|sort|dot|triangular-solve|cholesky)\(")
_PATHS = (
    *(f"layer-{n} {kind}" for n in (8, 20, 50) for kind in ("active-set", "newton", "qpax")),
    "layer-20 cg",
    "horizon-100 ldl",
    "lasso-20 cvxpy",
    "cartpole-50 control",
)
# The most launches and tests of a forward pass. The active set's are qpax's counts in float32.
BUDGETS = {
    "layer-20 active-set": (1227, 31),
    "layer-20 newton": (1700, 60),
    "layer-50 newton": (1700, 60),
}


def _program(path: str, precision: str) -> tuple[Callable[[Any], Any], Any]:
    """A function from a batch to its x, and that batch."""
    (_, size), kind = path.split()[0].split("-"), path.split()[1]
    if kind == "cvxpy":
        from benchmarks.workloads.cvxpy_models import lasso
        from spinjax.cvxpy import CvxpyLayer

        members = [lasso(np.random.default_rng(seed), int(size)) for seed in range(256)]
        layer, values = CvxpyLayer(*members[0][:3]), zip(*(m.values for m in members), strict=True)
        return lambda batch: layer(*batch)[0], [np.stack(value) for value in values]
    if kind == "control":
        name = path.split()[0]
        starts = control_workloads.first_states(name, 256).astype(precision)
        return jax.vmap(lambda x0: control_workloads.solve(name, x0).u), starts
    if kind == "qpax":
        solve = functools.partial(
            solvers.MAPPED["dense"]["qpax"], tol=solvers.TOLERANCES[precision]
        )
        return jax.vmap(solve), workloads.layer(int(size))
    batch = 32 if kind == "cg" else None  # its thousands of steps are slow to count
    own, shared = (
        workloads.horizon(int(size)) if kind == "ldl" else (workloads.layer(int(size), batch), {})
    )
    special = {"cg": {"metric": "diagonal"}, "ldl": {"linear_solver": "ldl"}}
    method = spinjax.SpinAPG(**special.get(kind, {"oracle": kind}))
    return jax.vmap(lambda data: spinjax.solve_qp(**data, **shared, method=method).x), own


def _labelled(function: Callable[[Any], Any], batch: Any, trips: collections.Counter | None) -> Any:
    """Lowers `function`, with each loop and branch named after its place and counted in `trips`."""
    while_loop, fori_loop, cond = jax.lax.while_loop, jax.lax.fori_loop, jax.lax.cond
    numbers: Iterator[int] = iter(range(10**6))

    def watch(run: Callable[[Any], Any], body: Callable[..., Any]) -> Any:
        label = f"loop{next(numbers)}"

        def counted(*state: Any) -> Any:
            if trips is not None:
                jax.debug.callback(lambda: trips.update([label]))
            return body(*state)

        with jax.named_scope(label):
            return run(counted)

    def watched_while(cond_fun: Any, body_fun: Any, init_val: Any) -> Any:
        return watch(lambda body: while_loop(cond_fun, body, init_val), body_fun)

    def watched_fori(lower: Any, upper: Any, body: Any, state: Any) -> Any:
        return watch(lambda body: fori_loop(lower, upper, body, state), body)

    def watched_cond(condition: Any, if_true: Any, if_false: Any, *operands: Any) -> Any:
        return watch(lambda body: cond(condition, body, if_false, *operands), if_true)

    jax.clear_caches()
    # A solve is traced when it is lowered.
    watched = mock.patch.multiple(
        jax.lax, while_loop=watched_while, fori_loop=watched_fori, cond=watched_cond
    )
    with watched, in_lock_step():
        return jax.jit(function).lower(batch)


def _bytes(body: str) -> int:
    """The sizes of the operands and results of the kernels, each counted whole."""
    sizes, total = {}, 0
    for name, result, rest in re.findall(r"%([\w.\-]+) = (\(.*?\)|\S+)( .*)", body):
        arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", result)
        sizes[name] = sum(
            int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
            for bits, shape in arrays
        )
        if _KERNEL.match(rest):
            operands = re.findall(r"%([\w.\-]+)", rest.partition(")")[0])
            total += sizes[name] + sum(sizes.get(operand, 0) for operand in operands)
    return total


def count(text: str, trips: dict[str, int]) -> dict[str, Any]:
    """From a compiled program and its loops' trips: launches, tests, bytes, and loop sizes."""
    blocks = re.findall(r"^(ENTRY )?%?([\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.S | re.M)
    bodies = {"ENTRY" if entry else name: body for entry, name, body in blocks}
    totals: dict[str, Any] = {"launches": 0, "tests": 0, "moved": 0, "loops": []}

    def visit(name: str, times: int) -> int:
        kernels = len(_KERNEL.findall(bodies[name]))
        totals["launches"] += times * kernels
        totals["moved"] += times * _bytes(bodies[name])
        for line in bodies[name].splitlines():
            called = re.search(r" call\(.*to_apply=%?([\w.\-]+)", line)
            kernels += visit(called[1], times) if called else 0
            if " conditional(" in line:
                if_true, if_false = (
                    re.findall(rf"{side}_computation=%?([\w.\-]+)", line)[0]
                    for side in ("true", "false")
                )
                taken = trips.get(re.findall(r"loop\d+", line)[-1], 0) if times else 0
                totals["tests"] += times
                kernels += max(visit(if_false, times - taken), visit(if_true, taken))
            loop = re.search(r"condition=%?([\w.\-]+), body=%?([\w.\-]+)", line)
            if not loop:
                continue
            fixed = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            if fixed:
                passes = times * int(fixed[1])
            else:
                passes = trips.get(re.findall(r"loop\d+", line)[-1], 0) if times else 0
                totals["tests"] += times + passes
                visit(loop[1], times + passes)
            size = visit(loop[2], passes)
            totals["loops"] += [f"{size}×{passes}"] * (passes > 0)
        return kernels

    return {"outside": visit("ENTRY", 1), **totals}


def measure(path: str, precision: str, gradient: bool) -> Iterator[dict[str, Any]]:
    from jax.experimental import topologies

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", precision == "float64")
    forward, batch = _program(path, precision)
    function = jax.grad(lambda batch: jnp.sum(forward(batch) ** 2)) if gradient else forward

    trips: collections.Counter = collections.Counter()
    quick = {"xla_backend_optimization_level": 0}
    jax.block_until_ready(_labelled(function, batch, trips).compile(quick)(batch))
    jax.effects_barrier()

    topology = topologies.get_topology_desc("gpu", "cuda", target_config=_A100, topology="1x1x1")
    device = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, precision, sharding=device), batch
    )
    compiled = _labelled(function, shapes, None).compile({"xla_gpu_autotune_level": 0})
    memory = compiled.memory_analysis()
    peak = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    yield {**count(compiled.as_text(), trips), "peak": peak}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_compile", description=__doc__)
    parser.add_argument("--paths", nargs="+", choices=_PATHS, default=_PATHS, metavar="PATH")
    parser.add_argument("--precisions", nargs="+", default=["float32", "float64"])
    parser.add_argument("--passes", nargs="+", default=["forward", "backward"])
    parser.add_argument(
        "--budgets",
        action="store_true",
        help="only what has a budget, in float64, where trips do not depend on the CPU's rounding",
    )
    arguments = parser.parse_args()
    if arguments.budgets:
        arguments.paths, arguments.precisions, arguments.passes = BUDGETS, ["float64"], ["forward"]
    rows, faults = [], []
    for precision in arguments.precisions:
        for path in arguments.paths:
            for kind in arguments.passes:
                found = isolated.run(__spec__.name, [path, precision, kind == "backward"], 600)
                entries = [found.get("failure", ""), *[""] * 5]
                if "launches" in found:
                    entries = [f"{found[name]:,}" for name in ("launches", "tests", "outside")]
                    entries += [f"{found[name] / 1e6:,.0f}" for name in ("moved", "peak")]
                    entries.append(", ".join(found["loops"]))
                most = BUDGETS.get(path) if kind == "forward" else None
                if "failure" in found:
                    faults.append(f"{path} failed: {found['failure']}")
                elif most and (found["launches"] > most[0] or found["tests"] > most[1]):
                    faults.append(f"{path} is over its budget of launches and tests, {most}")
                rows.append([path, precision, kind, *entries])
                print(*rows[-1], sep=" | ", flush=True)
    header = "launches|loop tests|kernels outside loops|MB moved|peak MB"
    print(markdown(f"path|precision|pass|{header}|kernels × trips of each loop", rows))
    print(*faults, sep="\n")
    return int(bool(faults))


if __name__ == "__main__":
    raise SystemExit(main())
