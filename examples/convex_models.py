"""Four models that are not QPs."""

import jax
import jax.numpy as jnp
from jax import Array

import spinjax


def logistic_regression(features: Array, labels: Array) -> spinjax.Solution:
    """Sparse logistic regression whose weights never decrease from one feature to the next."""
    n = features.shape[1]
    return spinjax.minimize(
        lambda w: jnp.sum(jax.nn.softplus(-labels * (features @ w))),
        jnp.zeros(n),
        G=jnp.diff,
        h_lower=0.0,
        l1=1.0,
    )


def group_lasso(features: Array, targets: Array, groups: Array) -> spinjax.Solution:
    """Least squares on compositional data: the weights of each group sum to zero."""
    return spinjax.solve_qp(
        features.T @ features,
        -features.T @ targets,
        A=groups == jnp.unique(groups)[:, None],
        b=0.0,
        penalty=spinjax.prox.GroupLasso(8.0, groups),
    )


def entropic_transport(cost: Array, source: Array, sink: Array) -> spinjax.Solution:
    """The transport plan between two histograms, regularised by a tenth of its entropy."""

    def marginals(x: Array) -> Array:
        plan = x.reshape(cost.shape)
        return jnp.concatenate([plan.sum(axis=1), plan.sum(axis=0)])

    return spinjax.minimize(
        lambda plan: jnp.sum(plan * (cost + 0.1 * jnp.log(plan))),
        jnp.outer(source, sink),
        A=marginals,
        b=jnp.concatenate([source, sink]),
        lb=0.0,
    )


def nearest_correlation(estimate: Array, weights: Array) -> spinjax.Solution:
    """The correlation matrix nearest to an estimate, whose entries are trusted unequally."""
    side = len(estimate)
    return spinjax.minimize(
        lambda matrix: jnp.sum((weights * (matrix - estimate)) ** 2) / 2,
        jnp.eye(side),
        A=lambda x: jnp.diagonal(x.reshape(side, side)),
        b=1.0,
        penalty=spinjax.prox.PSDCone(),
    )


def sample_data() -> dict[str, tuple[Array, ...]]:
    """Arguments for each model, by its name."""
    keys = jax.random.split(jax.random.key(0), 4)
    features, noise = jax.random.normal(keys[0], (60, 9)), jax.random.normal(keys[1], (60,))
    signal = features @ jnp.array([-2.0, 1, 1, 0, 0, 0, 0, -1, 1]) + noise / 2
    grid, entries = jnp.linspace(0, 1, 6), jax.random.uniform(keys[2], (6, 6), minval=-1)
    trust = jax.random.uniform(keys[3], (6, 6), minval=0.1)
    return {
        "logistic_regression": (features, jnp.sign(signal)),
        "group_lasso": (features, signal, jnp.arange(9) // 3),
        "entropic_transport": (
            (grid - grid[:, None]) ** 2,
            jax.nn.softmax(2 * grid),
            jax.nn.softmax(-grid),
        ),
        "nearest_correlation": (entries + entries.T, trust + trust.T),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, arguments in sample_data().items():
        print(name, globals()[name](*arguments), sep="\n", end="\n\n")
