import contextlib
import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest

from benchmarks.harness.lock_step import in_lock_step

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
matplotlib.use("Agg")

_PROGRAMS = "SPINJAX_TEST_PROGRAMS"
_MOST_MAPS = 25_000  # Linux allows 65,530 by default


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as for a user, more slowly")


def pytest_configure(config):
    # The programs are the same either way, up to the last stage of making machine code.
    jax.config.update("jax_disable_most_optimizations", not config.getoption("--optimised"))
    if not config.getoption("--optimised"):
        passes = "--xla_disable_hlo_passes=small-while-loop-hoisting,cpu-parallel-task-assigner"
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {passes}"
    # Files and workers share the programs of one run. A worker inherits the folder's name.
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="spinjax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ[_PROGRAMS] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ[_PROGRAMS])


@pytest.fixture
def lenient():
    """JAX's default promotion rules, which other libraries and the examples rely on."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(params=["chunks", pytest.param("lock step", marks=pytest.mark.thorough)])
def every_batching(request):
    """Runs a test as a CPU batches, and again as a GPU does. It must jit its own functions."""
    with in_lock_step() if request.param == "lock step" else contextlib.nullcontext():
        yield


@pytest.fixture
def optimised():
    """The code that users get, for a test whose solves take longer than their compilation."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def nnx():
    """Flax's NNX reads JAX's internals, so a new JAX can break its import."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture
def float32():
    """JAX's default configuration."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    """Before their memory maps exhaust the process's allowance, and no sooner."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()
