"""Stores a few results in every form. Each `format_*` folder holds what a release wrote:

    git worktree add ../release 2f13a6b
    PYTHONPATH=../release python tests/storage/write.py tests/storage/format_1

Run it with the oldest supported JAX, SciPy and CVXPY, whose pickles the later ones open. A release
writes as much as it has the features for.
"""

import importlib.util
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import cvxpy as cp
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
from flax import serialization

import spinjax

# With rows in both A and G, since Orbax refuses the empty arrays of format 1.
CONSTRAINTS = {"A": np.ones(3), "b": 1.0, "G": np.array([1.0, 0, 0]), "h": 0.75, "lb": 0.0}
POINTS = np.array([[2.0, 0.5, -1.0], [0.0, 0.25, 1.0]])
NEAREST = np.array([[0.75, 0.25, 0.0], [0.0, 0.125, 0.875]])


def nearest(point, init=None):
    return spinjax.solve_qp(jnp.eye(3), -point, **CONSTRAINTS, init=init)


def optimiser():
    return optax.chain(optax.sgd(1.0, momentum=0.5), spinjax.constrain(**CONSTRAINTS))


def results():
    origin, chain = jnp.zeros(3), optimiser()
    return {
        "solution": nearest(POINTS[0]),
        "batch": jax.vmap(nearest)(POINTS),
        "paper": spinjax.paper.solve(jnp.eye(3), -POINTS[0], jnp.eye(3), jnp.ones(3), 0.1),
        "state": chain.update(-jnp.asarray(POINTS[0]), chain.init(origin), origin)[1],
    }


def in_a_disc():
    """‖x[:2]‖ ≤ 1, beside a row of each kind."""
    disc = spinjax.cones.SecondOrder(np.diag([1.0, 1.0], -1), np.array([1.0, 0, 0]))
    return {"A": np.array([0.0, 0, 1]), "b": 2.0, "G": np.ones(3), "h": 9.0, "cones": [disc]}


def in_a_disc_by_a_function():
    disc = spinjax.NonlinearConstraint(lambda x: jnp.sum(x[:2] ** 2, keepdims=True), ub=1.0)
    return {**in_a_disc(), "cones": None, "constraints": [disc]}


def on_the_disc(kind, constraints):
    """The projection of (3, 4, 0) is (0.6, 0.8, 2).

    The cone's multiplier is (4, -2.4, -3.2), and the function's is 2.
    """
    origin, point = jnp.zeros(3), jnp.array([3.0, 4.0, 0.0])
    step = spinjax.constrain(**constraints)
    return {
        f"{kind}_solution": spinjax.solve_qp(jnp.eye(3), -point, **constraints),
        f"{kind}_state": step.update(point, step.init(origin), origin)[1],
    }


def slide(init=None):
    """From 3 to 0 in steps of -0.5, -1.25 and -1.25. The goal's multiplier is 2.5."""
    row = spinjax.NonlinearConstraint
    return spinjax.control.solve(
        lambda x, u, t: {"place": x["place"] + u[0]},
        lambda x, u, t: u @ u,
        {"place": 3.0},
        jnp.zeros((3, 1)),
        u_lb=np.array([-0.5, -2, -2]),
        constraints=[row(lambda x, u, t: u, ub=9.0)],
        state_constraints=[row(lambda x, t: x["place"], ub=9.0)],
        final_constraints=[row(lambda x: x["place"], 0.0, 0.0)],
        init=init,
    )


def every_result():
    found = results()
    if hasattr(spinjax, "cones"):
        found |= on_the_disc("conic", in_a_disc())
    if hasattr(spinjax, "NonlinearConstraint"):
        found |= on_the_disc("nonlinear", in_a_disc_by_a_function())
    if hasattr(spinjax, "control"):
        found["trajectory"] = slide()
    return found


RELU_POINT = np.sin(np.arange(300.0))


def relu_layer():
    x, t = cp.Variable(300), cp.Parameter(300)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - t)), [x >= 0])
    return spinjax.cvxpy.CvxpyLayer(problem, [t], [x])


def layers():
    """Each with the values of its parameters. Together they hold every part that a layer can."""
    x, z, t = cp.Variable(2), cp.Variable(complex=True), cp.Parameter(2)
    rules = [x <= cp.sqrt(t), z == x[0] + 1j * x[1]]
    capped = cp.Problem(cp.Minimize(cp.sum_squares(x - t)), rules)
    options = {"eps": 1e-8, "max_iter": 50, "method": spinjax.SpinAPG(alpha=5.0), "mode": "dense"}

    u, top = cp.Variable(4), cp.Parameter()
    rules = [
        cp.SOC(top, cp.hstack([u[0], 1])),
        cp.ExpCone(u[1], cp.Constant(1), top),
        cp.PowCone3D(top, 1, u[2], 0.25),
        cp.bmat([[top, u[3]], [u[3], 1]]) >> 0,
    ]
    conic = cp.Problem(cp.Maximize(cp.sum(u)), rules)

    w, budget = cp.Variable(pos=True), cp.Parameter(pos=True)
    geometric = cp.Problem(cp.Maximize(w), [w**2 <= budget])
    layer = spinjax.cvxpy.CvxpyLayer
    return {
        "capped": (layer(capped, [t], [x, z], "DIFFCP", solver_args=options), [[0.25, 4.0]]),
        "conic": (layer(conic, [top], [u]), [2.0]),
        "geometric": (layer(geometric, [budget], [w], gp=True), [9.0]),
    }


def for_flax(value):
    """The releases could give Flax a solution's fields, but no `Solution`."""
    return vars(value) if isinstance(value, spinjax.Solution) else value


def write(folder):
    found = every_result()
    for name, value in found.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
        equinox.tree_serialise_leaves(folder / f"{name}.eqx", value)
        if name != "state" or hasattr(value[1], "last"):  # format 1's state held a `Solution`
            (folder / f"{name}.msgpack").write_bytes(serialization.to_bytes(for_flax(value)))
    with tempfile.TemporaryDirectory() as scratch:
        with orbax.checkpoint.StandardCheckpointer() as saver:
            for name in found.keys() - {"paper"}:
                saver.save(Path(scratch) / name, found[name])
        for marker in Path(scratch).rglob("commit_success.txt"):
            marker.write_bytes(b"")  # only its presence counts, and it names the scratch folder
        shutil.make_archive(folder / "orbax", "zip", scratch)


def write_layers(folder):
    importlib.import_module("spinjax.cvxpy")
    (folder / "relu_solution.pickle").write_bytes(pickle.dumps(relu_layer().solve(RELU_POINT)))
    if hasattr(spinjax, "cones"):  # earlier layers could not be pickled
        stored = {name: (layer, layer.solve(*values)) for name, (layer, values) in layers().items()}
        (folder / "layers.pickle").write_bytes(pickle.dumps(stored))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
    if importlib.util.find_spec("spinjax.cvxpy"):
        write_layers(Path(sys.argv[1]))
