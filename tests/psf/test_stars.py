import numpy as np
import pytest
from astropy.io import fits

from benchmarks.stars import PSFS, SKY, measured, psf_error, star_field
from deconv.errors import InputError
from deconv.psf.models import fwhm_of


def with_cosmic_rays(data, count):
    rng = np.random.default_rng(1)
    for y, x in rng.integers(3, len(data) - 3, (count, 2)):
        data[y : y + 2, x : x + 2] += rng.uniform(500, 4000) * rng.uniform(0.1, 1, (2, 2))
    return data


@pytest.mark.parametrize(("name", "scale"), [("elongated", 1e-18), ("narrow", 1e9), ("airy", 1)])
def test_the_psf_of_a_field_is_recovered(name, scale):
    kernel = measured(scale * star_field(PSFS[name], seed=3, count=40, side=256).data)
    assert psf_error(kernel.mean, PSFS[name]) < 0.03
    assert kernel.mean.min() >= 0
    assert kernel.mean.sum() == pytest.approx(1)


def test_saturated_stars_galaxies_cosmic_rays_gaps_and_a_sloping_sky_are_kept_out():
    data = star_field(PSFS["moffat"], count=50, side=300).data
    data += star_field(PSFS["wide"], seed=5, count=12, side=300).data - SKY + np.arange(300)
    data = np.minimum(with_cosmic_rays(data, 60), 6000)
    data[:, 100], data[:20] = np.nan, np.nan
    assert psf_error(measured(data).mean, PSFS["moffat"]) < 0.05


def test_undersampled_stars_are_not_taken_for_cosmic_rays():
    fine = star_field(PSFS["moffat"], count=60, side=510).data
    found = measured(fine.reshape(170, 3, 170, 3).sum(axis=(1, 3)))
    assert psf_error(found.mean, PSFS["moffat"].reshape(27, 3, 27, 3).sum(axis=(1, 3))) < 0.15


@pytest.mark.parametrize(
    "data",
    [
        np.zeros((64, 64)),
        np.full((64, 64), np.nan),
        np.ones((3, 200)),
        np.random.default_rng(0).normal(size=(64, 64)),
        with_cosmic_rays(np.random.default_rng(0).normal(200, 15, (200, 200)), 30),
    ],
    ids=["zeros", "nan", "thin", "noise", "cosmic rays"],
)
def test_too_few_stars_suggests_a_model(data):
    with pytest.raises(InputError, match="moffat:"):
        measured(data)


@pytest.mark.parametrize("rays", [0, 30])
def test_one_good_star_is_enough(rays):
    data = np.random.default_rng(0).normal(SKY, 15, (161, 161))
    data[30:111, 50:131] += 2e5 * PSFS["wide"]
    assert psf_error(measured(with_cosmic_rays(data, rays)).mean, PSFS["wide"]) < 0.04


def test_a_cluster_gives_a_round_psf_with_no_neighbours(public_data):
    psf = measured(fits.getdata(public_data / "fits/m13.fits").astype(float)).mean
    radius = np.hypot(*(np.indices(psf.shape) - np.reshape(psf.shape, (2, 1, 1)) // 2))
    assert 3.1 < fwhm_of(psf) < 3.5
    assert psf[radius > 8].max() < 0.003 * psf.max()
