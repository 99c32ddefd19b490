"""Priors, rules for alpha and constraints, through the Python entry point."""

import numpy as np
import pytest

from deconv import DeconvError, deconvolve
from deconv.model.priors import PRIORS
from deconv.psf.models import gaussian
from tests.restore.frames import PSF, QUICK, blurred, clouds, error, noisy, stars

SCENE = clouds((64, 64))
DATA = noisy(blurred(np.pad(SCENE, 8, "reflect"))[8:-8, 8:-8] + 50)
RAW = error(DATA - 50, SCENE)


def gain(result):
    return error(result.image - 50, SCENE) / RAW


def test_the_default_sharpens_keeps_flux_and_repeats_itself():
    result = deconvolve(DATA, PSF)
    assert (result.converged, result.warnings, result.image.dtype) == (True, [], np.float32)
    assert gain(result) < 0.5
    assert result.image.sum() == pytest.approx(DATA.sum(), rel=0.005)
    np.testing.assert_array_equal(deconvolve(DATA, PSF, truth=SCENE, threads=1).image, result.image)


def test_the_summary_is_enough_to_repeat_a_run():
    first = deconvolve(DATA, PSF, truth=SCENE, background=50)
    assert first.history[-1].error == pytest.approx(gain(first) * RAW, rel=1e-3)
    prior = {
        key: first.choices[key].value for key in ("alpha", "delta", "grain", "calm") if key in first.choices
    }
    again = deconvolve(DATA, PSF, background=50, prior={"name": first.choices["prior"].value, **prior})
    assert error(again.image, first.image) < 2e-3


@pytest.mark.parametrize("model", ["gaussian", "poisson"])
@pytest.mark.parametrize("name", sorted(set(PRIORS) - {"none", "l1", "tpv"}))
def test_every_prior_improves_the_frame_with_no_tuning(name, model):
    assert gain(deconvolve(DATA, PSF, prior={"name": name}, noise={"model": model})) < 1


@pytest.mark.parametrize("model", ["gaussian", "poisson"])
def test_tpv_finds_edges(model):
    scene = np.pad(np.full((20, 14), 500.0), 14)
    data = noisy(blurred(scene) + 50)
    image = deconvolve(data, PSF, prior={"name": "tpv"}, noise={"model": model}).image
    assert error(image - 50, scene) < 0.3 * error(data - 50, scene)


def test_l1_finds_points():
    assert (
        error(deconvolve(noisy(blurred(stars()) + 50), PSF, prior={"name": "l1"}).image - 50, stars()) < 0.1
    )


@pytest.mark.parametrize("rule", ["cv", "discrepancy", "gcv", "upre", "l-curve"])
def test_every_rule_finds_a_useful_alpha_and_records_its_trials(rule):
    result = deconvolve(DATA, PSF, prior={"name": "relative", "alpha": rule})
    assert gain(result) < 0.8
    alphas = [trial["alpha"] for trial in result.trials]
    assert min(alphas) < result.choices["alpha"].value < max(alphas)
    if rule == "discrepancy":
        assert result.history[-1].chi2 == pytest.approx(1, abs=0.05)


def test_smoothness_multiplies_a_chosen_alpha():
    plain, smooth = (deconvolve(DATA, PSF, prior={"name": "relative", "smoothness": k}) for k in (1, 10))
    assert smooth.choices["alpha"].value == pytest.approx(10 * plain.choices["alpha"].value)


@pytest.mark.parametrize("solver", ["rl", "smart", "landweber", "cq", "cgls"])
def test_solvers_with_no_prior_stop_themselves_near_their_best(solver):
    result = deconvolve(DATA, PSF, solver={"name": solver})
    longer = deconvolve(DATA, PSF, solver={"name": solver}, stop={"iterations": 300}, truth=SCENE)
    assert (result.choices["prior"].value, result.converged) == ("none", True)
    assert gain(result) * RAW < 1.25 * min(record.error for record in longer.history)


