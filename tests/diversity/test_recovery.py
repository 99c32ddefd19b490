import inspect
import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage

import deconv
from benchmarks.diversity_scores import aligned_error, binary_figures
from deconv.arrays import whole
from deconv.blocks import Workers
from deconv.diversity.blurs import BlurFinder
from deconv.diversity.frames.burst import Burst
from deconv.diversity.instrument import describe_instrument
from deconv.diversity.modal.restarts import restart_stuck
from deconv.diversity.modal.search import SCHEDULE, ModalFit
from deconv.diversity.options import JointOptions, SearchOptions
from deconv.model.fft import FFT
from deconv.optics.pupil import Aperture, PupilGrid
from deconv.optics.zernike import zernike_modes
from deconv.restore.types import Observation
from deconv.settings.read import from_mapping
from deconv.simulate.atmosphere import Atmosphere, observe, pupil_grid
from deconv.simulate.camera import Camera
from deconv.simulate.scenes import binary_star, satellite, surface

SHAPE = (64, 64)
DIVERSITY = {"defocus": [0, 1]}
QUICK = {"name": "relative", "alpha": 1e-3}


def blind(data, **settings):
    return deconv.blind(
        data.swapaxes(0, 1), **{"diversity": DIVERSITY, "prior": QUICK, "threads": 1} | settings
    )


def psf_errors(result, made):
    return np.array([aligned_error(a[0], b[0]) for a, b in zip(result.psfs, made.psfs, strict=True)])


def finder_of(data, **settings):
    chosen = from_mapping({"diversity": DIVERSITY} | settings)
    instrument = describe_instrument(chosen.optics, chosen.diversity, 2)
    burst = Burst([[Observation(image, None) for image in frame] for frame in data], chosen, 2.0)
    stack = burst.stack(whole(burst.shape), np.arange(len(data)))
    return BlurFinder(stack, instrument, SearchOptions.of(chosen), JointOptions.of(chosen), FFT(Workers(1)))


@pytest.fixture(scope="module")
def binary():
    return observe(binary_star(SHAPE, 9.0), Atmosphere(2.5), Camera(background=20), frames=2, seed=5)


def test_a_binary_and_its_wavefronts_come_back(binary):
    result = blind(binary.data)
    assert result.converged and not result.warnings
    assert psf_errors(result, binary).max() < 0.05
    ratio, separation = binary_figures(result.image - 20)
    assert ratio == pytest.approx(0.5, rel=0.03)
    assert separation == pytest.approx(9.0, abs=0.1)
    assert (result.image - 20).sum() == pytest.approx(1e6, rel=0.02)
    grid = pupil_grid(SHAPE, 2.0)
    terms = np.sum(binary.phases[:, None] * zernike_modes(range(4, 12), *grid.points) * binary.pupil, (2, 3))
    np.testing.assert_allclose(result.zernike[:, 3:11], terms / binary.pupil.sum(), atol=0.04)


@pytest.mark.parametrize("scale", [1e-18, 1e9])
def test_the_units_do_not_matter(binary, scale):
    result = blind(binary.data * scale, prior={"name": "none"}, stop={"iterations": 40})
    assert psf_errors(result, binary).max() < 0.05
    assert (result.image / scale - 20).sum() == pytest.approx(1e6, rel=0.03)


def test_frames_that_differ_in_flux_offset_and_place_and_have_defects():
    made = observe(satellite((64, 75)), Atmosphere(2), Camera(1e7), frames=2, seed=1)
    fluxes = np.array([[1.2, 0.3], [0.8, 0.5]])
    data = made.data * fluxes[..., None, None] + np.array([100, 300])[:, None, None]
    data[:, 1] = np.roll(data[:, 1], (4, -3), (1, 2))
    data[0, 0, :, 30] = data[1, 1, 20:23, 40:43] = data[..., 3, 3] = np.nan
    data[1, 0, 33, 35] += 1e6
    result = blind(data)
    assert psf_errors(result, made).max() < 0.1
    np.testing.assert_allclose(result.fluxes, fluxes, rtol=0.03)
    assert np.argwhere(np.isnan(result.image)).tolist() == [[3, 3]]
    assert aligned_error(np.nan_to_num(result.image - 100), made.truth) < 0.2
    apart = np.subtract(*(ndimage.center_of_mass(result.psfs[0, k]) for k in (1, 0)))
    np.testing.assert_allclose(apart, (4, -3), atol=0.4)


def test_a_scene_that_fills_the_field_just_under_nyquist():
    scene = surface((96, 96), contrast=0.3)
    made = observe(scene, Atmosphere(2), Camera(3e8), frames=2, sampling=1.95, seed=2)
    result = blind(made.data[..., 8:-8, 8:-8], optics={"sampling": 1.95}, blind={"restarts": 0})
    assert aligned_error(result.psfs[0, 0], made.psfs[0, 0, 8:-8, 8:-8]) < 0.15
    truth = made.truth[8:-8, 8:-8]
    before, after = (
        aligned_error(a - a.mean(), truth - truth.mean()) for a in (made.data[0, 0, 8:-8, 8:-8], result.image)
    )
    assert after < 0.6 * before
    assert result.image.mean() == pytest.approx(truth.mean(), rel=0.01)


