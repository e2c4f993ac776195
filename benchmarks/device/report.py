"""The results as lines, and at the end as a table."""

from typing import Any

from benchmarks.device.speed import Program
from benchmarks.harness.tables import markdown


def line(result: dict[str, Any]) -> str:
    def entry(name: str, value: Any) -> str:
        if isinstance(value, bool):
            return name * value
        if name == "failure":
            return f"FAILED, {value}"
        return value if isinstance(value, str) else f"{name} {value:.{3 if value % 1 else 9}g}"

    return "  ".join(filter(None, (entry(*item) for item in result.items())))


def _speed_table(results: list[dict[str, Any]]) -> str:
    timed = {
        Program(*map(result.get, Program._fields)): result
        for result in results
        if result["stage"] == "time" and "seconds" in result
    }
    solvers = list(dict.fromkeys(program.solver for program in timed))

    def cell(program: Program) -> str:
        if program not in timed:
            return ""
        return f"{1e6 * timed[program]['seconds'] / program.batch:,.2f} ({timed[program]['x']:.0e})"

    rows = []
    for ours in dict.fromkeys(program._replace(solver="spinjax") for program in timed):
        pair = [
            timed[own]["seconds"] for own in (ours._replace(solver="qpax"), ours) if own in timed
        ]
        rows.append(
            [
                ours.workload,
                ours.precision + ", WHILE" * ours.while_buffers,
                f"{ours.batch:,}",
                "yes" * ours.gradient,
                *(cell(ours._replace(solver=solver)) for solver in solvers),
                f"{pair[0] / pair[1]:.2f}" if len(pair) == 2 else "",
            ]
        )
    table = markdown(f"workload|variant|batch|gradient|{'|'.join(solvers)}|qpax / spinjax", rows)
    return f"Microseconds for one problem, and the largest error in x:\n\n{table}" * bool(rows)


def summary(results: list[dict[str, Any]], seconds: float) -> str:
    failures = [line(result) for result in results if "failure" in result]
    checks = [result for result in results if result["stage"] == "check"]
    right = sum("failure" not in result for result in checks)
    end = f"{right} of {len(checks)} checks passed; {len(failures)} failures in {seconds:.0f} s"
    parts = "", results[0].get("machine"), _speed_table(results), "\n".join(failures), end
    return "\n\n".join(part for part in parts if part)
