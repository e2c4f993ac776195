import jax
import numpy as np
import pytest

from spinjax._src.inputs import light_cone
from spinjax._src.inputs.sparse_input import as_sparse
from spinjax._src.linalg.operators import Dense, Function
from tests.helpers import assert_close

# Three squares, whose two paired rows differ only in their offsets, or share no variable.
F = np.zeros((3, 4, 5))
F[0, [0, 1], 0] = F[1, [0, 3], 1] = F[2, [0, 2], 2] = 3
F[2, [0, 2], 3] = 1, -1
F[[0, 0, 1, 1, 2, 2], [2, 3, 1, 2, 1, 3], [4, 3, 4, 0, 4, 2]] = 2
MATRIX, AXES = F.reshape(12, 5), np.array([1, 3, 2], np.int32)
FORMS = {
    "array": Dense(MATRIX),
    "sparse": as_sparse(Dense(MATRIX)),
    "function": Function(jax.tree_util.Partial(lambda x: MATRIX @ x), MATRIX.shape),
}


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_the_paired_rows_are_found_and_subtracted_exactly(form, traced):
    def found(operator):
        turned, axes = light_cone.matrix(operator, np.zeros((3, 4)))
        return turned.matrix(np.float64), axes

    matrix, axes = (jax.jit(found) if traced else found)(FORMS[form])
    assert axes.tolist() == AXES.tolist()
    for cone, axis, turned in zip(F, AXES, np.reshape(matrix, F.shape), strict=True):
        expected = cone.copy()
        expected[axis] = cone[1]
        expected[:2] = cone[0] + cone[axis], cone[0] - cone[axis]
        np.testing.assert_array_equal(turned, expected)


def test_multipliers_keep_their_products_and_come_back():
    v, z = np.random.default_rng(0).normal(size=(2, 3, 4))
    turned = light_cone.multipliers(z, AXES)
    assert_close((turned * light_cone.vectors(v, AXES)).sum(1), (z * v).sum(1), 1e-15)
    assert_close(light_cone.restored_multipliers(turned, AXES), z, 1e-15)
