"""The table and the plot of `benchmarks.speed`."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.harness.tables import markdown

Records = list[dict[str, Any]]


def _microseconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{1e6 * seconds:,.0f}"


def _table(records: Records) -> str:
    ours = {r["workload"]: r.get("seconds") for r in records if r["solver"] == "spinjax"}
    rows = []
    for record in records:
        get, base = record.get, ours.get(record["workload"])
        notes = [get("failure", ""), "" if get("gradient_finite", True) else "gradient not finite"]
        if "cg_iterations" in record:
            notes.append(f"{record['cg_iterations']} CG steps")
        rows.append(
            [
                record["workload"],
                record["solver"],
                _microseconds(get("seconds")),
                f"{record['seconds'] / base:.2f}" if base and "seconds" in record else "",
                _microseconds(get("gradient_seconds")),
                f"{record['compile']:.1f}" if get("compile") else "",
                f"{record['peak_mb']:.0f}" if "peak_mb" in record else "",
                f"{record['error']:.0e}" if "error" in record else "",
                "; ".join(filter(None, notes)),
            ]
        )
    header = "workload|solver|µs a problem|× spinjax|µs with gradient|compile s|peak MB|error|notes"
    return markdown(header, rows)


def _plot(records: Records, path: Path) -> None:
    ours = {
        r["workload"]: r["seconds"] for r in records if r["solver"] == "spinjax" and "seconds" in r
    }
    timed = [
        r
        for r in records
        if "seconds" in r and r["workload"] in ours and "spinjax" not in r["solver"]
    ]
    names = [name for name in ours if any(r["workload"] == name for r in timed)]
    figure = Figure(figsize=(8, 1.5 + 0.3 * len(names)), layout="constrained")
    axes = figure.subplots()
    for solver, marker in zip(
        dict.fromkeys(r["solver"] for r in timed), "osD^v<>PX*", strict=False
    ):
        own = [r for r in timed if r["solver"] == solver]
        ratios = [r["seconds"] / ours[r["workload"]] for r in own]
        axes.scatter(ratios, [names.index(r["workload"]) for r in own], marker=marker, label=solver)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="peer's time ÷ spinjax's (left of the line, the peer is faster)")
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    if timed:
        figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=110)


def write(records: Records, order: list[str], folder: Path) -> str:
    """Writes speed.md and speed.png, and returns the text."""
    records = sorted(
        records, key=lambda r: (order.index(r["workload"]), "spinjax" not in r["solver"])
    )
    parts = ["; ".join(sorted({record["machine"] for record in records}))]
    precisions = sorted({record["precision"] for record in records}, reverse=True)
    for precision in precisions:
        own = [record for record in records if record["precision"] == precision]
        parts += [f"## {precision}", _table(own)]
        if precision == precisions[0]:
            _plot(own, folder / "speed.png")
    text = "\n\n".join(parts) + "\n"
    (folder / "speed.md").write_text(text, encoding="utf-8")
    return text
