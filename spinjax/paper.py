"""The experiment of Yang and Lin's paper as published: its problems, SpinAPG and the rivals."""

from spinjax._src.paper.generator import random_qp
from spinjax._src.paper.solve import solve

__all__ = ["random_qp", "solve"]
