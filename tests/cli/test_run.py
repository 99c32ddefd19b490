"""One frame: what is written, what is said, and what is refused."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from deconv.version import __version__
from tests.cli.tools import (
    BLUR,
    COMMAND,
    FIXED,
    QUICK,
    deconv,
    field,
    night,
    psf,
    save,
    spawn,
    summary,
    table,
    verify,
)


def imported(*arguments, depth=1):
    command = [sys.executable, "-X", "importtime", "-m", "deconv", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return {".".join(line.rpartition("|")[2].strip().split(".")[:depth]) for line in done.stderr.splitlines()}


def test_the_main_job_with_no_home_locale_or_display():
    data = field((64, 64))
    save("étoile.fits", data, OBJECT="M13")
    save("psf.fits", psf())
    done = spawn("run", "étoile.fits", "--psf", "psf.fits", env={"LC_ALL": "C", "HOME": "/nonexistent"})
    output = "étoile.deconv.fits"
    verify(output)
    image, header = fits.getdata(output, header=True)
    assert (image.shape, image.dtype, header["OBJECT"]) == (data.shape, ">f4", "M13")
    assert image.max() > 2 * data.max()
    assert image.sum() == pytest.approx(data.sum(), rel=0.01)
    assert "alpha" in str(header["HISTORY"])
    assert done.stdout == ""
    assert all(
        re.search(rf"^\d{{4}}-\S+ +{word} ", done.stderr, re.M) for word in ("alpha", "noise", "background")
    )

    told = summary(output)
    [result] = told["results"]
    assert (told["format"], told["status"], told["version"], told["settings"]["boundary"]) == (
        1,
        "ok",
        __version__,
        "free",
    )
    assert [(entry["role"], len(entry["sha256"])) for entry in told["inputs"]] == [
        ("frame", 64),
        ("psf.source", 64),
    ]
    assert all(
        result["choices"][key]["source"] for key in ("solver", "prior", "alpha", "noise", "background")
    )
    log = table(f"{output}.log.csv")
    assert (
        ",".join(log[0])
        == "part,iteration,objective,chi2,projected_gradient,step,active_fraction,ffts,seconds"
    )
    assert (int(log[-1]["iteration"]), log[0]["step"]) == (result["iterations"], "")


def test_an_ordinary_frame_needs_neither_numba_nor_the_slow_parts_of_scipy():
    command = ("run", save("a.fits", field((96, 96))), "--psf", save("psf.fits", psf()), "-o")
    imported(*command, "compiles.fits")
    loaded = imported(*command, "links.fits", depth=2)
    assert "llvmlite.binding" in loaded
    assert not loaded & {"numba", "scipy.ndimage", "scipy.spatial", "scipy.linalg", "scipy.fft", "astropy"}


def test_help_and_a_rerun_load_no_numeric_library():
    heavy = {"numpy", "scipy", "astropy", "ducc0", "tifffile", "matplotlib", "dask"}
    assert not imported("--help") & heavy
    save("a.fits", field(), FILTER="R")
    save("R.fits", psf())
    command = ("run", "a.fits", "--psf", "{FILTER}.fits", *QUICK)
    assert imported(*command) & heavy == {"numpy", "scipy", "ducc0"}
    assert not imported(*command) & heavy


def test_version():
    assert deconv("--version").stdout == f"deconv {__version__}\n"


def test_the_same_input_gives_the_same_bytes_and_truth_changes_only_the_log():
    save("a.fits", field())
    save("truth.fits", field(seed=1))
    deconv("run", "a.fits", *BLUR, *QUICK, "-o", "one.fits")
    deconv("run", "a.fits", *BLUR, *QUICK, "-o", "two.fits", "--truth", "truth.fits", "--threads", 1)
    assert Path("one.fits").read_bytes() == Path("two.fits").read_bytes()
    assert float(table("two.fits.log.csv")[-1]["error"]) == pytest.approx(
        summary("two.fits")["results"][0]["error"]
    )


def test_the_format_follows_the_name_and_the_type_follows_precision():
    save("a.fits", field())
    for name in ("b.fits.gz", "b.tif", "b.png"):
        deconv("run", "a.fits", *BLUR, *QUICK, "-o", name, "--set", "precision=float64")
    np.testing.assert_array_equal(fits.getdata("b.fits.gz"), tifffile.imread("b.tif"))
    assert (tifffile.imread("b.tif").dtype, imagecodecs.imread("b.png").shape) == (np.float64, (40, 48))


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["a.fits"], 2, "no PSF"),
        (["a.fits", "--psf", "absent.fits"], 2, "absent.fits: no such file"),
        (["a.fits", "--psf", "gaussian:wide"], 2, "gaussian"),
        (["a.fits", *BLUR, "--solver", "lbfsg"], 2, "did you mean lbfgs"),
        (["a.fits", *BLUR, "--solver", "rl", "--prior", "tv"], 2, "rl"),
        (["a.fits", *BLUR, "-c", "absent.yaml"], 2, "absent.yaml"),
        (["a.fits", *BLUR, "-o", "b.jpg"], 2, "cannot write this format"),
        (["a.fits", "zero.fits", *BLUR, "-o", "b.fits"], 2, "need a directory"),
        (["a.fits", *BLUR, *BLUR], 2, "--joint"),
        (["absent.fits", *BLUR, "-o", "out/b.fits"], 1, "absent.fits: no such file"),
        (["a.fits", "--psf", "zero.fits"], 1, "zeros"),
        (["a.fits", *BLUR, "-o", "a.fits", "--overwrite"], 1, "never overwritten"),
        (["a.fits", "--psf", "zero.fits", "-o", "zero.fits", "--overwrite"], 1, "never overwritten"),
        (["a.fits", *BLUR, "-o", "zero.fits"], 1, "--overwrite"),
        (["a.fits", *BLUR, "-o", "zero.fits/b.fits"], 1, "zero.fits"),
        (["a.fits", *BLUR, "--truth", "zero.fits"], 1, "must match"),
        (["a.fits", "zero.fits", "--joint", *BLUR], 1, "one shape"),
        (["a.fits", *BLUR, *FIXED, "--strict", "--set", "stop.max_iterations=2"], 1, "did not converge"),
    ],
)
def test_a_refusal_is_one_line_and_changes_nothing(arguments, code, words):
    save("a.fits", field())
    save("zero.fits", np.zeros((5, 5)))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    [line] = deconv("run", *arguments, code=code).stderr.splitlines()
    assert words in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_not_converging_is_a_warning_unless_strict():
    save("a.fits", field())
    command = ("run", "a.fits", *BLUR, *FIXED, "--set", "stop.max_iterations=2")
    assert "did not converge" in deconv(*command).stderr
    assert summary("a.deconv.fits")["results"][0]["converged"] is False
    deconv(*command, "--strict", code=1)


def test_joint_frames_each_use_their_own_psf():
    save("a.fits", field(sigma=1.2))
    save("b.fits", field(sigma=2.0))
    save("pa.fits", psf(1.2))
    save("pb.fits", psf(2.0))
    for name, order in (("right.fits", "ab"), ("swapped.fits", "ba")):
        psfs = [word for letter in order for word in ("--psf", f"p{letter}.fits")]
        deconv(
            "run",
            "a.fits",
            "b.fits",
            "--joint",
            *psfs,
            *FIXED,
            "--iterations",
            40,
            "-o",
            name,
            "--noise",
            "poisson",
            "--set",
            "noise.gain=1",
        )
    right, swapped = (summary(name)["results"][0]["chi2"] for name in ("right.fits", "swapped.fits"))
    assert right < 1.5 < 3 < swapped


def test_a_report_is_added_on_request_and_never_outlives_its_image():
    save("<script>.fits", field())
    command = ("run", "<script>.fits", *BLUR, *QUICK, "-o", "b.fits")
    deconv(*command)
    deconv(*command, "--report")
    page = Path("b.fits.html").read_text()
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    deconv(*command, "--alpha", "1e-4", "--overwrite")
    assert not Path("b.fits.html").exists()


def test_a_terminal_gets_progress_and_a_table_in_which_names_stay_text():
    night("in", 1)
    save("in/[red]\x1b[2Jx.fits", field())
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "150"}
    shown = b""
    with subprocess.Popen([*COMMAND, "run", "in", *BLUR, *QUICK], stderr=theirs, env=environment) as process:
        os.close(theirs)
        with os.fdopen(ours, "rb", buffering=0) as bad_pixels, suppress(OSError):
            while chunk := bad_pixels.read(4096):
                shown += chunk
    assert process.returncode == 0
    assert all(
        words in shown
        for words in (b"of 2 frames", b"iteration ", b"status", rb"[red]\x1b[2Jx.fits", b"2 restored")
    )
    assert b"\x1b[2J" not in shown


def test_info_tells_what_would_be_used_and_goes_on_past_a_bad_file():
    data = field((300, 300))
    hdus = [
        fits.ImageHDU(data, fits.Header({"GAIN": 1.0}), "SCI"),
        fits.ImageHDU((data < 0).astype("u1"), name="DQ"),
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("a.fits")
    Path("bad.fits").write_text("<html>")
    result = deconv("info", "bad.fits", "a.fits", "--max-memory", "16MB", code=1)
    assert "HTML" in result.stderr
    assert all(
        words in result.stdout
        for words in ("300 x 300", "header GAIN", "extension DQ,1", "background", " tiles")
    )
    assert len(list(Path().iterdir())) == 2


def test_config_prints_a_file_that_it_accepts():
    Path("s.yaml").write_text(deconv("config").stdout)
    assert deconv("config", "-c", "s.yaml", "--set", "prior.alpha=2").stdout == "prior:\n  alpha: 2.0\n"
    Path("s.yaml").write_text("prior:\n  alhpa: 2")
    assert "line 2" in deconv("config", "-c", "s.yaml", code=2).stderr
