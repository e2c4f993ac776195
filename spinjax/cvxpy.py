"""CVXPY problems as JAX functions, and spinjax as a solver for CVXPY. Needs the `cvxpy` extra."""

from spinjax._src.cvxpy import requirement as _requirement

_requirement.check()

from spinjax._src.cvxpy.layer import CvxpyLayer, LayerSolution  # noqa: E402
from spinjax._src.cvxpy.solver import Solver  # noqa: E402

__all__ = ["CvxpyLayer", "LayerSolution", "Solver"]
