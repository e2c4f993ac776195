"""Planted problems under changes that must not alter an answer, and their judge.

In its own coordinates u, each has six variables and a size of about 1:

    minimise    ½ u'Pu + q'u + bend·Σ √(1 + uᵢ²)
    subject to  lower ≤ (‖Mᵢu + mᵢ‖², A u, G u, u) ≤ upper

The user's variables are x = origin + unit·u, and the cost and each row have a unit too. A quarter
of the convex ones have two constraints that exclude each other.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import spinjax
from benchmarks.checks.planted_gradients import FINITE
from benchmarks.workloads.planted_nonlinear import ELSEWHERE

N, CURVED, LINEAR = 6, 2, 5
_ROWS = CURVED + LINEAR  # the first linear one is an equality
# Whether each kind has the curved rows, and whether it goes through `minimize`.
KINDS = {
    "qp": (False, False),
    "qp by Newton": (False, False),
    "conic": (True, False),
    "smooth": (False, True),
    "convex": (True, True),
    "nonconvex": (True, True),
}
# The kinds that each change applies to. The last four change the program.
CHANGES = {
    "origin": tuple(KINDS),
    "start": tuple(KINDS),
    "units of a saddle": ("qp", "qp by Newton", "conic"),
    "spare cone": ("qp", "smooth", "nonconvex"),
    "spare penalty": ("qp", "conic", "smooth"),
    "spare elastic": ("qp", "conic", "convex"),
    "restated": ("qp", "conic", "convex", "nonconvex"),
}
_DECADES_OF_THE_ORIGIN = {"float64": 9, "float32": 3}
# The errors that are allowed in u and in a gradient, beyond `_ROUNDING_ERRORS` in the data.
_ERRORS, _ROUNDING_ERRORS = {"float64": (1e-7, 1e-6), "float32": (1e-3, 1e-2)}, 4
_MOST_CONDITION = 300
# A derivative is compared if every row is this clearly active or inactive.
_CLEAR = 5e-2


class Planted(NamedTuple):
    kind: str
    own: dict[str, np.ndarray]  # in u, with the units and the origin
    u: np.ndarray | None  # a strict minimum, unless there is no solution
    z: np.ndarray


def _rows(d: Any, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their values and their Jacobian."""
    arms, linear = d["M"] @ u + d["m"], np.vstack([d["C"], np.eye(N)])
    J = np.vstack([2 * np.einsum("ik,ikn->in", arms, d["M"]), linear])
    return np.r_[np.sum(arms**2, axis=1), linear @ u], J


def _conditions(d: Any, u: np.ndarray, z: np.ndarray, held: np.ndarray) -> tuple[Any, Any]:
    """The residuals of the KKT conditions with these rows held, and their Jacobian."""
    (values, J), root = _rows(d, u), np.sqrt(1 + u**2)
    H = d["P"] + np.diag(d["bend"] / root**3) + 2 * np.tensordot(z[:CURVED], d["M"].mT @ d["M"], 1)
    target = np.where(abs(values - d["upper"]) < abs(values - d["lower"]), d["upper"], d["lower"])
    residual = np.r_[d["P"] @ u + d["q"] + d["bend"] * u / root + z @ J, (values - target)[held]]
    return residual, np.block([[H, J[held].T], [J[held], np.zeros((held.sum(),) * 2)]])


def _least_curvature(kkt: np.ndarray) -> float:
    Z = scipy.linalg.null_space(np.vstack([kkt[N:, :N], np.zeros(N)]))
    return np.min(np.linalg.eigvalsh(Z.T @ kkt[:N, :N] @ Z), initial=np.inf)


def _drawn(rng: np.random.Generator, kind: str) -> Planted:
    (is_curved, is_smooth), is_convex, m = KINDS[kind], kind != "nonconvex", _ROWS + N
    S, u = rng.normal(size=(N, N)) / N**0.5, rng.normal(size=N)
    d = {"P": S @ S.T * rng.integers(2) if is_convex else (S + S.T) / 2, "q": np.zeros(N)}
    d |= {"M": rng.normal(size=(CURVED, N, N)) / N**0.5, "m": rng.normal(size=(CURVED, N)) / 2}
    d |= {"C": rng.normal(size=(LINEAR, N)), "bend": np.array(0.5 * is_smooth)}
    odds = np.repeat([4.0 * is_curved, 0, 1, 0.5], [CURVED, 1, LINEAR - 1, N])
    side, values = np.zeros(m), _rows(d, u)[0]
    chosen = np.r_[CURVED, rng.choice(m, rng.integers(N), False, odds / odds.sum())]
    side[chosen] = rng.choice([-1, 1], len(chosen))
    side[:CURVED] = np.abs(side[:CURVED]) if is_convex else side[:CURVED]
    lower, upper = (values + s * rng.uniform(0.3, 3, m) * (side != s) for s in (-1, 1))
    is_equality = (side != 0) & (np.arange(m) < CURVED) & (rng.random(m) < 0.5) & (not is_convex)
    is_equality[CURVED] = True
    lower, upper = (np.where(is_equality, values, end) for end in (lower, upper))
    lower[:CURVED] = np.where(is_convex | (lower[:CURVED] < 0.1), -np.inf, lower[:CURVED])
    upper[:CURVED] = upper[:CURVED] if is_curved else np.inf
    d |= {"lower": lower, "upper": upper}
    z = side * rng.uniform(0.3, 2, m)
    d["P"] = d["P"] + max(0.2 - _least_curvature(_conditions(d, u, z, z != 0)[1]), 0) * np.eye(N)
    d["q"] = -_conditions(d, u, z, z != 0)[0][:N]
    return Planted(kind, d, u, z)


