import numpy as np
import pytest

from testbed.rotation import rotate, unrotate


@pytest.mark.parametrize("count", [1, 2, 3, 4, 97, 1000])
def test_scipys_inverse_transform_undoes_the_rotation_that_numpy_makes(count):
    vectors = np.random.default_rng(count).normal(size=(2, count))
    for vector, rotated in zip(vectors, rotate(vectors, 7), strict=True):
        assert unrotate(rotated, 7) == pytest.approx(vector, abs=1e-12)
