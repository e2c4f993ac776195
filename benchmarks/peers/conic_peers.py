"""Clarabel and moreau on problems in `solve_qp`'s terms. Converting the format is not timed."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from benchmarks.peers.solvers import Timed
from benchmarks.workloads import Data
from spinjax import cones

# The one that moreau expects.
_ORDER = cones.SecondOrder, cones.Semidefinite, cones.Exponential, cones.Power


class Standard(NamedTuple):
    """min ½x'Px + q'x with b - Ax in a product of cones, in the order of the fields."""

    P: Any
    q: np.ndarray
    A: Any
    b: np.ndarray
    equalities: int
    inequalities: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    alphas: list[float]


def _packing(order: int) -> Any:
    """From a whole matrix to the upper triangle of its symmetric part, column by column."""
    columns, rows = np.tril_indices(order)
    weights, index = np.where(rows == columns, 0.5, 0.5**0.5), np.arange(len(rows))
    places = np.r_[index, index], np.r_[rows * order + columns, columns * order + rows]
    return scipy.sparse.csr_array((np.r_[weights, weights], places))


def standard(problem: Data) -> Standard:
    n, sparse = len(problem["q"]), scipy.sparse.csr_array
    blocks = [
        (problem.get(M, sparse((0, n))), problem.get(v, np.zeros(0))) for M, v in ("Ab", "Gh")
    ]
    for name, sign in ("lb", -1), ("ub", 1):
        limits = sign * problem.get(name, np.zeros(0))
        finite = np.flatnonzero(np.isfinite(limits))
        blocks.append((sign * sparse(scipy.sparse.identity(n))[finite], limits[finite]))
    heights = [len(limits) for _, limits in blocks]
    found: dict[type, list[Any]] = {kind: [] for kind in _ORDER}
    for cone in sorted(problem["cones"], key=lambda cone: _ORDER.index(type(cone))):
        F = cone.F if scipy.sparse.issparse(cone.F) else sparse(cone.F.reshape(-1, n))
        g, size = cone.g.ravel(), cone.g.shape[-1]
        number = len(g) // size
        if isinstance(cone, cones.Semidefinite):
            number //= size
            pack = scipy.sparse.block_diag([_packing(size)] * number)
            F, g = pack @ F, pack @ g
        own = cone.alpha if isinstance(cone, cones.Power) else size
        found[type(cone)] += np.broadcast_to(np.ravel(own), number).tolist()
        blocks.append((-F, g))
    second_order, semidefinite, exponential, alphas = found.values()
    return Standard(
        sparse((n, n) if problem["P"] is None else problem["P"]),
        problem["q"],
        scipy.sparse.vstack([sparse(matrix) for matrix, _ in blocks], format="csr"),
        np.concatenate([limits for _, limits in blocks]),
        *(heights[0], sum(heights[1:]), second_order, semidefinite, len(exponential), alphas),
    )


def members(batch: Data) -> list[Data]:
    return [jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(len(batch["q"]))]


def clarabel_loop(problems: list[Data]) -> Timed:
    """At its default tolerance, 1e-8. Gives its own solution for each problem."""
    import clarabel

    settings, calls = clarabel.DefaultSettings(), []
    settings.verbose = False
    for own in map(standard, problems):
        kinds = [
            clarabel.ZeroConeT(own.equalities),
            clarabel.NonnegativeConeT(own.inequalities),
            *map(clarabel.SecondOrderConeT, own.second_order),
            *map(clarabel.PSDTriangleConeT, own.semidefinite),
            *[clarabel.ExponentialConeT()] * own.exponential,
            *map(clarabel.PowerConeT, own.alphas),
        ]
        P, A = map(scipy.sparse.csc_matrix, (scipy.sparse.triu(own.P), own.A))
        calls.append((P, own.q, A, own.b, kinds, settings))
    return Timed(lambda: [clarabel.DefaultSolver(*call).solve() for call in calls])


def moreau_batch(problems: list[Data]) -> Timed:
    """At its default tolerance, 1e-8, with its threads. Gives the batch's x and statuses."""
    import moreau

    every = list(map(standard, problems))
    first, patterns, values = every[0], [], []
    for name in "PA":
        matrices = [getattr(own, name) for own in every]
        pattern = scipy.sparse.csr_array(sum(map(abs, matrices)))
        pattern.sort_indices()
        patterns += [pattern.indptr, pattern.indices]
        places = pattern.nonzero()
        values.append(np.array([M[places] if pattern.nnz else [] for M in matrices]))
    kinds = moreau.Cones(
        num_zero_cones=first.equalities,
        num_nonneg_cones=first.inequalities,
        so_cone_dims=first.second_order,
        num_exp_cones=first.exponential,
        power_alphas=first.alphas,
        psd_dims=first.semidefinite,
    )
    q, b = np.array([own.q for own in every]), np.array([own.b for own in every])
    started, settings = time.perf_counter(), moreau.Settings(batch_size=len(q))
    solver = moreau.CompiledSolver(
        q.shape[1], b.shape[1], *patterns, cones=kinds, settings=settings
    )

    def run() -> Any:
        solver.setup(*values)
        return solver.solve(q, b).x, solver.info.status

    return Timed(run, time.perf_counter() - started)
