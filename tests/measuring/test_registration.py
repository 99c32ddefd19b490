"""Frames in other units, with other pixels, mirrored or clipped, against the first."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.exposures import scattered
from benchmarks.skies import binned, lumpy
from deconv import deconvolve
from tests.cli.tools import save
from tests.measuring.scenes import CHEAP, KERNEL, exposed, placed, run, sky_cards, stars

FIELD = scattered(np.random.default_rng(2), 64, 0.004, 1e5, 1.5)
FIRST, SECOND = exposed(FIELD), exposed(FIELD, 1, matrix=placed(2.3, -1.6))


def alignment(outcome):
    return outcome.summary["results"][0]["choices"]["alignment 2"]["value"]


def oriented(array, way):
    """One of the eight ways to store an array."""
    return np.rot90(array.T if way > 3 else array, way)


def joined(unit, way, has_wcs):
    """The result, where the second frame is stored in this way and multiplied by `unit`."""
    places = oriented(np.arange(64 * 64).reshape(64, 64), way)
    at, down, right = (np.argwhere(places == index)[0] for index in (0, 64, 1))
    matrix = np.c_[down - at, right - at, at] @ np.vstack([placed(2.5, -1.5), [0, 0, 1]])
    psfs = fits.ImageHDU(KERNEL, name="PSF"), fits.ImageHDU(oriented(KERNEL, way), name="PSF")
    for name, data, psf, cards in zip(
        "ab", (FIRST, unit * oriented(SECOND, way)), psfs, (sky_cards(), sky_cards(matrix)), strict=True
    ):
        primary = fits.PrimaryHDU(data, fits.Header(cards if has_wcs else {}))
        fits.HDUList([primary, psf]).writeto(f"{name}.fits", overwrite=True)
    Path("out.fits").unlink(missing_ok=True)
    run("a.fits", "b.fits", psf={"source": "{dir}/{name}[PSF]"}, **CHEAP)
    return fits.getdata("out.fits")


@cache
def plainly_joined():
    return joined(1, 0, True)


@settings(max_examples=6)
@given(st.floats(-15, 15), st.integers(0, 7), st.booleans())
def test_the_units_and_the_orientation_of_a_later_frame_do_not_matter(decades, way, has_wcs):
    plain, other = plainly_joined(), joined(10**decades, way, has_wcs)
    assert np.linalg.norm(other - plain) < 0.01 * np.linalg.norm(plain - np.median(plain))


@pytest.mark.parametrize(("zoom", "fwhm", "side"), [(5, 3, 48), (0.25, 2, 160)])
def test_pixels_several_times_finer_or_coarser(zoom, fwhm, side):
    field, other = stars(side, 3), round(side * zoom)
    linear = zoom * np.array([[0.6, 0.8], [0.8, -0.6]])
    matrix = np.c_[linear, (other - 1) / 2 - linear @ np.full(2, (side - 1) / 2)]
    psf = lumpy(fwhm, 21)(1, 1)
    data = exposed(field, 1, psf, matrix=matrix, shape=(other, other), throughput=0.3)
    save("a.fits", exposed(field), **sky_cards())
    save("b.fits", data, **sky_cards(matrix + np.array([0, 0, 0.7 * zoom])))
    save("psfs/a.fits", KERNEL), save("psfs/b.fits", binned(psf))
    found = alignment(run("a.fits", "b.fits", psf={"source": "{dir}/psfs/{name}"}, **CHEAP))
    shift = np.array([found["dy"], found["dx"]]) - (other - side) / 2
    assert np.abs(shift).max() < 0.05 * zoom
    assert found["flux_scale"] == pytest.approx(0.3, rel=0.03)


@pytest.mark.parametrize("order", [1, -1])
def test_clipped_stars_bias_neither_the_flux_scale_nor_the_place(order):
    field, sharper = stars(96, 4), lumpy(2.4, 21)(1, 1)
    field.fluxes[::2] *= 10
    field.fluxes[1::2] *= 300
    long = np.minimum(exposed(field), 65535 * 2)
    short = exposed(field, 1, sharper, sky=5, matrix=placed(2.4, -1.3), throughput=0.02)
    result = deconvolve(
        [long, short][::order], [KERNEL, binned(sharper)][::order], joint=True, threads=1, **CHEAP
    )
    found = result.choices["alignment 2"].value
    assert found["flux_scale"] == pytest.approx(0.02**order, rel=0.015)
    assert (found["dy"], found["dx"]) == pytest.approx((2.4 * order, -1.3 * order), abs=0.03)


def test_empty_frames_in_other_units_are_weighed_by_their_noise():
    frames = np.random.default_rng(0).normal(100, 10, (2, 48, 48))
    cards = sky_cards()
    outcome = run(save("a.fits", frames[0], **cards), save("b.fits", frames[1] / 1000, **cards), **CHEAP)
    assert alignment(outcome)["flux_scale"] == pytest.approx(1e-3, rel=0.3)
    assert any("flux scale" in text for text in outcome.summary["warnings"])
