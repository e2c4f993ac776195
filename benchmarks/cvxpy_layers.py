"""Times CVXPY layers: on a batch of 256 with the gradient of ‖x‖², and to a first answer."""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import spinjax
from benchmarks.harness import isolated
from benchmarks.harness.tables import markdown
from benchmarks.peers.solvers import Timed
from benchmarks.speed import best_time
from benchmarks.workloads import cvxpy_models
from spinjax.cvxpy import CvxpyLayer

_SIZES = {
    "portfolio": 20,
    "lasso": 20,
    "layer": 20,
    "risk_limit": 20,
    "softmax": 20,
    "correlation": 6,
}
_BATCH, _RELU_SIZES = 256, (20, 200, 1000, 10_000)
_LAYERS = "spinjax", "by hand", "cvxpylayers"


def _relu(n: int, kind: str) -> dict[str, float]:
    """The time for a first batch of 32, with that to make the layer; and for a second batch."""
    points, started = np.random.default_rng(0).normal(size=(32, n)), time.perf_counter()
    if kind == "by hand":
        layer = jax.jit(jax.vmap(lambda point: (spinjax.project(point, lb=0.0),)))
    else:
        x, point = cp.Variable(n), cp.Parameter(n)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0])
        layer = CvxpyLayer(problem, [point], [x])
    error = np.abs(layer(points)[0] - np.maximum(points, 0)).max()
    first = time.perf_counter() - started
    _, seconds = best_time(Timed(lambda: jax.block_until_ready(layer(points))))
    return {"first": first, "seconds": seconds / len(points), "error": float(error)}


def measure(name: str, kind: str) -> Iterator[dict[str, float]]:
    jax.config.update("jax_enable_x64", True)
    if name.startswith("relu"):
        yield _relu(int(name.removeprefix("relu-")), kind)
        return
    members = [
        getattr(cvxpy_models, name)(np.random.default_rng(seed), _SIZES[name])
        for seed in range(_BATCH)
    ]
    model, values = (
        members[0],
        [jnp.stack(v) for v in zip(*(m.values for m in members), strict=True)],
    )
    by_hand = jax.vmap(lambda *own: (model.variable(spinjax.solve_qp(**model.by_hand(*own)).x),))
    layer: Any = by_hand if kind == "by hand" else CvxpyLayer(*model[:3])
    if kind == "cvxpylayers":
        from cvxpylayers.jax import CvxpyLayer as Peer

        layer = Peer(*model[:3], solver="MOREAU")  # its default from 1.3 on

    def loss(values: list[jax.Array]) -> Any:
        x = layer(*values)[0]
        return jnp.sum(x**2), x

    run = jax.jit(jax.grad(loss, has_aux=True))
    jax.block_until_ready(run(values))
    (_, x), seconds = best_time(Timed(lambda: jax.block_until_ready(run(values))))
    errors = []
    for member, own in zip(members[:8], x, strict=False):
        for parameter, value in zip(member.parameters, member.values, strict=True):
            parameter.value = value
        member.problem.solve(
            solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
        )
        errors.append(np.abs(own - member.variables[0].value).max())
    yield {"seconds": seconds / _BATCH, "error": float(max(errors))}


def main() -> None:
    relus = [f"relu-{n}" for n in _RELU_SIZES]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cvxpy_layers", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=[*_SIZES, *relus], default=[*_SIZES, *relus])
    parser.add_argument("--layers", nargs="+", choices=_LAYERS, default=_LAYERS)
    arguments = parser.parse_args()

    def entry(name: str, kind: str) -> str:
        result = isolated.run(__spec__.name, [name, kind], 300)
        if "failure" in result:
            return result["failure"]
        first = f"{result['first']:.1f} s; " if "first" in result else ""
        return f"{first}{1e6 * result['seconds']:,.0f} ({result['error']:.0e})"

    for title, names, kinds in [
        ("µs a problem (error in x)", _SIZES, arguments.layers),
        ("first answer; µs a problem (error in x)", relus, _LAYERS[:2]),
    ]:
        chosen = [name for name in names if name in arguments.models]
        if rows := [[name, *(entry(name, kind) for kind in kinds)] for name in chosen]:
            print(markdown("|".join([title, *kinds]), rows), flush=True)


if __name__ == "__main__":
    main()
