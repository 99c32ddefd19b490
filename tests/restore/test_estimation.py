"""The noise and the sky, from the pixels and the header."""

import numpy as np
import pytest
from scipy import ndimage

from deconv import deconvolve
from deconv.psf.kernel import Kernel
from deconv.restore.estimation.findings import estimate_frame
from deconv.restore.types import Choice, Observation
from deconv.settings.schema import Settings
from tests.restore.frames import PSF, blurred, clouds, error, noisy, stars

MEAN = blurred(clouds((192, 192))) + 100


def surveyed(data, noise=None, **known):
    return estimate_frame(Observation(data, Kernel(PSF), **known), Settings(noise=noise or {}))


@pytest.mark.parametrize("gain", [0.3, 1, 8])
def test_gain_and_sky_are_measured(gain):
    found = surveyed(noisy(MEAN, gain=gain, read_noise=5))
    assert found.choices["noise"].value["gain"] == pytest.approx(gain, rel=0.15)
    assert found.sigma == pytest.approx(np.sqrt(100 * gain + 25) / gain, rel=0.1)
    assert found.sky.level == pytest.approx(100, abs=0.3 * found.sigma)


def test_a_large_frame_is_measured_on_patches():
    found = surveyed(noisy(np.tile(MEAN, (4, 4)), gain=2))
    assert found.choices["noise"].value["gain"] == pytest.approx(2, rel=0.1)


def test_even_noise_is_gaussian():
    data = MEAN + np.random.default_rng(0).normal(0, 7, MEAN.shape)
    assert surveyed(data).choices["noise"].value == {"model": "gaussian", "sigma": pytest.approx(7, rel=0.05)}


def test_a_bias_level_is_not_taken_for_photons():
    facts = surveyed(noisy(MEAN, read_noise=1) + 1000).choices["noise"].value
    assert facts["bias"] == pytest.approx(1000, abs=25)


def test_a_header_is_believed_only_if_the_pixels_agree():
    data = noisy(MEAN, gain=2)
    found = surveyed(data, gains=(Choice(100.0, "header GAIN"), Choice(2.0, "header EGAIN")))
    assert (found.law.slope, found.warnings) == (0.5, [])
    assert "EGAIN" in found.choices["noise"].source
    found = surveyed(data, gains=(Choice(32.0, "header GAIN"),))
    assert 1 / found.law.slope == pytest.approx(2, rel=0.15)
    assert "trusting the pixels" in found.warnings[0]


def test_settings_beat_the_pixels():
    facts = surveyed(noisy(MEAN), {"gain": 9, "read_noise": 4}).choices["noise"].value
    assert facts == {"model": "poisson", "gain": pytest.approx(9), "read_noise": pytest.approx(4)}


@pytest.mark.parametrize(("factor", "relative", "warned"), [(1, False, 0), (1e4, True, 0), (25, False, 1)])
def test_a_variance_map_is_checked_and_scaled(factor, relative, warned):
    variance = np.broadcast_to(np.where(np.arange(192) < 96, 25.0, 400.0), MEAN.shape)
    data = MEAN + np.random.default_rng(0).normal(0, np.sqrt(variance))
    found = surveyed(data, variance=factor * variance, variance_is_relative=relative)
    assert found.law.floor * factor == pytest.approx(1, rel=0.1)
    assert len(found.warnings) == warned


def test_a_sky_that_varies_is_followed():
    y, x = np.indices((256, 256))
    sky = 500 + 0.4 * x + 20 * np.sin(y / 90)
    found = surveyed(noisy(blurred(stars((256, 256))) + sky))
    assert np.std(found.sky.over((slice(0, 256),) * 2) - sky) < 2


def test_correlated_noise_is_detected_and_is_not_fitted():
    scene = clouds((160, 160), peak=300) * (np.arange(160) < 70)
    white = np.random.default_rng(0).normal(0, 10, scene.shape)
    resampled = ndimage.uniform_filter(white, 2)
    result = deconvolve(blurred(scene) + resampled, PSF)
    assert result.choices["noise"].value["correlated"]
    assert "correlated" not in surveyed(blurred(scene) + white).choices["noise"].value
    assert error(result.image, scene) < 0.8 * error(blurred(scene) + resampled, scene)
    assert result.image[:, 90:].std() < 0.5 * resampled.std()


def test_a_crowded_field_is_not_taken_for_correlated_noise():
    scene = 300 * (np.random.default_rng(0).random((160, 160)) < 0.2)
    assert surveyed(noisy(blurred(scene) + 50)).law.correlation == 1
