import numpy as np
import pytest
from astropy.io import fits

from benchmarks.stars import PSFS, SKY, psf_error, star_field
from deconv.errors import InputError
from deconv.psf.models import fwhm_of
from deconv.psf.stars import stars_kernel


def with_cosmic_rays(data, count):
    rng = np.random.default_rng(1)
    for y, x in rng.integers(3, len(data) - 3, (count, 2)):
        data[y : y + 2, x : x + 2] += rng.uniform(500, 4000) * rng.uniform(0.1, 1, (2, 2))
    return data


@pytest.mark.parametrize(("name", "scale"), [("elongated", 1e-18), ("narrow", 1e9), ("airy", 1)])
def test_the_psf_of_a_field_is_recovered(name, scale):
    kernel = stars_kernel(scale * star_field(PSFS[name], seed=3, count=40, side=256).data)
    assert psf_error(kernel.values, PSFS[name]) < 0.03
    assert kernel.values.min() >= 0
    assert kernel.values.sum() == pytest.approx(1)


def test_saturated_stars_galaxies_cosmic_rays_gaps_and_a_sloping_sky_are_kept_out():
    data = star_field(PSFS["moffat"], count=50, side=300).data
    data += star_field(PSFS["wide"], seed=5, count=12, side=300).data - SKY + np.arange(300)
    data = np.minimum(with_cosmic_rays(data, 60), 6000)
    data[:, 100], data[:20] = np.nan, np.nan
    assert psf_error(stars_kernel(data).values, PSFS["moffat"]) < 0.05


def test_undersampled_stars_are_not_taken_for_cosmic_rays():
    fine = star_field(PSFS["moffat"], count=60, side=510).data
    found = stars_kernel(fine.reshape(170, 3, 170, 3).sum(axis=(1, 3)))
    assert "under two pixels" in found.notes[-1]
    assert psf_error(found.values, PSFS["moffat"].reshape(27, 3, 27, 3).sum(axis=(1, 3))) < 0.15


@pytest.mark.parametrize(
    "data",
    [
        np.zeros((64, 64)),
        np.full((64, 64), np.nan),
        np.ones((3, 200)),
        np.random.default_rng(0).normal(size=(64, 64)),
        star_field(PSFS["moffat"], count=2, side=128).data,
        with_cosmic_rays(star_field(PSFS["wide"], seed=1, count=3, side=200).data, 30),
    ],
    ids=["zeros", "nan", "thin", "noise", "two stars", "cosmic rays"],
)
def test_too_few_stars_suggests_a_model(data):
    with pytest.raises(InputError, match="moffat:"):
        stars_kernel(data)


def test_a_cluster_gives_a_round_psf_with_no_neighbours(public_data):
    psf = stars_kernel(fits.getdata(public_data / "fits/m13.fits").astype(float)).values
    radius = np.hypot(*(np.indices(psf.shape) - np.reshape(psf.shape, (2, 1, 1)) // 2))
    assert 3.1 < fwhm_of(psf) < 3.5
    assert psf[radius > 8].max() < 0.003 * psf.max()
