"""A small batch for each feature, and the statuses that it was built to have."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spinjax
from benchmarks import workloads
from benchmarks.workloads import Data, conic_workloads, nonlinear_workloads
from spinjax import SpinAPG, Status

_MEMBERS = 16


class Case(NamedTuple):
    batch: Data
    solve: Callable[[Data], Any] = lambda data: spinjax.solve_qp(**data)
    failures: tuple[Status, ...] = ()  # the statuses of the first members; the rest are SOLVED
    copies: int = 1  # of the batch, on the device
    jitted: bool = True
    exact: bool = True  # whether x is promised, and not only its residuals


def _qp(n: int, **options: Any) -> Case:
    return Case(workloads.layer(n, _MEMBERS), lambda data: spinjax.solve_qp(**data, **options))


def _bad_members(case: Case) -> Case:
    """The first member has a NaN, and the second has two rows that exclude each other."""
    batch = case.batch
    batch["q"][0, 0] = np.nan
    batch["G"][1, 0], batch["h"][1, 0] = -batch["G"][1, 1], -batch["h"][1, 1] - 1
    return case._replace(failures=(Status.INVALID_DATA, Status.INFEASIBLE))


def _unbounded() -> Case:
    case = _qp(8, method=SpinAPG(oracle="newton"))
    for name in "PAG":
        case.batch[name][0, :, 0] = 0
    case.batch["P"][0, 0], case.batch["b"][0], case.batch["h"][0] = 0, 0, 1
    return case._replace(failures=(Status.UNBOUNDED,))


def _elastic() -> Case:
    case = _qp(8, elastic=2.0)
    case.batch["h"] -= 1
    return case


def _warm(case: Case) -> Case:
    def solve(data: Data) -> spinjax.Solution:
        def step(last: spinjax.Solution, share: Any) -> tuple[spinjax.Solution, None]:
            return case.solve({**data, "q": share * data["q"], "init": last}), None

        shapes = jax.eval_shape(case.solve, data)
        failed = jax.tree.map(
            lambda leaf: jnp.full(leaf.shape, Status.INVALID_DATA, leaf.dtype), shapes
        )
        return jax.lax.scan(step, failed, jnp.array([0.95, 1], data["q"].dtype))[0]

    return case._replace(solve=solve)


def _by_factor() -> Case:
    own, shared = workloads.horizon(10, _MEMBERS)
    method = SpinAPG(linear_solver="ldl")
    return Case(own, lambda data: spinjax.solve_qp(**data, **shared, method=method))


def _by_cg() -> Case:
    shared, method = workloads.sparse(60), SpinAPG(metric="diagonal")
    own = {"q": np.random.default_rng(0).normal(size=(4, 60))}
    return Case(own, lambda data: spinjax.solve_qp(**shared | data, method=method), exact=False)


def _power() -> Case:
    points = np.random.default_rng(0).normal(size=(_MEMBERS, 6))

    def solve(data: Data) -> spinjax.Solution:
        cone = spinjax.cones.Power(np.eye(6).reshape(2, 3, 6), np.zeros((2, 3)), data["alpha"])
        return spinjax.solve_qp(np.eye(6), data["q"], cones=[cone])

    return Case({"q": points, "alpha": np.linspace(0.2, 0.8, _MEMBERS)}, solve)


def _many_semidefinite() -> Case:
    """The nearest semidefinite matrices of order 3: 65,536 of them, one in 16 with a NaN."""
    rows, columns = np.triu_indices(3)
    F, index = np.zeros((3, 3, 6)), np.arange(6)
    F[rows, columns, index] = F[columns, rows, index] = 1
    rng = np.random.default_rng(0)
    g = rng.normal(size=(_MEMBERS, 3, 3))
    g[0, 0, 0] = np.nan

    def solve(data: Data) -> spinjax.Solution:
        cone = spinjax.cones.Semidefinite(F, data["g"])
        return spinjax.solve_qp(np.eye(6), data["q"], cones=[cone])

    batch = {"q": rng.normal(size=(_MEMBERS, 6)), "g": g}
    return Case(batch, solve, (Status.INVALID_DATA,), copies=65_536 // _MEMBERS)


def _logistic() -> Case:
    members = [workloads.logistic(10, seed) for seed in range(_MEMBERS)]

    def solve(data: Data) -> spinjax.Solution:
        def loss(w: Any) -> Any:
            return jnp.sum(jax.nn.softplus(-data["y"] * (data["X"] @ w)))

        start = jnp.zeros_like(data["X"][0])
        return spinjax.minimize(loss, start, G=data["G"], h=data["h"], l1=1.0)

    return Case(jax.tree.map(lambda *leaves: np.stack(leaves), *members), solve)


def _derivative_rules() -> Case:
    """Functions whose products appear only in their derivative rules."""

    @jax.custom_vjp
    def image(M: Any, x: Any) -> Any:
        return M @ x

    image.defvjp(lambda M, x: (M @ x, (M, x)), lambda at, z: (z[:, None] @ at[1][None], z @ at[0]))

    def solve(data: Data) -> spinjax.Solution:
        def cost(x: Any) -> Any:
            R = jnp.linalg.qr(data["M"] + x[None], mode="r")
            return jnp.sum(R**2) + data["q"] @ x

        ball = spinjax.NonlinearConstraint(lambda x: jnp.sum(image(data["M"], x) ** 2), ub=0.1)
        return spinjax.minimize(cost, jnp.zeros_like(data["q"]), constraints=[ball])

    rng = np.random.default_rng(0)
    return Case(
        {"M": rng.normal(size=(_MEMBERS, 8, 4)), "q": rng.normal(size=(_MEMBERS, 4))}, solve
    )


def _ellipsoids() -> Case:
    model, batch, _ = nonlinear_workloads.ellipsoids(_MEMBERS, 8)
    return Case(batch, model.solve)


def _control() -> Case:
    """The first member has a NaN, and the second is too far from its goal."""
    starts = np.random.default_rng(0).uniform(-1, 1, (_MEMBERS, 2))
    starts[0, 0], starts[1, 0] = np.nan, 30

    def solve(data: Data) -> Any:
        return spinjax.control.solve(
            lambda x, u, t: x + 0.2 * jnp.stack([x[1], u[0] - jnp.sin(x[0])]),
            lambda x, u, t: x @ x + u @ u,
            data["x0"],
            jnp.zeros((20, 1), data["x0"].dtype),
            u_lb=-1.0,
            u_ub=1.0,
            final_constraints=[spinjax.NonlinearConstraint(lambda x: x[0], 0.0, 0.0)],
        )

    return Case(
        {"x0": starts}, solve, (Status.INVALID_DATA, Status.LOCALLY_INFEASIBLE), exact=False
    )


def _paper() -> Case:
    batch = {name: workloads.layer(8, 4)[name] for name in "PqGh"}
    return Case(batch, lambda data: spinjax.paper.solve(**data, l1=0.1, tol=1e-5), exact=False)


def _cvxpy() -> Case:
    from benchmarks.workloads.cvxpy_models import lasso
    from spinjax.cvxpy import CvxpyLayer

    members = [lasso(np.random.default_rng(seed), 10) for seed in range(_MEMBERS)]
    layer, values = CvxpyLayer(*members[0][:3]), zip(*(m.values for m in members), strict=True)
    batch = {"values": [np.stack(value) for value in values]}
    return Case(batch, lambda data: layer.solve(*data["values"]).solution)


def _conic(name: str) -> Case:
    return Case(conic_workloads.BATCHES[name](_MEMBERS))


# The slowest to compile come first, so that no core is left with one at the end.
CASES: dict[str, Callable[[], Case]] = {
    "exponential": functools.partial(_conic, "softmax-20"),
    "power": _power,
    "many-semidefinite": _many_semidefinite,
    "semidefinite": functools.partial(_conic, "correlation-6"),
    "second-order": lambda: _bad_members(_conic("socp-20")),
    "warm-cones": lambda: _warm(_conic("contact-8")),
    "smoothing": functools.partial(_qp, 8, smoothing=0.01),
    "sparse-factor": _by_factor,
    "constraints": _ellipsoids,
    "control": _control,
    "derivative-rules": _derivative_rules,
    "newton": lambda: _bad_members(_qp(50, method=SpinAPG(oracle="newton"))),
    "unbounded": _unbounded,
    "minimize": _logistic,
    "penalty": lambda: _qp(8, penalty=spinjax.prox.Ball(10.0))._replace(exact=False),
    "sparse-cg": _by_cg,
    "dense": lambda: _bad_members(_qp(20)),
    "l1": functools.partial(_qp, 8, l1=0.5, lb=-5.0),
    "elastic": _elastic,
    "warm": lambda: _warm(Case(workloads.layer(8, _MEMBERS))),
    "paper": _paper,
    "single-outside-jit": lambda: Case(workloads.layer(8, 1), jitted=False),
    "batch-outside-jit": lambda: _bad_members(Case(workloads.layer(8, 4), jitted=False)),
    **({"cvxpy": _cvxpy} if importlib.util.find_spec("cvxpy") else {}),
}
QUICK = "second-order", "derivative-rules", "dense", "single-outside-jit"
