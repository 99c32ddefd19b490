"""What version 0.1.0 wrote still opens whole and counts as up to date.

The folder 0.1.0 holds what that version made of `COMMANDS`, and its `deconv config` as all.yaml. Only the
name of the folder was changed, to @HERE@. Never make these files again with a later version.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from deconv.report.summary import read_summary
from deconv.settings.read import from_mapping, load
from tests.cli.tools import deconv, field, save, summary, table, verify

COMMANDS = (
    "run night -c night.yaml -o restored/",
    "run cells.tif --psf moffat:3 --solver rl --iterations 5",
    "run night/a.fits -c all.yaml --psf psfs/r.fits -o plain.fits",
)
OUTPUTS = ("restored/a.deconv.fits", "restored/b.deconv.fits", "cells.deconv.tif", "plain.fits")


@pytest.fixture(autouse=True)
def as_it_was_left(in_a_scratch_folder):
    shutil.copytree(Path(__file__).with_name("0.1.0"), ".", dirs_exist_ok=True)
    for path in (*Path().rglob("*.json"), Path("restored/manifest.csv")):
        path.write_text(path.read_text().replace("@HERE@", str(Path.cwd())))


def contents():
    files = (path for path in Path().rglob("*") if path.is_file() and path.name != "manifest.csv")
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


@pytest.mark.parametrize("more", [(), ("--overwrite",)])
@pytest.mark.parametrize("command", COMMANDS)
def test_outputs_are_up_to_date(command, more):
    before = contents()
    assert "up to date" in deconv(*command.split(), *more).output
    assert contents() == before


def test_a_change_is_still_noticed():
    save("psfs/g.fits", fits.getdata("psfs/g.fits") ** 2)
    assert "other contents than g.fits" in deconv(*COMMANDS[0].split(), code=1).output


def test_the_manifest_keeps_its_rows_and_columns():
    before = table("restored/manifest.csv")
    save("night/c.fits", field((24, 28)), FILTER="r")
    deconv(*COMMANDS[0].split())
    after = table("restored/manifest.csv")
    assert [row["status"] for row in after] == ["up-to-date", "up-to-date", "ok"]
    for old, new in zip(before, after, strict=False):
        assert {key: new[key] for key in old} == old | {"status": "up-to-date"}


def holds(tree, part):
    if isinstance(part, dict):
        return all(key in tree and holds(tree[key], value) for key, value in part.items())
    return tree == part


@pytest.mark.parametrize("output", OUTPUTS)
def test_summaries_and_their_settings_open_whole(output):
    written = summary(output)
    assert read_summary(Path(f"{output}.json")) == written
    assert holds(from_mapping(written["settings"]).model_dump(mode="json"), written["settings"])
    assert "to restore" in deconv("info", output).output


def test_the_settings_file_of_all_defaults_still_means_the_defaults():
    assert load(Path("all.yaml")).model_dump() == load().model_dump()


def test_settings_that_name_every_choice_give_the_same_image():
    deconv("run", "night/a.fits", "-c", "night.yaml", "-o", "new.fits")
    verify("new.fits")
    with fits.open("new.fits") as new, fits.open(OUTPUTS[0]) as old:
        assert [(hdu.name, hdu.shape) for hdu in new] == [(hdu.name, hdu.shape) for hdu in old]
        assert np.linalg.norm(new[0].data - old[0].data) < 0.01 * np.linalg.norm(old[0].data - 100)


def test_a_stack_keeps_its_form():
    deconv(*COMMANDS[1].split(), "-o", "new.tif")
    with tifffile.TiffFile("new.tif") as new, tifffile.TiffFile(OUTPUTS[2]) as old:
        assert [(s.axes, s.shape, s.dtype) for s in new.series] == [
            (s.axes, s.shape, s.dtype) for s in old.series
        ]


@pytest.mark.parametrize(
    ("frame", "output"),
    [("night/a.fits", OUTPUTS[0]), ("cells.tif", OUTPUTS[2]), ("night/a.fits", OUTPUTS[3])],
)
def test_a_summary_repeats_its_run(frame, output):
    new, read = f"new{Path(output).suffix}", tifffile.imread if frame.endswith(".tif") else fits.getdata
    deconv("run", frame, "-c", f"{output}.json", "-o", new)
    for before, after in zip(summary(output)["results"], summary(new)["results"], strict=True):
        assert (after["solver"], after["prior"], after["trials"]) == (before["solver"], before["prior"], [])
        assert after["alpha"] == pytest.approx(before["alpha"])
    old = read(output)
    assert np.linalg.norm(read(new) - old) < 0.02 * np.linalg.norm(old - np.median(old))
