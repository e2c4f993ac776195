import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Compiling is nearly all of the suite's time.
jax.config.update("jax_disable_most_optimizations", True)
matplotlib.use("Agg")


@pytest.fixture
def float32():
    """JAX's default configuration."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    yield
    jax.clear_caches()
