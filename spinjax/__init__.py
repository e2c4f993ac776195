"""A differentiable solver for constrained problems in pure JAX, built on SpinAPG (Yang and Lin)."""

from spinjax import apg, cones, control, paper, plot, prox
from spinjax._src.api.constrain import constrain
from spinjax._src.api.migration import load_format_1
from spinjax._src.api.minimize import minimize
from spinjax._src.api.qp import project, solve_qp
from spinjax._src.inputs.function_input import NonlinearConstraint
from spinjax._src.method import SpinAPG
from spinjax._src.solution import Solution, SolveError, Status

__version__ = "0.1.0"

__all__ = [
    "NonlinearConstraint",
    "Solution",
    "SolveError",
    "SpinAPG",
    "Status",
    "apg",
    "cones",
    "constrain",
    "control",
    "load_format_1",
    "minimize",
    "paper",
    "plot",
    "project",
    "prox",
    "solve_qp",
]
