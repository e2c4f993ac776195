"""Times batches on the default device, beside qpax.

Programs are compiled side by side and stored in a folder. Then one process at a time loads and
times them, so that nothing else runs meanwhile.
"""

import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from benchmarks import workloads
from benchmarks.device.correctness import guarded
from benchmarks.peers import solvers
from benchmarks.peers.solvers import TOLERANCES
from benchmarks.speed import best_time
from benchmarks.workloads import Data, conic_workloads, control_workloads

# A larger batch repeats this many problems, which the CPU has solved.
_DISTINCT = 1024
# The least time for which a program is run again and again.
_SECONDS = 0.1
_DENSE = solvers.MAPPED["dense"]
# Of spinjax's largest error in x; and of the gradient's, in all but a hundredth of the members, for
# rounding may decide whether a row is active.
_LIMITS = {"float64": (1e-7, 1e-6), "float32": (2e-3, 2e-2)}


class Workload(NamedTuple):
    problems: Callable[[int], tuple[Data, Data]]  # each member's own data, and the shared
    solvers: dict[str, Callable[[Data, float], Any]]  # from a member's data and tol to its x
    like_x: str = "q"  # the entry that has x's shape, and in which gradients are compared


def _layer(n: int) -> Workload:
    return Workload(lambda batch: (workloads.layer(n, batch), {}), _DENSE)


def _control(name: str) -> Workload:
    """Its x is the state after one step."""
    return Workload(
        lambda batch: ({"x0": control_workloads.first_states(name, batch)}, {}),
        {"spinjax": lambda data, tol: control_workloads.solve(name, data["x0"], tol=tol).x[1]},
        "x0",
    )


WORKLOADS = {f"layer-{n}": _layer(n) for n in (8, 20, 50)} | {
    "shared-50": Workload(functools.partial(workloads.shared, 50), _DENSE),
    "socp-20": Workload(
        lambda batch: (conic_workloads.socp(batch), {}), {"spinjax": _DENSE["spinjax"]}
    ),
    "car-50": _control("car-50"),
}


class Program(NamedTuple):
    workload: str
    precision: str
    while_buffers: bool  # whether XLA runs loops in command buffers, without the host
    batch: int
    solver: str
    gradient: bool

    def path(self, folder: str) -> Path:
        return Path(folder, " ".join(map(str, self)))

    def function(self) -> Callable[[Data, Data], Any]:
        solve, tol = WORKLOADS[self.workload].solvers[self.solver], TOLERANCES[self.precision]
        return solvers.batched(lambda data: solve(data, tol), self.gradient)


@functools.cache
def _problems(workload: str) -> tuple[Data, Data]:
    return WORKLOADS[workload].problems(_DISTINCT)


def _arguments(workload: str, precision: str, batch: int) -> tuple[Data, Data]:
    own, shared = jax.tree.map(lambda leaf: jnp.asarray(leaf, precision), _problems(workload))
    return jax.tree.map(lambda leaf: leaf[jnp.arange(batch) % _DISTINCT], own), shared


def _x_and_slope(found: Any, program: Program) -> list[Any]:
    like_x = WORKLOADS[program.workload].like_x
    return [found[1], found[0][0][like_x]] if program.gradient else [found]


def _stored_reference(workload: str, folder: str) -> None:
    program = Program(workload, "float64", False, _DISTINCT, "spinjax", True)
    with jax.default_device(jax.devices("cpu")[0]), jax.enable_x64(True):
        found = jax.jit(program.function())(*_arguments(workload, "float64", _DISTINCT))
    np.save(Path(folder, f"{workload}.npy"), _x_and_slope(found, program))


def _stored(program: Program, folder: str) -> dict[str, Any]:
    shapes = jax.eval_shape(lambda: _arguments(program.workload, program.precision, program.batch))
    started = time.perf_counter()
    compiled = jax.jit(program.function()).lower(*shapes).compile()
    seconds = time.perf_counter() - started
    program.path(folder).write_bytes(serialize_executable.serialize(compiled)[0])
    return {"compile_seconds": seconds}


def _timed(program: Program, folder: str, arguments: tuple[Data, Data]) -> dict[str, Any]:
    x = arguments[0][WORKLOADS[program.workload].like_x]
    trees = (arguments, {}), (arguments, x) if program.gradient else x
    compiled = serialize_executable.deserialize_and_load(
        program.path(folder).read_bytes(),
        *map(jax.tree.structure, trees),
        execution_devices=jax.devices()[:1],
    )

    def run() -> Any:
        return _x_and_slope(jax.block_until_ready(compiled(*arguments)), program)

    run()
    found, seconds = best_time(solvers.Timed(run), _SECONDS)
    reference = np.load(Path(folder, f"{program.workload}.npy"))
    pairs = zip(
        jax.device_get(found), reference[:, np.arange(program.batch) % _DISTINCT], strict=False
    )
    misses = [np.nan_to_num(abs(own - right).max(axis=1), nan=np.inf) for own, right in pairs]
    errors = {"x": float(misses[0].max())}
    if program.gradient:
        errors["gradient_error"] = float(np.quantile(misses[1], 0.99, method="higher"))
    limits = zip(errors.items(), _LIMITS[program.precision], strict=False)
    wrong = [name for (name, error), limit in limits if error > limit and program.solver != "qpax"]
    return {"seconds": seconds, **errors} | ({"failure": f"wrong: {wrong}"} if wrong else {})


def measure(stage: str, folder: str, listed: list[Any]) -> Iterator[dict[str, Any]]:
    """The programs share their workload and their precision."""
    programs = [Program(*fields) for fields in listed]
    workload, precision, *_ = programs[0]
    jax.config.update("jax_enable_x64", precision == "float64")
    if stage == "reference":
        _stored_reference(workload, folder)
        return
    if stage == "time":  # JAX loads its libraries when it lowers a call, and a stored one is not
        jnp.linalg.cholesky(jnp.eye(2))
    arguments = functools.lru_cache(1)(functools.partial(_arguments, workload, precision))
    for program in programs:
        if stage == "compile":
            yield guarded(program._asdict(), functools.partial(_stored, program, folder))
        elif program.path(folder).exists():
            yield guarded(
                program._asdict(), lambda own=program: _timed(own, folder, arguments(own.batch))
            )
