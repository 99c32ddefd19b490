"""Scenes that fill the field, on frames that HCIPy made."""

import numpy as np
import pytest

import deconv
from benchmarks.diversity_scores import scene_figures

observe = pytest.importorskip("benchmarks.blind_frames").observe


def blind(channels, **settings):
    return deconv.blind(channels, diversity={"defocus": [0, 1][: len(channels)]}, threads=1, **settings)


@pytest.mark.parametrize(("scene", "strength"), [("smooth", "static"), ("cells", 4)])
def test_the_contrast_is_the_truths(scene, strength):
    made = observe(scene, strength, 1, side=96, frames=3)
    result = blind(made.channels, truth=made.truth)
    contrast, error = scene_figures(result.image, made.truth)
    assert contrast == pytest.approx(1, abs=0.05)
    assert error < 0.13
    assert result.converged and not result.warnings
    assert (result.choices["halo"].value > 0.02) == (strength != "static")
    assert result.image.mean() == pytest.approx(made.truth.mean(), rel=0.005)
    assert np.nanstd(result.residual) == pytest.approx(1, abs=0.15)
    assert result.history[-1].error is not None


def test_no_contrast_is_invented_without_diversity():
    made = observe("cells", 3, 2, side=64, frames=6, waves=(0,))
    result = blind(made.channels)
    assert scene_figures(result.image, made.truth)[0] == pytest.approx(1, abs=0.12)
    assert any("contrast is uncertain" in text for text in result.warnings)


def test_a_scene_that_changes_between_the_channels_keeps_its_contrast_and_says_so():
    made = observe("cells", "static", 3, frames=1)
    changed = made.channels.copy()
    other = changed[1, :, ::-1] - changed[1].mean()
    changed[1] += 0.25 * other - 0.03 * (changed[1] - changed[1].mean())
    result = blind(changed)
    assert result.choices["phase weight"].value > 1
    assert 0.9 < scene_figures(result.image, made.truth)[0] < 1.05
    assert any("the fit is" in text for text in result.warnings)


def test_channels_with_their_own_gain_offset_and_gaps():
    made = observe("cells", 2, 4, side=80, frames=2)
    channels = made.channels * np.reshape([1, 0.4], (2, 1, 1, 1)) + np.reshape([0, 9e3], (2, 1, 1, 1))
    channels[0, 0, 30:34, 40:44] = channels[:, :, 20, 20] = np.nan
    result = blind(channels)
    assert np.argwhere(np.isnan(result.image)).tolist() == [[20, 20]]
    contrast, error = scene_figures(np.nan_to_num(result.image, nan=made.truth[20, 20]), made.truth)
    assert contrast == pytest.approx(1, abs=0.07)
    assert error < 0.15
    np.testing.assert_allclose(result.fluxes, [[1, 0.4]] * 2, rtol=0.06)
