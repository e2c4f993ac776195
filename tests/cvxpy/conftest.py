"""Clarabel in the place of the numerical solve, which checks a canonical form at little cost."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

from spinjax import Solution, Status, cones
from spinjax._src.cvxpy import posed
from spinjax._src.inputs.sparse_input import as_sparse
from spinjax._src.solution import Stats

STATUSES = {
    "optimal": Status.SOLVED,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
}


def in_scipy(operator):
    stored = as_sparse(operator)
    return scipy.sparse.csr_array((stored.values, (stored.rows, stored.columns)), stored.shape)


def membership(cone, v):
    """For v with one row for each cone."""
    if isinstance(cone, cones.SecondOrder):
        return [cp.SOC(v[:, 0], v[:, 1:], axis=1) if v.shape[1] > 1 else v >= 0]
    if isinstance(cone, cones.Semidefinite):
        return [cp.PSD(cp.reshape(row, cone.g.shape[-2:], order="C")) for row in v]
    parts = v[:, 0], v[:, 1], v[:, 2]
    return [cp.PowCone3D(*parts, cone.alpha) if hasattr(cone, "alpha") else cp.ExpCone(*parts)]


def blank(q, terms, fill=0.0, status=Status.MAX_ITER):
    x, y, z = (np.full(len(part), fill, q.dtype) for part in (q, terms.b, terms.h))
    z_cones = tuple(np.full(cone.g.shape, fill, q.dtype) for cone in terms.cones)
    scalar, stats = np.array(fill, q.dtype), Stats(*[np.int32(0)] * 5)
    return Solution(x, scalar, y, z, x, np.int32(status), scalar, scalar, stats, None, z_cones)


def by_clarabel(P, q, terms):
    P, q, terms = jax.tree.map(np.asarray, (P, q, terms))
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves((P, q, terms))):
        return blank(q, terms, np.nan, Status.INVALID_DATA)
    x, boxed, missed, image = (cp.Variable(len(part)) for part in (q, q, terms.b, terms.h))
    prices = np.zeros(0) if terms.elastic is None else terms.elastic["A"]
    prices = prices[np.isfinite(prices)]
    hard = len(terms.b) - len(prices)  # the other rows of A may miss, at their prices
    cost = cp.quad_form(x, in_scipy(P), assume_PSD=True) / 2 + q @ x
    cost += 0 if terms.l1 is None else terms.l1 @ cp.abs(x)
    cost += prices @ cp.abs(missed[hard:]) if len(prices) else 0
    rules = [in_scipy(terms.A) @ x == terms.b + missed, in_scipy(terms.G) @ x == image, x == boxed]
    slacks = [cp.Variable((len(cone.g), cone.g[0].size)) for cone in terms.cones]
    pairs = list(zip(terms.cones, slacks, strict=True))
    rules += [cp.vec(v, order="C") == in_scipy(cone.F) @ x + cone.g.ravel() for cone, v in pairs]
    others = [rule for pair in pairs for rule in membership(*pair)]
    others += [missed[:hard] == 0] if hard else []
    limits = (
        (-1, boxed, terms.lb),
        (1, boxed, terms.ub),
        (-1, image, terms.h_lower),
        (1, image, terms.h),
    )
    for sign, value, bound in limits:
        if bound is not None and (finite := np.isfinite(bound)).any():
            others.append(sign * value[finite] <= sign * bound[finite])
    problem = cp.Problem(cp.Minimize(cost), [rule for rule in rules + others if rule.size])
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    y, z, z_box, *z_cones = (rule.dual_value if rule.size else np.zeros(0) for rule in rules)
    like = blank(q, terms, status=STATUSES[problem.status.removesuffix("_inaccurate")])
    found = {"x": x.value, "objective": problem.value, "y": y, "z": z, "z_box": z_box}

    def fitted(value, place):
        return place if value is None else np.reshape(value, place.shape).astype(place.dtype)

    found = {name: fitted(value, getattr(like, name)) for name, value in found.items()}
    return Solution(**vars(like) | found | {"z_cones": tuple(map(fitted, z_cones, like.z_cones))})


def stand_in(P, q, terms, options):
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((P, q, terms))):
        return by_clarabel(P, q, terms)
    return jax.pure_callback(by_clarabel, blank(q, terms), P, q, terms, vmap_method="sequential")


@pytest.fixture
def without_a_solve(monkeypatch, lenient):
    """All of a layer or a solver runs but `solve_qp`. There are no derivatives."""
    monkeypatch.setattr(posed, "solution_of", stand_in)
