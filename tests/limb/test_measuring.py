"""Finding a limb, and the PSF that it gives."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, signal

from benchmarks import planets, skies
from benchmarks.planets import adaptive, globe, linear, power
from benchmarks.skies import binned
from deconv import DeconvError, deconvolve
from deconv.limb.ellipse import Ellipse
from deconv.limb.finding import find_limb
from deconv.limb.halo import with_uneven_halo
from deconv.limb.likelihood import Likelihood
from deconv.limb.locating import locate
from deconv.limb.mixture import Family
from deconv.limb.scene import Scene
from deconv.limb.sectors import cut_sectors
from deconv.psf.detail import difference, radii
from deconv.psf.models import moffat
from tests.limb.discs import SEEING, SKY, observe

BRIEF = {"prior": {"name": "identity", "alpha": 1e-3}, "stop": {"iterations": 1}}


def test_the_nearest_point_of_an_ellipse_is_that_of_a_dense_search():
    ellipse, rng = Ellipse(3 - 2j, 20, 8, np.exp(0.7j)), np.random.default_rng(0)
    places, outline = rng.normal(0, 20, (50, 2)) @ (1, 1j), ellipse.at(np.linspace(0, 2 * np.pi, 20000))[0]
    nearest = np.abs(places[:, None] - outline).min(axis=1)
    assert np.abs(ellipse.nearest(places)[1]) == pytest.approx(nearest, abs=0.02)


def test_the_gradient_of_the_likelihood_is_that_of_finite_differences():
    frame = observe()[0].astype(float)
    limb = find_limb(frame)
    sectors = cut_sectors(frame, frame, limb, 10)
    scene = Scene(sectors, True, True)
    likelihood, scatter = Likelihood(sectors, Family(10, limb.width, None), scene), scene.first_scatter()
    x, direction = np.random.default_rng(0).normal(0, 0.05, (2, likelihood.layout.size))
    ahead, behind = (likelihood.cost(x + step * direction, scatter)[0] for step in (1e-3, -1e-3))
    assert likelihood.quadratic(x, scatter).gradient @ direction == pytest.approx(
        (ahead - behind) / 2e-3, rel=0.02
    )


@pytest.mark.parametrize(
    ("draw", "optics"),
    [
        (globe(5e3, 32, power(1), 105, bands=0.03), SEEING),
        (globe(1e4, 34, power(0.9), 0, 0.07), SEEING),
        (globe(2e4, 200, linear(0.6), bands=0, centre=(140, -140)), SEEING),
        (planets.ringed(4e3, 19, 0.4), SEEING),
        (planets.transit(skies.granulation(1e4), 20), SEEING),
        (globe(5e3, 28, power(0.2)), adaptive(2.5, 0.3, 12, 61)),
    ],
    ids=["crescent", "darkened", "partial", "rings", "transit", "adaptive optics"],
)
def test_the_psf_of_a_limb_is_near_the_true_one(draw, optics):
    result = deconvolve(observe(draw, optics(1, 1))[0], "limb", **BRIEF)
    # A PSF that is 25% too wide differs by 0.28.
    assert difference(result.psf.values, binned(optics(1, 1))) < 0.17


def test_a_halo_that_is_drawn_out_is_measured():
    core, halo = moffat(3)[6:-6, 6:-6], np.exp(-radii(30) / 5)
    y, x = np.indices(halo.shape) - 30
    stretch = 1 + 0.3 * np.cos(2 * np.arctan2(y, x)) * (radii(30) > 3)
    even, uneven = (
        0.4 * np.pad(core, 30 - len(core) // 2) + 0.6 * h / h.sum() for h in (halo, halo * stretch)
    )
    light = signal.fftconvolve(1e4 * (radii(64) < 28), uneven, "same")
    found = with_uneven_halo(even, light, light + 30, locate(lambda region: light[region], light.shape))
    far = radii(30) > 6
    assert np.abs(found - uneven)[far].sum() < 0.4 * np.abs(even - uneven)[far].sum()


def test_a_small_disc_is_found_in_a_large_frame():
    frame = np.random.default_rng(0).poisson(SKY, (900, 700)).astype(float)
    frame[600:696, 100:196] = observe(globe(5e3, 16, power(0.1), centre=(0, 0)))[0]
    ellipse = locate(lambda region: frame[region], frame.shape).in_frame.ellipse
    assert [ellipse.centre, ellipse.radius] == pytest.approx([147.5 + 647.5j, 16], abs=0.7)


@pytest.mark.parametrize(
    "light",
    [
        0 * radii(48),
        3e3 * np.exp(-np.square(radii(48) / 20)),
        3e3 * ((radii(48) < 25) & (radii(48) > 9)),
        1e9 * (1 + np.square(radii(48) / 5)) ** -4,
    ],
    ids=["sky", "galaxy", "donut", "saturated star"],
)
def test_what_is_no_disc_has_no_limb(light):
    frame = np.minimum(np.random.default_rng(0).poisson(ndimage.gaussian_filter(light, 1.2) + SKY), 6e4)
    with pytest.raises(DeconvError, match="found no limb"):
        deconvolve(frame, "limb", noise={"saturation": None})


def test_real_galaxies_and_nebulae_have_no_limb(public_data):
    for name in ("frames/acs_lens", "frames/ps1_spiral", "real/m51", "truth/ngc7027/blurred"):
        with pytest.raises(DeconvError, match="found no limb"):
            deconvolve(fits.getdata(public_data / f"{name}.fits"), "limb")