def plant(seed: int, kind: str, change: str, precision: str) -> Planted:
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    while True:
        case = _drawn(rng, kind)
        residual, kkt = _conditions(case.own, case.u, case.z, case.z != 0)
        if np.linalg.cond(kkt) < _MOST_CONDITION and abs(residual).max() < 1e-9:
            break
    d, u = case.own, case.u
    exponents = rng.integers(-6, 7, 1 + N + _ROWS) * rng.integers(2)
    d["cost"], d["unit"], d["row_unit"] = np.split(2.0**exponents, [1, 1 + N])
    d |= {"origin": np.zeros(N), "weights": rng.normal(size=N), "u0": u + rng.normal(size=N)}
    if change == "origin":  # of all variables, or of some
        size = 10 ** rng.uniform(1, _DECADES_OF_THE_ORIGIN[precision])
        shift = rng.uniform(-size, size, N) * (rng.random(N) < rng.choice([0.4, 1]))
        d["origin"] = (shift * d["unit"]).astype(precision).astype(float)
        if kind != "nonconvex" and rng.random() < 0.25:
            d["u0"] = -shift
    if change == "units of a saddle":
        least, *_, most = np.linalg.eigvalsh(d["P"])
        d["P"] = d["P"] - (least + 10 ** rng.uniform(-2, 0) * max(most, 1)) * np.eye(N)
        d["unit"] = d["unit"] * 2.0 ** (rng.integers(-12, 13) * rng.permutation(np.eye(N)[0]))
        return case
    if rng.random() < 0.75 or kind == "nonconvex" or change == "spare elastic":
        return case
    gap = rng.uniform(0.3, 1)
    if KINDS[kind][0]:  # the two ellipsoids are alike, and apart
        radius, direction = np.sqrt(d["upper"][0]), rng.normal(size=N)
        d["m"][1] = d["m"][0] + (2 * radius + gap) * direction / np.linalg.norm(direction)
        d["M"][1], d["upper"][1] = d["M"][0], d["upper"][0]
    else:
        d["C"][2], d["lower"][CURVED + 2] = -d["C"][1], -np.inf
        d["upper"][CURVED + 2] = -d["upper"][CURVED + 1] - gap
    return case._replace(u=None)


def posed(case: Planted) -> dict[str, np.ndarray]:
    """The user's data. Only a function can be written about the origin."""
    d, (unit, origin, rows) = case.own, (case.own[k] for k in ("unit", "origin", "row_unit"))
    C, M, P = d["C"] / unit * rows[CURVED:, None], d["M"] / unit, d["P"] / unit / unit[:, None]
    ends = np.stack([d["lower"], d["upper"]])
    ends = ends * np.r_[rows, unit] + np.r_[np.zeros(CURVED), C @ origin, origin]
    v = np.sqrt(rows[:CURVED, None])
    multipliers = np.abs(case.z[:_ROWS]) * d["cost"] / rows
    return {
        "P": d["cost"] * P,
        "q": d["cost"] * (d["q"] / unit - P @ origin * (not KINDS[case.kind][1])),
        "bend": d["cost"][0] * d["bend"],
        "C": C,
        "M": v[..., None] * M,
        "m": v * (d["m"] - M @ origin * (case.kind == "conic")),
        "ends": ends,
        "origin": origin,
        "unit": unit,
        "x0": origin + unit * d["u0"],
        "weights": d["weights"] / unit,
        "radius": 20 * np.linalg.norm(unit),  # of a ball that holds the bounds
        "elastic": 30 * multipliers.max(),
    }


