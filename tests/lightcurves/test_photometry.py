"""Light curves against the truth, on frames that are drawn finer than their pixels."""

from dataclasses import replace

import numpy as np
import pytest

import deconv
from benchmarks import nights
from benchmarks.series import against_noise, by_apertures, curve


@pytest.fixture(scope="module")
def blended():
    """The last frame is flipped, and lies nearly half a frame off."""
    night = nights.blends(4, 12, 112)
    night.skies[-1] = replace(night.skies[-1], turn=np.pi, shift=(2.0, -35.0))
    return night, deconv.series(list(night.frames()), "stars", threads=1)


def test_blends_scatter_little_more_than_their_noise(blended):
    night, result = blended
    for star in (0, 1):
        ratio, pulls = against_noise(night, result, star)
        assert ratio < 1.7
        assert 0.5 < pulls < 1.5


def test_a_supernova_on_its_host_starts_from_zero(blended):
    night, result = blended
    frames, fluxes, _ = curve(result, night.places[0])
    truth = night.fluxes[frames, 0]
    assert abs(fluxes[truth == 0].mean()) < 0.03 * truth.max()
    assert fluxes.max() == pytest.approx(truth.max(), rel=0.12)


def test_what_varies_stands_out_and_bends_nothing_else(blended):
    night, result = blended
    stars = result.stars[np.argsort(-np.nan_to_num(result.stars["variability"]))]
    gaps = np.hypot(*(np.array([stars["y"][:2], stars["x"][:2]])[..., None] - night.places[:2].T[:, None]))
    assert gaps.min(axis=0).max() < 0.2
    assert 0.6 < np.nanmedian(stars["variability"]) < 1.4
    _, fluxes, errors = curve(result, night.places[2])
    assert np.std(fluxes) < 1.5 * np.median(errors) < 0.03 * fluxes.mean()


def test_each_frame_has_its_own_conditions(blended):
    night, frames = blended[0], blended[1].frames
    assert list(frames["status"]) == ["ok"] * 12
    np.testing.assert_allclose(frames["flux_scale"], [sky.transparency for sky in night.skies], rtol=0.02)
    np.testing.assert_allclose(frames["fwhm"], [sky.fwhm for sky in night.skies], rtol=0.08)
    np.testing.assert_allclose(frames["sky"], [sky.level for sky in night.skies], atol=8)
    np.testing.assert_allclose(
        np.c_[frames["dy"], frames["dx"]], [sky.shift for sky in night.skies], atol=0.06
    )
    assert abs(frames["rotation"][-1]) == pytest.approx(180, abs=0.05)


def test_a_point_has_rows_only_where_a_frame_covers_it(blended):
    night, result = blended
    places = replace(night, places=np.c_[result.stars["y"], result.stars["x"]]).places_in(night.skies[-1])
    has_row = np.isin(result.stars["id"], result.curves["id"][result.curves["frame"] == 11])
    assert (places[:, 1] < -1).any()
    assert not has_row[places[:, 1] < -1].any()
    assert has_row[np.all((places > 1) & (places < 110), axis=1)].all()
    assert result.stars["frames"].sum() == len(result.curves)


def test_frames_with_no_times_say_so(blended):
    assert blended[1].curves["mjd"].mask.all()
    assert any("mjd is empty" in text for text in blended[1].warnings)


def test_poor_frames_do_as_well_as_the_best_aperture_and_hot_pixels_are_no_stars():
    night = nights.amateur(3, 6, 150)
    frames = list(night.frames())
    result = deconv.series(frames, "stars", threads=1)
    ours = [
        np.std(fluxes, ddof=1) / fluxes.mean() for _, fluxes, _ in (curve(result, p) for p in night.places)
    ]
    assert np.mean(np.square(ours)) < 1.2 * np.mean(by_apertures(night, frames) ** 2)
    assert np.count_nonzero(result.stars["variability"] > 10) == 0
