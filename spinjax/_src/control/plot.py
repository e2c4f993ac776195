"""A picture of a trajectory."""

from typing import Any

import jax
import numpy as np

from spinjax._src.api.plot import imported_pyplot
from spinjax._src.control.reading import Stages
from spinjax._src.control.trajectory import Trajectory
from spinjax._src.inputs.arrays import Reader
from spinjax._src.summary import member

_COLUMNS = 4


def _titles(name: str, stage: Any) -> list[str]:
    return [
        name + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(stage)
        for index in np.ndindex(leaf.shape)
    ]


def trajectory(
    plan: Trajectory,
    *,
    u_lb: Any = None,
    u_ub: Any = None,
    x_lb: Any = None,
    x_ub: Any = None,
    dt: float = 1.0,
) -> Any:
    """Plots each state and each input against time, and returns the matplotlib figure.

    Args:
        plan: A result of `control.solve`. A batch is drawn as one line for each member.
        u_lb, u_ub, x_lb, x_ub: The bounds, as they were given. They are drawn as dashed lines.
        dt: The duration of a stage.

    >>> plan = spinjax.control.solve(
    ...     lambda x, u, t: x + u, lambda x, u, t: x @ x, jnp.ones(1), jnp.zeros((8, 1)), u_lb=-0.3
    ... )
    >>> len(spinjax.plot.trajectory(plan, u_lb=-0.3).axes)
    2
    """
    if not isinstance(plan, Trajectory):
        raise TypeError(f"plan must be a Trajectory from control.solve, got {type(plan).__name__}")
    plan = jax.device_get(plan)
    members = [member(plan, index) for index in np.ndindex(plan.status.shape)]
    x0 = jax.tree.map(lambda leaf: leaf[0], members[0].x)
    given = Stages.of(Reader("plot.trajectory", np.dtype(float)), x0, members[0].u)
    count, times = given.state.size + given.input.size, dt * np.arange(given.horizon + 1)
    shape = -(-count // _COLUMNS), min(count, _COLUMNS)
    figure = imported_pyplot().figure(figsize=(2.8 * shape[1], 2 * shape[0]), layout="constrained")
    for name, layout, *bounds in ("x", given.state, x_lb, x_ub), ("u", given.input, u_lb, u_ub):
        rows, nodes = (
            given.bounds(name, bounds[0], bounds[1], ("", None)),
            len(times) - (name == "u"),
        )
        values = np.stack(
            [layout.raveled(name, getattr(one, name), (nodes,)) for one in members], 2
        )
        for entry, title in enumerate(_titles(name, layout.stage)):
            panel = figure.add_subplot(*shape, len(figure.axes) + 1, title=title, xlabel="time")
            style = {"drawstyle": "steps-post" if name == "u" else "default", "linewidth": 1.2}
            held = np.minimum(np.arange(len(times)), nodes - 1)  # the last input lasts to the end
            panel.plot(times, values[held, entry], color="C0" if name == "x" else "C1", **style)
            for bound in (rows.lower, rows.upper) if rows else ():
                at, shown = (times, bound[held]) if name == "u" else (times[1:], bound)
                panel.plot(at, shown[:, entry], color="0.4", linestyle="--", **style)
            panel.grid(alpha=0.3)
    return figure
