"""Convergence plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spinjax._src.solution import History, Solution

_LABELS = {
    "kkt": "KKT residual",
    "infeasibility": "constraint violation",
    "objective": "objective",
    "newton_iterations": "Newton steps",
    "cg_iterations": "CG steps",
}
_LOGARITHMIC = ("kkt", "infeasibility")


def imported_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'spinjax.plot needs matplotlib: pip install ".[plot]" in a clone'
        ) from error
    return pyplot


def convergence(
    solutions: Solution | Mapping[str, Solution],
    *,
    quantities: Sequence[str] = ("kkt", "infeasibility", "newton_iterations"),
) -> Any:
    """Plots the history of solves made with `history=True`, and returns the matplotlib figure.

    Args:
        solutions: A solution or a `Trajectory`, or a mapping from legend labels to such. A batch
            is drawn as one line for each member.
        quantities: Fields of the history, one panel each.

    >>> sol = spinjax.solve_qp([[2.0]], [-4.0], ub=1.0, history=True)
    >>> len(spinjax.plot.convergence(sol).axes)
    3
    """
    pyplot = imported_pyplot()
    quantities = [quantities] if isinstance(quantities, str) else quantities
    if not quantities or not set(quantities) <= set(History._fields):
        raise ValueError(f"quantities must be among {History._fields}, got {quantities}")
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    has_legend = named is solutions
    if any(getattr(solution, "history", None) is None for solution in named.values()):
        raise ValueError("solutions must have a history: solve with history=True")

    size = (3.8 * len(quantities) + (1.5 if has_legend else 0), 3.2)
    figure, axes = pyplot.subplots(
        1, len(quantities), figsize=size, layout="constrained", squeeze=False
    )
    for panel, quantity in zip(axes[0], quantities, strict=True):
        for index, (label, solution) in enumerate(named.items()):
            _draw(panel, solution, quantity, label, f"C{index}")
        panel.set(xlabel="outer iteration", title=_LABELS[quantity])
        panel.xaxis.set_major_locator(pyplot.MaxNLocator(5, integer=True))
        panel.grid(alpha=0.3)
    if has_legend:
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def _draw(panel: Any, solution: Solution, quantity: str, label: str, colour: str) -> None:
    values = np.asarray(getattr(solution.history, quantity))
    lengths = np.ravel(next(iter(solution._counts().values())))
    for member, (row, length) in enumerate(
        zip(values.reshape(len(lengths), -1), lengths, strict=True)
    ):
        shown = row[:length]
        style = {"marker": "." if length < 50 else None, "label": None if member else label}
        panel.plot(np.arange(1, len(shown) + 1), shown, color=colour, linewidth=1.2, **style)
    if quantity in _LOGARITHMIC and np.any(values > 0):
        panel.set_yscale("log", nonpositive="mask")