def test_a_large_field_takes_its_wavefront_from_the_patch_with_the_object():
    scene = np.pad(binary_star(SHAPE, 9.0), [(0, 0), (270, 30)])
    made = observe(scene, Atmosphere(2), Camera(), frames=1, seed=3)
    result = blind(made.data, stop={"iterations": 30}, blind={"restarts": 0})
    assert result.choices["patches"].value == "0:64, 108:364"
    assert result.image.shape == scene.shape
    assert aligned_error(result.psfs[0, 0], made.psfs[0, 0, :, 54:-54]) < 0.1


def test_a_pupil_and_a_diversity_given_as_images():
    grid = PupilGrid(80, 80)
    pupil = Aperture(0.3).amplitude(grid) * (abs(grid.points[1]) > 0.04)
    made = observe(
        binary_star(SHAPE), Atmosphere(2), Camera(), frames=1, aperture=Aperture(image=pupil), seed=4
    )
    known = 1.8138 * zernike_modes([4], *grid.points)[0]
    result = blind(made.data, optics={"pupil": pupil}, diversity={"phase": [None, known]})
    assert psf_errors(result, made).max() < 0.07


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": {"name": "gprncgtr"}, "blind": {"start": "zero"}},
        {"solver": {"name": "gprncgtr"}, "blind": {"hessian": "gauss-newton", "preconditioner": "prior"}},
        {"solver": {"name": "projected-newton"}},
    ],
)
def test_the_newton_solvers_descend(binary, settings):
    noise = {"gain": 1.0, "read_noise": 3.0}
    history = blind(binary.data[..., 8:-8, 8:-8], noise=noise, stop={"iterations": 6}, **settings).history
    values = [record.objective for record in history]
    assert values == sorted(values, reverse=True)
    assert values[-1] < values[0] / 1.5


def test_a_stuck_frame_is_found_and_restarted():
    made = observe(binary_star(SHAPE), Atmosphere(3), Camera(), frames=3, seed=6)
    search = finder_of(made.data, turbulence={"r0": 1 / 3}).search()
    rng = np.random.default_rng(0)
    x = search.climb(search.flat(rng), SCHEDULE).x
    before = search.misfits(x)
    x[1, search.trims :][search.modes.orders % 2 == 0] *= -1
    assert search.misfits(x)[1] > before[1] + 0.2
    fit, tried = restart_stuck(search, ModalFit(x, search.given_variance), 6, rng)
    assert tried
    assert search.misfits(fit.x)[1] < before[1] + 0.05


def test_a_wrong_model_is_reported_as_poor(binary):
    result = blind(binary.data, optics={"sampling": 3.0}, blind={"restarts": 0}, stop={"iterations": 20})
    assert (result.converged, result.reason, result.choices["fit"].value) == (False, "poor fit", "poor")
    assert any("the fit is poor" in text for text in result.warnings)


def test_one_channel_runs_with_a_warning(binary):
    result = blind(binary.data[:, :1], diversity={}, blind={"restarts": 0}, stop={"iterations": 20})
    assert any("no diversity" in text for text in result.warnings)
    assert result.psfs.shape == (2, 1, *SHAPE)


def test_frames_of_noise_are_not_passed_off_as_measured():
    result = blind(np.random.default_rng(0).normal(100, 1, (1, 2, 48, 48)), stop={"iterations": 5})
    assert any("mostly a guess" in text for text in result.warnings)


def test_noise_that_resampling_hides_is_found():
    made = observe(surface((128, 128)), Atmosphere(2), Camera(1e8), frames=1)
    made.data[0, 1] = ndimage.shift(made.data[0, 1], (0.25, 0.25), order=1, mode="nearest")
    focused, resampled = np.median(finder_of(made.data).stack.weight[0], axis=(1, 2))
    assert 0.4 < resampled / focused < 2.5


@pytest.mark.parametrize(
    ("channels", "settings", "cause"),
    [
        ([np.ones((40, 40)), np.ones((40, 41))], {}, "shapes"),
        ([np.ones((40, 40))] * 3, {}, "2 values for 3 channels"),
        ([np.ones((40, 40))] * 2, {"diversity": {}}, "diversity.defocus"),
        ([np.ones((40, 40))], {"diversity": {}}, "one frame cannot"),
        ([np.ones((40, 40))] * 2, {}, "blank"),
        ([np.ones((40, 40)), np.full((40, 40), np.nan)], {}, "frame 0 of channel 1"),
        ([np.ones((10, 40))] * 2, {}, "too small"),
        (np.ones((40, 40)), {}, "list of channels"),
        ([np.ones((40, 40))] * 2, {"solver": {"name": "rl"}}, "gprncgtr"),
        ([np.ones((40, 40))] * 2, {"optics": {"sampling": 0.5}}, "too coarse"),
        ([np.ones((99, 99))] * 2, {"blind": {"patch": 20}}, "at least 48"),
    ],
)
def test_mistakes_are_named(channels, settings, cause):
    with pytest.raises(deconv.DeconvError, match=cause):
        deconv.blind(channels, **{"diversity": DIVERSITY} | settings)


@pytest.mark.parametrize(
    "imports",
    [
        "import deconv",
        "import deconv.diversity.filters",
        "from deconv import blind; import deconv.diversity.filters",
    ],
)
def test_blind_is_callable_whatever_was_imported_first(imports):
    code = f"{imports}\ntry: deconv.blind([])\nexcept deconv.DeconvError as error: print(error)"
    assert "list of channels" in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_blind_shows_its_signature():
    assert "channels" in inspect.signature(deconv.blind).parameters
