"""The options of the method, and the plan that they come to for a given problem."""

from dataclasses import dataclass
from typing import NamedTuple

from spinjax._src.apg.loop import Monitor
from spinjax._src.apg.schedules import Momentum, momentum_rule


@dataclass(frozen=True, kw_only=True)
class SpinAPG:
    """Options of the solver. Every choice runs Algorithm 1 and ends in the same KKT check.

    Attributes:
        metric: `"dense"` measures steps with the Hessian and needs few of them. `"diagonal"` needs
            only products with the data. `"auto"` chooses by the size and kind of the data.
        linear_solver: For Newton systems: `"cholesky"`, `"cg"`, or `"auto"`, which is Cholesky in
            the dense metric and CG in the diagonal one.
        momentum: `"nesterov"` or `"chambolle-dossal"`. The default is the first, unless `alpha`
            is given.
        alpha: The parameter α ≥ 3 of Chambolle and Dossal's rule; 4 if not given.
        restart: Whether to drop the momentum when it points uphill.
        cold_start: Whether the dense metric may take steps of another kind to find its x⁰.

    >>> method = spinjax.SpinAPG(metric="diagonal", momentum="chambolle-dossal")
    >>> spinjax.solve_qp([[2.0]], [-4.0], ub=1.0, method=method).x.round(3).tolist()
    [1.0]
    """

    metric: str = "auto"
    linear_solver: str = "auto"
    momentum: str | None = None
    alpha: float | None = None
    restart: bool = True
    cold_start: bool = True

    def __post_init__(self) -> None:
        choices = {
            "metric": ("auto", "dense", "diagonal"),
            "linear_solver": ("auto", "cg", "cholesky"),
            "restart": (True, False),
            "cold_start": (True, False),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, got {getattr(self, name)!r}")
        momentum_rule(self.momentum, self.alpha)


class Plan(NamedTuple):
    """A `SpinAPG` with every `"auto"` decided."""

    dense: bool
    cg: bool
    follow_path: bool
    momentum: Momentum
    restart: bool
    monitor: Monitor
