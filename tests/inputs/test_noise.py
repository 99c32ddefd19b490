"""The noise of radio maps, resampled frames and undersampled stars."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage
from scipy.special import erf

from tests.cli.tools import deconv, save
from tests.inputs.scenes import restored, run, starry, used_psf, width

RADIO = {
    "BUNIT": "Jy/beam", "CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CDELT1": -1 / 3600, "CDELT2": 1 / 3600,
    "BMAJ": 4 / 3600, "BMIN": 4 / 3600, "BPA": 0.0,
}  # fmt: skip


def radio_map():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 1.7)
    return 1e-4 * noise / noise.std() + 3e-6 * ndimage.gaussian_filter(starry(96, sky=0.0)[0], 1.7)


@pytest.mark.parametrize(("cards", "psf"), [(RADIO, ()), ({}, ("--psf", "gaussian:4"))])
def test_noise_as_smooth_as_the_beam_is_measured(cards, psf):
    noise = run(save("a.fits", radio_map(), **cards), psf=psf)["results"][0]["noise"]
    assert noise["sigma"] == pytest.approx(1e-4, rel=0.2)
    assert noise["correlated_pixels"] == pytest.approx(4 * np.pi * 1.7**2, rel=0.3)


def test_a_radio_map_that_is_mostly_source_is_measured_by_its_negative_pixels():
    rng = np.random.default_rng(1)
    clouds = ndimage.gaussian_filter(
        np.maximum(ndimage.gaussian_filter(rng.normal(size=(96, 96)), 3), 0), 1.7
    )
    noise = run(save("a.fits", radio_map() + 2 * clouds, **RADIO), psf=())["results"][0]["noise"]
    assert noise["sigma"] == pytest.approx(1e-4, rel=0.35)


def test_the_beam_is_the_default_psf_and_is_not_left_in_the_output():
    _, choices = restored(save("a.fits", radio_map(), **RADIO), psf=())
    header = fits.getheader("out.fits")
    assert choices["psf"]["value"] == "beam"
    assert not {"BMAJ", "BMIN", "BPA"} & set(header)
    assert header["IN_BMAJ"] == pytest.approx(4 / 3600)
    assert header["IN_BAREA"] == pytest.approx(1.133 * 16, rel=1e-3)
    assert "no PSF" in deconv("run", "out.fits", code=2).output


@pytest.mark.parametrize("turn", [{"BPA": 45.0}, {"BPA": -45.0}, {"BPA": 0.0, "CROTA2": -45.0}])
def test_the_beam_turns_from_north_through_east(turn):
    cards = RADIO | {"BMAJ": 8 / 3600} | turn
    beam = used_psf(save("a.fits", radio_map(), **cards))
    y, x = np.indices(beam.shape) - np.array(beam.shape)[:, None, None] // 2
    angle = np.radians(cards["BPA"])
    dx, dy = np.linalg.solve(WCS(fits.Header(cards)).pixel_scale_matrix, [np.sin(angle), np.cos(angle)])
    assert np.sign(np.sum(beam * x * y)) == np.sign(dx * dy)
    assert np.hypot(width(beam), width(beam, 0)) == pytest.approx(np.hypot(8, 4) / 2.355, rel=0.01)


def test_the_gain_in_the_header_of_a_resampled_frame_is_no_fault():
    stacked = ndimage.uniform_filter(starry(96)[1], 2)
    record = run(save("a.fits", stacked, GAIN=40.0), psf=("--psf", "gaussian:3.3"))
    assert record["results"][0]["noise"]["correlated"]
    assert not any("GAIN" in warning for warning in record["warnings"])


@pytest.mark.parametrize("fwhm", [0.9, 1.4])
def test_bright_undersampled_stars_are_neither_noise_nor_outliers(fwhm):
    def star(side, *place):
        edges = np.arange(side + 1) - 0.5
        return np.outer(*(np.diff(erf((edges - at) * 1.665 / fwhm)) / 2 for at in place))

    rng = np.random.default_rng(0)
    mean = 100 + sum(star(128, *rng.uniform(4, 124, 2)) * 10 ** rng.uniform(4, 6.5) for _ in range(20))
    _, choices = restored(save("a.fits", rng.poisson(mean) / 2), psf=("--psf", save("p.fits", star(9, 4, 4))))
    assert choices["noise"]["value"]["gain"] == pytest.approx(2, rel=0.3)
    assert choices["outliers"]["value"] == 0


def test_crowded_undersampled_stars_are_not_correlated_noise():
    rng = np.random.default_rng(0)
    scene = (rng.random((128, 128)) < 0.1) * 10 ** rng.uniform(2, 5, (128, 128))
    data = rng.poisson(ndimage.gaussian_filter(scene, 0.64) + 100).astype(np.float32)
    assert "correlated" not in run(save("a.fits", data), psf=("--psf", "gaussian:1.5"))["results"][0]["noise"]
