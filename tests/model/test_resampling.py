import numpy as np
import pytest
from scipy import ndimage

from deconv.model.resampling import resampled


@pytest.mark.parametrize("pad", [False, True])
@pytest.mark.parametrize("order", [0, 1])
def test_it_is_scipys_affine_transform(order, pad):
    plane = np.random.default_rng(0).random((20, 17), np.float32)
    matrix = np.array([[0.9013, 0.3107, -5.23], [-0.2871, 1.1049, 1.41]])
    mode = "nearest" if pad else "grid-constant"
    expected = ndimage.affine_transform(plane, matrix, output_shape=(26, 23), order=order, mode=mode)
    assert resampled(plane, matrix, (26, 23), order, pad) == pytest.approx(expected, abs=1e-6)
