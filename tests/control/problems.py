"""Small problems of control, with answers that owe nothing to the solver."""

import jax
import jax.numpy as jnp
import numpy as np

from spinjax import NonlinearConstraint, control

N = 12


def linear_data(seed=0):
    """Every kind of row binds. Each entry is an argument or a closed-over array of `linear`."""
    random = np.random.default_rng(seed)
    return {
        "F": np.array([[1, 0.3], [-0.1, 1]]) + 0.005 * random.normal(size=(2, 2)),
        "B": np.array([[0.1, 0.0], [0.3, 0.2]]),
        "reference": 0.3 * random.normal(size=(N, 2)),
        "r": np.array(0.1),
        "x0": np.array([2.0, 0.0]) + 0.03 * random.normal(size=2),
        "u_ub": np.array([1.0, 0.6]),
        "x_lb": np.array([-9.0, -0.9]),
        "mixed": np.array(-1.1),
        "wall": np.array(0.1),
        "goal": np.array(0.1),
        "weight": np.array(np.inf),
    }


def linear(data, **options):
    def cost(x, u, t):
        return jnp.sum((x - jnp.asarray(data["reference"])[t]) ** 2) + data["r"] * u @ u

    given = {
        "u": jnp.zeros((N, 2), jnp.result_type(data["x0"])),
        "u_lb": -data["u_ub"],
        "u_ub": data["u_ub"],
        "x_lb": data["x_lb"],
        "constraints": [NonlinearConstraint(lambda x, u, t: u[0] + u[1], lb=data["mixed"])],
        "state_constraints": [NonlinearConstraint(lambda x, t: x[0] + 0.5 * x[1], data["wall"])],
        "final_constraints": [NonlinearConstraint(lambda x: x[:1], data["goal"], data["goal"])],
        "elastic": {"x": data["weight"]},
    }
    return control.solve(
        lambda x, u, t: data["F"] @ x + data["B"] @ u,
        cost,
        data["x0"],
        final_cost=lambda x: x @ x,
        **given | options,
    )


linear_under_jit = jax.jit(linear)


def linear_by_cvxpy(data):
    """x, u and the objective."""
    import cvxpy as cp

    from tests.helpers import clarabel

    x, u, soft = cp.Variable((N + 1, 2)), cp.Variable((N, 2)), np.isfinite(data["weight"])
    below = np.tile(data["x_lb"], (N, 1)) - x[1:]
    value = clarabel(
        cp.sum_squares(x[:-1] - data["reference"])
        + data["r"] * cp.sum_squares(u)
        + cp.sum_squares(x[-1])
        + (data["weight"] * cp.sum(cp.pos(below)) if soft else 0),
        x[0] == data["x0"],
        x[1:] == x[:-1] @ data["F"].T + u @ data["B"].T,
        cp.abs(u) <= np.tile(data["u_ub"], (N, 1)),
        cp.sum(u, axis=1) >= data["mixed"],
        x[1:] @ np.array([1, 0.5]) >= data["wall"],
        x[-1, 0] == data["goal"],
        *[below <= 0] * (not soft),
    )
    return x.value, u.value, value


def pendulum(x0, change=None, **options):
    """Swings up to rest at the top, in the user's coordinates that `change` gives."""
    change = UNCHANGED | (change or {})
    x_unit, u_unit, origin = (jnp.asarray(change[k], x0.dtype) for k in ("x", "u", "origin"))

    def plain(x):
        return (x - origin) / x_unit

    def dynamics(x, u, t):
        angle, rate = plain(x)
        rate += 0.15 * (u[0] / u_unit - 4 * jnp.sin(angle))
        return origin + x_unit * jnp.stack([angle + 0.15 * rate, rate])

    def cost(x, u, t):
        return change["cost"] * (0.1 * (plain(x)[0] - np.pi) ** 2 + (u[0] / u_unit) ** 2)

    def speed(x, t):
        return change["row"] * plain(x)[1] ** 2

    top = origin + x_unit * jnp.array([np.pi, 0], x0.dtype)
    given = {
        "u_lb": -change["torque"] * u_unit,
        "u_ub": change["torque"] * u_unit,
        "x_lb": origin - change["loose"] * x_unit,
        "x_ub": origin + change["loose"] * x_unit,
        "state_constraints": [
            NonlinearConstraint(speed, ub=change["row"] * 9.0),
            NonlinearConstraint(lambda x, t: plain(x)[1], ub=change["twice"]),
        ],
        "final_constraints": [NonlinearConstraint(lambda x: x, top, top)],
    }
    guess = jnp.zeros((30, 1), x0.dtype)
    return control.solve(dynamics, cost, origin + x_unit * x0, guess, **given | options)


UNCHANGED = {
    "x": np.ones(2),
    "u": 1.0,
    "cost": 1.0,
    "row": 1.0,
    "origin": np.zeros(2),
    "loose": np.inf,
    "twice": np.inf,
    "torque": 3.0,
}


def landed(x0, tol=None):
    """A planar rotorcraft sinks to the ground, skims along it, and stops on it."""

    def dynamics(x, u, t):
        lift = u[0] + u[1]
        forces = -lift * jnp.sin(x[2]), lift * jnp.cos(x[2]) - 9.81, 8 * (u[1] - u[0])
        rates = x[3:] + 0.08 * jnp.stack(forces)
        return jnp.concatenate([x[:3] + 0.04 * (x[3:] + rates), rates])

    return control.solve(
        dynamics,
        lambda x, u, t: 0.01 * (u @ u + x[5] ** 2) + 0.1 * x[1],
        x0,
        np.full((40, 2), 4.9),
        u_lb=0.0,
        u_ub=9.0,
        x_lb=np.r_[-np.inf, 0, np.full(4, -np.inf)],
        final_constraints=[NonlinearConstraint(lambda x: x, 0.0, 0.0)],
        tol=tol,
    )


def in_the_air(number):
    offsets = np.random.default_rng(0).uniform(-1, 1, (number, 6)) * [1, 1, 0.3, 1, 1, 0.5]
    return offsets + np.array([3, 3, 0, 0, 0, 0])
