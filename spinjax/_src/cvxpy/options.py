"""The options that the layer and the solver pass on to `solve_qp`."""

from collections.abc import Mapping
from typing import Any

_OWN = "tol", "rtol", "max_iter", "method", "smoothing", "history", "progress"
# What cvxpylayers' users call the same things.
_ALIASES = {
    "eps": "tol",
    "eps_abs": "tol",
    "eps_rel": "rtol",
    "max_iters": "max_iter",
    "verbose": "progress",
}


def translated(options: Mapping[str, Any] | None) -> dict[str, Any]:
    found = {_ALIASES.get(name, name): value for name, value in (options or {}).items()}
    if "elastic" in found:
        raise ValueError(
            "elastic cannot be honoured, since it would relax the rows that CVXPY adds too: write"
            " the soft constraint in the model, with cp.pos"
        )
    if unknown := [name for name in found if name not in _OWN]:
        raise ValueError(
            f"the solver option {', '.join(map(repr, unknown))} cannot be honoured: spinjax takes"
            f" {', '.join(_OWN)}"
        )
    return found
