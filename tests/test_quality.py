"""The headline figure, on small draws of the quality suite: the default run against the best
Richardson-Lucy."""

from functools import cache

import numpy as np
import pytest

from benchmarks import suite
from benchmarks.baseline import best_richardson_lucy
from deconv import deconvolve

SIDE, SEED = 96, 7
MOST = {
    "crowded stars": 0.73,
    "undersampled stars": 0.57,
    "galaxies and stars": 0.87,
    "stars on a nebula": 0.59,
    "small bright galaxies": 0.87,
    "spiral": 0.87,
    "planet, faint": 0.75,
    "cells, bright": 0.82,
}
"""Of each scene's error over the baseline's: about an eighth above what it is."""


@cache
def ratio(name):
    case = suite.make(name, SEED, SIDE)
    return case.error(deconvolve(case.data, case.psf, threads=1).image) / best_richardson_lucy(case)[0]


@pytest.mark.parametrize("name", MOST)
def test_no_kind_of_scene_gets_worse(name):
    assert ratio(name) < MOST[name]


def test_the_mean_holds():
    assert np.exp(np.mean(np.log([ratio(name) for name in MOST]))) < 0.7


def test_another_fft_library_gives_the_same_stars_and_nearly_the_same_image():
    case = suite.make("stars on a spiral", SEED, SIDE)
    one, other = (
        deconvolve(case.data, case.psf, fft=fft, output={"catalog": True}) for fft in ("ducc0", "scipy")
    )
    assert len(one.catalog) == len(other.catalog) > 3
    np.testing.assert_allclose(other.catalog["flux"], one.catalog["flux"], rtol=2e-3)
    assert np.linalg.norm(other.image - one.image) < 2e-3 * np.linalg.norm(one.image - case.sky)


def test_a_few_faint_galaxies_do_not_widen_the_psf():
    case = suite.make("galaxies, faint, wide PSF", 3)
    assert deconvolve(case.data, case.psf, threads=1).choices["refined psf"].value["change"] < 0.05
