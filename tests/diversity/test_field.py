"""Patches, and bursts that are taken a group of frames at a time."""

import numpy as np
import pytest
from astropy.io import fits

import deconv
from benchmarks.diversity_scores import scene_figures, strip_errors
from deconv.diversity.diagnostics import only_fair
from deconv.diversity.field.layout import Blend, lay_out
from deconv.diversity.frames import spool
from deconv.diversity.frames.alignment import cut, fine_shift
from deconv.simulate.atmosphere import Atmosphere
from deconv.simulate.atmosphere import observe as simulate
from deconv.simulate.camera import Camera
from deconv.simulate.scenes import binary_star
from tests.cli.tools import deconv as command
from tests.cli.tools import summary

frames = pytest.importorskip("benchmarks.blind_frames")

DIVERSITY = {"defocus": [0, 1]}
OPTIONS = ("--set", "diversity.defocus=[0, 1]", "--threads", 1)


def saved(channels, folder):
    paths = [folder / f"{k}.fits" for k in range(len(channels))]
    for path, cube in zip(paths, channels, strict=True):
        fits.writeto(path, cube)
    return paths


@pytest.mark.parametrize("shape", [(64, 200), (97, 131), (300, 300)])
def test_patches_cover_the_field_and_join_without_a_seam(shape):
    same, steps = Blend(shape), Blend(shape)
    scene = np.random.default_rng(0).random(shape)
    for number, region in enumerate(lay_out(shape, 96)):
        same.add(region, scene[region])
        steps.add(region, np.full_like(scene[region], number % 2))
    np.testing.assert_allclose(same.image(), scene)
    assert max(np.abs(np.diff(steps.image(), axis=axis)).max() for axis in (0, 1)) < 0.15


def test_a_cut_may_reach_beyond_its_plane():
    plane, region = np.arange(12.0).reshape(3, 4), np.s_[0:2, 2:4]
    np.testing.assert_array_equal(cut(plane, region, np.array([-1, 1]), -1), [[-1, -1], [3, -1]])
    np.testing.assert_array_equal(cut(plane, region, np.array([9, 0]), None), [[10, 11], [10, 11]])


def test_a_wavefront_that_changes_gets_patches():
    made = frames.observe("cells", 3, 1, side=192, frames=2, steps=7)
    channels, truth = made.channels[..., :64, :], made.truth[:64]
    patched, single = (
        deconv.blind(channels, diversity=DIVERSITY, threads=1, blind={"patch": patch, "restarts": 1})
        for patch in ("auto", None)
    )
    assert len(patched.patches) > 2 and not single.patches
    assert patched.misfits.max() > 0.12 and patched.converged and not patched.warnings
    assert strip_errors(patched.image, truth, 4).max() < min(
        0.2, 0.7 * strip_errors(single.image, truth, 4).max()
    )


def test_a_field_is_only_fair_if_all_of_it_a_frame_or_a_patch_misfits():
    good = np.full((20, 4), 0.07)
    good[3, 1] = 0.2
    frame, patch = good.copy(), good.copy()
    frame[:, 2], patch[5] = 0.125, 0.18
    fair = [only_fair(misfits).any() for misfits in (good, frame, patch, np.full((20, 4), 0.1))]
    assert fair == [False, True, True, True]


def test_a_wavefront_that_does_not_change_gets_none():
    made = frames.observe("cells", 3, 1, side=200, frames=1)
    result = deconv.blind(made.channels[..., :64, :], diversity=DIVERSITY, threads=1)
    assert not result.patches and "agree" in result.choices["patch"].source
    assert result.psfs.shape == (1, 2, 64, 200)


def test_workers_give_the_bytes_of_one_process_and_a_table_of_patches(tmp_path):
    paths = saved(frames.observe("cells", 2, 2, side=80, frames=2).channels[..., :48, :], tmp_path)
    for jobs in (1, 2):
        command(
            "blind", *paths, *OPTIONS, "--set", "blind.patch=48", "-j", jobs, "-o", tmp_path / f"j{jobs}.fits"
        )
    with fits.open(tmp_path / "j2.fits") as file:
        assert [hdu.name for hdu in file] == ["PRIMARY", "PSF", "PHASE", "PUPIL", "ZERNIKE", "PATCHES"]
        np.testing.assert_array_equal(file[0].data, fits.getdata(tmp_path / "j1.fits"))
        table = file["PATCHES"].data
        assert len(table) == 4 and set(table["x1"]) == {48, 80}
        assert file["PSF"].header["PATCHSEC"] == f"[{table['x0'][0] + 1}:{table['x1'][0]},1:48]"
        np.testing.assert_allclose(table["radians"][:2].ravel(), file["ZERNIKE"].data["radians"], atol=1e-6)


def test_empty_patches_borrow_their_wavefronts():
    scene = np.pad(binary_star((48, 48), 9.0), [(0, 0), (0, 110)])
    made = simulate(scene, Atmosphere(1), Camera(1e5, background=100), frames=1, seed=3)
    result = deconv.blind(
        made.data.swapaxes(0, 1),
        diversity=DIVERSITY,
        threads=1,
        blind={"patch": 64, "restarts": 0},
        prior={"name": "relative", "alpha": 1e-3},
        stop={"iterations": 30},
    )
    assert any("show too little" in text for text in result.warnings)
    assert result.image[:, :48].sum() - 100 * 48**2 == pytest.approx(1e5, rel=0.1)
    assert np.median(result.image[:, 100:]) == pytest.approx(100, abs=3)


def test_a_burst_beyond_the_memory_is_restored_in_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_IN_MEMORY", 0)
    made = frames.observe("cells", 3, 5, side=64, frames=8)
    out = tmp_path / "out.fits"
    command(
        "blind", *saved(made.channels, tmp_path), *OPTIONS, "--max-memory", "100MB", "-o", out, "--report"
    )
    assert summary(out)["results"][0]["choices"]["groups"]["value"] == 2
    image = fits.getdata(out)
    contrast, error = scene_figures(image, made.truth)
    assert contrast == pytest.approx(1, abs=0.07)
    assert error < 0.13
    assert np.abs(fine_shift(image, made.truth, 2)).max() < 0.5
    np.testing.assert_allclose(fits.getdata(out, "PSF").sum(axis=(2, 3)), np.ones((8, 2)), rtol=1e-5)
