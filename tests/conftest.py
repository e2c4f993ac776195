import contextlib
import gc
import os
import tempfile

import jax
import matplotlib
import pytest

from benchmarks.lock_step import in_lock_step

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
matplotlib.use("Agg")

_PROGRAMS = "SPINJAX_TEST_PROGRAMS"


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as for a user, more slowly")


def pytest_configure(config):
    # The programs are the same either way, up to the last stage of making machine code.
    jax.config.update("jax_disable_most_optimizations", not config.getoption("--optimised"))
    gc.set_threshold(100_000)  # tracing makes many objects, and few cycles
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


@pytest.fixture(params=["chunks", "lock step"])
def every_batching(request):
    """Runs a test as a CPU batches, and again as a GPU does. It must jit its own functions."""
    with in_lock_step() if request.param == "lock step" else contextlib.nullcontext():
        yield


@pytest.fixture
def float32():
    """JAX's default configuration."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    yield
    jax.clear_caches()
