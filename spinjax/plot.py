"""Pictures of a solve. Needs matplotlib, which the `plot` extra installs."""

from spinjax._src.api.plot import convergence

__all__ = ["convergence"]
