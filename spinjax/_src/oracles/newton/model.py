"""The subproblem of Algorithm 1 as the Newton loop sees it, with everything in natural units.

    minimise    ½(x - o)'H(x - o) + c'(x - o) + ½‖x - y‖²_R + ½ρ‖s - y_s‖² + g(s)
    subject to  s = K x

c is the gradient at the origin o, and R = diag(shift) + ρ·I. A quadratic objective is its own
model, so there Algorithm 1 begins again from each point of the path: y follows that point.
"""

from typing import NamedTuple

from jax import Array

from spinjax._src.linalg.operators import Operator
from spinjax._src.linalg.saddle import Saddle
from spinjax._src.linalg.sparse_saddle import Sparsely
from spinjax._src.model.slack_form import SlackForm


class Request(NamedTuple):
    """What a phase asks of the KKT system on the active rows. The reply is its solution."""

    given: tuple[Array, Array]  # the parts for x and for z
    is_guess: Array | bool  # if so, those are where to start for a right side of zero
    ridge: Array
    refinements: Array | int
    is_free: Array  # the unknowns that do not stay zero
    z_unit: Array  # see `System.by_krylov`


class Model(NamedTuple):
    form: SlackForm
    hessian: Operator
    saddle: Saddle
    shift: Array  # makes H semidefinite
    proximal_weight: Array  # ρ
    origin: Array
    gradient: Array
    y: Array
    y_slack: Array
    y_follows_path: Array

    @property
    def is_sparse(self) -> bool:
        """And without cones, whose weights cause errors that δ has no say in."""
        return isinstance(self.saddle, Sparsely) and not self.form.cones

    @property
    def ridge(self) -> Array:
        return self.shift + self.proximal_weight
