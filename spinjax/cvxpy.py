"""CVXPY problems as JAX functions, and spinjax as a solver for CVXPY. Needs the `cvxpy` extra."""

try:
    __import__("cvxpy")
except ImportError as error:
    raise ImportError(
        'spinjax.cvxpy needs the extra spinjax[cvxpy]: pip install ".[cvxpy]" in a clone'
    ) from error

from spinjax._src.cvxpy.layer import CvxpyLayer, LayerSolution
from spinjax._src.cvxpy.solver import Solver

__all__ = ["CvxpyLayer", "LayerSolution", "Solver"]
