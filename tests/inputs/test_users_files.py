"""Templates, links and the user's own files beside the outputs."""

import csv
import os
from pathlib import Path

import pytest

from deconv.outputs import stamps
from tests.cli.tools import BLUR, QUICK, deconv, field, psf, save, statuses, table
from tests.inputs.scenes import extensions, run


@pytest.mark.parametrize("folder", [".", "night"])
def test_frames_whose_names_fit_the_template_are_restored(folder):
    for n in (1, 2):
        save(f"night/ccd_{n:04}.fits", field(), FILTER="r")
    save(f"{folder}/ccd_r.fits", psf())
    save(f"{folder}/ccd_g.fits", psf(), FILTER="g")
    deconv("run", "night", "--psf", "ccd_{FILTER}.fits", *QUICK, "--jobs", "1")
    assert statuses("night") == {"ccd_0001.fits": "ok", "ccd_0002.fits": "ok"}


def test_a_frame_is_not_its_own_psf_unless_it_holds_one():
    assert "the frame itself" in deconv("run", save("n/a.fits", field()), "--psf", "{name}", code=1).output
    save("a.fits", psf())
    assert run("n/a.fits", psf=("--psf", "{name}"))["inputs"][1]["path"] == str(Path("a.fits").absolute())
    extensions("n/b.fits", [("SCI", field(), {}), ("PSF", psf(), {})])
    run("n/b.fits", psf=("--psf", "{name}"))


@pytest.mark.parametrize("template", ["psfs/{A}{B}/p.fits", "psfs/.{A}/p.fits"])
def test_a_template_cannot_climb(template):
    Path("psfs").mkdir()
    save("p.fits", psf())
    frame = save("a.fits", field(), A=".", B=".")
    assert "cannot be part of a file name" in deconv("run", frame, "--psf", template, code=1).output


def test_a_link_moved_to_a_twin_in_size_and_times_is_noticed(monkeypatch):
    # Files unpacked within one tick of the clock share their change time, which no call can set.
    glance = stamps.glance
    monkeypatch.setattr(stamps, "glance", lambda path: glance(path) | {"ctime_ns": 0})
    for name, sigma in (("narrow.fits", 1.0), ("wide.fits", 1.5)):
        os.utime(save(name, psf(sigma)), (1e9, 1e9))
    link, command = Path("p.fits"), ("run", save("a.fits", field()), "--psf", "p.fits", *QUICK)
    link.symlink_to("narrow.fits")
    deconv(*command)
    link.unlink()
    link.symlink_to("wide.fits")
    assert "other contents" in deconv(*command, code=1).output


def test_the_users_page_is_kept():
    command = ("run", save("a.fits", field()), *BLUR, *QUICK)
    deconv(*command)
    Path("a.deconv.fits.html").write_text("notes")
    assert "not from deconv" in deconv(*command, "--report", code=1).output
    assert Path("a.deconv.fits.html").read_text() == "notes"


def test_the_users_columns_in_the_manifest_are_kept():
    save("n/a.fits", field())
    deconv("run", "n", *BLUR, *QUICK)
    (row,) = table("n/manifest.csv")
    with Path("n/manifest.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["seen", *row, "notes"], ["yes", *row.values(), "thin cloud"]])
    save("n/b.fits", field())
    deconv("run", "n", *BLUR, *QUICK)
    assert [(row["seen"], row["notes"]) for row in table("n/manifest.csv")] == [
        ("yes", "thin cloud"),
        ("", ""),
    ]


def test_mask_bits_may_be_hexadecimal_on_the_command_line():
    assert run(save("a.fits", field()), "--set", "noise.bad_bits=0x10")["settings"]["noise"]["bad_bits"] == 16
