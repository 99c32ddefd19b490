"""The beam has its width, and the errors cover the truth."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import skies
from benchmarks.exposures import MARGIN, Field, lattice, matched, places_in, scattered, spread
from benchmarks.measuring import fitted_width, flux_at, suite_field
from benchmarks.skies import binned, diffraction, seeing
from deconv import deconvolve
from deconv.points.catalog import BLENDED, EDGE, MASKED, SATURATED
from tests.measuring.scenes import KERNEL, SKY, exposed, stars


@pytest.mark.parametrize("prior", [{}, {"name": "laplacian", "alpha": 0.1}])
def test_bright_and_faint_stars_have_the_width_of_the_beam(prior):
    psf = seeing(4)(1, 1)
    field = Field(
        96, lattice(np.random.default_rng(0), 96, 3), flux_at(np.geomspace(50, 1000, 9), binned(psf), SKY)
    )
    result = deconvolve(
        exposed(field, psf=psf), binned(psf), threads=1, prior=prior, output={"resolution": 2.5}
    )
    assert [fitted_width(result.image, place) for place in field.places] == pytest.approx([2.5] * 9, rel=0.05)
    assert not result.warnings


def test_a_beam_past_the_data_gets_a_warning_with_a_way_out():
    [warning] = deconvolve(exposed(stars()), KERNEL, threads=1, output={"resolution": 0.7}).warnings
    advised = float(warning.split("--resolution ")[1].split()[0])
    assert 0.7 < advised < 3
    assert not deconvolve(exposed(stars()), KERNEL, threads=1, output={"resolution": advised}).warnings


@pytest.mark.parametrize("name", ["crowded stars", "galaxies", "nebula, faint", "granulation"])
def test_errors_cover_the_truth(name):
    field, data, psf, sky, noise = suite_field(name, 128, seed=1)
    result, truth = (
        deconvolve(data, psf, threads=1, output={"resolution": 2.5, "errors": True}),
        field.truth(2.5),
    )
    pulls = (np.abs(result.image - sky - truth) / result.errors)[truth > 3 * noise]
    assert 0.55 < np.mean(pulls < 1) < 0.85
    assert np.mean(pulls < 2) > 0.88


def test_asking_for_errors_and_a_catalogue_leaves_the_image_as_it_was():
    data = exposed(stars())
    measured = deconvolve(data, KERNEL, threads=1, output={"errors": True, "catalog": True})
    assert np.array_equal(measured.image, deconvolve(data, KERNEL, threads=1).image)


@pytest.mark.parametrize(("optics", "nebula"), [(seeing(3), 0), (seeing(3), 100), (diffraction(1.7), 0)])
def test_pulls_of_the_catalogue(optics, nebula):
    rng, psf = np.random.default_rng(11), optics(1, 1)
    field = scattered(rng, 224, 0.003, 2e5, 2.3)
    field = replace(field, smooth=skies.nebula(nebula)(rng, 224 + 2 * MARGIN)) if nebula else field
    found = deconvolve(exposed(field, psf=psf), binned(psf), threads=1, output={"catalog": True}).catalog
    ours, known = matched(places_in(found), field.places, 1.5)
    found, fluxes = found[ours], field.fluxes[known]
    assert 0.7 < spread((found["flux"] - fluxes) / found["flux_err"]) < 1.35
    assert (
        0.7 < spread((places_in(found) - field.places[known]) / np.c_[found["y_err"], found["x_err"]]) < 1.35
    )
    assert np.median((found["flux"] / fluxes)[fluxes > 3e4]) == pytest.approx(1, abs=0.015)


def test_flags():
    places = np.array([(20.2, 20.4), (20.3, 60.1), (23.1, 62.2), (60.4, 1.8), (60.3, 40.2), (60.1, 70.6)])
    data = exposed(Field(88, places, np.array([2e6, 3e4, 3e4, 3e4, 3e4, 3e4])))
    data[60, 41] = np.nan
    found = deconvolve(
        np.minimum(data, 5e4), KERNEL, threads=1, noise={"saturation": 5e4}, output={"catalog": True}
    )
    ours, known = matched(places_in(found.catalog), places, 0.3)
    flags = found.catalog["flags"][ours][np.argsort(known)]
    assert flags.tolist() == [SATURATED, BLENDED, BLENDED, EDGE, MASKED, 0]
