import numpy as np
import pytest
from scipy import ndimage

from deconv.patches import depths, patches


@pytest.mark.parametrize("by_corners", [False, True])
@pytest.mark.parametrize(("shape", "share"), [((40, 31), 0.55), ((7, 9, 8), 0.2), ((1, 9), 0.5), ((5, 5), 0)])
def test_patches_are_those_of_scipy(shape, share, by_corners):
    mask = np.random.default_rng(0).random(shape) < share
    labels, count = ndimage.label(mask, np.ones((3,) * mask.ndim) if by_corners else None)
    expected = [np.argwhere(labels == k + 1).tolist() for k in range(count)]
    assert [pixels.tolist() for pixels in patches(mask, by_corners)] == expected


def test_depths_are_euclidean_up_to_a_limit():
    mask = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(70, 60)), 5) > 0
    expected = np.minimum(ndimage.distance_transform_edt(mask), 7)
    for pixels in patches(mask, True):
        assert depths(pixels, mask.shape, 7) == pytest.approx(expected[tuple(pixels.T)])
