import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from examples import convex_models, hidden_constraints, portfolio
from tests.helpers import assert_close, central_difference, clarabel, random_like, thorough


@pytest.mark.parametrize("example", [hidden_constraints, portfolio])
@thorough
def test_training_in_float32_reduces_the_loss(float32, lenient, optimised, example):
    losses = example.train(steps=80)
    assert losses.dtype == np.float32 and np.isfinite(losses).all()
    assert losses[-1] < losses[0] / 4


def logistic_regression(features, labels):
    w = cp.Variable(9)
    clarabel(cp.sum(cp.logistic(-cp.multiply(labels, features @ w))) + cp.norm1(w), cp.diff(w) >= 0)
    return w.value


def group_lasso(features, targets, groups):
    w = cp.Variable(9)
    parts = [w[groups == group] for group in range(3)]
    cost = cp.sum_squares(features @ w - targets) / 2 + 8 * sum(map(cp.norm, parts))
    clarabel(cost, *(cp.sum(part) == 0 for part in parts))
    return w.value


def entropic_transport(cost, source, sink):
    plan = cp.Variable(cost.shape)
    total = cp.sum(cp.multiply(cost, plan) - 0.1 * cp.entr(plan))
    clarabel(total, cp.sum(plan, axis=1) == source, cp.sum(plan, axis=0) == sink)
    return plan.value


def nearest_correlation(estimate, weights):
    matrix = cp.Variable(estimate.shape, PSD=True)
    clarabel(cp.sum_squares(cp.multiply(weights, matrix - estimate)), cp.diag(matrix) == 1)
    return matrix.value


@pytest.mark.parametrize(
    "oracle", [logistic_regression, group_lasso, entropic_transport, nearest_correlation]
)
@thorough
def test_models_agree_with_clarabel_in_value_and_derivative(lenient, oracle):
    first, *rest = jax.device_get(convex_models.sample_data()[oracle.__name__])
    model, direction = getattr(convex_models, oracle.__name__), random_like(first)
    solution, change = jax.jvp(
        lambda first: model(first, *map(jnp.asarray, rest)), (first,), (direction,)
    )
    assert solution.success
    assert_close(solution.x, oracle(first, *rest), 2e-5)
    assert_close(
        change.x,
        central_difference(lambda first: oracle(first, *rest), first, direction, 1e-3),
        5e-3,
    )
