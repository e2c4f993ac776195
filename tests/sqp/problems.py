"""One program for many small problems with nonlinear constraints."""

import jax
import jax.numpy as jnp
import numpy as np

import spinjax

I = np.eye(2)  # noqa: E741
NO_ROW = np.zeros((2, 2)), np.zeros(2), -np.inf, np.inf


def disc(radius, centre=(0.0, 0.0), inside=True, outside=False):
    """A row: ‖x - centre‖² against radius², without its constant."""
    level = radius**2 - np.sum(np.square(centre))
    return 2 * I, -2 * np.array(centre), level if outside else -np.inf, level if inside else np.inf


def circle(radius):
    return disc(radius, outside=True)


def posed(q, *rows, P=0 * I, x0=(0, 0), lb=-np.inf, ub=np.inf, dtype=float):
    """min ½ x'Px + q'x in the plane, with up to two rows (Q, a, lower, upper) of ½ x'Qx + a'x."""
    Q, a, lower, upper = zip(*[*rows, NO_ROW, NO_ROW][:2], strict=True)
    data = {"P": P, "q": q, "Q": Q, "a": a, "lower": lower, "upper": upper, "x0": x0}
    data |= {"lb": np.broadcast_to(lb, 2), "ub": np.broadcast_to(ub, 2)}
    return {name: np.asarray(value, dtype) for name, value in data.items()}


def solve_eagerly(d, **options):
    rows = spinjax.NonlinearConstraint(
        lambda x: (d["Q"] @ x / 2 + d["a"]) @ x, d["lower"], d["upper"]
    )
    return spinjax.minimize(
        lambda x: x @ d["P"] @ x / 2 + d["q"] @ x,
        d["x0"],
        lb=d["lb"],
        ub=d["ub"],
        constraints=[rows],
        **options,
    )


@jax.jit
def solve(data):
    """The solution, and the Jacobian of its x in q."""

    def of_q(q):
        found = solve_eagerly(data | {"q": q})
        return found.x, found

    return jax.jacrev(of_q, has_aux=True)(jnp.asarray(data["q"]))[::-1]