def solve(d: Any, kind: str, change: str, **options: Any) -> spinjax.Solution:
    (lower, upper), C, cones, functions = d["ends"], d["C"], [], []
    linear = {"A": C[:1], "b": upper[CURVED], "lb": lower[_ROWS:], "ub": upper[_ROWS:]}
    linear |= {"G": C[1:], "h_lower": lower[CURVED + 1 : _ROWS], "h": upper[CURVED + 1 : _ROWS]}

    def squares(x: Any) -> Any:
        return jnp.sum((d["M"] @ (x - d["origin"]) + d["m"]) ** 2, axis=1)

    def cone(M: Any, m: Any, radius: Any) -> Any:
        F = jnp.pad(M, ((0, 0), (1, 0), (0, 0)))
        return spinjax.cones.SecondOrder(F, jnp.concatenate([radius[:, None], m], axis=1))

    def f(x: Any) -> Any:
        x = x - d["origin"]
        return x @ d["P"] @ x / 2 + d["q"] @ x + d["bend"] * jnp.sum(jnp.hypot(1, x / d["unit"]))

    if kind == "conic":
        cones.append(cone(d["M"], d["m"], jnp.sqrt(upper[:CURVED])))
    elif KINDS[kind][0]:
        functions.append(spinjax.NonlinearConstraint(squares, lower[:CURVED], upper[:CURVED]))

    if kind == "qp by Newton":
        options["method"] = spinjax.SpinAPG(oracle="newton")
    if change == "spare cone":
        cones.append(
            cone(jnp.eye(N, dtype=C.dtype)[None], jnp.zeros_like(C[:1]), d["radius"][None])
        )
    if change == "spare penalty":
        options["penalty"] = spinjax.prox.Ball(d["radius"])
    if change == "spare elastic":
        options["elastic"] = d["elastic"]
    if change == "restated" and functions:
        low, high = (jnp.sign(end) * jnp.sqrt(abs(end)) for end in d["ends"][:, :CURVED])
        functions.append(spinjax.NonlinearConstraint(lambda x: jnp.sqrt(squares(x)), low, high))
        functions.append(spinjax.NonlinearConstraint(lambda x: C @ x, *d["ends"][:, CURVED:_ROWS]))
    elif change == "restated":
        rows = jnp.concatenate([C[1:], 3 * C, jnp.eye(N, dtype=C.dtype)])
        sides = (
            d["ends"][:, CURVED + 1 : _ROWS],
            3 * d["ends"][:, CURVED:_ROWS],
            d["ends"][:, _ROWS:],
        )
        linear |= dict(zip(("G", "h_lower", "h"), (rows, *jnp.hstack(sides)), strict=True))
        cones += [
            spinjax.cones.SecondOrder(-3 * own.F, 3 * own.g * _mirror(own.g)) for own in cones
        ]

    options |= linear | {"cones": cones, "constraints": functions}
    if KINDS[kind][1]:
        return spinjax.minimize(f, d["x0"], **options)
    return spinjax.solve_qp(d["P"], d["q"], **options)


def _mirror(g: Any) -> Any:
    """The signs of a reflection that maps second-order cones to themselves."""
    return jnp.where(jnp.arange(g.shape[1]) == 0, 1, -1).astype(g.dtype)[None]


@functools.partial(jax.jit, static_argnums=(2, 3))
def _solved(batch: Any, init: Any, kind: str, change: str) -> Any:
    """Each solution, and the gradient of weights'u in the user's q."""

    def member(own: Any) -> Any:
        def loss(q: Any) -> Any:
            found = solve(own[0] | {"q": q}, kind, change, init=own[1])
            return own[0]["weights"] @ found.x, found

        return jax.grad(loss, has_aux=True)(own[0]["q"])[::-1]

    return jax.lax.map(member, (batch, init))


def solved(cases: Sequence[Planted], change: str, precision: str) -> Any:
    """`start` begins each from the solution of the next, in other units and at another origin."""

    def stacked(cases: Sequence[Planted]) -> Any:
        return jax.tree.map(lambda *leaves: np.stack(leaves).astype(precision), *map(posed, cases))

    kind, batch = cases[0].kind, stacked(cases)
    if change not in ("origin", "start", "units of a saddle"):
        return jax.device_get(_solved(batch, None, kind, change))
    shapes = jax.eval_shape(jax.vmap(lambda d: solve(d, kind, "")), batch)
    failed = spinjax.Status.INVALID_DATA
    init = jax.tree.map(lambda leaf: np.full(leaf.shape, failed, leaf.dtype), shapes)
    if change == "start":
        rng, others = np.random.default_rng(0), []
        for case in [*cases[1:], cases[0]]:
            factors = {name: 10 ** rng.uniform(-4, 4) for name in ("cost", "row_unit")}
            own = {name: factor * case.own[name] for name, factor in factors.items()}
            own["origin"] = case.own["unit"] * rng.normal(size=N) * rng.choice([0, 100])
            others.append(case._replace(own=case.own | own))
        init = _solved(stacked(others), init, kind, "")[0]
    return jax.device_get(_solved(batch, init, kind, ""))


