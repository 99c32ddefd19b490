"""The pieces of a series, each against a plain calculation."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from deconv.errors import InputError
from deconv.lightcurves import quality
from deconv.lightcurves.comparison import transparency_of
from deconv.lightcurves.epoch import READING
from deconv.lightcurves.fluxes import Windows, solve_fluxes
from deconv.lightcurves.scene import light_of
from deconv.lightcurves.statistics import Statistics
from deconv.lightcurves.transients import SIGHTING, Candidates
from deconv.lightcurves.zero_levels import _level
from deconv.loading.exposures import slots_in
from deconv.model.fft import FFT
from deconv.points.detection import DetectionImage
from deconv.points.sources import new_sources
from deconv.psf.kernel import Kernel
from deconv.psf.models import gaussian
from deconv.settings.schema import Settings


def test_each_flux_is_that_of_a_dense_fit_in_which_it_alone_is_free():
    plane = np.zeros((32, 32), np.float32)
    image = DetectionImage(
        plane, np.ones_like, plane == 0, None, Kernel(gaussian(3.0)), plane.shape, lambda p: p, FFT()
    )
    usual, swings = np.array([4e4, 2e4, 3e4]), np.array([5.0, 20.0, 10.0])
    points = new_sources(np.array([[15.2, 14.6], [16.1, 16.9], [13.4, 17.3]]), usual)
    design = np.array([light_of(new_sources(np.array([[p["y"], p["x"]]])), image).ravel() for p in points])
    left = np.random.default_rng(1).normal(size=plane.shape).astype(np.float32)
    windows = Windows(image, points, plane + 1)
    own, pulls, _, _ = windows.moments(left)
    found = solve_fluxes(windows, own[:, 0, 0], pulls[:, 0], usual, usual, swings)
    for k in range(3):
        covariance = np.linalg.inv(design @ design.T + np.diag((np.arange(3) != k) / swings**2))
        assert found.precisions[k] == pytest.approx(1 / covariance[k, k], rel=0.01)
        assert found.free[k] - usual[k] == pytest.approx((covariance @ design @ left.ravel())[k], abs=0.2)

    # A star that has always been steady flares, and its neighbours do not hear of it.
    flare = (3000 * design[0]).reshape(plane.shape)
    own, pulls, _, _ = windows.moments(flare)
    found = solve_fluxes(windows, own[:, 0, 0], pulls[:, 0], usual, usual, swings)
    np.testing.assert_allclose(found.free - usual, [3000, 0, 0], atol=5)


def test_a_star_has_no_say_in_its_own_transparency():
    places, ratios = np.array([[5.0, 5], [50, 9], [20, 70]]), np.array([0.79, 0.8, 0.8])
    found = transparency_of(places, (80, 80), ratios, np.array([1e-5, 1e-4, 1e-4]), np.ones(3, bool), 0.8)
    assert found.each[0] == pytest.approx(0.8, abs=1e-6)
    assert found.variances[0] == pytest.approx(0.5e-4, rel=1e-3)


def test_transparency_follows_a_cloud_and_not_a_variable():
    places = np.random.default_rng(2).uniform(0, 100, (40, 2))
    truth = 0.7 + 0.001 * places[:, 1]
    ratios = truth * np.where(np.arange(40) < 3, 1.5, 1)
    found = transparency_of(places, (100, 100), ratios, np.full(40, 1e-5), np.ones(40, bool), 0.7)
    np.testing.assert_allclose(found.each, truth, atol=1e-3)


def test_the_running_sums_are_those_of_the_whole_curves():
    rng = np.random.default_rng(3)
    fluxes, errors, statistics = (
        1e9 + rng.normal(0, 30, 20),
        rng.uniform(5, 20, 20),
        Statistics(np.full(2, 1e9), 3.0),
    )
    for flux, error in zip(fluxes, errors, strict=True):
        statistics.add(np.array([(1, flux, error, 1, 0)], READING))
    chi2 = np.sum(((fluxes - np.average(fluxes, weights=errors**-2)) / errors) ** 2)
    assert statistics.frames.tolist() == [0, 20]
    assert statistics.variability[1] == pytest.approx(chi2 / 19)
    assert statistics.scatter[1] == pytest.approx(np.std(fluxes, ddof=1))
    assert np.isnan(statistics.variability[0])


def test_a_source_needs_two_frames_in_which_it_rises():
    candidates = Candidates(3.0, 10_000)
    candidates.add(np.array([(10, 10, 7), (50, 50, 90), (80, 20, 9)], SIGHTING), 0)
    candidates.add(np.array([(10.4, 10, 9), (80, 20, -9)], SIGHTING), 1)
    [found] = candidates.confirmed()
    assert (found["y"], found["x"], found["best"]) == (pytest.approx(10.25, abs=0.01), 10, 1)


@pytest.mark.parametrize(
    ("fluxes", "level"),
    [
        ([50, 50, 50, 50, 200, 300, 90], 50),
        ([300, 200, 100, 70, 60], None),
        ([50, 50, 50, 200, 0, 0], None),
        ([50] * 6, None),
    ],
)
def test_a_quiet_level_comes_before_a_rise(fluxes, level):
    found = _level(np.array(fluxes, float), np.ones(len(fluxes)))
    assert (found and found[0]) == level


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"flux_scale": 0.1, "depth": 0.1}, "cloudy"),
        ({"flux_scale": 0.1, "depth": 0.3, "exposure": 6}, "ok"),
        ({"flux_scale": 0.01}, "ok"),
        ({"elongation": 3}, "trailed"),
        ({"floor": 0.2}, "cloudy in patches"),
    ],
)
def test_a_frame_is_judged_against_the_usual_one(changes, word):
    usual = quality.Conditions(3, 100, 1, 0, 0, 0, 60, 1, 1.1, 0.01, 0.002)
    assert quality.judge(replace(usual, **changes), quality.usual_of([usual])).startswith(word)


@pytest.mark.parametrize(
    ("cards", "seconds", "warns"),
    [
        ({"MJD-OBS": 60000.0, "EXPTIME": 10, "CADENCE": 30}, [5, 35, 65], False),
        ({"MJD-OBS": 60000.0, "EXPTIME": 10}, [5, 15, 25], True),
        ({"MJD-BEG": 60000.0, "MJD-END": 60000 + 50 / 86400, "EXPTIME": 10}, [5, 25, 45], False),
        ({"CTYPE3": "TIME", "MJDREF": 60000.0, "CRVAL3": 7.0, "CRPIX3": 1, "CDELT3": 2.0}, [7, 9, 11], False),
        ({}, None, False),
    ],
)
def test_the_planes_of_a_cube_have_times(cards, seconds, warns, tmp_path):
    fits.writeto(tmp_path / "cube.fits", np.ones((3, 20, 20), np.float32), fits.Header(cards))
    slots = slots_in(tmp_path / "cube.fits", Settings(), True)
    assert [slot.label for slot in slots] == ["[0]", "[1]", "[2]"]
    assert [slot.mjd and round((slot.mjd - 60000) * 86400, 3) for slot in slots] == (seconds or [None] * 3)
    assert bool(slots[0].warnings) == warns


def test_cubes_with_more_axes_are_refused(tmp_path):
    fits.writeto(tmp_path / "cube.fits", np.ones((3, 2, 20, 20), np.float32))
    with pytest.raises(InputError, match="cubes of one image over time"):
        slots_in(tmp_path / "cube.fits", Settings(axes="TCYX"), True)
