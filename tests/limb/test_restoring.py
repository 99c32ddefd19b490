"""What a limb, or the lack of any test of the PSF, does to a result."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.signal import fftconvolve

from benchmarks import planets, skies, suite
from benchmarks.planets import globe, power
from benchmarks.skies import binned, lumpy, seeing, together
from deconv import DeconvError, deconvolve
from deconv.psf.detail import radii
from deconv.restore.appraisal.harm import moats
from tests.cli.tools import deconv, in_a_scratch_folder, summary  # noqa: F401
from tests.limb.discs import SEEING, SKY, error, observe

FRAME, TRUTH = observe()


def given(width, refine="auto"):
    return {"source": binned(SEEING(width, 1)), "refine": refine}


@pytest.fixture(scope="module")
def exact():
    return deconvolve(FRAME, given(1, False))


@pytest.mark.parametrize("psf", ["limb", given(0.75), given(1.25)], ids=["limb", "narrow", "wide"])
def test_a_gibbous_planet_gains_most_of_what_the_true_psf_gives(psf, exact):
    result, before = deconvolve(FRAME, psf), error(FRAME, TRUTH)
    assert before - error(result.image, TRUTH) > 0.8 * (before - error(exact.image, TRUTH))
    assert (result.choices["refined psf"].source, result.warnings) == ("measured on the frame's limb", [])


def test_a_true_psf_is_kept(exact):
    result = deconvolve(FRAME, given(1))
    assert result.choices["refined psf"].source == "kept: the limb agrees with it"
    assert np.array_equal(result.image, exact.image)


def test_ringing_is_noticed_without_refinement(exact):
    assert any("the result rings" in text for text in deconvolve(FRAME, given(1.25, False)).warnings)
    assert exact.warnings == []


def test_a_rim_is_noticed_where_no_bound_is_near():
    frame, _ = observe(globe(2e4, 30, power(0), bands=0))
    [warning] = deconvolve(frame, given(1.25, False), background=-3e3).warnings
    assert "bright rim" in warning


def test_a_moon_keeps_its_light():
    frame, truth = observe(together(globe(5e3, 26, power(0.4)), planets.moons(3e3, (-34, 30, 1.5))))
    moon = np.s_[8:20, 72:84]
    assert (deconvolve(frame, "limb").image - SKY)[moon].sum() == pytest.approx(
        (truth - SKY)[moon].sum(), rel=0.1
    )


def test_a_star_out_of_focus_keeps_its_psf():
    psf = np.maximum(fftconvolve(1.0 * (radii(30) < 20), binned(SEEING(1, 1)), "same"), 0)
    frame = np.random.default_rng(0).poisson(3e3 * np.pad(psf, 20) + SKY)
    assert (
        "limb"
        not in deconvolve(frame, psf, stop={"iterations": 1}, prior={"name": "hessian", "alpha": 1})
        .choices["refined psf"]
        .source
    )


def test_stars_on_a_planet_point_to_the_limb():
    with pytest.raises(DeconvError, match="--psf limb"):
        deconvolve(observe(globe(5e3, 30, power(0.1), bands=0, mottle=0))[0], "stars")


def test_each_colour_has_its_own_psf_and_the_commands_say_what_changed():
    planes = [observe(psf=seeing(fwhm, 41)(1, 1))[0] for fwhm in (3, 4, 5)]
    fits.writeto("colour.fits", np.array(planes), fits.Header({"CTYPE3": "RGB"}))
    deconv(
        "run",
        "colour.fits",
        "--psf",
        "limb",
        "--prior",
        "identity",
        "--alpha",
        1e-3,
        "--iterations",
        1,
        "-o",
        "out.fits",
    )
    widths = [one["choices"]["refined psf"]["value"]["fwhm"] for one in summary("out.fits")["results"]]
    assert widths == pytest.approx([3, 4, 5], rel=0.12)
    fits.writeto("grey.fits", planes[0])
    assert (
        "measured on the frame's limb"
        in deconv("psf", "grey.fits", "--psf", "moffat:4", "-o", "psf.fits").output
    )


@pytest.mark.parametrize("width", [1, 1.1])
def test_small_galaxies_narrow_a_psf_that_is_too_wide_and_are_not_taken_for_stars(width):
    rng, optics = np.random.default_rng(0), lumpy(4.5)
    case = suite.expose(
        skies.small_galaxies(2e6, 1.5e-3)(rng, 176), optics(1, 1), optics(width, 1), 300, 5, rng
    )
    result = deconvolve(case.data, case.psf, prior={"name": "hessian", "alpha": 1}, stop={"iterations": 1})
    found = result.choices["refined psf"].value
    assert (found["stars"], width * found["fwhm"] / found["given_fwhm"]) == (0, pytest.approx(1, abs=0.03))


def test_venus_is_dark_and_nowhere_negative(public_data):
    frame = fits.getdata(public_data / "planets" / "venus_transit.fits")[130:280, 10:160]
    disc, image = np.pad(radii(74) < 25, (0, 1)), deconvolve(frame, "limb").image
    assert image[disc].mean() < 0.5 * frame[disc].mean()
    assert image.min() >= 0


@pytest.mark.parametrize("is_belt", [False, True])
def test_a_gap_is_a_moat_beside_a_peak_but_not_beside_a_belt(is_belt):
    y, x = np.indices((97, 97)) - 48
    distance = np.hypot(y, x / 12 if is_belt else x)
    data = 300 * np.exp(-np.square(distance / 3))
    result = data - 40 * (np.abs(distance - 8) < 2)
    assert len(moats(data, result, data > -1, 3)) == (not is_belt)
