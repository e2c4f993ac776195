"""spinjax and its peers behind one interface, each through its fastest ordinary entry point.

A solver takes a `Job` and returns a function that solves it. Work that does not depend on the
values, and the conversion of formats, is done before that and is not timed.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

import spinjax
from benchmarks.workloads import Data

TOLERANCES = {"float64": 1e-6, "float32": 1e-4}


class Job(NamedTuple):
    """`own` has a leading batch axis, and `shared` has none."""

    own: Data
    shared: Data
    tol: float

    def members(self) -> list[Data]:
        size = len(next(iter(self.own.values())))
        return [{**self.shared, **{k: v[i] for k, v in self.own.items()}} for i in range(size)]


class Timed(NamedTuple):
    """`run` returns the batch of x, or for a sparse problem (x, z)."""

    run: Callable[[], Any]
    compile_seconds: float = 0.0
    own_clock: Callable[[], float] | None = None


def compiled(function: Callable[..., Any], *arguments: Any) -> Timed:
    arguments = jax.block_until_ready(jax.device_put(arguments))
    started = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    return Timed(lambda: jax.block_until_ready(program(*arguments)), time.perf_counter() - started)


def batched(solve: Callable[[Data], Any], gradient: bool) -> Callable[[Data, Data], Any]:
    """From own and shared data to the batch of x; or to the gradient of ‖x‖² in both, and x."""

    def forward(own: Data, shared: Data) -> Any:
        return jax.vmap(lambda member: solve({**shared, **member}))(own)

    def loss(own: Data, shared: Data) -> Any:
        x = forward(own, shared)
        return jnp.sum(x**2), x

    return jax.grad(loss, argnums=(0, 1), has_aux=True) if gradient else forward


def mapped(solve: Callable[[Data, float], Any], job: Job, gradient: bool = False) -> Timed:
    """Plain jit(vmap(...)); or with the gradient in all the dense data."""
    constant = {name: value for name, value in job.shared.items() if scipy.sparse.issparse(value)}
    arrays = {name: value for name, value in job.shared.items() if name not in constant}
    function = batched(lambda data: solve({**constant, **data}, job.tol), gradient)
    return compiled(function, job.own, arrays)


def one_at_a_time(solve: Callable[[Data, float], Any], job: Job) -> Timed:
    """One jitted call for each member, as in a control loop."""
    members, call = jax.device_put(job.members()), jax.jit(lambda data: solve(data, job.tol))
    started = time.perf_counter()
    jax.block_until_ready(call(members[0]))
    seconds = time.perf_counter() - started
    return Timed(lambda: [call(member).block_until_ready() for member in members], seconds)


def standard(data: Data, xp: Any = np) -> list[Any]:
    """P, q, A, b, G, h for solvers without an L1 term or bounds. The first n variables are x."""
    n = len(data["q"])
    P, q, G, h = (data[name] for name in "PqGh")
    A, b = data.get("A", xp.zeros((0, n))), data.get("b", xp.zeros(0))
    if "l1" not in data:
        return [P, q, A, b, G, h]
    widen, eye = ((0, 0), (0, n)), xp.eye(n)
    G = xp.vstack([xp.pad(G, widen), xp.hstack([eye, -eye]), xp.hstack([-eye, -eye])])
    q = xp.concatenate([q, xp.full(n, data["l1"])])
    return [xp.pad(P, (0, n)), q, xp.pad(A, widen), b, G, xp.pad(h, (0, 2 * n))]


def _spinjax(data: Data, _: float, oracle: str = "auto", smoothing: float = 0.0) -> Any:
    solution = spinjax.solve_qp(**data, method=spinjax.SpinAPG(oracle=oracle), smoothing=smoothing)
    return jnp.where(solution.success, solution.x, jnp.nan)


def _qpax(data: Data, tol: float) -> Any:
    import qpax

    return qpax.solve_qp_primal(*standard(data, jnp), solver_tol=tol)[: len(data["q"])]


def _mpax_solution(data: list[Any], tol: float, sparse_data: bool) -> Any:
    import mpax

    P, q, A, b, G, h = data
    free = jnp.full_like(q, jnp.inf)
    problem = mpax.create_qp(P, q, A, b, -G, -h, -free, free, use_sparse_matrix=sparse_data)
    problem = dataclasses.replace(problem, is_lp=False)  # it must be concrete, and is traced
    tolerances = {"eps_abs": tol, "eps_rel": 1e-6 * tol}  # it divides by eps_rel
    return mpax.raPDHG(**tolerances, optimality_norm=jnp.inf, verbose=False).optimize(problem)


def _mpax(data: Data, tol: float) -> Any:
    return _mpax_solution(standard(data, jnp), tol, False).primal_solution[: len(data["q"])]


def _box_osqp(data: Data, tol: float) -> Any:
    import jaxopt

    P, q, A, b, G, h = standard(data, jnp)
    bounds = jnp.concatenate([b, jnp.full_like(h, -jnp.inf)]), jnp.concatenate([b, h])
    solver = jaxopt.BoxOSQP(tol=tol, eq_qp_solve="lu", check_primal_dual_infeasability=False)
    result = solver.run(params_obj=(P, q), params_eq=jnp.vstack([A, G]), params_ineq=bounds)
    return result.params.primal[0][: len(data["q"])]


def _daqp_arguments(data: Data) -> list[np.ndarray]:
    P, q, A, b, G, h = standard(data)
    sense = np.r_[np.full(len(b), 5), np.zeros(len(h))].astype(np.int32)
    return [P, q, np.vstack([A, G]), np.r_[b, h], np.r_[b, np.full(len(h), -1e30)], sense]


def _daqp(job: Job) -> Timed:
    import daqp

    members = job.members()
    n, calls = len(members[0]["q"]), [_daqp_arguments(member) for member in members]
    return Timed(lambda: [daqp.solve(*call, primal_tol=job.tol)[0][:n] for call in calls])


def _daqp_updated(job: Job) -> Timed:
    """For a batch in which only q varies: one set-up, then updates."""
    import daqp

    first = _daqp_arguments(job.members()[0])

    def run() -> list[np.ndarray]:
        model, found = daqp.Model(), []
        model.setup(*first)
        for q in job.own["q"]:
            model.update(f=q)
            found.append(np.array(model.solve()[0]))
        return found

    return Timed(run)


def piqp_solution(data: Data, tol: float) -> Any:
    """PIQP's result on a problem in `solve_qp`'s terms, without an L1 term."""
    import piqp

    solver = piqp.SparseSolver() if scipy.sparse.issparse(data["P"]) else piqp.DenseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = tol
    settings.eps_rel = settings.eps_duality_gap_rel = 0.0
    solver.setup(*map(data.get, ("P", "q", "A", "b", "G", "h_lower", "h", "lb", "ub")))
    solver.solve()
    return solver.result


def _piqp(job: Job) -> Timed:
    members = job.members()
    n = len(members[0]["q"])
    calls = [dict(zip("PqAbGh", map(np.asfortranarray, standard(m)), strict=True)) for m in members]
    return Timed(lambda: [np.array(piqp_solution(call, job.tol).x[:n]) for call in calls])


def _moreau(job: Job) -> Timed:
    import moreau

    members = job.members()
    P, q, A, b, G, h = map(np.stack, zip(*map(standard, members), strict=True))
    rows, limits = np.concatenate([A, G], axis=1), np.concatenate([b, h], axis=1)
    masks = [matrices.any(axis=0) for matrices in (P, rows)]
    patterns = [scipy.sparse.csr_matrix(mask) for mask in masks]
    accuracy = moreau.IPMSettings(
        tol_gap_abs=job.tol, tol_gap_rel=job.tol / 100, tol_feas=job.tol / 100
    )
    started = time.perf_counter()
    solver = moreau.CompiledSolver(
        q.shape[1],
        limits.shape[1],
        *(index for pattern in patterns for index in (pattern.indptr, pattern.indices)),
        cones=moreau.Cones(num_zero_cones=b.shape[1], num_nonneg_cones=h.shape[1]),
        settings=moreau.Settings(batch_size=len(q), ipm_settings=accuracy),
    )
    values = [np.ascontiguousarray(M[:, mask]) for M, mask in zip((P, rows), masks, strict=True)]

    def run() -> np.ndarray:
        solver.setup(*values)
        return np.reshape(solver.solve(q, limits).x, q.shape)[:, : len(members[0]["q"])]

    return Timed(run, time.perf_counter() - started)


def _horizon_piqp(job: Job) -> Timed:
    matrices = {name: scipy.sparse.csc_matrix(job.shared[name]) for name in "PA"}
    calls = [{**member, **matrices} for member in job.members()]
    return Timed(lambda: [np.array(piqp_solution(call, job.tol).x) for call in calls])


def _sharded_spinjax(job: Job) -> Timed:
    """The batch spread over one CPU device for each core."""
    kinds = (jax.sharding.AxisType.Auto,)
    mesh = jax.make_mesh((jax.device_count(),), ("batch",), axis_types=kinds)
    own = jax.device_put(job.own, jax.NamedSharding(mesh, jax.sharding.PartitionSpec("batch")))
    return mapped(_spinjax, job._replace(own=own))


def _sparse_arguments(job: Job) -> list[Any]:
    P, q, G, h = (job.shared[name] for name in "PqGh")
    return [sparse.BCOO.from_scipy_sparse(P), q, sparse.BCOO.from_scipy_sparse(G), h]


def _sparse_spinjax(job: Job) -> Timed:
    def solve(P: Any, q: Any, G: Any, h: Any) -> Any:
        solution = spinjax.solve_qp(P, q, G=G, h=h)
        return solution.x, solution.z, solution.stats.cg_iterations

    return compiled(solve, *_sparse_arguments(job))


def _sparse_mpax(job: Job) -> Timed:
    def solve(P: Any, q: Any, G: Any, h: Any) -> Any:
        A = sparse.empty((0, len(q)), dtype=q.dtype)
        result = _mpax_solution([P, q, A, jnp.zeros(0), G, h], job.tol, True)
        return result.primal_solution, result.dual_solution

    return compiled(solve, *_sparse_arguments(job))


def _sparse_scs(job: Job) -> Timed:
    import scs

    P, q, G, h = (job.shared[name] for name in "PqGh")
    data = {"P": scipy.sparse.triu(P).tocsc(), "c": q, "A": G.tocsc(), "b": h}
    options = {"eps_abs": job.tol, "eps_rel": 0.0, "verbose": False}

    def run() -> Any:
        result = scs.SCS(
            data, {"l": len(h)}, linear_solver=scs.LinearSolver.CPU_INDIRECT, **options
        ).solve()
        return result["x"], result["y"]

    return Timed(run)


def _logistic_spinjax(data: Data, _: float) -> Any:
    def loss(w: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.softplus(-data["y"] * (data["X"] @ w)))

    solution = spinjax.minimize(
        loss, jnp.zeros_like(data["X"][0]), G=data["G"], h=data["h"], l1=1.0
    )
    return jnp.where(solution.success, solution.x, jnp.nan)


def logistic_clarabel(job: Job, **options: float) -> Timed:
    """Timed by Clarabel's own clock, so without CVXPY's modelling."""
    import cvxpy as cp

    X, y, G, h = (job.members()[0][name] for name in "XyGh")
    w = cp.Variable(X.shape[1])
    cost = cp.sum(cp.logistic(-cp.multiply(y, X @ w))) + cp.norm1(w)
    problem = cp.Problem(cp.Minimize(cost), [G @ w <= h])

    def run() -> Any:
        problem.solve(solver="CLARABEL", warm_start=False, **options)
        return [w.value]

    return Timed(run, own_clock=lambda: problem.solver_stats.solve_time)


def _warm_spinjax(job: Job) -> Timed:
    """Starts from the solution for a q whose entries differ by 1%."""
    noise = np.random.default_rng(1).normal(size=job.own["q"].shape)
    solve = jax.vmap(lambda data, init=None: spinjax.solve_qp(**data, init=init))
    earlier = jax.jit(solve)({**job.own, "q": job.own["q"] * (1 + 0.01 * noise)})
    return compiled(lambda data, init: _spinjax_batch(solve(data, init)), job.own, earlier)


def _spinjax_batch(solution: spinjax.Solution) -> Any:
    return jnp.where(solution.success[:, None], solution.x, jnp.nan)


def _series_spinjax(job: Job) -> Timed:
    """Solves the members in order, each from the solution of the one before."""

    def solve(series: Data, first: spinjax.Solution) -> Any:
        def step(init: spinjax.Solution, data: Data) -> Any:
            return (spinjax.solve_qp(**data, init=init),) * 2

        return _spinjax_batch(jax.lax.scan(step, first, series)[1])

    return compiled(solve, job.own, spinjax.solve_qp(**job.members()[0]))


# JAX solvers that map over a batch, by the kind of problem.
MAPPED: dict[str, dict[str, Callable[[Data, float], Any]]] = {
    "dense": {
        "spinjax": _spinjax,
        "spinjax-active-set": functools.partial(_spinjax, oracle="active-set"),
        "spinjax-newton": functools.partial(_spinjax, oracle="newton"),
        "spinjax-smoothed": functools.partial(_spinjax, smoothing=1e-3),  # qpax's `target_kappa`
        "qpax": _qpax,
        "mpax": _mpax,
        "boxosqp": _box_osqp,
    },
    "horizon": {"spinjax": _spinjax},
    "logistic": {"spinjax": _logistic_spinjax},
}
OTHERS: dict[str, dict[str, Callable[[Job], Timed]]] = {
    "dense": {
        "spinjax-warm": _warm_spinjax,
        "spinjax-sharded": _sharded_spinjax,
        "daqp": _daqp,
        "daqp-update": _daqp_updated,
        "piqp": _piqp,
        "moreau": _moreau,
    },
    "single": {
        "spinjax": functools.partial(one_at_a_time, _spinjax),
        "qpax": functools.partial(one_at_a_time, _qpax),
        "daqp": _daqp,
    },
    "loop": {"spinjax": _series_spinjax, "daqp": _daqp},
    "horizon": {"piqp": _horizon_piqp},
    "logistic": {"clarabel": logistic_clarabel},
    "sparse": {"spinjax": _sparse_spinjax, "mpax": _sparse_mpax, "scs": _sparse_scs},
}
