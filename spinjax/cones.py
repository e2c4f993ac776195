"""Conic constraints, for the `cones=` argument. Each says that v = F x + g lies in a cone.

They are pytrees, so F, g and alpha may be traced, batched and differentiated. `Solution.z_cones`
has a multiplier for each, shaped like its v.
"""

from spinjax._src.cones.exponential import Exponential
from spinjax._src.cones.power import Power
from spinjax._src.cones.second_order import SecondOrder
from spinjax._src.cones.semidefinite import Semidefinite

__all__ = ["Exponential", "Power", "SecondOrder", "Semidefinite"]
