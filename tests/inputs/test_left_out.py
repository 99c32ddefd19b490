"""Pixels that hold no light from the scene: fills, overscan, dead lines and dark defects."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from tests.cli.tools import SIGMA, save
from tests.inputs.scenes import SOLVE, restored, run, spot, starry

TRUTH, DATA = starry()
Y, X = np.indices(DATA.shape)
BIAS = np.random.default_rng(1).normal(300, 3, DATA.shape).astype(np.float32)
SMOOTH = ("--prior", "laplacian", "--alpha", "0.01", "--iterations", "30")
WEDGES = (X + Y / 8 < 9) | (Y - X / 7 > 54)


@pytest.mark.parametrize(
    ("where", "values", "cards", "words", "copied"),
    [
        (WEDGES, 0, {}, "filled with zeros", True),
        (WEDGES, 65535, {}, "filled with 65535", True),
        (X == 33, 0, {}, "filled with zeros", False),
        (X >= 56, BIAS, {"DATASEC": "[1:56,1:64]"}, "columns 56 to 63, by header DATASEC", True),
        (X < 6, BIAS + 690, {"BIASSEC": "[1:6, 1:64]"}, "header BIASSEC", True),
        (Y >= 58, BIAS, {}, "rows 58 to 63, by the pixels", True),
        (X == 1, BIAS, {}, "columns 1", False),
        (X == 33, 0.8 * DATA, {}, "columns 33", False),
        ((Y == 8) | (Y == 9), DATA + 200, {}, "rows 8, 9", False),
        ((abs(Y - 8) < 4) & (abs(X - 32) < 5), DATA / 2, {}, "dark patch", False),
    ],
)
def test_the_rest_is_as_good_as_with_nan_there(where, values, cards, words, copied):
    spoilt = np.where(where, values, DATA).astype(np.float32)
    image, choices = restored(save("a.fits", spoilt, **cards), solve=SOLVE)
    best, _ = restored(save("b.fits", np.where(where, np.nan, DATA)), solve=SOLVE)
    assert np.linalg.norm((image - best)[~where]) < 0.03 * np.linalg.norm((best - TRUTH)[~where])
    assert choices["background"]["value"] == pytest.approx(1000, abs=10)
    assert choices["left out"]["value"] == where.sum()
    assert words in choices["left out"]["source"]
    if copied:
        assert np.mean(image[where] == spoilt[where]) > 0.98
    else:
        assert np.median(np.abs(image - TRUTH)[where]) < 15


def test_a_border_that_was_blended_into_the_frame_leaves_no_rim():
    flat = np.random.default_rng(0).normal(1000, 30, (96, 96))
    turned = ndimage.rotate(flat, 7, reshape=False, order=1, mode="grid-constant")
    image, choices = restored(save("a.fits", turned), solve=SMOOTH)
    assert choices["background"]["value"] == pytest.approx(1000, abs=10)
    assert image.max() < 1130


def test_the_zero_border_of_a_sky_subtracted_frame_is_found():
    _, choices = restored(save("a.fits", np.where(WEDGES, 0, DATA - 1000)))
    assert choices["left out"]["value"] == WEDGES.sum()


def test_filled_planes_and_a_drifting_border_of_a_volume():
    z, _, x = np.indices((12, 32, 32))
    empty = (z < 2) | (x < 2 + z // 3)
    data = np.where(empty, 0, np.random.default_rng(0).poisson(200, z.shape)).astype(np.float32)
    image, choices = restored(save("a.fits", data), psf=("--psf", save("p.fits", spot([1.2] * 3, 7))))
    assert choices["left out"]["value"] == empty.sum()
    assert choices["background"]["value"] == pytest.approx(200, abs=2)
    assert not image[:2].any()


def test_tiles_leave_out_what_the_whole_frame_does():
    data = np.random.default_rng(0).normal(1000, 30, (700, 700)).astype(np.float32)
    data[:, :9], data[:, 400] = 0, data[:, 400] - 300
    record = run(save("a.fits", data), "--max-memory", "40MB", "--iterations", "2", "--threads", "1")
    image = fits.getdata("out.fits")
    assert record["results"][0]["tiles"] > 1
    assert not image[:, :9].any()
    assert np.abs(image[:, 9:].mean(axis=0) - 1000).max() < 25


@pytest.mark.parametrize(("flux", "sky"), [(3e-3, 0), (1, 0), (3e-3, 0.03), (3e-3, 1)])
def test_true_zeros_of_photon_counts_stay_data(flux, sky):
    mean = ndimage.gaussian_filter(flux * (TRUTH - 1000), SIGMA) + sky
    counts = np.random.default_rng(0).poisson(mean).astype(np.int32)
    image, choices = restored(save("a.fits", counts), solve=SOLVE)
    assert "left out" not in choices
    assert choices["noise"]["value"]["model"] == "poisson"
    assert image.sum() == pytest.approx(counts.sum(), rel=0.05)


def test_cards_left_from_before_a_trim_cost_no_stars():
    _, choices = restored(save("a.fits", DATA, BIASSEC="[14:24,1:64]"))
    assert "left out" not in choices


@pytest.mark.parametrize("light", [3000 * (X == 30), 3000 * (X > 10), -600 * (Y == 30)])
def test_lines_and_edges_of_the_scene_are_kept(light):
    data = np.random.default_rng(0).poisson(ndimage.gaussian_filter(1000.0 + light, SIGMA))
    _, choices = restored(save("a.fits", data.astype(np.float32)))
    assert "left out" not in choices
    assert choices["outliers"]["value"] == 0


def test_a_trap_a_track_and_cold_pixels_leave_no_mark():
    data = DATA.copy()
    data[8, 20:34] -= np.linspace(800, 300, 14, dtype=np.float32)
    data[[56, 30, 5], [50, 5, 58]] = 100
    for step in range(14):
        data[54 + step // 3 : 56 + step // 3, 8 + step] += (900, 250)
    image, choices = restored(save("a.fits", data), solve=SOLVE)
    assert choices["background"]["value"] == pytest.approx(1000, abs=10)
    assert np.abs(image - 1000)[data != DATA].max() < 60


def test_a_dark_feature_is_restored_and_the_sky_stays_where_it_is():
    truth = starry(96)[0]
    truth[8:15, 44:51] = 400
    data = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, SIGMA))
    image, choices = restored(save("a.fits", data.astype(np.float32)), solve=SOLVE)
    assert choices["background"]["value"] == pytest.approx(1000, abs=10)
    assert "left out" not in choices
    assert image[9:14, 45:50].mean() < data[9:14, 45:50].mean() - 40
    assert image[9:14, 45:50].mean() == pytest.approx(400, abs=50)
    assert np.mean(image[80:]) == pytest.approx(1000, abs=3)


def test_m51_has_no_stripes(public_data):
    image, choices = restored(public_data / "real" / "m51.fits", psf=("--psf", "gaussian:2.6"), solve=SMOOTH)
    assert "rows 109, 317" in choices["left out"]["source"]
    groove = image[1:-1] - (image[:-2] + image[2:]) / 2
    assert np.abs(np.median(groove, axis=1)).max() < 3  # The input's rows are 33 and 6 low.
    assert max(np.abs(groove[76, 414:422]).max(), np.abs(groove[297, 368:378]).max()) < 12


def test_a_raw_frame_has_no_bright_rim(public_data):
    image, _ = restored(
        public_data / "sky" / "a8280271.fits", psf=("--psf", "gaussian:9"), solve=(*SMOOTH, "--alpha", "1")
    )
    lit = image[:512, 16:528]
    assert np.quantile(lit, 1e-4) > 295
    for rim in (lit[:6], lit[-6:], lit[:, :6], lit[:, -6:]):
        assert np.abs(rim - 301).max() < 15
