"""Runs one measurement in a process of its own, under a time-out."""

import importlib
import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

_MARK = "measured: "


def stream(
    module: str, arguments: list[Any], seconds: float, environment: Mapping[str, str] | None = None
) -> Iterator[dict[str, Any]]:
    """What `module.measure(*arguments)` yields, as it arrives; then any failure of the process."""
    command = [sys.executable, "-m", "benchmarks.harness.isolated", module, json.dumps(arguments)]
    options: dict[str, Any] = {"cwd": Path(__file__).parents[2], "text": True}
    options |= {"env": {**os.environ, **(environment or {})}, "stdout": subprocess.PIPE}
    with (
        tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as errors,
        subprocess.Popen(command, stderr=errors, **options) as process,
    ):
        timer = threading.Timer(seconds, process.kill)
        timer.start()
        try:
            for line in process.stdout:
                if line.startswith(_MARK):
                    yield json.loads(line.removeprefix(_MARK))
            if process.wait() and timer.finished.wait(0.1):
                yield {"failure": f"over {seconds:g} s"}
            elif process.returncode:
                errors.seek(0)
                lines = errors.read().strip().splitlines() or [f"exit {process.returncode}"]
                last = next((line for line in lines[::-1] if "Error" in line), lines[-1])
                yield {"failure": last[:200]}
        finally:
            timer.cancel()
            process.kill()


def run(module: str, arguments: list[Any], seconds: float) -> dict[str, Any]:
    """Merges what `module.measure(*arguments)` yields before it ends, fails or runs out of time."""
    return {k: v for part in stream(module, arguments, seconds) for k, v in part.items()}


if __name__ == "__main__":
    measure: Callable[..., Iterator[dict[str, Any]]] = importlib.import_module(sys.argv[1]).measure
    for part in measure(*json.loads(sys.argv[2])):
        print(_MARK + json.dumps(part), flush=True)
