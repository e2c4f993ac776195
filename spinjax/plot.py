"""Pictures of a solve. Needs matplotlib, which the `plot` extra installs."""

from spinjax._src.api.plot import convergence
from spinjax._src.control.plot import trajectory

__all__ = ["convergence", "trajectory"]
