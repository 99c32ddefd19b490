"""What is listed as a point, and what that does to the result."""

import re

import numpy as np
import pytest
from hypothesis import given as drawn
from hypothesis import strategies as st
from scipy.spatial import KDTree

from benchmarks.skies import binned, lumpy
from deconv import DeconvError, deconvolve
from deconv.points.drawing import deposit
from tests.points.fields import SKY, blob, given, lattice, observe

LISTED = {"output": {"catalog": True}}
NEBULA = blob(144, (70, 80), 45, 4e6)


def gaps(result, places):
    return KDTree(np.c_[result.catalog["y"], result.catalog["x"]]).query(places)[0]


@drawn(st.floats(3, 7), st.floats(3, 7), st.sampled_from([2, 6]))
def test_a_point_keeps_its_flux_and_centroid_on_pixels(y, x, taps):
    image = deposit(np.array([[y, x]]), np.array([5.0]), (12, 12), taps)
    assert [image.sum(), *(np.indices(image.shape) * image).sum(axis=(1, 2)) / 5] == pytest.approx([5, y, x])


@pytest.mark.parametrize(("width", "wings"), [(1, 1), (1.1, 1), (0.9, 1), (1, 1.7)])
def test_stars_between_pixels_keep_their_flux_and_dig_no_ring(width, wings):
    field = observe(144, lattice(144), [3e3, 2e4, 1e5, 1e6], NEBULA)
    result = deconvolve(field.data, given(width, wings), **LISTED)
    assert field.deepest_ring(result.image) < 2
    # Noise alone moves the mean of the faintest nine by 2%.
    assert np.all(np.abs(field.kept(result.image).reshape(-1, 4).mean(axis=0) - 1) < [0.06, 0.03, 0.02, 0.02])
    assert np.median(gaps(result, field.places)) < 0.03
    assert (len(result.catalog), result.warnings) == (36, [])


def test_undersampled_stars_keep_their_flux():
    optics = lumpy(1.3, 21)
    field = observe(144, lattice(144), [2e4, 3e5], NEBULA, optics(1, 1))
    result = deconvolve(field.data, binned(optics(1, 1)))
    assert field.kept(result.image) == pytest.approx(1, abs=0.04)
    assert field.deepest_ring(result.image) < 3


def test_knots_and_a_core_stay_extended_beside_stars():
    knots = [(24, 24), (72, 48), (96, 120)]
    extended = sum(blob(144, place, 1.0, 4e4) for place in knots) + blob(144, (48, 96), 1.5, 1e5)
    field = observe(144, lattice(144), 3e4, extended + blob(144, (48, 96), 6, 3e5))
    result = deconvolve(field.data, given(), **LISTED)
    assert gaps(result, [*knots, (48, 96)]).min() > 3
    assert gaps(result, field.places).max() < 0.2
    for y, x in knots:
        near = np.s_[y - 3 : y + 4, x - 3 : x + 4]
        assert result.image[near].max() == pytest.approx(field.smooth[near].max(), rel=0.35)


def test_a_close_pair_is_split():
    places = np.vstack([lattice(96), [[48, 23], [48, 25.33]]])
    result = deconvolve(observe(96, places, 4e4).data, given(), **LISTED)
    assert gaps(result, places[-2:]).max() < 0.15


def test_stars_too_faint_to_list_keep_their_light():
    places = np.random.default_rng(1).uniform(25, 70, (150, 2))
    field = observe(96, places, 60.0)
    result = deconvolve(field.data, given(), **LISTED)
    assert len(result.catalog) < 5
    inside = np.s_[16:80, 16:80]
    assert (result.image - SKY)[inside].sum() == pytest.approx(150 * 60, abs=2 * 64 * np.sqrt(SKY))


def test_a_crowded_field_is_listed_with_few_false_stars():
    rng = np.random.default_rng(2)
    field = observe(96, rng.uniform(0, 95, (180, 2)), 10 ** rng.uniform(3.3, 5, 180))
    result = deconvolve(field.data, given(), **LISTED)
    assert np.mean(gaps(result, field.places) < 0.7) > 0.7
    assert np.mean(KDTree(field.places).query(np.c_[result.catalog["y"], result.catalog["x"]])[0] < 1) > 0.93


def test_noise_alone_holds_no_point():
    assert deconvolve(observe(256, np.empty((0, 2)), 1.0).data, given()).choices["points"].value == 0


def test_a_star_that_is_not_linear_has_its_flux_and_changes_nothing_far_from_it():
    field = observe(144, lattice(144), [3e3, 2e4], NEBULA)
    # A detector that is far from linear, with no level at which it clips.
    bright = observe(144, [(120, 120)], 3e6).data - SKY
    spoilt = field.data + np.where(field.radii(0) < 100, 0, 2e4 * np.tanh(bright / 2e4) * (bright > 40))
    calm, result = (deconvolve(data, given()) for data in (field.data, spoilt))
    assert result.choices["alpha"].value == pytest.approx(calm.choices["alpha"].value, rel=0.3)
    far = np.s_[:72, :72]
    assert np.median(np.abs(result.image - calm.image)[far] / np.sqrt(field.smooth[far])) < 0.05
    assert (result.image - calm.image).sum() == pytest.approx(3e6, rel=0.05)
    assert result.choices["saturated stars"].value == 1


def test_a_clipped_disc_is_at_least_as_bright_as_its_level():
    y, x = np.indices((96 * 3,) * 2) / 3
    data = observe(96, np.empty((0, 2)), 1.0, 6000 / 9 * (np.hypot(y - 48, x - 48) < 25)).data
    result = deconvolve(np.minimum(data, 4095), given())
    assert result.image[33:64, 33:64].min() > 0.95 * 4095
    [warning] = result.warnings
    assert re.search("x=4[78] y=4[78]", warning)


def test_sources_of_both_signs_are_restored():
    field = observe(96, lattice(96), 3e4)
    noise = np.random.default_rng(3).normal(0, 10, field.data.shape)
    signs = np.where(np.arange(96) < 48, 1, -1)
    result = deconvolve(signs * (field.data - SKY) + noise, given(), **LISTED)
    assert np.sort(result.catalog["flux"])[[0, 7, -8, -1]] == pytest.approx([-3e4, -3e4, 3e4, 3e4], rel=0.05)
    assert (
        deconvolve(signs * (field.data - SKY) + noise, given(), constraints={"lower": 0}).choices.get("lower")
        is None
    )


def test_points_can_be_turned_off_or_joined_to_another_prior():
    data = observe(96, lattice(96), 3e4).data
    assert "points" not in deconvolve(data, given(), prior={"points": False}).choices
    assert deconvolve(data, given(), prior={"name": "relative", "points": True}).choices["points"].value == 16
    with pytest.raises(DeconvError, match=r"constraints\.upper"):
        deconvolve(data, given(), prior={"points": True}, constraints={"upper": 100})
