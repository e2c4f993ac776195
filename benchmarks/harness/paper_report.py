"""Writes the tables and figures of `benchmarks.paper`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness.tables import markdown
from benchmarks.peers.paper_published import FIGURE_SETTINGS, NAMES, TABLES

Records = list[dict[str, Any]]

_CASES = {False: "λ = 0", True: "λ = 10‖q‖∞"}


def _column(records: Records, name: str, **wanted: Any) -> np.ndarray:
    return np.array([r[name] for r in records if all(r[key] == wanted[key] for key in wanted)])


def _unmet(records: Records, **wanted: Any) -> str:
    """How many subproblems ended without meeting their criterion, in how many runs."""
    counts = _column(records, "unmet_criteria", **wanted)
    return (
        f"{counts.sum()} in {np.count_nonzero(counts)} of {len(counts)} runs"
        if counts.any()
        else "0"
    )


def _table(records: Records, n: int, sparse: bool) -> str:
    base, rows = FIGURE_SETTINGS[0], []
    base_time = _column(records, "time", n=n, sparse=sparse, setting=base).mean()
    columns = "kkt", "outer_iterations", "newton_iterations", "projections"
    for setting, published in TABLES[sparse].items():
        kkt, outer, inner, projections, steps, time = (
            _column(records, name, n=n, sparse=sparse, setting=setting).mean()
            for name in (*columns, "projection_newton_iterations", "time")
        )
        name, unmet = NAMES[setting.method], _unmet(records, n=n, sparse=sparse, setting=setting)
        rows.append(
            [
                f"**{name}**" if setting in FIGURE_SETTINGS else name,
                setting.label,
                f"{kkt:.2e}",
                f"{outer:.0f} ({published.outer})",
                f"{inner:.0f} ({published.inner})",
                f"{projections:.0f}",
                f"{steps:.0f}",
                unmet,
                f"{time:.2f} ({published.seconds})",
                f"{time / base_time:.1f} ({published.seconds / TABLES[sparse][base].seconds:.1f})",
            ]
        )
    return markdown(
        "method|setting|kkt|out|inn|projections|their steps|unmet|seconds|× SpinAPG", rows
    )


def _figure(records: Records, sparse: bool, path: Path) -> str:
    """Draws time against n, and returns the table of mean kkt that goes with it."""
    sizes = sorted({record["n"] for record in records})
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for setting in FIGURE_SETTINGS:
        times = [_column(records, "time", n=n, sparse=sparse, setting=setting) for n in sizes]
        mean, spread = np.mean(times, axis=1), np.std(times, axis=1)
        axes.plot(sizes, mean, marker="o", label=NAMES[setting.method])
        axes.fill_between(sizes, mean - spread, mean + spread, alpha=0.2)
    axes.set(
        xlabel="n", ylabel="seconds", title=f"{_CASES[sparse]}: mean and one standard deviation"
    )
    axes.legend()
    figure.savefig(path, dpi=110)
    rows = [
        [str(n)]
        + [
            f"{_column(records, 'kkt', n=n, sparse=sparse, setting=s).mean():.2e}"
            for s in FIGURE_SETTINGS
        ]
        for n in sizes
    ]
    return markdown("|".join(["n", *(f"kkt of {name}" for name in NAMES.values())]), rows)


def write(records: Records, n: int, folder: Path) -> Path:
    (folder / "images").mkdir(parents=True, exist_ok=True)
    seeds, machines = ({record[key] for record in records} for key in ("seed", "machine"))
    zeros = _column(records, "zeros", n=n, sparse=True, setting=FIGURE_SETTINGS[0]).mean()
    parts = [
        "# The paper's tables and figures",
        f"Written by `python -m benchmarks.paper --seeds {len(seeds)}` on"
        f" {'; '.join(sorted(machines))}. Entries are"
        f" means over {len(seeds)} seed{'s' * (len(seeds) > 1)}, in float64. Seconds are"
        " processor time without"
        " compilation. The paper's numbers, for n = 200 in MATLAB on an Apple M3, are in brackets."
        " Bold rows are the settings of the figures. [The paper's experiment](paper.md) explains"
        " the differences.",
        f"The largest kkt of all {len(records)} runs is {max(r['kkt'] for r in records):.4e}. With"
        f" λ > 0, {zeros:.0%} of SpinAPG's x is zero (the paper: about 58%)."
        " `unmet` counts"
        " the subproblems that ended without meeting their criterion; in all runs together, that is"
        f" {_unmet(records)}.",
    ]
    for sparse, case in _CASES.items():
        parts += [f"## Table {2 + sparse}: n = {n}, {case}", _table(records, n, sparse)]
    for sparse, case in _CASES.items():
        image = f"images/paper-figure-{1 + sparse}.png"
        table = _figure(records, sparse, folder / image)
        parts += [f"## Figure {1 + sparse}: {case}", f"![Time against n]({image})", table]
    page = folder / "paper-results.md"
    page.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return page
