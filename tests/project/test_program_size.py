"""Compile time follows the number of compiled fusions, so each main program has a budget."""

import jax
import pytest

import spinjax
from benchmarks import workloads
from benchmarks.workloads import conic_workloads, nonlinear_workloads
from tests.helpers import first_by_default, thorough
from tests.tracing.test_single_kernel import marked_calls

BATCHES = {"layer-20": lambda batch: workloads.layer(20, batch), **conic_workloads.BATCHES}
# Without and with the gradient. Each is just above the count of any JAX: lower it when that falls.
BUDGETS = {
    "layer-20": (345, 580),
    "socp-20": (850, 1255),
    "softmax-20": (940, 1360),
    "correlation-6": (745, 1070),
}


def traced(name, gradient=False, **options):
    solve = jax.vmap(lambda problem: spinjax.solve_qp(**problem, **options).x)
    function = jax.grad(lambda batch: solve(batch).sum()) if gradient else solve
    return jax.jit(function).trace(BATCHES[name](256))


def assert_within(program, budget):
    """JAX 0.10 makes no fusion of a lone operation, and so counts a third fewer."""
    assert 0.6 * budget < program.lower().compile().as_text().count(" fusion(") <= budget


@pytest.mark.parametrize("name", first_by_default(*BUDGETS))
def test_a_batch_is_one_kernel_within_its_budget(name):
    forward = traced(name).lower().as_text()
    assert len(marked_calls(forward)) == 1 and "custom_call" not in forward
    assert forward[: forward.index("func.func private")].count("stablehlo.while") <= 1  # of blocks
    for gradient, budget in enumerate(BUDGETS[name]):
        assert_within(traced(name, gradient), budget)


@thorough
def test_a_smoothed_gradient_holds_no_second_solver():
    assert_within(traced("layer-20", gradient=True, smoothing=1e-3), 860)


@thorough
def test_a_batch_with_nonlinear_constraints_is_within_its_budget():
    model, batch, _ = nonlinear_workloads.ellipsoids()
    assert_within(jax.jit(jax.vmap(model.solve)).trace(batch), 735)


@thorough
def test_in_lock_step_the_path_and_the_plain_steps_have_a_factorisation_of_their_own():
    """The others are for the Hessian's convexity, the rare phases and the derivative."""
    programs = (traced("socp-20", gradient) for gradient in (False, True))
    texts = (program.lower(lowering_platforms=("cuda",)).as_text() for program in programs)
    assert [text.count("potrf") for text in texts] == [4, 5]