@pytest.mark.parametrize("name", ["auto", "two-part"])
def test_stars_on_a_galaxy_get_no_rings(name):
    y, x = np.indices((96, 96))
    galaxy, points = 800 * np.exp(-np.hypot(y - 48, x - 48) / 20), stars((96, 96), [(40, 56), (62, 38)], 1e5)
    result = deconvolve(
        noisy(blurred(np.pad(galaxy + points, 8, "edge"))[8:-8, 8:-8] + 50), PSF, prior={"name": name}
    )
    excess = result.image - 50 - galaxy
    assert (excess / np.sqrt(galaxy + 59))[34:47, 50:63].min() > -3
    assert excess[37:44, 53:60].sum() == pytest.approx(1e5, rel=0.02)


def test_slightly_resolved_sources_do_not_become_spikes():
    places = [(y, x) for y in range(12, 96, 18) for x in range(12, 96, 18)]
    scene = blurred(stars((96, 96), places, 1e5), gaussian(2.0))
    image = deconvolve(noisy(blurred(scene) + 50), PSF).image - 50
    assert image.max() == pytest.approx(scene.max(), rel=0.25)


def test_bounds_and_support_hold():
    support = np.zeros(DATA.shape)
    support[10:50] = 1
    limits = {"lower": 5, "upper": 400, "support": support}
    image = deconvolve(DATA, PSF, background=50, constraints=limits).image - 50
    assert (image[support == 0] == 0).all()
    assert (image[10:50].min(), image.max()) == pytest.approx((5, 400), abs=1e-3)


@pytest.mark.parametrize(
    "prior", [QUICK["prior"], {"name": "hessian", "alpha": 0.7}, {"name": "edges", "alpha": 1.7}], ids=str
)
@pytest.mark.parametrize("other", [{"fft": "scipy"}, {"precision": "float64"}], ids=str)
def test_the_fft_library_and_the_precision_change_only_rounding(other, prior):
    plain, image = (
        deconvolve(DATA, PSF, stop={"iterations": 12}, prior=prior, **s).image for s in ({}, other)
    )
    assert image.dtype == other.get("precision", "float32")
    assert error(image, plain) < 1e-4


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"solver": {"name": "gpcg"}, "prior": {"name": "tv"}}, "use chambolle-pock"),
        ({"solver": {"name": "rl"}, "noise": {"sigma": 3}}, "gaussian noise"),
        ({"solver": {"name": "gprncg"}, "prior": {"name": "log"}}, "use lbfgs"),
        ({"prior": {"name": "relative"}, "constraints": {"lower": None}}, "constraints.lower"),
        ({"prior": {"name": "two-part"}, "constraints": {"upper": 9}}, "no bound but"),
        ({"prior": {"name": "tv", "alpha": "gcv"}}, "use cv"),
        ({"solver": {"name": "wiener"}, "constraints": {"upper": 9}}, "cannot keep to constraints"),
        ({"noise": {"variance": np.ones((3, 3))}}, "must match"),
        ({"prior": {"alhpa": 1}}, "alpha"),
    ],
)
def test_what_cannot_work_is_refused_with_a_way_out(settings, words):
    with pytest.raises(DeconvError, match=words):
        deconvolve(DATA, PSF, **settings)


def test_the_sky_round_a_bright_disc_stays_calm():
    y, x = np.indices((128, 128))
    disc = 800.0 * (np.hypot(y - 64, x - 64) < 30) * (1 + 0.1 * np.sin(y / 2.5))
    data = noisy(blurred(disc), gain=8, read_noise=16)
    priors = [{"name": "smooth-tv"}, {"name": "smooth-tv", "calm": 0.03}, {}]
    rough, *calm = (deconvolve(data, PSF, background=-5, prior=prior).image[:20].std() for prior in priors)
    assert max(calm) < min(1.5 * data[:20].std(), 0.7 * rough)
