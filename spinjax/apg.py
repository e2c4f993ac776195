"""Algorithm 1 of the paper in its general form, for your own gradient and subproblem oracle."""

from spinjax._src.apg.algorithm import State, init, restart, step
from spinjax._src.apg.schedules import ChambolleDossal, Nesterov, PowerLaw, Schedule, Tolerances

__all__ = [
    "ChambolleDossal",
    "Nesterov",
    "PowerLaw",
    "Schedule",
    "State",
    "Tolerances",
    "init",
    "restart",
    "step",
]
