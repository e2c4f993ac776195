"""Compiling is nearly all of the suite's time, so it is made cheap before JAX is imported."""

import gc
import os
from importlib.metadata import version

os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if version("jaxlib").startswith("0.10."):  # later releases reject this flag
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
gc.set_threshold(100_000)  # tracing makes many objects, and few cycles
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each worker has one core
