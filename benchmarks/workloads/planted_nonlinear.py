"""Problems with nonlinear constraints and a planted outcome, in arbitrary units, and their judge.

In its own units each is

    minimise    ½ x'Px + q'x + Σ exp(xᵢ)/10
    subject to  lower ≤ ½ x'Qᵢx + aᵢ'x + logsumexp(Mᵢx) ≤ upper,    G x ≤ h,    lb ≤ x ≤ ub

A convex one has one solution, two constraints that exclude each other, or two such linear rows. A
nonconvex one has indefinite P and Q, equalities, and a planted strict minimum among others. So an
answer is judged where it is: NumPy's Newton method, on its active rows, must find a minimum nearby.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special

import spinjax
from benchmarks.checks.planted_gradients import FINITE

N, FUNCTIONS, LINEAR = 6, 4, 2
# For float64 and float32: the decades of the units, and the errors allowed in x and in a gradient.
_DECADES = {"float64": 6, "float32": 4}
_X_ERROR, _GRADIENT_ERROR = {"float64": 1e-7, "float32": 1e-3}, {"float64": 1e-6, "float32": 1e-2}
# A derivative is compared if every row is this clearly active or inactive.
_CLEAR = 1e-2
# A true LOCALLY_INFEASIBLE, of a nonconvex problem that has a solution elsewhere.
ELSEWHERE = "locally infeasible"


class Planted(NamedTuple):
    data: dict[str, np.ndarray]
    outcome: str
    x: np.ndarray | None  # the only solution, if it is known to be that


def _rows(d: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, the Jacobian and the Hessians of the functions, the linear rows and x."""
    logits = d["M"] @ x
    p = scipy.special.softmax(logits, axis=1)
    mean = np.einsum("ik,ikn->in", p, d["M"])
    values = (d["Q"] @ x) @ x / 2 + d["a"] @ x + scipy.special.logsumexp(logits, axis=1)
    H = d["Q"] + np.einsum("ik,ikn,ikm->inm", p, d["M"], d["M"]) - mean[:, :, None] * mean[:, None]
    J = np.concatenate([d["Q"] @ x + d["a"] + mean, d["G"], np.eye(N)])
    return np.concatenate([values, d["G"] @ x, x]), J, H


