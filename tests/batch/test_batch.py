"""Directories of frames, and running again."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from tests.cli.tools import BLUR, QUICK, deconv, field, hidden, night, psf, save, statuses, summary, table

RUN = ("run", "in", *BLUR, *QUICK, "-o", "out/")


def outputs(folder="out"):
    return {str(path.relative_to(folder)): path.stat().st_ino for path in Path(folder).rglob("*.deconv.fits")}


def used(output):
    return [os.path.relpath(entry["path"]) for entry in summary(output)["inputs"][1:]]


def test_a_bad_file_fails_alone_and_the_manifest_has_every_input():
    night("in/sub", 2)
    Path("in/=1+1.fits").write_text("<html>")
    Path("in/notes.txt").write_text("cloudy")
    Path("in/._f0.fits").write_text("resource fork")
    os.mkfifo("in/pipe.fits")
    assert len(deconv(*RUN, "--recursive", "--jobs", 2, "-q", code=1).stderr.splitlines()) == 2
    assert sorted(outputs()) == ["sub/f0.deconv.fits", "sub/f1.deconv.fits"]
    assert statuses("out") == {"=1+1.fits": "failed", "pipe.fits": "failed", "f0.fits": "ok", "f1.fits": "ok"}
    bad, _, good, _ = table("out/manifest.csv")
    assert "HTML" in bad["error"]
    assert (good["prior"], float(good["alpha"]), good["error"]) == ("identity", 1e-5, "")
    assert min(float(good["chi2"]), float(good["seconds"])) > 0
    assert hidden("out") == []


def test_a_name_that_looks_like_a_formula_stays_text():
    save("in/a.fits", field(), EXTNAME="=1+1")
    save("=2+2.fits", psf())
    deconv("run", "in", "--psf", "=2+2.fits", *QUICK)
    assert table("in/a.deconv.fits.log.csv")[0]["part"] == "'=1+1"
    assert table("in/manifest.csv")[0]["psf"] == "'=2+2.fits"


def test_quiet_success_an_empty_directory_and_a_dry_run():
    Path("in").mkdir()
    assert "nothing to do" in deconv(*RUN).stderr
    night("in", 2)
    assert "2 to restore" in deconv(*RUN, "--dry-run").stderr
    assert not Path("out").exists()
    assert deconv(*RUN, "-q").output == ""
    assert len(outputs()) == 2


def test_a_rerun_does_only_what_is_new_or_changed():
    frames = night("in", 4)
    deconv(*RUN)
    first = outputs()
    save("in/new.fits", field(seed=9))
    frames[0].touch()
    times = frames[1].stat()
    save(frames[1], field(seed=8))
    os.utime(frames[1], ns=(times.st_atime_ns, times.st_mtime_ns))
    Path("out/f2.deconv.fits").unlink()

    assert "--overwrite" in deconv(*RUN, code=1).stderr
    wanted = {
        "f0.fits": "up-to-date",
        "f1.fits": "failed",
        "f2.fits": "ok",
        "f3.fits": "up-to-date",
        "new.fits": "ok",
    }
    assert statuses("out") == wanted
    assert outputs()["f1.deconv.fits"] == first["f1.deconv.fits"]
    deconv(*RUN, "--overwrite")
    assert statuses("out") == dict.fromkeys(wanted, "up-to-date") | {"f1.fits": "ok"}
    assert all(row["alpha"] for row in table("out/manifest.csv"))


@pytest.mark.parametrize("change", ["setting", "psf", "output", "summary"])
def test_an_output_that_is_not_from_these_inputs_is_left_alone(change):
    save("a.fits", field())
    save("p.fits", psf())
    command = ["run", "a.fits", "--psf", "p.fits", *QUICK]
    deconv(*command)
    match change:
        case "setting":
            command += ["--set", "boundary=periodic"]
        case "psf":
            save("p.fits", psf(1.1))
        case "output":
            fits.setval("a.deconv.fits", "NOTE", value="mine")
        case "summary":
            Path("a.deconv.fits.json").write_text("{")
    before = Path("a.deconv.fits").read_bytes()
    deconv(*command, code=1)
    assert Path("a.deconv.fits").read_bytes() == before
    assert "->" in deconv(*command, "--overwrite").stderr


def test_a_copied_night_is_still_up_to_date():
    night("old", 2)
    save("old/p.fits", psf())
    deconv("run", "old", "--psf", "old/p.fits", *QUICK)
    shutil.copytree("old", "new", copy_function=shutil.copyfile)
    assert "2 up to date" in deconv("run", "new", "--psf", "new/p.fits", *QUICK).stderr


def test_files_of_the_users_own_are_not_replaced():
    night("in", 1)
    Path("out").mkdir()
    for name in ("manifest.csv", "f0.deconv.fits.json"):
        Path("out", name).write_text("mine")
    deconv(*RUN, code=1)
    assert {Path("out", name).read_text() for name in ("manifest.csv", "f0.deconv.fits.json")} == {"mine"}
    assert "not from deconv" in table("out/manifest.deconv.csv")[0]["error"]


def test_inputs_of_one_name_never_share_an_output():
    paths = [save(name, field(seed=i)) for i, name in enumerate(("x/a.fits", "y/a.fits", "y/a.fits.gz"))]
    assert "same output" in deconv("run", *paths, *BLUR, *QUICK, "-o", "out/", code=1).stderr
    assert sorted(outputs()) == ["x/a.deconv.fits", "y/a.deconv.fits"]


def test_a_template_over_the_name_finds_each_psf_and_only_frames_are_restored():
    night("in", 2)
    for name in ("f0_psf", "f1_psf", "unused_psf"):
        save(f"in/{name}.fits", psf())
    save("in/bad_pixels.fits", 0 * field())
    options = ("--psf", "{stem}_psf.fits", "--set", "noise.mask=in/bad_pixels.fits", *QUICK)
    deconv("run", "in/f0.fits", *options, "-o", "in/sharp.fits")
    deconv("run", "in", *options)
    assert (
        "2 up to date"
        in deconv("run", *set(Path("in").glob("*.fits")) - {Path("in/sharp.fits")}, *options).stderr
    )
    assert statuses("in") == {"f0.fits": "ok", "f1.fits": "ok"}
    assert used("in/f1.deconv.fits") == ["in/f1_psf.fits", "in/bad_pixels.fits"]
    save("f0_psf.fits", psf(2))
    assert "could be" in deconv("run", "in/f0.fits", *options, code=1).stderr


@pytest.mark.parametrize("folder", ["in/psfs", "in"])
def test_a_template_over_the_header(folder):
    for name, cards in {
        "a": {"FILTER": "R "},
        "b": {"FILTER": "V"},
        "c": {"FILTER": "Z"},
        "d": {},
        "e": {"FILTER": "../R"},
    }.items():
        save(f"in/{name}.fits", field(), **cards)
    for name in "RV" if folder == "in" else "RVU":
        save(f"{folder}/{name}.fits", psf())
    Path("in/s.yaml").write_text(f"psf:\n  source: '{folder.removeprefix('in')[1:] or '.'}/{{FILTER}}.fits'")
    errors = deconv("run", "in", "-r", "-c", "in/s.yaml", *QUICK, "-o", "out/", code=1).stderr
    assert all(words in errors for words in ("Z.fits", "has no FILTER", "cannot be part of a file name"))
    assert list(statuses("out").values()) == ["ok", "ok", "failed", "failed", "failed"]
    assert used("out/a.deconv.fits") + used("out/b.deconv.fits") == [f"{folder}/R.fits", f"{folder}/V.fits"]


def test_each_extension_fills_in_the_template_itself():
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(field(), name="SCI", ver=v) for v in (1, 2))]).writeto(
        "a.fits"
    )
    for version in (1, 2):
        save(f"chip{version}.fits", psf(version))
    deconv("run", "a.fits", "--psf", "chip{EXTVER}.fits", *QUICK)
    assert used("a.deconv.fits") == ["chip1.fits", "chip2.fits"]
    assert not np.allclose(fits.getdata("a.deconv.fits", 1), fits.getdata("a.deconv.fits", 2))


def test_a_file_still_being_written_waits_and_an_old_stump_fails():
    half, held, stump = night("in", 3)
    whole = half.read_bytes()
    for path in (half, stump):
        path.write_bytes(whole[:5000])
    os.utime(stump, (0, 0))
    with held.open("r+b"):
        deconv(*RUN, code=1)
    has_proc = Path("/proc/self/fd").is_dir()
    assert list(statuses("out").values()) == ["waiting", "waiting" if has_proc else "ok", "failed"]
    stump.unlink()
    half.write_bytes(whole)
    deconv(*RUN, "--settle", 3000)
    assert statuses("out")["f0.fits"] == "waiting"
    deconv(*RUN)
    assert len(outputs()) == 2
