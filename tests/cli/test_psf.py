"""`deconv psf`, and through it every source of a PSF."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy.signal import convolve

from benchmarks.stars import PSFS, psf_error, star_field
from deconv.loading.psf_file import PsfFile
from deconv.psf.models import fwhm_of, gaussian
from tests.cli.tools import deconv, field, save, verify


def written(*arguments):
    deconv("psf", *arguments, "-o", "out.fits", "--overwrite")
    return fits.getdata("out.fits")


@pytest.mark.parametrize(
    "source",
    [("--psf", "moffat:3"), ("--set", "optics.zernike={2: 2, 8: 1}", "--size", "48")],
    ids=["model", "optics"],
)
def test_what_it_writes_is_read_back_unchanged(source):
    values = written(*source)
    verify("out.fits")
    assert values.sum() == pytest.approx(1)
    assert psf_error(written("--psf", Path("out.fits").rename("first.fits")), values) < 1e-7


@pytest.mark.parametrize(
    ("cards", "frame_cards", "factor"),
    [
        ({"OVERSAMP": 3}, {}, 3),
        ({"PIXELSCL": 0.02}, {"PIXSCALE": 0.05}, 2.5),
        ({"PIXELSCL": 0.05, "OVERSAMP": 2}, {"PIXSCALE": 0.05}, 2),
        ({"PIXELSCL": 0.02, "OVERSAMP": 4}, {"PIXSCALE": 0.04}, 2),
        ({"PIXELSCL": 0.02}, {}, 1),
    ],
)
def test_headers_say_how_to_bin(cards, frame_cards, factor):
    frame, psf = save("a.fits", field(), **frame_cards), save("p.fits", gaussian(15), **cards)
    values = written(frame, "--psf", psf, "--set", "psf.refine=false")
    assert fwhm_of(values) == pytest.approx(15 / factor, rel=0.02)


def test_a_scale_past_belief_is_refused_until_the_settings_speak():
    arguments = save("a.fits", field(), PIXSCALE=0.05), "--psf", save("p.fits", gaussian(3), PIXELSCL=3.0)
    assert "set psf.oversample" in deconv("psf", *arguments, "-o", "out.fits", code=1).output
    assert psf_error(written(*arguments, "--set", "psf.oversample=1"), gaussian(3)) < 1e-6


def test_a_grid_stays_a_cube():
    cube = np.array([np.pad(gaussian(w), (25 - len(gaussian(w))) // 2) for w in (2, 3, 4, 5)])
    values = written("--psf", save("p.fits", cube), "--set", "psf.grid=[2, 2]")
    assert [round(fwhm_of(psf)) for psf in values] == [2, 3, 4, 5]


def test_a_psf_saved_in_colour_is_no_volume():
    grey = np.round(gaussian(4) * 4000).astype(np.uint8)
    tifffile.imwrite("grey.tif", np.dstack([grey] * 3), photometric="rgb")
    assert written("--psf", "grey.tif").ndim == 2
    tifffile.imwrite("rgb.tif", np.dstack([grey, grey // 2, grey]), photometric="rgb")
    assert "channels" in deconv("psf", "--psf", "rgb.tif", "-o", "other.fits", code=1).output


def test_the_psf_of_a_blind_output_that_matches_the_frame_is_taken():
    scene = field().astype(float)
    psfs = np.array([np.roll(np.pad(gaussian(2), 5), (t, -k), (0, 1)) for t in range(3) for k in range(2)])
    planes = {"PSF": psfs.reshape(3, 2, *psfs.shape[1:]), "PUPIL": np.ones((8, 8))}
    fits.HDUList([fits.PrimaryHDU(scene), *(fits.ImageHDU(v, name=n) for n, v in planes.items())]).writeto(
        "b.fits"
    )
    frame = save("a.fits", convolve(scene - 100, psfs[5], "same"))
    assert psf_error(written(frame, "--psf", "b.fits"), psfs[5]) < 1e-6
    with ExitStack() as stack:
        assert PsfFile("b.fits", stack).depends_on_pixels
        assert not PsfFile("out.fits", stack).depends_on_pixels
    assert psf_error(written("--psf", "b.fits"), psfs[::2].mean(axis=0)) < 1e-6


def test_stars_come_from_the_frame():
    frame = save("a.fits", star_field(PSFS["moffat"], count=25, side=200).data)
    assert psf_error(written(frame, "--psf", "stars"), PSFS["moffat"]) < 0.05


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ((), 2, "no PSF"),
        (("--psf", "stars"), 2, "depends on a frame"),
        (("--psf", "gaussian:wide"), 2, "gaussian:FWHM"),
        (("--psf", "gaussian:2", "--set", "psf.grid=[2, 2]"), 2, "psf.grid"),
        (("--psf", "zeros.fits"), 1, "zeros.fits: the PSF holds only zeros"),
    ],
)
def test_faults_get_a_line_and_leave_no_file(arguments, code, message):
    save("zeros.fits", np.zeros((9, 9)))
    assert message in deconv("psf", *arguments, "-o", "out.fits", code=code).output
    assert not Path("out.fits").exists()


def test_existing_files_are_left_alone():
    written("--psf", "gaussian:3")
    assert "up to date" in deconv("psf", "--psf", "gaussian:3", "-o", "out.fits").output
    assert "--overwrite" in deconv("psf", "--psf", "gaussian:4", "-o", "out.fits", code=1).output
    assert "is an input" in deconv("psf", "--psf", "out.fits", "-o", "out.fits", "--overwrite", code=1).output
