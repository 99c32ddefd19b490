"""The PSF against the frame's stars."""

import numpy as np
import pytest

from benchmarks.skies import binned
from deconv import deconvolve
from deconv.psf.detail import detailed, difference, local
from deconv.psf.kernel import FINE, Kernel
from deconv.psf.models import gaussian
from tests.points.fields import OPTICS, blob, given, lattice, observe

STARS = observe(144, lattice(144), [1e4, 1e5, 5e5])


@pytest.mark.parametrize(
    "psf", [given(1.1), given(0.9), given(1, 0.4), gaussian(3.2), "moffat:3.4", "stars"], ids=range(6)
)
def test_a_wrong_psf_is_corrected(psf):
    result = deconvolve(STARS.data, psf)
    assert difference(result.psf.mean, given()) < 0.025
    assert result.choices["refined psf"].value["change"] > 0
    assert result.psf.grid is None


def test_a_psf_stays_as_given_without_stars():
    galaxies = sum(
        blob(144, place, sigma, 2e5)
        for place, sigma in zip(lattice(144, 36), np.geomspace(1.4, 5, 16), strict=True)
    )
    result = deconvolve(observe(144, np.empty((0, 2)), 1.0, galaxies).data, given())
    assert difference(result.psf.mean, given()) < 1e-6
    assert (result.choices["refined psf"].value["stars"], result.warnings) == (0, [])


@pytest.mark.parametrize(
    ("psf", "settings", "changed"),
    [
        ({"refine": False}, {}, False),
        ({}, {"prior": {"name": "hessian"}}, True),
        ({}, {"solver": {"name": "lbfgs"}}, True),
        ({}, {"prior": {"name": "laplacian", "alpha": 1e-4}}, False),
        ({"refine": True}, {"solver": {"name": "rl"}, "stop": {"iterations": 2}}, True),
    ],
)
def test_refining_is_automatic_with_the_default_priors(psf, settings, changed):
    result = deconvolve(STARS.data, {"source": given(1.1), **psf}, **settings)
    assert (difference(result.psf.mean, given(1.1)) > 0.05) == changed


@pytest.mark.parametrize(("width", "words"), [(1.5, "made to match"), (0.7, "--psf stars")])
def test_a_psf_far_from_the_stars_gets_a_warning_with_both_widths(width, words):
    [warning] = deconvolve(STARS.data, given(width)).warnings
    stated, found = (float(word.rstrip(";.,")) for word in warning.split() if word[0].isdigit())
    assert (stated / found, words in warning) == (pytest.approx(width, rel=0.06), True)


def test_a_psf_that_changes_over_the_field_is_followed():
    psfs = [OPTICS(width, 1) for width in (0.92, 1.08)]
    field = observe(
        192, lattice(192), [3e4, 3e5], psf=lambda place: psfs[0] + (psfs[1] - psfs[0]) * place[1] / 192
    )
    result = deconvolve(field.data, given())
    for x in (24, 168):
        truth = binned(psfs[0] + (psfs[1] - psfs[0]) * x / 192)
        assert (
            difference(local(result.psf, np.array([96, x]), (192, 192)).values, truth)
            < 0.025
            < difference(given(), truth)
        )
    assert field.kept(result.image) == pytest.approx(1, abs=0.04)


def test_the_stars_of_a_large_frame_are_found_in_windows():
    field = observe(600, lattice(600, 60), [2e4, 2e5])
    result = deconvolve(field.data, given(1.08))
    assert difference(result.psf.mean, given()) < 0.015
    # The frame is solved in cells, and the result must not depend on how many run at once.
    np.testing.assert_array_equal(deconvolve(field.data, given(1.08), threads=1).image, result.image)


def test_detail_between_pixels_is_interpolated_well_even_if_undersampled():
    y, x = np.indices((2 * 5 * FINE + 1,) * 2) / FINE - 5
    truth = 0.5 ** (4 * (y**2 + x**2) / 2.0**2)
    fine = detailed(Kernel(gaussian(2.0)), 5)
    assert np.abs(fine / fine.max() - truth).max() < 0.03
