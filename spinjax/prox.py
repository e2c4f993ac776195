"""Penalties for the `penalty=` argument.

Any object with these two methods works too. JAX differentiates `prox`, so there is no Jacobian to
write:

    value(x)        the penalty h at a vector x; infinite outside its domain
    prox(x, step)   the u that minimises step·h(u) + ½‖u - x‖², for a scalar step
"""

from spinjax._src.prox.norms import L1, ElasticNet, GroupLasso
from spinjax._src.prox.sets import Ball, PSDCone, SecondOrderCone

__all__ = ["L1", "Ball", "ElasticNet", "GroupLasso", "PSDCone", "SecondOrderCone"]
