"""The errors, the mask and the catalogue as files."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty
from astropy.table import Table
from astropy.wcs import WCS

from benchmarks.exposures import matched, places_in
from benchmarks.measuring import fitted_width
from benchmarks.skies import binned, lumpy
from benchmarks.stars import psf_error
from deconv.batch.discover import find_frames
from deconv.io import open_frame, planes
from deconv.jobs.outcome import Status
from deconv.jobs.psf import write_psf
from deconv.settings.read import from_mapping
from tests.cli.tools import deconv, hidden, save, statuses, summary, verify
from tests.measuring.scenes import KERNEL, PSF, exposed, run, sky_cards, stars

ALL = {"resolution": 2.5, "errors": True, "catalog": True}


def assert_lists(table, field, radius=0.1):
    ours, known = matched(places_in(table), field.places, radius)
    assert len(known) == len(field.fluxes) == len(table)
    assert np.allclose(table["flux"][ours], field.fluxes[known], rtol=0.04)


def test_a_night_with_every_option():
    field = stars()
    save("night/a.fits", exposed(field), **sky_cards(), BUNIT="adu")
    tifffile.imwrite("night/b.tif", exposed(field, 1))
    options = (
        "--resolution",
        2.5,
        "--upsample",
        2,
        "--errors",
        "--catalog",
        "--report",
        "-j",
        1,
        "--threads",
        1,
    )
    command = "run", "night", "--psf", save("psf.fits", binned(lumpy(3.3, 21)(1, 1))), *options
    deconv(*command)

    verify("night/a.deconv.fits")
    result = CCDData.read("night/a.deconv.fits", hdu_uncertainty="ERR")
    assert isinstance(result.uncertainty, StdDevUncertainty)
    assert result.shape == result.mask.shape == result.uncertainty.array.shape == (128, 128)
    assert fitted_width(result.data, 2 * field.places[4] + 0.5) == pytest.approx(
        result.header["BEAMFWHM"], rel=0.02
    )
    table = Table.read("night/a.deconv.fits.stars.ecsv")
    assert " ".join(table.colnames) == "part x y flux x_err y_err flux_err ra dec chi2 flags p_star"
    assert_lists(table, field)
    on_output = result.wcs.all_world2pix(table["ra"], table["dec"], 0)
    assert np.allclose(on_output, [2 * table["x"] + 0.5, 2 * table["y"] + 0.5])
    assert "ra" not in Table.read("night/b.deconv.tif.stars.ecsv").colnames
    assert tifffile.imread("night/b.deconv.tif.err.tif").min() > 0
    assert tifffile.imread("night/b.deconv.tif.mask.tif").shape == (128, 128)
    page = Path("night/a.deconv.fits.html").read_text()
    assert all(words in page for words in ("beam of 2.5", "Errors (", "9 points", "refined on 9 stars"))

    deconv(*command)
    assert statuses("night") == {"a.fits": "up-to-date", "b.tif": "up-to-date"}
    assert not hidden("night")


def test_files_beside_an_output_are_kept_remade_and_removed_as_they_should_be():
    source, listed = save("in.fits", exposed(stars())), Path("out.tif.stars.ecsv")
    listed.write_text("mine")
    assert "not as deconv wrote it" in run(source, to="out.tif", output=ALL, status=Status.FAILED).message
    assert listed.read_text() == "mine"
    run(source, to="out.tif", output=ALL, overwrite=True)
    assert [one.path.name for one in find_frames([Path()], False, [])[0]] == ["in.fits"]
    Path("out.tif.err.tif").unlink()
    run(source, to="out.tif", output=ALL)
    run(source, to="out.tif", output=ALL, status=Status.UP_TO_DATE)
    listed.write_text("edited")
    run(source, to="out.tif", output=ALL, status=Status.FAILED)
    run(source, to="out.tif", overwrite=True)
    assert listed.read_text() == "edited"
    assert not list(Path().glob("out.tif.*.tif"))


@pytest.mark.parametrize("names", [("SCI", "SCI", "SCI"), ("N1", "N2", "S1")])
def test_each_extension_has_its_own_errors_and_mask(names):
    field, hdus = stars(), [fits.PrimaryHDU()]
    for number, name in enumerate(names, 1):
        version = number if name == "SCI" else 1
        hdus.append(
            fits.ImageHDU(
                10**number * exposed(field, number), fits.Header({"BUNIT": "adu"}), name, ver=version
            )
        )
    mask, (y, x) = np.zeros((64, 64), np.uint8), field.places[4].round().astype(int)
    mask[y - 5 : y + 6, x - 5 : x + 6] = 1
    fits.HDUList([*hdus, fits.ImageHDU(mask, name="MASK", ver=version)]).writeto("in.fits")
    run("in.fits", output=ALL)
    verify("out.fits")
    read = [CCDData.read("out.fits", n, hdu_uncertainty=("ERR", n), hdu_mask=("MASK", n)) for n in (1, 2, 3)]
    errors = [one.uncertainty.array.max() for one in read]
    assert errors[1] / errors[0] == pytest.approx(10, rel=0.5)
    assert read[2].mask[y, x] and not read[2].mask[mask == 0].any() and not read[1].mask.any()
    assert len(set(Table.read("out.fits.stars.ecsv")["part"])) == 3
    with open_frame(Path("out.fits")) as frame:
        assert [planes.belonging(frame, one, frame.named("ERR")).version for one in frame.science] == [
            1,
            2,
            3,
        ]


def test_tiles_give_one_catalogue_and_the_same_planes():
    field = stars(160, 7)
    source, output = save("in.fits", exposed(field)), ALL | {"upsample": 2}
    psf = {"source": str(save("psf.fits", KERNEL).absolute())}
    run(source, to="whole.fits", psf=psf, output=output)
    run(source, psf=psf, output=output, share=0.6, report=True)
    [result] = summary("out.fits")["results"]
    assert result["tiles"] >= 4
    assert result["choices"]["points"]["value"] == 49
    assert_lists(Table.read("out.fits.stars.ecsv"), field)
    whole, tiled, errors = (
        fits.getdata("whole.fits"),
        fits.getdata("out.fits"),
        fits.getdata("out.fits", "ERR"),
    )
    assert np.mean(np.abs(tiled - whole) < errors) > 0.97
    assert np.median(errors / fits.getdata("whole.fits", "ERR")) == pytest.approx(1, abs=0.1)


def test_a_mosaic_has_its_beam_and_its_places_in_the_files_pixels():
    field, psf = stars(96), lumpy(5)(1, 1)
    source = save("in.fits", exposed(field, psf=psf), BAYERPAT="RGGB", **sky_cards())
    given = {"source": str(save("psf.fits", binned(psf)).absolute())}
    run(source, psf=given, output=ALL | {"resolution": 4})
    assert fitted_width(fits.getdata("out.fits"), field.places[4]) == pytest.approx(4, rel=0.03)
    assert fits.getdata("out.fits", "ERR").shape == (96, 96)
    table = Table.read("out.fits.stars.ecsv")
    for part in table.group_by("part").groups:
        assert len(matched(places_in(part), field.places, 0.3)[0]) == 9
    assert np.allclose(WCS(sky_cards()).all_world2pix(table["ra"], table["dec"], 0), [table["x"], table["y"]])
    assert "mosaic" in run(source, to="fine.fits", output={"upsample": 2}, status=Status.FAILED).message


def test_an_empty_catalogue_opens_and_a_volume_says_why_it_is_empty():
    save("in.fits", np.random.default_rng(0).normal(100, 3, (4, 24, 24)))
    psf = {"source": str(save("psf.fits", np.stack([KERNEL / 2, KERNEL, KERNEL / 2])).absolute())}
    outcome = run("in.fits", psf=psf, output=ALL | {"upsample": 2}, report=True)
    assert len(Table.read("out.fits.stars.ecsv")) == 0
    assert any("catalogue is empty" in text for text in outcome.summary["warnings"])
    assert fits.getdata("out.fits", "ERR").shape == (4, 48, 48)


@pytest.mark.parametrize("source", ["stars", "gaussian:3.3"])
def test_the_psf_that_is_written_is_the_refined_one(source):
    deconv("psf", save("in.fits", exposed(stars(128, 5))), "--psf", source, "-o", "psf.fits")
    assert psf_error(fits.getdata("psf.fits"), KERNEL) < 0.025


def test_a_psf_that_varies_is_written_so_that_it_can_be_given_again():
    field = stars(160, 7)
    share = np.linspace(0, 1, 160)
    data = exposed(field, psf=PSF) * (1 - share) + exposed(field, psf=lumpy(3.7, 21)(1, 1)) * share
    frame = save("in.fits", data)
    write_psf(Path("psf.fits"), from_mapping({"psf": {"source": "stars"}}), frame, 0, False)
    cube = fits.getdata("psf.fits")
    assert cube[0].max() > 1.2 * cube[-1].max()
    write_psf(
        Path("again.fits"), from_mapping({"psf": {"source": "psf.fits", "refine": False}}), frame, 0, False
    )
    assert fits.getval("again.fits", "PSFROWS") > 1
    assert psf_error(fits.getdata("again.fits")[0], cube[0]) < 1e-4


@pytest.mark.parametrize("option", [("--upsample", "5"), ("--upsample", "1.5"), ("--resolution", "0")])
def test_wrong_values_are_refused(option):
    assert option[0] in deconv("run", "in.fits", "--psf", "stars", *option, code=2).output
