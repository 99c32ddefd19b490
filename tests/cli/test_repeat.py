"""A summary as the settings."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from tests.cli.tools import BLUR, QUICK, deconv, field, psf, save, summary


def choices(output):
    return {name: choice["value"] for name, choice in summary(output)["results"][0]["choices"].items()}


def assert_same_images(one, other):
    with fits.open(one) as first, fits.open(other) as second:
        assert [hdu.name for hdu in first] == [hdu.name for hdu in second]
        for a, b in zip(first, second, strict=True):
            np.testing.assert_array_equal(a.data, b.data)


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--psf stars --resolution auto --errors --catalog",
        "--set prior.smoothness=3 --set prior.grain=1.2",
        "--set constraints.lower=0 --set solver.memory=3",
        "--alpha gcv",
        "--solver rl",
        "--set prior.extended=false --points 20,20",
    ],
)
def test_it_gives_the_same_image_with_no_trials(options):
    frame, options = save("a.fits", field()), options.split()
    deconv("run", frame, *(() if "--psf" in options else BLUR), *options, "-o", "first.fits")
    deconv("run", frame, "-c", "first.fits.json", "-o", "again.fits")
    assert_same_images("first.fits", "again.fits")
    assert summary("again.fits")["results"][0]["trials"] == []
    assert "up to date" in deconv("run", frame, "-c", "first.fits.json", "-o", "first.fits").output


def test_later_options_win_and_a_new_prior_gets_an_alpha_of_its_own():
    frame = save("a.fits", field())
    deconv("run", frame, *BLUR, "-o", "first.fits")
    first = choices("first.fits")

    def changed(*options):
        deconv("run", frame, "-c", "first.fits.json", *options, "-o", "other.fits", "--overwrite")
        return choices("other.fits")

    given = changed("--alpha", 2)
    assert (given["alpha"], given["prior"], given["points"]) == (2, first["prior"], first["points"])
    assert changed("--set", "prior.smoothness=4")["alpha"] == pytest.approx(4 * first["alpha"])
    assert changed("--prior", "laplacian")["alpha"] < 1e-2 * first["alpha"]
    assert (
        "other settings" in deconv("run", frame, "-c", "other.fits.json", "-o", "first.fits", code=1).output
    )


def test_joint_frames_keep_their_own_psfs():
    frames = save("a.fits", field()), save("b.fits", field(sigma=1.7))
    psfs = "--psf", save("p.fits", psf()), "--psf", save("q.fits", psf(1.7))
    deconv("run", *frames, "--joint", *psfs, *QUICK, "-o", "first.fits")
    deconv("run", *frames, "-c", "first.fits.json", "-o", "again.fits")
    assert_same_images("first.fits", "again.fits")
    assert "2 joint frames" in deconv("run", frames[0], "-c", "first.fits.json", code=2).output


@pytest.fixture
def chips():
    images = [fits.ImageHDU(field(seed=k), fits.Header({"CHIP": k}), "SCI", ver=k) for k in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto("a.fits")
    save("psf1.fits", psf()), save("psf2.fits", psf(1.2))
    deconv("run", "a.fits", "--psf", "psf{CHIP}.fits", "--prior", "relative", "-o", "first.fits")


def test_chips_keep_their_template_and_their_own_alphas(chips):
    assert len({result["alpha"] for result in summary("first.fits")["results"]}) == 2
    deconv("run", "a.fits", "-c", "first.fits.json", "-o", "again.fits")
    assert_same_images("first.fits", "again.fits")


def test_a_template_that_an_older_summary_lacks_is_asked_for(chips):
    Path("old.json").write_text(json.dumps({k: v for k, v in summary("first.fits").items() if k != "given"}))
    assert "psf.source was a template" in deconv("run", "a.fits", "-c", "old.json", code=2).output
    deconv("run", "a.fits", "-c", "old.json", "--psf", "psf{CHIP}.fits", "-o", "again.fits")
    assert_same_images("first.fits", "again.fits")


def test_files_are_found_after_their_folder_has_moved():
    deconv("run", save("night/a.fits", field()), "--psf", save("night/psfs/p.fits", psf()), *QUICK)
    shutil.move("night", "archive")
    deconv("run", "archive/a.fits", "-c", "archive/a.deconv.fits.json", "-o", "again.fits")
    assert_same_images("archive/a.deconv.fits", "again.fits")
    assert "name: identity" in deconv("config", "-c", "archive/a.deconv.fits.json").stdout


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"format": 1, "inputs": [', "damaged"),
        ('{"format": 1}', "damaged"),
        ('{"format": 2}', "later deconv"),
    ],
)
def test_a_summary_that_cannot_be_used_is_refused(text, words):
    Path("a.json").write_text(text)
    assert words in deconv("config", "-c", "a.json", code=2).output


def test_plain_settings_may_still_be_json():
    Path("a.json").write_text('{"prior": {"name": "tv"}}')
    assert "name: tv" in deconv("config", "-c", "a.json").stdout
