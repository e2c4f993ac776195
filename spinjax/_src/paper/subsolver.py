"""The subsolver that SpinAPG and its rivals share: SSN with preconditioned CG, in the metric L·I.

The paper's slack is h - Gu and ours is s = Gu. That is a reflection, and changes no iterate.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from spinjax._src.linalg import cholesky
from spinjax._src.linalg.krylov import Map
from spinjax._src.linalg.operators import Diagonal
from spinjax._src.linalg.vectors import by_precision, epsilon, matmul, norm
from spinjax._src.model.slack_form import SlackForm
from spinjax._src.oracles.newton import ssn
from spinjax._src.oracles.newton.dual import Dual, DualPoint
from spinjax._src.oracles.newton.system import System, by_cg
from spinjax._src.oracles.subproblem import Metric
from spinjax._src.tracing.loops import loop
from spinjax._src.tracing.trees import count

_NEWTON_LIMIT = 200
_CG_REDUCTION = 1e-3
# The generalised Hessian may be singular. It is damped by this multiple of ‖∇Ψ‖/L, within limits.
_DAMPING, _MOST_DAMPING = 1e-2, 1e-1
_PROJECTION_ACCURACY = 1e-12
# Active rows are gathered this many at a time, since their number is not known when compiling.
_GATHERED_ROWS = 64


class Pair(NamedTuple):
    """The paper's augmented variable."""

    u: Array
    s: Array


class Subsolver(NamedTuple):
    form: SlackForm
    gram: Array  # G'G

    def subproblem(self, y: Pair, gradient: Array, weight: Array) -> Dual:
        metric, sigma = (
            Metric(Diagonal(jnp.zeros_like(y.u)), jnp.full_like(y.u, weight)),
            jnp.full_like(y.s, weight),
        )
        return Dual(self.form, metric, sigma, y.u, y.s, gradient)

    def _preconditioner(self, system: System) -> Map:
        """Woodbury's inverse of the Newton matrix. Only the active rows differ from G'G."""
        subproblem, point, damping = system
        G, weight = self.form.C.matrix(point.x.dtype), subproblem.sigma[0]
        active = point.s_slope == 0
        weights = 1 / (point.s_slope / weight + damping)
        loose, tight = 1 / (1 / weight + damping[0]), 1 / damping[0]
        order = jnp.nonzero(active, size=len(G) + _GATHERED_ROWS, fill_value=len(G))[0]

        def gather(state: tuple[Array, Array]) -> tuple[Array, Array]:
            start, total = state
            rows = G.at[order[start + jnp.arange(_GATHERED_ROWS, dtype=jnp.int32)]].get(
                mode="fill", fill_value=0
            )
            return start + _GATHERED_ROWS, total + matmul(rows.T, rows)

        number = jnp.sum(active, dtype=jnp.int32)
        _, part = loop(
            lambda state: state[0] < number, gather, (count(), jnp.zeros_like(self.gram))
        )
        matrix = cholesky.add_diagonal(loose * self.gram + (tight - loose) * part, weight)
        free = point.x_slope
        factor = cholesky.factor(
            cholesky.add_diagonal(matrix * free[None] * free[:, None], 1 - free)
        )
        return lambda r: weights * (r - matmul(G, factor.solve(free * matmul(weights * r, G))))

    def solve(
        self, subproblem: Dual, z: Array, criterion: ssn.Criterion, notes: Any = None
    ) -> ssn.Outcome:
        """Runs SSN until `criterion` holds, or until ∇Ψ is down to rounding, which is not `met`."""

        def forcing(point: DualPoint) -> tuple[Array, float]:
            least = by_precision(z, 1e-7, 1e-2)
            damping = jnp.clip(_DAMPING * norm(point.residual), least, _MOST_DAMPING)
            return damping / subproblem.sigma, _CG_REDUCTION

        def good_enough(point: DualPoint, notes: Any) -> tuple[Array, Any]:
            met, own = criterion(point, notes[1])
            return met | (norm(point.residual) <= 4 * epsilon(z) * norm(point.s)), (met, own)

        cg = functools.partial(by_cg, preconditioner=self._preconditioner)
        end = ssn.solve(
            subproblem, z, good_enough, ssn.Newton(cg, forcing, _NEWTON_LIMIT), (None, notes)
        )
        return end._replace(met=end.notes[0], notes=end.notes[1])

    def project(self, point: Pair) -> tuple[Pair, Array]:
        """The nearest feasible point, to a relative residual of 1e-12, and its Newton steps."""
        plain = self._replace(form=replace(self.form, direct=None))
        subproblem = plain.subproblem(point, jnp.zeros_like(point.u), jnp.ones_like(point.u[0]))
        goal = _PROJECTION_ACCURACY * (1 + norm(self.form.pieces.hard.upper))
        outcome = plain.solve(
            subproblem, jnp.zeros_like(point.s), lambda dual, _: (norm(dual.residual) <= goal, None)
        )
        return Pair(outcome.point.x, outcome.point.s), outcome.newton_steps
