"""The public entry to the paper's experiment."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from spinjax._src.apg.loop import Monitor
from spinjax._src.apg.schedules import Momentum, PowerLaw, momentum_rule
from spinjax._src.api import options
from spinjax._src.derivatives.implicit import Differentiable, Inputs
from spinjax._src.inputs.arrays import Reader, as_array, is_concrete, working_dtype
from spinjax._src.inputs.assembly import has_meaning
from spinjax._src.inputs.terms import Terms, checked
from spinjax._src.linalg.operators import SymmetricPart
from spinjax._src.model.objective import Quadratic
from spinjax._src.model.result import Result
from spinjax._src.paper import experiment
from spinjax._src.paper.experiment import Parameters
from spinjax._src.paper.rules import RULES, Rule
from spinjax._src.solution import Solution
from spinjax._src.tracing.primitive import run

_PROGRESS_PERIOD = 50


@dataclass(frozen=True)
class _Experiment(Differentiable):
    rule: Rule
    momentum: Momentum
    monitor: Monitor

    def finish(self, prepared: None, given: Inputs) -> Result:
        objective, terms, parameters, *_ = given
        valid = has_meaning(objective, terms, parameters.x0) & (parameters.p > 0)
        valid &= (parameters.upsilon >= 0) & (parameters.tau > 0) & (parameters.tau <= 1)
        options = self.rule, self.momentum, self.monitor
        result = experiment.run(self.problem(given), parameters._replace(valid=valid), *options)
        return result.split(equalities=0)

    def announce_compilation(self) -> None:
        self.monitor.announce_compilation()


def solve(
    P: Any,
    q: Any,
    G: Any,
    h: Any,
    l1: Any = 0.0,
    *,
    method: str = "spinapg",
    upsilon: float | Array = 1.0,
    p: float | Array = 3.1,
    tau: float | Array = 0.9,
    momentum: str | None = None,
    alpha: float | None = None,
    tol: float | Array = 1e-6,
    max_iter: int | Array = 20_000,
    history: bool | int = False,
    progress: bool | int = False,
) -> Solution:
    """Solves min ½ x'Px + q'x + l1·‖x‖₁ subject to G x ≤ h as Section 4 of the paper does.

    `SOLVED` means the paper's own rule, `stats.kkt < tol`. That rule divides by ‖P‖ and is much
    looser than that of `solve_qp`. Like the paper, this assumes that the problem has a solution.

    Args:
        P: Shape (n, n), dense.
        q: Shape (n,).
        G: Shape (m, n), dense.
        h: Shape (m,), finite.
        l1: The paper's λ.
        method: `"spinapg"`, `"iapg-slb"` or `"aifb"` (one method), `"o-ifb"`, or `"i-fista"`.
        upsilon: Υ in the subproblems' tolerance max(Υ/(k+1)ᵖ, 1e-10). I-FISTA does not use it.
        p: The power in that tolerance. The theorems on the rate need p > 3.
        tau: I-FISTA's τ in (0, 1); its step is τ/L.
        momentum: `"nesterov"`, as in the paper's experiment, or `"chambolle-dossal"`.
        alpha: α ≥ 3 of Chambolle and Dossal's rule. Giving it selects that rule.
        tol: The bound on the paper's relative KKT residual.
        max_iter: The limit on outer iterations.
        history: True, or a number of iterations, to fill `Solution.history`.
        progress: True, or a number of iterations between lines, to print progress.

    Returns:
        A `Solution` whose `stats` also has `kkt`, `projections`,
        `projection_newton_iterations` and `unmet_criteria`.

    >>> sol = spinjax.paper.solve(*spinjax.paper.random_qp(jax.random.key(0), 10), tol=1e-4)
    >>> bool(sol.stats.kkt < 1e-4), int(sol.stats.projections)
    (True, 0)
    """
    if not isinstance(method, str) or method not in RULES:
        raise ValueError(f"method must be one of {', '.join(map(repr, RULES))}; got {method!r}")
    if is_concrete(tau) and not 0 < float(tau) < 1:
        raise ValueError(f"tau must lie strictly between 0 and 1, in (0, 1); got {tau}")
    PowerLaw(upsilon, p)
    rule = momentum_rule(momentum, alpha)

    Terms(G=G, h=h, l1=l1).warn_if_misaligned(P=P, q=q)
    reader = Reader("paper.solve", working_dtype([P, q, G, h, l1]))
    matrix, linear, because = reader.quadratic(as_array("P", P), q)
    terms = checked(
        reader, Terms(G=as_array("G", G), h=h, l1=as_array("l1", l1)), len(linear), because
    )
    if terms.G is None:
        raise ValueError(f"G must have at least one row, but has shape {np.shape(G)}")
    numbers = {"upsilon": upsilon, "p": p, "tau": tau if method == "i-fista" else 1.0, "tol": tol}
    scalars = {name: reader.scalar(name, value) for name, value in numbers.items()}
    options.check_reachable(reader.dtype, tol=scalars["tol"])
    limit = options.iteration_limit(max_iter)
    job = _Experiment(
        RULES[method], rule, options.monitor(history, progress, limit, _PROGRESS_PERIOD)
    )
    given = Inputs(
        Quadratic(SymmetricPart(reader.finished(matrix)), linear),
        terms._replace(G=reader.finished(terms.G)),
        Parameters(
            **scalars, max_iter=limit, valid=limit > 0, x0=reader.cast(np.zeros(len(linear)))
        ),
    )
    return run(job, given).solution()
