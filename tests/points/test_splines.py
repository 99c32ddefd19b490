import numpy as np
from scipy import ndimage

from deconv.points.splines import RUN, new_sampler, sample
from deconv.psf.kernel import FINE


def test_the_spline_and_its_slopes_match_scipy_and_are_zero_outside():
    rng, side, room = np.random.default_rng(0), 41, new_sampler()
    spline = rng.normal(size=(side, side)).astype(np.float32)
    places = rng.uniform(-6, 6, (2, RUN - 3)).astype(np.float32)
    room.v[: RUN - 3], room.u[: RUN - 3] = places
    sample(spline.ravel(), side, room, RUN - 3)

    def at(dy=0.0, dx=0.0):
        knots = FINE * (places + np.array([[dy], [dx]])) + side // 2
        return ndimage.map_coordinates(spline.astype(float), knots, prefilter=False)

    inside = (np.abs(FINE * places) < side // 2 - 1).all(axis=0)
    assert 0.3 < inside.mean() < 0.9
    expected = at(), (at(dy=1e-5) - at(dy=-1e-5)) / 2e-5, (at(dx=1e-5) - at(dx=-1e-5)) / 2e-5
    for found, wanted in zip((room.value, room.by_y, room.by_x), expected, strict=True):
        np.testing.assert_allclose(found[: RUN - 3], wanted * inside, atol=1e-4)
