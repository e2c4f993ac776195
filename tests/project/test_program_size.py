"""Compile time follows the number of operations, so each main program has a budget."""

import jax
import pytest

import spinjax
from benchmarks import conic_workloads, nonlinear_workloads, workloads
from tests.helpers import first_by_default, thorough
from tests.tracing.test_single_kernel import marked_calls

BATCHES = {"layer-20": lambda batch: workloads.layer(20, batch), **conic_workloads.BATCHES}
# Without and with the gradient. Each is just above the count: lower it when that falls.
BUDGETS = {
    "socp-20": (7500, 10400),
    "layer-20": (4000, 5400),
    "softmax-20": (9900, 15400),
    "correlation-6": (8800, 12200),
}


def lowered(name, gradient=False, platform="cpu"):
    solve = jax.vmap(lambda problem: spinjax.solve_qp(**problem).x)
    function = jax.grad(lambda batch: solve(batch).sum()) if gradient else solve
    return (
        jax.jit(function).trace(BATCHES[name](256)).lower(lowering_platforms=(platform,)).as_text()
    )


@pytest.mark.parametrize("name", first_by_default(*BUDGETS))
def test_a_batch_is_one_kernel_within_its_budget(name):
    forward, backward = lowered(name), lowered(name, gradient=True)
    assert len(marked_calls(forward)) == 1 and "custom_call" not in forward
    assert forward[: forward.index("func.func private")].count("stablehlo.while") <= 1  # of blocks
    for text, budget in zip((forward, backward), BUDGETS[name], strict=True):
        assert 0.7 * budget < text.count(" = stablehlo.") <= budget


@thorough
def test_a_batch_with_nonlinear_constraints_is_within_its_budget():
    model, batch, _ = nonlinear_workloads.ellipsoids()
    assert (
        4700 < jax.jit(jax.vmap(model.solve)).lower(batch).as_text().count(" = stablehlo.") <= 7000
    )


@thorough
def test_in_lock_step_the_path_and_the_plain_steps_have_a_factorisation_of_their_own():
    """The others are for the Hessian's convexity, the rare phases and the derivative."""
    counts = [lowered("socp-20", gradient, "cuda").count("potrf") for gradient in (False, True)]
    assert counts == [4, 5]
