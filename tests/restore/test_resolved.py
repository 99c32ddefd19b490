"""One option changes one thing, or the run says what else it changed."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from deconv import deconvolve
from deconv.restore.resolved import resolve, turned_off
from deconv.settings.read import from_mapping, load
from tests.cli.tools import BLUR, QUICK, deconv, field, night, psf
from tests.restore.frames import PSF, blurred, clouds

DEFAULT = resolve(from_mapping({}))


@pytest.mark.parametrize(
    ("assignments", "changes"),
    [
        ("solver=lbfgs", {}),
        ("prior=hessian solver=lbfgs prior.alpha=0.7 prior.grain=1", {}),
        ("prior=edges", {"prior": "edges"}),
        ("prior.points=false", {"points": False}),
        ("psf.refine=false", {"refinement": False}),
        ("boundary=periodic", {"cells": False}),
        ("stop.iterations=5", {"stopping": "iterations"}),
        ("prior.extended=false", {"stopping": "points"}),
        ("stop.step=1e-3", {"stopping": "tolerances"}),
    ],
)
def test_a_setting_changes_only_its_own_field(assignments, changes):
    settings = load(assignments=assignments.split())
    assert resolve(settings) == replace(DEFAULT, **changes)
    assert turned_off(settings, resolve(settings)) is None


@pytest.mark.parametrize(
    ("assignment", "lost", "cause"),
    [
        ("prior.alpha=0.7", "the hessian prior, points", "a number for alpha"),
        ("prior.alpha=gcv", "the hessian prior, points", "the rule gcv"),
        ("solver=rl", "the hessian prior, points, PSF refinement", "the solver rl"),
        ("prior=tv", "points, PSF refinement", "the prior tv"),
        ("prior.grain=1", "points", "prior.grain"),
    ],
)
def test_a_released_rule_says_what_it_turned_off_and_its_advice_works(assignment, lost, cause):
    settings = load(assignments=[assignment])
    said, why = turned_off(settings, resolve(settings))
    assert said == lost and why.startswith(f"by {cause};")
    advice = [word for word in why.replace("--prior ", "prior=").split() if "=" in word]
    kept = resolve(load(assignments=[assignment, *advice]))
    assert kept.points and kept.refinement


def test_a_smoothness_that_does_nothing_is_named():
    settings = load(assignments=["prior=hessian", "prior.alpha=1", "prior.smoothness=3"])
    assert turned_off(settings, resolve(settings))[0] == "prior.smoothness"


def test_naming_the_defaults_changes_no_pixel():
    plain = deconvolve(field(), psf(1.4))
    assert plain.choices["refined psf"].value["change"] > 0.03 and "turned off" not in plain.choices
    named = deconvolve(field(), psf(1.4), solver="lbfgs", prior="hessian")
    assert named.choices["refined psf"] == plain.choices["refined psf"]
    np.testing.assert_array_equal(deconvolve(field(), psf(1.4), solver="lbfgs").image, plain.image)


@pytest.mark.parametrize("count", [1, 3])
def test_the_command_says_it_once(count, tmp_path):
    said = deconv("run", *night(tmp_path, count), *BLUR, *QUICK).output
    assert said.count("turned off  points, PSF refinement (by the prior identity; to keep") == 1
    assert ("points off, refinement off, cells off, stopping iterations" in said) == (count == 1)


def smooth_noise():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 3 / 2.355)
    return blurred(np.pad(clouds((40, 40)), 44)) + 40 * noise, PSF


def volume():
    scene = np.pad(np.full((4, 8, 8), 300.0), 6)
    return np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 1.3) + 20), psf(ndim=3)


@pytest.mark.parametrize(
    ("make", "credited"),
    [
        (
            lambda: (np.random.default_rng(0).poisson(blurred(clouds((64, 64))) + 50), PSF),
            {"prior", "alpha", "delta"},
        ),
        (volume, {"alpha"}),
        (smooth_noise, set()),
    ],
)
def test_cross_validation_is_credited_only_with_what_it_tried(make, credited):
    result = deconvolve(*make())
    assert {name for name, choice in result.choices.items() if choice.source == "cv"} == credited
    assert {
        name for name in ("prior", "alpha", "delta") if len({t[name] for t in result.trials}) > 1
    } == credited
