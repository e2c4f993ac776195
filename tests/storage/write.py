"""Stores a few results in every form. `format_1` and `format_2` hold what each release wrote:

    git worktree add ../release 2f13a6b
    PYTHONPATH=../release python tests/storage/write.py tests/storage/format_1

Run it with the oldest supported JAX, whose pickles the later ones open.
"""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path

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


def for_flax(value):
    """The releases could give Flax a solution's fields, but no `Solution`."""
    return vars(value) if isinstance(value, spinjax.Solution) else value


def write(folder):
    found = results()
    for name, value in found.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
        equinox.tree_serialise_leaves(folder / f"{name}.eqx", value)
        if name != "state" or hasattr(value[1], "last"):  # format 1's state held a `Solution`
            (folder / f"{name}.msgpack").write_bytes(serialization.to_bytes(for_flax(value)))
    with tempfile.TemporaryDirectory() as scratch:
        with orbax.checkpoint.StandardCheckpointer() as saver:
            for name in "solution", "batch", "state":
                saver.save(Path(scratch) / name, found[name])
        for marker in Path(scratch).rglob("commit_success.txt"):
            marker.write_text("")  # only its presence counts, and it names the scratch folder
        shutil.make_archive(folder / "orbax", "zip", scratch)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
