"""Times CVXPY layers on a batch of 256, with the gradient of ‖x‖² in all the parameters."""

import argparse
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import spinjax
from benchmarks import cvxpy_models, isolated
from benchmarks.solvers import Timed
from benchmarks.speed import best_time
from benchmarks.tables import markdown
from spinjax.cvxpy import CvxpyLayer

_MODELS, _SIZE, _BATCH = ("portfolio", "lasso", "layer"), 20, 256
_LAYERS = "spinjax", "by hand", "cvxpylayers", "cvxpylayers with moreau"


def measure(name: str, kind: str) -> Iterator[dict[str, float]]:
    jax.config.update("jax_enable_x64", True)
    members = [
        getattr(cvxpy_models, name)(np.random.default_rng(seed), _SIZE) for seed in range(_BATCH)
    ]
    model, values = (
        members[0],
        [jnp.stack(v) for v in zip(*(m.values for m in members), strict=True)],
    )
    by_hand = jax.vmap(lambda *own: (spinjax.solve_qp(**model.by_hand(*own)).x,))
    layer: Any = by_hand if kind == "by hand" else CvxpyLayer(*model[:3])
    if kind.startswith("cvxpylayers"):
        from cvxpylayers.jax import CvxpyLayer as Peer

        layer = Peer(*model[:3], solver="MOREAU" if "moreau" in kind else None)

    def loss(values: list[jax.Array]) -> Any:
        x = layer(*values)[0]
        return jnp.sum(x**2), x

    run = jax.grad(loss, has_aux=True)
    run = run if kind == "cvxpylayers" else jax.jit(run)  # its default solver cannot be jitted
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
    argparse.ArgumentParser(
        prog="python -m benchmarks.cvxpy_layers", description=__doc__
    ).parse_args()

    def entry(name: str, kind: str) -> str:
        result = isolated.run(__spec__.name, [name, kind], 300)
        return result.get("failure") or f"{1e6 * result['seconds']:,.0f} ({result['error']:.0e})"

    rows = [[name, *(entry(name, kind) for kind in _LAYERS)] for name in _MODELS]
    print(markdown("|".join(["µs a problem (error in x)", *_LAYERS]), rows))


if __name__ == "__main__":
    main()
