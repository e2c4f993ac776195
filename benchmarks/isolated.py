"""Runs one measurement in a process of its own, under a time-out."""

import importlib
import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

_MARK = "measured: "


def run(module: str, arguments: list[Any], seconds: float) -> dict[str, Any]:
    """Merges what `module.measure(*arguments)` yields before it ends, fails or runs out of time."""
    command = [sys.executable, "-m", "benchmarks.isolated", module, json.dumps(arguments)]
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=Path(__file__).parents[1], text=True, **pipes) as process:
        try:
            output, errors = process.communicate(timeout=seconds)
            lines = errors.strip().splitlines() or ["no message"]
            last = next((line for line in lines[::-1] if "Error" in line), lines[-1])
            result = {"failure": last[:200]} if process.returncode else {}
        except subprocess.TimeoutExpired:
            process.kill()
            output, result = process.communicate()[0], {"failure": f"over {seconds:g} s"}
    for line in output.splitlines():
        if line.startswith(_MARK):
            result |= json.loads(line.removeprefix(_MARK))
    return result


if __name__ == "__main__":
    measure: Callable[..., Iterator[dict[str, Any]]] = importlib.import_module(sys.argv[1]).measure
    for part in measure(*json.loads(sys.argv[2])):
        print(_MARK + json.dumps(part), flush=True)
