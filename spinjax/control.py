"""Optimal control and nonlinear MPC, with a cost that is linear in the horizon."""

from spinjax._src.control.api import solve
from spinjax._src.control.trajectory import Trajectory

__all__ = ["Trajectory", "solve"]
