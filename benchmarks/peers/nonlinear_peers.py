"""Other solvers for a `Model`. Each gives x for every member of a batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

from benchmarks.peers.solvers import Timed, compiled
from benchmarks.workloads.nonlinear_workloads import Model


def slsqp_solver(model: Model, like: Any) -> Callable[[Any], Any]:
    """SciPy's SLSQP with jitted functions and derivatives, which share one call for each point."""
    equalities, inequalities = model.counts(like)

    def stacked(x: Any, data: Any) -> Any:
        return jnp.concatenate([model.f(x, data)[None], model.rows(x, data)])

    programs = [jax.jit(f).lower(model.x0, like).compile() for f in (stacked, jax.jacrev(stacked))]

    def solve(data: Any) -> Any:
        data, last = jax.device_put(data), [(b"", None), (b"", None)]

        def part(order: int, rows: Any) -> Callable[[np.ndarray], Any]:
            def evaluated(x: np.ndarray) -> Any:
                if last[order][0] != x.tobytes():
                    last[order] = x.tobytes(), np.array(programs[order](x, data))
                return last[order][1][rows]

            return evaluated

        kinds = (
            ("eq", slice(1, 1 + equalities), equalities),
            ("ineq", slice(1 + equalities, None), inequalities),
        )
        return scipy.optimize.minimize(
            part(0, 0),
            model.x0,
            jac=part(1, 0),
            method="SLSQP",
            bounds=scipy.optimize.Bounds(model.lb, model.ub),
            constraints=[
                {"type": kind, "fun": part(0, rows), "jac": part(1, rows)}
                for kind, rows, count in kinds
                if count
            ],
            options={"ftol": 1e-12, "maxiter": 500},
        )

    return solve


def slsqp(model: Model, members: list[Any]) -> Timed:
    solve = slsqp_solver(model, members[0])
    return Timed(lambda: [solve(data).x for data in members])


def slsqp_jax(model: Model, members: list[Any]) -> Timed:
    """One member after another inside `jit`, which is faster than in lock step."""
    import optimistix
    from slsqp_jax import SLSQP

    equalities, inequalities = model.counts(members[0])
    solver = SLSQP(
        eq_constraint_fn=model.equalities if equalities else None,
        n_eq_constraints=equalities,
        ineq_constraint_fn=model.inequalities,
        n_ineq_constraints=inequalities,
        bounds=jnp.stack([model.lb, model.ub], axis=1),
    )

    def solve(data: Any) -> Any:
        def f(x: Any, data: Any) -> Any:
            return model.f(x, data), None

        options = {"has_aux": True, "max_steps": 200, "throw": False}
        return optimistix.minimise(f, solver, jnp.asarray(model.x0), data, **options).value

    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    return compiled(lambda batch: jax.lax.map(solve, batch), batch)


def pounce(model: Model, members: list[Any]) -> Timed:
    """Through its JAX interface, with a problem that is built once."""
    from pounce.jax import JaxProblem

    (first, unravel), counts = ravel_pytree(members[0]), model.counts(members[0])
    problem = JaxProblem(
        f=lambda x, flat: model.f(x, unravel(flat)),
        g=lambda x, flat: model.rows(x, unravel(flat)),
        n=len(model.x0),
        m=sum(counts),
        p_example=first,
        lb=model.lb,
        ub=model.ub,
        cl=np.zeros(sum(counts)),
        cu=np.repeat([0, 1e20], counts),
        options={"print_level": 0},
        on_failure="ignore",
    )
    batch = jnp.stack([ravel_pytree(data)[0] for data in members])
    return compiled(lambda batch: problem.vmap_solve(batch, jnp.asarray(model.x0)), batch)


PEERS = {"SLSQP": slsqp, "slsqp-jax": slsqp_jax, "pounce": pounce}