def _lagrangian(d: Any, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, J, H = _rows(d, x)
    hessian = d["P"] + np.diag(np.exp(x) / 10) + np.tensordot(z[:FUNCTIONS], H, 1)
    return d["P"] @ x + d["q"] + np.exp(x) / 10 + z @ J, hessian


def _least_curvature(hessian: np.ndarray, rows: np.ndarray) -> float:
    Z = scipy.linalg.null_space(np.vstack([rows, np.zeros(N)]))
    return np.min(np.linalg.eigvalsh(Z.T @ hessian @ Z), initial=np.inf)


def plant(seed: int, precision: str, is_convex: bool) -> Planted:
    rng, m = np.random.default_rng([seed, is_convex]), FUNCTIONS + LINEAR + N
    outcome = ("SOLVED", "SOLVED", "LOCALLY_INFEASIBLE", "INFEASIBLE")[seed % 4 * is_convex]
    S, x = rng.normal(size=(1 + FUNCTIONS, N, N)) / N**0.5, rng.normal(size=N)
    S = S @ S.mT if is_convex else (S + S.mT) / 2
    d = {"P": S[0] * rng.integers(2), "Q": S[1:], "q": np.zeros(N)}
    d |= {"a": rng.normal(size=(FUNCTIONS, N)), "M": rng.normal(size=(FUNCTIONS, 3, N))}
    d["G"] = rng.normal(size=(LINEAR, N))
    if outcome == "INFEASIBLE":
        d["G"][1] = -d["G"][0]

    side, (values, J, _) = np.zeros(m), _rows(d, x)
    active = rng.choice(m, rng.integers(1, N), False, np.repeat([0.16, 0.06, 0.04], [4, 2, 6]))
    side[active] = rng.choice([-1, 1], len(active))
    one_sided = slice(0 if is_convex else FUNCTIONS, FUNCTIONS + LINEAR)
    side[one_sided] = np.abs(side[one_sided])
    lower, upper = (values + s * rng.uniform(0.2, 3, m) * (side != s) for s in (-1, 1))
    lower[one_sided] = -np.inf
    if not is_convex:
        is_equality = (side != 0) & (np.arange(m) < FUNCTIONS) & (rng.random(m) < 0.5)
        lower, upper = (np.where(is_equality, values, end) for end in (lower, upper))
    z = side * rng.uniform(0.2, 2, m)
    d["P"] += max(0.1 - _least_curvature(_lagrangian(d, x, z)[1], J[active]), 0) * np.eye(N)
    d["q"] = -_lagrangian(d, x, z)[0]
    if outcome == "INFEASIBLE":
        upper[FUNCTIONS + 1] = -upper[FUNCTIONS] - rng.uniform(0.05, 1)
    if outcome == "LOCALLY_INFEASIBLE":  # the two tangent planes at x face away from each other
        d["a"][1] -= J[0] + J[1]
        upper[:2] = _rows(d, x)[0][:2] - rng.uniform(0.02, 1, 2)

    decades = _DECADES[precision] * rng.choice([0, 0.5, 1])
    for name, size in ("x_unit", N), ("row_unit", FUNCTIONS + LINEAR), ("cost", ()):
        d[name] = 10 ** rng.uniform(-decades, decades, size)
    d |= {"lower": lower, "upper": upper, "weights": rng.normal(size=N)}
    d["x0"] = rng.normal(size=N) * rng.choice([0, 1, 3]) if is_convex else x + rng.normal(size=N)
    rounded = {name: np.asarray(value, precision) for name, value in d.items()}
    return Planted(rounded, outcome, x if is_convex else None)


def solve(d: Any, **options: Any) -> spinjax.Solution:
    """In the user's units."""
    unit, rows, first = d["x_unit"], d["row_unit"], FUNCTIONS + LINEAR
    lower, upper = (d[end] * jnp.concatenate([rows, unit]) for end in ("lower", "upper"))

    def f(x: Any) -> Any:
        x = x / unit
        return d["cost"] * (x @ d["P"] @ x / 2 + d["q"] @ x + jnp.sum(jnp.exp(x)) / 10)

    def c(x: Any) -> Any:
        x = x / unit
        return rows[:FUNCTIONS] * ((d["Q"] @ x / 2 + d["a"]) @ x + jax.nn.logsumexp(d["M"] @ x, 1))

    return spinjax.minimize(
        f,
        d["x0"] * unit,
        G=rows[FUNCTIONS:, None] * d["G"] / unit[None],
        h=upper[FUNCTIONS:first],
        lb=lower[first:],
        ub=upper[first:],
        constraints=[spinjax.NonlinearConstraint(c, lower[:FUNCTIONS], upper[:FUNCTIONS])],
        **options,
    )


@functools.partial(jax.jit, static_argnames="oracle")
def _solved(batch: Any, oracle: str) -> Any:
    """Each solution, and the gradient of weights'x in q and in the functions' a."""

    def member(d: Any) -> Any:
        def loss(moving: Any) -> Any:
            found = solve(d | moving, method=spinjax.SpinAPG(oracle=oracle))
            return d["weights"] @ (found.x / d["x_unit"]), found

        return jax.grad(loss, has_aux=True)({"q": d["q"], "a": d["a"]})[::-1]

    return jax.vmap(member)(batch)


def _verdict_of_a_minimum(case: Planted, x: Any, z: Any, gradient: Any, precision: str) -> str:
    d = {name: value.astype(float) for name, value in case.data.items()}
    is_held, exact = (z != 0) | (d["lower"] == d["upper"]), x.copy()
    target, z, k = np.where(z > 0, d["upper"], d["lower"])[is_held], z.copy(), is_held.sum()
    for _ in range(8):
        (values, J, _), (residual, H) = _rows(d, exact), _lagrangian(d, exact, z)
        kkt = np.block([[H, J[is_held].T], [J[is_held], np.zeros((k, k))]])
        step = np.linalg.lstsq(kkt, -np.concatenate([residual, values[is_held] - target]))[0]
        exact, z[is_held] = exact + step[:N], z[is_held] + step[N:]
    allowed, slacks = _X_ERROR[precision], np.stack([values - d["lower"], d["upper"] - values])
    is_kkt = max(np.abs(residual).max(), -slacks.min()) <= allowed
    is_kkt &= np.max(np.abs(z) * np.where(z > 0, slacks[1], slacks[0]).clip(0, 1)) <= allowed
    if not is_kkt or _least_curvature(H, J[is_held]) < -(allowed**0.5):
        return "false"
    if max(np.abs(x - own).max() for own in (exact, exact if case.x is None else case.x)) > allowed:
        return "wrong x"

    found = np.concatenate([gradient["q"], gradient["a"].ravel()])
    if np.min(np.where(is_held, np.abs(z) + (slacks.sum(0) == 0), slacks.min(0))) < _CLEAR:
        return FINITE if np.isfinite(found).all() else "wrong gradient"
    adjoint, of_rows = -np.linalg.solve(kkt, np.pad(d["weights"], (0, k))), np.zeros(len(z))
    of_rows[is_held] = adjoint[N:]
    of_a = (np.outer(z, adjoint[:N]) + np.outer(of_rows, exact))[:FUNCTIONS]
    expected = np.concatenate([adjoint[:N], of_a.ravel()])
    error = np.abs(found - expected).max() / np.abs(expected).max()
    return "right" if error <= _GRADIENT_ERROR[precision] else "wrong gradient"


def verdict_of(case: Planted, found: Any, gradient: Any) -> str:
    d, status = case.data, spinjax.Status(int(found.status)).name
    x, unit = found.x / d["x_unit"].astype(float), np.concatenate([d["row_unit"], d["x_unit"]])
    z = np.concatenate([*found.z_constraints, found.z, found.z_box]) * unit.astype(float)
    if status == "MAX_ITER":
        return status
    if status == "SOLVED" == case.outcome:
        return _verdict_of_a_minimum(case, x, z / d["cost"], gradient, d["q"].dtype.name)
    if status != case.outcome and (status != "LOCALLY_INFEASIBLE" or case.x is not None):
        return "false"
    # The multipliers must show that the constraints, linearised at x, have no solution.
    values, J, _ = _rows(d, np.zeros(N) if status == "INFEASIBLE" else x)
    margin = z[z != 0] @ (values - np.where(z > 0, d["upper"], d["lower"]))[z != 0]
    if not np.abs(z @ J).max() <= _GRADIENT_ERROR[d["q"].dtype.name] ** 0.5 * margin:
        return "false" if status != case.outcome else "loose certificate"
    if any(np.any(leaf) for leaf in gradient.values()):
        return "wrong gradient"
    return "right" if status == case.outcome else ELSEWHERE


def verdicts(
    seeds: Sequence[int], precision: str, is_convex: bool, oracle: str = "auto"
) -> Iterator[tuple[int, str, str]]:
    """The seed, the planted outcome and the verdict of each problem."""
    cases = [plant(seed, precision, is_convex) for seed in seeds]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *(case.data for case in cases))
    found = jax.device_get(_solved(batch, oracle))
    for index, (seed, case) in enumerate(zip(seeds, cases, strict=True)):
        own = jax.tree.map(lambda leaf, index=index: leaf[index], found)
        yield seed, case.outcome, verdict_of(case, *own)
