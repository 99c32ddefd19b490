"""Tiles, joint frames, varying PSFs and volumes."""

import numpy as np
import pytest
from scipy import ndimage

from deconv import DeconvError, deconvolve
from deconv.psf.kernel import Kernel
from deconv.psf.models import gaussian
from deconv.restore.plan import make_plan
from deconv.restore.run import restore, solve
from deconv.restore.solve.tiles import lay_tiles, memory_needed
from deconv.restore.types import Observation
from deconv.settings.schema import Settings
from tests.restore.frames import PSF, blurred, clouds, error, noisy, stars


@pytest.mark.parametrize("background", [clouds((200, 200)), np.zeros((200, 200))], ids=["clouds", "sky"])
def test_tiles_match_the_whole_frame_with_a_bright_star_on_their_corner(background):
    scene = background + stars((200, 200), [(100, 100), (99, 40), (30, 150)], 1e5)
    observations, settings = [Observation(noisy(blurred(scene) + 50), Kernel(PSF))], Settings()
    tiles = lay_tiles(scene.shape, Kernel(PSF), settings, memory_needed((132, 132), Kernel(PSF), settings))
    assert [tile.inner[0].stop for tile in tiles] == [100, 100, 200, 200]
    plan, image = make_plan(observations, settings), np.full(scene.shape, np.nan)
    for tile in tiles:
        image[tile.inner] = solve(observations, plan, settings, tile).image
    untiled = restore(observations, settings).image
    assert error(image - 50, untiled - 50) < 0.01
    sigmas = ((image - untiled) / np.sqrt(untiled))[110:]
    assert sigmas[:, 98:102].std() < 2 * sigmas.std() + 0.02


def test_tiles_that_cannot_work_are_refused():
    with pytest.raises(DeconvError, match="smallest tile"):
        lay_tiles((500, 500), Kernel(PSF), Settings(), 1000)
    with pytest.raises(DeconvError, match="periodic"):
        lay_tiles((500, 500), Kernel(PSF), Settings(boundary="periodic"), 10**7)


@pytest.mark.parametrize("solver", ["auto", "rl"])
def test_joint_frames_beat_each_alone(solver):
    scene, settings = np.pad(clouds((64, 64), peak=500), 8), Settings(solver={"name": solver})
    psfs = [ndimage.gaussian_filter(stars((21, 21), [(10, 10)], 1), w) for w in ((2.5, 1), (1, 2.5))]
    frames = [
        Observation(noisy(blurred(scene, psf) + sky, seed, gain=gain), Kernel(psf))
        for seed, (psf, sky, gain) in enumerate(zip(psfs, (50, 90), (1, 2), strict=True))
    ]
    alone = [
        error(restore([f], settings).image - sky, scene) for f, sky in zip(frames, (50, 90), strict=True)
    ]
    assert error(restore(frames, settings).image - 50, scene) < 0.92 * min(alone)


def test_a_grid_of_psfs_or_refinement_halves_the_error_where_the_width_changes_by_half():
    def psf(x):
        return ndimage.gaussian_filter(stars((25, 25), [(12, 12)], 1), 1.2 * (1 + 0.5 * x / 128))

    places = [(y, x) for y in range(10, 128, 18) for x in range(10, 128, 18)]
    data = noisy(sum(blurred(stars((128, 128), [place]), psf(place[1])) for place in places) + 50)
    cube = np.array([psf(x) for _ in range(2) for x in np.arange(7.5, 128, 16)])
    given = {"source": cube, "grid": [2, 8]}, psf(64), {"source": psf(64), "refine": False}
    varying, refined, central = (
        error(deconvolve(data, one).image - 50, stars((128, 128), places)) for one in given
    )
    assert max(varying, refined) < 0.5 * central


def test_a_volume_is_restored_along_its_depth():
    psf = ndimage.gaussian_filter(stars((13, 1, 1), [(6, 0, 0)], 1), 2) * gaussian(2.5)
    scene = stars((20, 28, 28), [(8, 12, 12), (13, 18, 9)], 5e4)
    assert error(deconvolve(noisy(blurred(scene, psf) + 20), psf).image - 20, scene) < 0.3


def test_cells_leave_no_seam_and_list_each_star_once():
    places = [(y, x) for y in range(20, 130, 24) for x in (100, 359, 365, 600)]
    scene = clouds((140, 720), peak=300) + stars((140, 720), places, 5e4)
    data, seen = noisy(blurred(scene) + 50), []
    result = deconvolve(
        data, PSF, truth=scene, output={"catalog": True}, progress=lambda stage, _: seen.append(stage)
    )
    assert np.count_nonzero(result.catalog["flux"] > 4e4) == len(places)
    errors = (result.image - 50 - scene)[scene < 1e3]
    columns = np.nonzero(scene < 1e3)[1]
    assert np.median(np.abs(errors[np.abs(columns - 360) < 4])) < 2 * np.median(np.abs(errors))
    assert result.history[-1].error == pytest.approx(error(result.image - 50, scene), rel=0.5)
    assert "solving" in seen


def test_progress_can_stop_cells_that_run_side_by_side():
    def stop(stage, _):
        if stage == "solving":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        deconvolve(
            noisy(np.full((64, 1400), 50.0)), PSF, threads=2, stop={"iterations": 10**6}, progress=stop
        )
