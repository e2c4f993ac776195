import jax
import numpy as np

from tests.model.problems import geometry, planted


def test_natural_units_follow_the_users():
    measure = jax.jit(lambda problem: geometry(problem).scaling)
    for seed in range(30):
        problem, *_, (unit, row, cost) = planted(seed, decades=8)
        plain, found = measure(planted(seed)[0]), measure(problem)
        ratios = np.r_[
            found.x / unit / plain.x,
            found.slack[0] / row / plain.slack[0],
            found.cost / cost / plain.cost,
        ]
        assert np.abs(np.log2(ratios)).max() < 2, seed
        assert np.abs(np.log2(np.r_[plain.x, plain.slack[0], plain.cost])).max() < 6, seed
