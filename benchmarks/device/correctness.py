"""Compares each case on the default device, in both precisions, with the CPU's in float64."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.device.cases import CASES, Case
from benchmarks.harness.lock_step import in_lock_step
from benchmarks.workloads import Data
from spinjax import Status

# For x, the multipliers and the gradient, as shares of a member's largest entry or of 1. In float32
# they are below the error of products with three digits.
LIMITS = {"float64": (1e-8, 1e-7, 1e-6), "float32": (1e-4, 1e-3, 2e-3)}
# The same where a solve promises only its residuals.
_LOOSE_LIMITS = {"float64": (1e-4, 1e-3, 1e-3), "float32": (1e-2, 2e-2, 5e-2)}
_QUANTITIES = "x", "multipliers", "gradient"


def guarded(label: dict[str, Any], find: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """The label with what `find` returns, or with its exception as a failure."""
    try:
        return label | find()
    except Exception as error:
        return label | {"failure": f"{type(error).__name__}: {error}"[:400]}


def outcome(case: Case, precision: str, copies: int = 1) -> dict[str, Any]:
    """The statuses and `_QUANTITIES`. The data is rounded to float32, to be the same in both."""

    def loss(batch: Data) -> tuple[Any, Any]:
        found = jax.vmap(case.solve)(batch)
        x = found.x.reshape(len(found.x), -1)
        weights = jnp.cos(jnp.arange(x.shape[1], dtype=precision))[None]
        return jnp.sum(jnp.where(found.success[:, None], x, 0) * weights), found

    def rounded(leaf: np.ndarray) -> np.ndarray:
        return np.concatenate([leaf.astype(np.float32).astype(precision)] * copies)

    with jax.enable_x64(precision == "float64"):
        program = jax.grad(loss, has_aux=True)
        program = jax.jit(program) if case.jitted else program
        gradient, found = program(jax.tree.map(rounded, case.batch))
    (device,) = found.x.devices()
    multipliers = [part for name, part in vars(found).items() if name[0] in "yz"]
    parts = (_by_member(own, len(found.x)) for own in (found.x, multipliers, gradient))
    quantities = dict(zip(_QUANTITIES, parts, strict=True))
    return {"status": np.asarray(found.status), "platform": device.platform, **quantities}


def _by_member(tree: Any, members: int) -> np.ndarray:
    leaves = jax.device_get(jax.tree.leaves(tree))
    return np.hstack([leaf.reshape(members, leaf.size // members) for leaf in leaves]).astype(float)


def judged(case: Case, precision: str, found: dict[str, Any], reference: Any) -> dict[str, Any]:
    """The largest errors; and if anything is wrong, what."""
    expected = np.zeros_like(reference["status"])
    expected[: len(case.failures)] = case.failures
    statuses, is_solved = found["status"].reshape(case.copies, -1), expected == Status.SOLVED
    wrong = [
        f"{np.sum(own != expected)} statuses of the {whose}: "
        + ", ".join(Status(code).name for code in np.unique(own[own != expected]))
        for whose, own in (("device", statuses), ("reference", reference["status"]))
        if np.any(own != expected)
    ]
    errors, limits = {}, (LIMITS if case.exact else _LOOSE_LIMITS)[precision]
    for name, limit in zip(_QUANTITIES, limits, strict=True):
        # A member without a solution has only a gradient, which is zero.
        counts = is_solved | (name == "gradient")
        right = np.where(is_solved[:, None], reference[name], 0)[counts]
        own = found[name].reshape(case.copies, len(expected), -1)[:, counts]
        errors[name] = float(np.max(abs(own - right) / abs(right).max(1, keepdims=True, initial=1)))
        wrong += [name] * (not errors[name] <= limit)
    return errors | ({"failure": f"wrong: {'; '.join(wrong)}"} if wrong else {})


def measure(name: str) -> Iterator[dict[str, Any]]:
    """On a CPU, it runs the programs that a GPU would."""
    case = CASES[name]()
    with jax.default_device(jax.devices("cpu")[0]):
        reference = outcome(case, "float64")
    jax.clear_caches()

    def checked(precision: str) -> dict[str, Any]:
        started = time.perf_counter()
        with in_lock_step() if jax.default_backend() == "cpu" else contextlib.nullcontext():
            found = outcome(case, precision, case.copies)
        run = {"platform": found["platform"], "seconds": time.perf_counter() - started}
        return run | judged(case, precision, found, reference)

    for precision in LIMITS:
        yield guarded({"precision": precision}, functools.partial(checked, precision))
