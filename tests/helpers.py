"""Problems and independent oracles that several test files use."""

import contextlib
import functools

import cvxpy
import daqp
import jax
import numpy as np
import pytest

import spinjax
from benchmarks import workloads
from spinjax import SpinAPG
from spinjax._src.tracing import batching

# A compiled solve costs some seconds. The default run has one for each feature, and no more.
thorough = pytest.mark.thorough
needs_data = pytest.mark.skipif(
    not workloads.DATA.is_dir(), reason="no test data: set SPINJAX_DATA or provide ../shared/data"
)


def first_by_default(*values):
    """Parameters of a test, of which all but the first are `thorough`."""
    return [values[0], *(pytest.param(value, marks=thorough) for value in values[1:])]


def solve_eagerly(problem, **options):
    return spinjax.solve_qp(**{**problem, **options})


@functools.partial(jax.jit, static_argnums=1)
def _solve(traced, constants):
    return solve_eagerly(traced, **dict(constants))


def solve(problem, **options):
    """Under `jit`. Problems share a program if only their arrays' values and tolerances differ."""
    given = {"tol": 1e-6 if jax.config.jax_enable_x64 else 1e-4, "method": SpinAPG()}
    given |= problem | options
    traced = {
        name: value
        for name, value in given.items()
        if name in ("tol", "rtol") or isinstance(value, np.ndarray | jax.Array | spinjax.Solution)
    }
    return _solve(traced, tuple(sorted((name, given[name]) for name in given.keys() - traced)))


def solve_batch(batch):
    return _batched(batching.on_a_cpu)(batch)


@functools.cache
def _batched(_):
    """One function for each way of batching that `every_batching` puts in place."""
    return jax.jit(jax.vmap(solve_eagerly))


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each compilation."""
    found = []

    def listen(event, *_, **__):
        found.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def take(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stack(problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def full_problem(seed=0, n=6):
    """A strictly convex QP with every kind of constraint, and an L1 term."""
    rng = np.random.default_rng(seed)
    M, A, G = (rng.normal(size=(rows, n)) for rows in (n, 2, 5))
    v = rng.uniform(-0.4, 0.4, n)
    return {
        "P": M @ M.T / n + 0.5 * np.eye(n),
        "q": 2 * rng.normal(size=n),
        "A": A,
        "b": A @ v,
        "G": G,
        "h": G @ v + rng.uniform(0.2, 2, 5),
        "h_lower": G @ v - rng.uniform(0.2, 2, 5),
        "lb": -rng.uniform(0.5, 1, n),
        "ub": rng.uniform(0.5, 1, n),
        "l1": rng.uniform(0.2, 1, n),
    }


def reference_x(problem):
    """DAQP's answer. The L1 term becomes t ≥ |x|, for which DAQP takes proximal steps."""
    n, get = len(problem["q"]), problem.get
    A, G = get("A", np.zeros((0, n))), get("G", np.zeros((0, n)))
    P, q, rows = problem["P"], problem["q"], np.vstack([np.eye(n), A, G])
    b = get("b", np.zeros(0))
    upper = np.r_[np.full(n, get("ub", np.inf)), b, np.full(len(G), get("h", np.inf))]
    lower = np.r_[np.full(n, get("lb", -np.inf)), b, np.full(len(G), get("h_lower", -np.inf))]
    options = {"primal_tol": 1e-10}
    if "l1" in problem:
        P, q = np.pad(P, (0, n)), np.r_[q, np.full(n, problem["l1"])]
        rows = np.vstack([np.pad(rows, ((0, 0), (0, n))), np.kron([[1, -1], [-1, -1]], np.eye(n))])
        upper, lower = np.r_[upper, np.zeros(2 * n)], np.r_[lower, np.full(2 * n, -np.inf)]
        options |= {"eps_prox": 1e-3, "eta_prox": 1e-11, "iter_limit": 100_000}
    sense = np.where(upper == lower, 5, 0).astype(np.int32)
    bounds = np.clip([upper, lower], -1e30, 1e30)
    x, _, flag, _ = daqp.solve(np.array(P), np.array(q), rows, *bounds, sense, **options)
    assert flag > 0
    return x[:n]


def random_like(tree, seed=0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), tree)


def central_difference(function, point, direction, step=1e-5):
    def at(t):
        return function(jax.tree.map(lambda p, d: p + t * d, point, direction))

    return jax.tree.map(lambda a, b: (a - b) / (2 * step), at(step), at(-step))


def inner(left, right):
    return sum(map(np.vdot, jax.tree.leaves(left), jax.tree.leaves(right)))


def assert_close(actual, expected, tolerance):
    """Entrywise, relative to the larger of 1 and the largest expected entry."""
    for a, e in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        atol = tolerance * np.max(np.abs(e), initial=1)
        np.testing.assert_allclose(a, e, rtol=0, atol=atol, equal_nan=False)


def clarabel(objective, *constraints):
    """Solves a CVXPY problem tightly, and returns its value."""
    problem = cvxpy.Problem(cvxpy.Minimize(objective), list(constraints))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert problem.status in cvxpy.settings.SOLUTION_PRESENT
    return problem.value
