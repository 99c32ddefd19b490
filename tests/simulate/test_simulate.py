import shlex

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner
from scipy import ndimage

from deconv.cli import main
from deconv.simulate.camera import Camera, convolve
from deconv.simulate.scenes import SCENES, binary_star


def simulate(folder, *arguments):
    return CliRunner().invoke(
        main, ["simulate", "-o", str(folder), *map(str, arguments)], catch_exceptions=False
    )


@pytest.mark.parametrize("name", SCENES)
def test_scenes_are_non_negative_with_unit_sum(name):
    scene = SCENES[name]((40, 57), 1)
    assert scene.shape == (40, 57) and scene.min() >= 0
    assert scene.sum() == pytest.approx(1)


def test_a_binarys_companion_is_where_it_is_put():
    scene = binary_star((32, 32), 6.3, ratio=0.25, angle=30)
    scene[16, 16] -= 0.8
    np.testing.assert_allclose(ndimage.center_of_mass(scene), (16 + 3.15, 16 + 6.3 * 0.75**0.5))


@pytest.mark.parametrize("size", [4, 5])
def test_the_psfs_origin_is_at_half_its_size(size):
    scene, psf = np.zeros((9, 9)), np.zeros((size, size))
    scene[4, 8] = psf[size // 2 - 1, size // 2 + 1] = 1
    assert convolve(scene, psf, periodic=True)[3, 0] == pytest.approx(1)
    assert convolve(scene, psf)[3, 0] == pytest.approx(0)


def test_the_noise_has_the_size_asked_for():
    light, rng = np.full((300, 300), 50.0), np.random.default_rng(0)
    assert Camera(read_noise=4, background=10).expose(light, rng).var() == pytest.approx(76, rel=0.02)
    assert np.linalg.norm(Camera(percent=5).expose(light, rng) - light) == pytest.approx(
        0.05 * 50 * 300, rel=0.02
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ["satellite"],
        ["stars", "--psf=gaussian:3", "--background=100", "--set=boundary=periodic"],
        ["binary", "--turbulence=4", "--set=optics.obstruction=0.3", "--noise-percent=1"],
        ["surface", "--set=optics.zernike={4: 0.8}", "--photons=1e8"],
    ],
)
def test_the_printed_command_restores_the_frame(tmp_path, arguments):
    command = shlex.split(simulate(tmp_path, "--size=48", *arguments).output.splitlines()[-1])
    more = ["--threads=1", "--prior=relative", "--alpha=1e-2", "--iterations=60"]
    assert CliRunner().invoke(main, command[1:] + more, catch_exceptions=False).exit_code == 0
    sky = 100 * ("stars" in arguments)
    truth, data, restored = (
        fits.getdata(tmp_path / f"{name}.fits") for name in ("truth", "data", "data.deconv")
    )
    assert np.linalg.norm(restored - sky - truth) < 0.8 * np.linalg.norm(data - sky - truth)


def test_the_seed_decides_the_data(tmp_path):
    for name, seed in zip("abc", (1, 1, 2), strict=True):
        simulate(tmp_path / name, "--size=32", "--defocus=0,1", "--frames=2", "--seed", seed)
    a, b, c = (fits.getdata(tmp_path / name / "channel1.fits") for name in "abc")
    assert a.shape == (2, 32, 32)
    assert np.array_equal(a, b) and not np.array_equal(a, c)


def test_a_users_image_is_the_scene(tmp_path):
    image = np.random.default_rng(0).random((20, 30))
    fits.writeto(tmp_path / "mine.fits", image)
    simulate(tmp_path, tmp_path / "mine.fits", "--photons=5000")
    np.testing.assert_allclose(fits.getdata(tmp_path / "truth.fits"), 5000 * image / image.sum(), rtol=1e-6)
    assert simulate(tmp_path, tmp_path / "mine.fits").exit_code == 1
    assert "never overwritten" in simulate(tmp_path, tmp_path / "truth.fits", "--overwrite").output


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["galaxy"], "the scenes are"),
        (["--psf=moffat:3", "--turbulence=3"], "whole blur"),
        (["--frames=3"], "--defocus"),
        (["--defocus=a,b"], "diversity.defocus"),
    ],
)
def test_mistakes_are_named(tmp_path, arguments, cause):
    outcome = simulate(tmp_path / "out", *arguments)
    assert outcome.exit_code == 2 and cause in outcome.output
    assert not (tmp_path / "out").exists()
