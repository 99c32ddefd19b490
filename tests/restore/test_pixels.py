"""Awkward pixels, each with its right result."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deconv import DeconvError, deconvolve
from deconv.psf.models import gaussian
from tests.restore.frames import PSF, QUICK, blurred, clouds, error, noisy, stars


@pytest.mark.parametrize("level", [0.0, 7.0, -3.0, 1e9])
@pytest.mark.parametrize("solver", ["auto", "rl"])
def test_a_constant_frame_stays_constant_to_the_edge(level, solver):
    result = deconvolve(np.full((40, 45), level), PSF, solver={"name": solver})
    np.testing.assert_allclose(result.image, level, rtol=1e-4, atol=1e-4)


def test_a_constant_frame_above_a_given_background_stays_constant():
    np.testing.assert_allclose(deconvolve(np.full((40, 45), 7.0), PSF, background=0).image, 7, rtol=1e-2)


@pytest.mark.parametrize("blur", [blurred, lambda scene: scene])
def test_zeros_with_one_star_keep_their_flux(blur):
    image = deconvolve(blur(stars(places=[(30, 31)])), PSF).image
    assert image.sum() == pytest.approx(3e4, rel=0.01)
    assert np.unravel_index(image.argmax(), image.shape) == (30, 31)


@pytest.mark.parametrize("factor", [1e-18, 1e9])
def test_the_result_scales_with_the_frame(factor):
    data = noisy(blurred(clouds((64, 64))) + 50)
    plain, scaled = (deconvolve((data * k).astype(np.float32), PSF) for k in (1, factor))
    assert scaled.choices["prior"] == plain.choices["prior"]
    assert error(scaled.image.astype(float) / factor, plain.image) < 5e-3


@given(st.integers(1, 41), st.integers(1, 41), st.sampled_from(["free", "periodic"]))
def test_any_shape_comes_back_finite(ny, nx, boundary):
    image = deconvolve(noisy(np.full((ny, nx), 100.0)), PSF, boundary=boundary).image
    assert image.shape == (ny, nx)
    assert np.isfinite(image).all()
    assert image.mean() == pytest.approx(100, abs=25)


@given(st.integers(-20, 20), st.integers(-20, 20))
def test_a_shifted_frame_gives_a_shifted_result(dy, dx):
    data = noisy(blurred(stars()) + 50)
    fixed = {"boundary": "periodic", "background": 50, "noise": {"gain": 1, "read_noise": 3}}
    here, there = (
        deconvolve(frame, PSF, stop={"iterations": 10}, **fixed, **QUICK).image
        for frame in (data, np.roll(data, (dy, dx), (0, 1)))
    )
    assert error(there, np.roll(here, (dy, dx), (0, 1))) < 1e-3


def test_an_l_shaped_psf_puts_the_point_back_unmirrored():
    psf = np.zeros((9, 9))
    psf[4:8, 4], psf[4, 4:7], psf[4, 4] = 1, 1, 2
    image = deconvolve(noisy(blurred(stars(places=[(30, 31)]), psf / psf.sum()) + 20), psf).image - 20
    assert image[30, 31] == pytest.approx(3e4, rel=0.05)


def test_a_sky_subtracted_frame_gets_no_pedestal():
    data = blurred(stars((96, 96))) + np.random.default_rng(0).normal(0, 10, (96, 96))
    image = deconvolve(data, PSF).image
    assert abs(image[60:].mean()) < 0.5
    assert image.sum() == pytest.approx(data.sum(), rel=0.02)


def test_missing_pixels_do_not_spread():
    data = noisy(blurred(stars()) + 50)
    holed = data.copy()
    holed[:4], holed[:, 33], holed[21, 25], holed[50, 10] = np.nan, np.nan, np.inf, -np.inf
    image = deconvolve(holed, PSF).image
    np.testing.assert_array_equal(np.isnan(image), ~np.isfinite(holed))
    assert np.nansum(image[16:25, 20:29] - 50) == pytest.approx(3e4, rel=0.03)


def test_a_masked_array_is_taken_as_missing_pixels():
    data = noisy(blurred(stars()) + 50)
    data[5, 5] = 1e9
    assert np.isnan(deconvolve(np.ma.masked_greater(data, 1e8), PSF, **QUICK).image[5, 5])


@pytest.mark.parametrize("ceiling", [4095, 3000])
def test_the_core_of_a_clipped_star_is_ignored(ceiling):
    data = np.minimum(noisy(blurred(stars(places=[(30, 31)], flux=2e5)) + 50), ceiling).astype(np.uint16)
    result = deconvolve(data, PSF)
    assert result.ignored[data == ceiling].all()
    assert (result.image[24:37, 25:38] - 50).sum() == pytest.approx(2e5, rel=0.04)
    assert (result.choices["saturated stars"].value, result.warnings) == (1, [])


def test_hot_pixels_cosmic_rays_and_a_cold_pixel_leave_no_rings():
    clean = noisy(blurred(stars()) + 100)
    data = clean.copy()
    data[10, 50] += 3000
    data[range(50, 56), range(8, 14)] += 1500
    data[33, 10] = -5000
    result = deconvolve(data, PSF)
    np.testing.assert_array_equal(result.ignored, data != clean)
    assert result.choices["background"].source == "pixels"
    assert result.image[blurred(stars()) < 1].mean() == pytest.approx(100, abs=1)
    assert np.abs(result.image - 100)[blurred(stars()) < 1].max() < 30


@pytest.mark.parametrize("fwhm", [1.3, 2.0, 3.0])
def test_stars_are_not_outliers_even_if_the_psf_is_too_wide(fwhm):
    data = noisy(blurred(stars(flux=1e6), gaussian(fwhm)) + 100)
    result = deconvolve(data, gaussian(1.5 * fwhm), **QUICK)
    assert not result.ignored.any()
    assert any("PSF may be wrong" in warning for warning in result.warnings)


def test_a_source_off_the_frame_does_not_wrap():
    data = noisy(blurred(stars((64, 80), [(32, 7)], 1e7)) + 50)[:, 8:72]
    assert np.abs(deconvolve(data, PSF).image[:, -8:] - 50).max() < 25


def test_a_small_dark_feature_is_not_cut_off_by_the_background():
    scene = np.full((96, 96), 1e4)
    scene[40:46, 50:56] = 6e3
    image = deconvolve(noisy(blurred(scene)), PSF).image
    assert image[42:44, 52:54].mean() == pytest.approx(6e3, rel=0.05)


@pytest.mark.parametrize(
    ("image", "words"),
    [
        (np.full((20, 20), np.nan), "too few good pixels"),
        (np.ones(20), "two or three axes"),
        (np.ones((4, 20, 20)), "the PSF has 2 axes"),
        (np.ones((20, 20), complex), "real numbers"),
    ],
)
def test_bad_frames_are_named(image, words):
    with pytest.raises(DeconvError, match=words):
        deconvolve(image, PSF)
