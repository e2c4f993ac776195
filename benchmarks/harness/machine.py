"""A description of the hardware and software that a figure was measured on."""

import os
import platform
from collections.abc import Iterator
from pathlib import Path

import jax


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="utf-8").splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_machine() -> str:
    return (
        f"{_processor()}, {cores()} core{'s' * (cores() != 1)}, JAX {jax.__version__} on"
        f" {jax.devices()[0].device_kind}, Python {platform.python_version()}"
    )


def measure() -> Iterator[dict[str, str]]:
    """The description, for `benchmarks.harness.isolated`."""
    yield {"machine": describe_machine(), "platform": jax.default_backend()}