def _nearest_kkt_point(d: Any, u: np.ndarray, near: float) -> tuple[np.ndarray, np.ndarray]:
    """By Newton's method, with the rows held that are so near a bound."""
    (values, J), z = _rows(d, u), np.zeros(len(d["lower"]))
    distances = np.minimum(abs(values - d["lower"]), abs(values - d["upper"]))
    held = distances <= near * np.linalg.norm(J, axis=1)
    z[held] = np.linalg.lstsq(J[held].T, -_conditions(d, u, z, held)[0][:N])[0]
    for _ in range(10):
        residual, kkt = _conditions(d, u, z, held)
        step = np.linalg.lstsq(kkt, -residual)[0]
        u, z[held] = u + step[:N], z[held] + step[N:]
    return u, z


def _verdict_of_a_minimum(case: Planted, u: Any, gradient: Any, precision: str) -> str:
    d, (least, least_slope) = case.own, _ERRORS[precision]
    noise = _ROUNDING_ERRORS * np.finfo(precision).eps * abs(d["origin"] / d["unit"])
    exact, z = case.u, case.z
    if case.kind == "nonconvex":
        exact, z = _nearest_kkt_point(d, u, least + 4 * noise.max())
    (values, _), (residual, kkt) = _rows(d, exact), _conditions(d, exact, z, z != 0)
    slacks, inverse = np.stack([values - d["lower"], d["upper"] - values]), np.linalg.pinv(kkt)
    misses = abs(residual), -slacks, abs(z) * np.where(z > 0, slacks[1], slacks[0]).clip(0, 1)
    if max(miss.max() for miss in misses) > least or _least_curvature(kkt) < -(least**0.5):
        return "false"
    doubt = abs(inverse) @ abs(kkt[:, :N]) @ noise
    if not np.all(abs(u - exact) <= least + doubt[:N] + noise):
        return "wrong x"
    if np.min(np.where(z != 0, abs(z) + (slacks.sum(0) == 0), slacks.min(0))) < _CLEAR:
        return FINITE if np.isfinite(gradient).all() else "wrong gradient"
    adjoint = -inverse[:, :N] @ d["weights"]
    share = least_slope + doubt.max() * np.linalg.norm(inverse, 2) * any(KINDS[case.kind])
    is_right = abs(gradient - adjoint[:N]).max() <= share * abs(adjoint).max()
    return "right" if is_right else "wrong gradient"


def verdict_of(case: Planted, found: Any, gradient: Any, precision: str) -> str:
    d, status = case.own, spinjax.Status(int(found.status)).name
    if status == "MAX_ITER":
        return status
    if status == "SOLVED" and case.u is not None:
        u = (found.x.astype(float) - d["origin"]) / d["unit"]
        return _verdict_of_a_minimum(case, u, gradient * d["cost"] / d["unit"], precision)
    if status == "LOCALLY_INFEASIBLE" and case.kind == "nonconvex":
        u = (found.x.astype(float) - d["origin"]) / d["unit"]
        return ELSEWHERE if _is_least_violation(case, u, found, precision) else "false"
    if case.u is not None or "INFEASIBLE" not in status:
        return "false"
    return "wrong gradient" if np.any(gradient) else "right"


def _is_least_violation(case: Planted, u: np.ndarray, found: Any, precision: str) -> bool:
    """Whether the multipliers show that the constraints, linearised at u, have no solution."""
    d, (values, J), rows = case.own, _rows(case.own, u), case.own["row_unit"]
    squares, *restated = (np.asarray(z, float) for z in found.z_constraints)
    z = np.r_[squares, found.y, found.z, found.z_box] * np.r_[rows, d["unit"]]
    if restated:
        norms = restated[0] * np.sqrt(rows[:CURVED] / values[:CURVED]) / 2
        z[:_ROWS] += np.r_[norms, restated[1] * rows[CURVED:]]
    margin = z[z != 0] @ (values - np.where(z > 0, d["upper"], d["lower"]))[z != 0]
    return bool(abs(z @ J).max() <= _ERRORS[precision][1] ** 0.5 * margin)


def verdicts(
    seeds: Sequence[int], kind: str, change: str, precision: str
) -> Iterator[tuple[int, str]]:
    cases = [plant(seed, kind, change, precision) for seed in seeds]
    found = solved(cases, change, precision)
    for index, (seed, case) in enumerate(zip(seeds, cases, strict=True)):
        own = jax.tree.map(lambda leaf, index=index: leaf[index], found)
        if change == "units of a saddle":
            yield seed, "right" if own[0].status == spinjax.Status.NONCONVEX else "false"
        else:
            yield seed, verdict_of(case, *own, precision)
