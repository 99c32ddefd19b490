import numpy as np
import pytest
from scipy import ndimage

from deconv import filters

PEERS = {
    filters.box_mean: ndimage.uniform_filter,
    filters.box_max: ndimage.maximum_filter,
    filters.box_min: ndimage.minimum_filter,
}


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("ours", PEERS)
@pytest.mark.parametrize("side", [1, 2, 3, 6, 11, 31])
@pytest.mark.parametrize("shape", [(40, 33), (1, 9), (5, 14, 12)])
def test_boxes_match_scipy(ours, side, shape):
    x = noise(*shape)
    np.testing.assert_allclose(ours(x, side), PEERS[ours](x, side), atol=1e-12)
    np.testing.assert_allclose(ours(x, (side, 3)), PEERS[ours](x, (1, side, 3)[-x.ndim :]), atol=1e-12)


@pytest.mark.parametrize("sigma", [0.3, 1.7, 9.0])
def test_the_gaussian_matches_scipy(sigma):
    x = noise(3, 17, 22)
    np.testing.assert_allclose(filters.gaussian(x, sigma), ndimage.gaussian_filter(x, (0, sigma, sigma)))
    np.testing.assert_allclose(
        filters.gaussian(x[0, 0], sigma, 6), ndimage.gaussian_filter(x[0, 0], sigma, truncate=6)
    )


@pytest.mark.parametrize("order", [3, 5])
def test_splines_match_scipy(order):
    x, places = noise(21), np.linspace(3, 17, 40)
    coefficients = filters.spline_matrix(x.size, order) @ x
    np.testing.assert_allclose(coefficients, ndimage.spline_filter1d(x, order))
    np.testing.assert_allclose(
        filters.b_spline(places[:, None] - np.arange(x.size), order) @ coefficients,
        ndimage.map_coordinates(x, [places], order=order, mode="mirror"),
    )


@pytest.mark.parametrize("order", [1, 3])
def test_interpolation_matches_scipy_past_the_edges_too(order):
    image, places = noise(6, 9), 4 + 6 * noise(200, 2)
    expected = ndimage.map_coordinates(image, places.T, order=order, mode="grid-constant")
    np.testing.assert_allclose(filters.interpolate(image, places, order), expected, atol=1e-5)


@pytest.mark.parametrize("n", [1, 8, 9])
def test_the_median_matches_numpy(n):
    np.testing.assert_allclose(filters.median(noise(5, n)), np.median(noise(5, n), axis=1))
