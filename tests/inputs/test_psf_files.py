"""The PSF files that people have, and which of their PSFs each part gets."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import CCDData

from deconv.loading.psf_source import load_kernel
from deconv.psf.kernel import FINE
from deconv.settings.schema import Settings
from tests.cli.tools import QUICK, deconv, field, save
from tests.inputs.scenes import extensions, run, spot, used_psf, width

PIXEL = 1 / 12
"""What binning adds to the square of a width."""


def psfex(name, *chips, step=0.5, variables=("X_IMAGE", "Y_IMAGE")):
    hdus = [fits.PrimaryHDU()]
    for basis in chips:
        size = np.size(basis)
        table = fits.BinTableHDU.from_columns(
            [fits.Column("PSF_MASK", f"{size}E", array=np.reshape(basis, (1, size)))]
        )
        table.header.update(EXTNAME="PSF_DATA", PSF_SAMP=step, POLNAXIS=2, POLNGRP=1, POLDEG1=2)
        table.header.update({f"PSFAXIS{3 - axis}": n for axis, n in enumerate(np.shape(basis))})
        for i, (variable, n) in enumerate(zip(variables, (48, 40), strict=True), 1):
            table.header.update(
                {f"POLGRP{i}": 1, f"POLNAME{i}": variable, f"POLZERO{i}": (n + 1) / 2, f"POLSCAL{i}": n}
            )
        hdus.append(table)
    fits.HDUList(hdus).writeto(name)
    return name


def terms(sigma, along_y=0.0):
    """1, x, x^2, y, xy and y^2, in half pixels."""
    middle = spot(2 * sigma, 41)
    return [middle, 0 * middle, 0 * middle, along_y * (spot(3 * sigma, 41) - middle), 0 * middle, 0 * middle]


def sizes(record):
    """Of each part's PSF, which grows with its width."""
    return [int(result["choices"]["psf"]["source"].split()[0].rstrip(";")) for result in record["results"]]


def test_a_psfex_model_is_sampled_and_varies_over_the_frame():
    psfex("a.psf", terms(1.2, along_y=0.2))
    assert width(used_psf("--psf", "a.psf")) == pytest.approx(1.2, rel=0.005)
    grid = used_psf(save("a.fits", field()), "--psf", "a.psf", "--set", "psf.grid=[2,2]")
    assert width(grid[2]) ** 2 == pytest.approx(1.2**2 * (1 + 0.2 * 0.25 * 1.25), rel=0.005)
    np.testing.assert_allclose(grid[2], grid[3], atol=1e-7)
    assert "5 x 1 places" in run("a.fits", psf=("--psf", "a.psf"))["results"][0]["choices"]["psf"]["source"]


def test_psfex_models_go_to_their_chips_or_are_refused():
    extensions("a.fits", [("CCD1", field(), {}), ("CCD2", field(), {})])
    narrow, wide = sizes(run("a.fits", psf=("--psf", psfex("a.psf", terms(0.8), terms(1.5)))))
    assert narrow < wide
    assert "a.psf[1]" in deconv("run", save("b.fits", field()), "--psf", "a.psf", code=1).output
    assert width(used_psf("--psf", "a.psf[2]")) == pytest.approx(1.5, rel=0.005)
    psfex("m.psf", terms(1), variables=("MAG_AUTO", "Y_IMAGE"))
    assert "PSFVAR_KEYS" in deconv("run", "b.fits", "--psf", "m.psf", code=1).output


def test_an_stdpsf_library_is_read_at_the_places_of_a_subarray():
    cube = np.array([16 * spot(4 * sigma, 101) for sigma in (1.0, 1.2, 1.4, 1.6)])
    places = {"IPSFX01": 1, "IPSFX02": 500, "JPSFY01": 1, "JPSFY02": 500}
    save("STDPSF_ANY_F1.fits", cube, NXPSFS=2, NYPSFS=2, **places)
    frame = save("a.fits", field(), LTV1=-600.0, LTV2=100.0)
    assert width(used_psf(frame, "--psf", "STDPSF_ANY_F1.fits")) == pytest.approx(1.2, rel=0.005)


def test_a_psf_file_is_opened_once_for_all_chips(monkeypatch):
    extensions("a.fits", [(name, field(), {}) for name in ("CCD1", "CCD2")])
    extensions("p.fits", [(name, spot(1.3), {}) for name in ("CCD1", "CCD2")])
    opened, plain = [], Path.open
    monkeypatch.setattr(
        Path, "open", lambda path, *a, **k: (opened.append(path.name), plain(path, *a, **k))[1]
    )
    deconv("run", "a.fits", "--psf", "p.fits", "--dry-run")
    assert opened.count("p.fits") == 1


def test_an_stdpsf_library_of_two_chips():
    cube = np.array([spot(4 * sigma, 61) for sigma in [1.0] * 28 + [1.4] * 28])
    places = {f"IPSFX{i + 1:02d}": 682 * i for i in range(7)}
    places |= {f"JPSFY{i + 1:02d}": y for i, y in enumerate((0, 682, 1365, 2048, 2048, 2730, 3413, 4096))}
    save("lib.fits", cube, NXPSFS=7, NYPSFS=8, **places)
    for chip, sigma in ((2, 1.0), (1, 1.4)):
        frame = save("a.fits", field(), CCDCHIP=chip)
        assert width(used_psf(frame, "--psf", "lib.fits")) == pytest.approx(sigma, rel=0.005)
    assert "CCDCHIP" in deconv("run", save("a.fits", field()), "--psf", "lib.fits", code=1).output


def test_an_stdpsf_library_of_four_chips():
    sigmas = {3: 0.8, 4: 1.0, 2: 1.2, 1: 1.4}
    cube = [spot(4 * sigmas[chip], 61) for chip in np.kron([[3, 4], [2, 1]], np.ones((3, 3), int)).ravel()]
    places = enumerate((50, 425, 800, 850, 1225, 1600), 1)
    cards = {f"{key}{i:02d}": place for i, place in places for key in ("IPSFX", "JPSFY")}
    save("lib.fits", np.array(cube), NXPSFS=6, NYPSFS=6, **cards)
    for name, chip in ((1, 1), (2, 2), ("WF3", 3), ("4", 4)):
        frame = save("a.fits", field(), DETECTOR=name)
        assert width(used_psf(frame, "--psf", "lib.fits")) == pytest.approx(sigmas[chip], rel=0.005)


@pytest.mark.parametrize(
    ("version", "planes"), [("1.2.1", (1, 1.4, 1.2, 1.6)), ("1.5.0", (1, 1.2, 1.4, 1.6))]
)
def test_a_webbpsf_grid_gives_y_first(version, planes):
    places = {f"DET_YX{i}": str((y, x)) for i, (x, y) in enumerate(itertools.product((0.0, 500.0), repeat=2))}
    save("grid.fits", np.array([spot(4 * s, 84) for s in planes]), OVERSAMP=4, VERSION=version, **places)
    frame = save("a.fits", field(), SUBSTRT1=601, SUBSTRT2=-100)
    assert width(used_psf(frame, "--psf", "grid.fits")) == pytest.approx(1.2, rel=0.005)


def test_the_detector_sampled_extension_is_not_binned_again():
    fine = fits.PrimaryHDU(spot(4.8, 60), fits.Header({"EXTNAME": "OVERSAMP", "OVERSAMP": 4, "DET_SAMP": 4}))
    binned = fine.data.reshape(15, 4, 15, 4).sum(axis=(1, 3))
    extensions("p.fits", [("DET_SAMP", binned, {"OVERSAMP": 1, "DET_SAMP": 4})], fine)
    for source in ("p.fits", "p.fits[DET_SAMP]"):
        assert width(used_psf("--psf", source)) == pytest.approx(width(binned), rel=1e-3)


@pytest.mark.parametrize(
    ("cards", "added"), [({"OVERSAMP": 5}, PIXEL), ({"OVERSAMP": 5, "DET_YX0": "(0, 0)"}, 0)]
)
def test_an_oversampled_psf_keeps_its_detail_between_pixels(cards, added):
    source = str(save("p.fits", spot(4.0, 61), **cards))
    kernel = load_kernel(Settings(), source=source, data=np.zeros((40, 40)))
    middle, reach = len(kernel.fine) // 2, kernel.shape[0] // 2
    on_pixels = slice(middle - FINE * reach, middle + FINE * reach + 1, FINE)
    np.testing.assert_allclose(kernel.fine[on_pixels, on_pixels], kernel.values, atol=1e-4)
    assert kernel.fine.sum() == pytest.approx(FINE**2, rel=1e-4)
    assert (width(kernel.fine) / FINE) ** 2 == pytest.approx(0.8**2 + added, rel=0.01)


def test_public_psf_files(public_data):
    psfs, frame = public_data / "psfs", save("a.fits", field())
    assert "FWHM 4." in deconv("psf", "--psf", psfs / "decam.psf", "-o", "d.fits").output
    both = [used_psf("--psf", f"{psfs / 'webbpsf.fits'}[{name}]") for name in ("OVERSAMP", "DET_SAMP")]
    assert both[0].max() == pytest.approx(both[1].max(), rel=0.05)
    run(frame, psf=("--psf", psfs / "webbpsf_grid_mock.fits"))


@pytest.mark.parametrize(
    ("frames", "psfs"),
    [
        ([("CCD1", {}), ("CCD2", {})], [("CCD2", {}), ("CCD1", {})]),
        ([("SCI", {"EXTVER": 1}), ("SCI", {"EXTVER": 2})], [("PSF", {"EXTVER": 2}), ("PSF", {"EXTVER": 1})]),
        ([("A", {"CCDNUM": 7}), ("B", {"CCDNUM": 9})], [("X", {"CCDNUM": 9}), ("Y", {"CCDNUM": 7})]),
    ],
)
def test_each_chip_gets_its_own_psf_and_names_beat_places(frames, psfs):
    extensions("a.fits", [(name, field(), cards) for name, cards in frames])
    extensions("p.fits", [(name, spot(3, n), cards) for (name, cards), n in zip(psfs, (13, 9), strict=True)])
    assert sizes(run("a.fits", psf=("--psf", "p.fits"))) == [9, 13]
    assert "name one" in deconv("run", save("b.fits", field()), "--psf", "p.fits", code=1).output


@pytest.mark.parametrize("layout", ["channels", "pages", "cube"])
def test_each_channel_gets_its_own_psf(layout):
    psfs = np.array([np.pad(spot(3, 9), 2), spot(3, 13)])
    tifffile.imwrite("a.tif", np.array([field(), field()]), imagej=True, metadata={"axes": "CYX"})
    if layout == "channels":
        tifffile.imwrite("p.tif", psfs, imagej=True, metadata={"axes": "CYX"})
    for page in psfs if layout == "pages" else ():
        tifffile.imwrite("p.tif", page, append=True)
    source = save("p.fits", psfs) if layout == "cube" else "p.tif"
    assert sizes(run("a.tif", psf=("--psf", source))) == [9, 13]


@pytest.mark.parametrize("step", [0.1, 0.3])
def test_a_psf_with_another_z_step_is_resampled(step):
    def stack(name, values, spacing):
        metadata = {"axes": "ZYX", "unit": "um", "spacing": spacing}
        tifffile.imwrite(name, values, imagej=True, resolution=(10, 10), metadata=metadata)
        return name

    frame, source = (
        stack("a.tif", field((8, 24, 24)), 0.2),
        stack("p.tif", spot([0.4 / step, 1, 1], 33), step),
    )
    assert width(used_psf(frame, "--psf", source), 0) == pytest.approx(2, rel=0.01)
    record = run(frame, "--set", "psf.oversample=1", psf=("--psf", source))
    assert any("not resampled" in warning for warning in record["warnings"])


@pytest.mark.parametrize("planes", [7, 9])
def test_slices_labelled_as_channels_get_advice_that_works(planes):
    tifffile.imwrite("a.tif", field((9, 24, 24)), imagej=True)
    tifffile.imwrite("p.tif", spot([1.2] * 3, planes), imagej=True)
    assert "--set axes=ZYX" in deconv("run", "a.tif", "--psf", "p.tif", *QUICK, code=1).output
    record = run("a.tif", "--set", "axes=zyx", psf=("--psf", "p.tif"), output="out.tif")
    assert len(record["results"]) == 1
    with tifffile.TiffFile("out.tif") as out:
        assert out.series[0].axes == "ZYX"


def test_ccddata_brings_its_own_psf():
    CCDData(field(), unit="adu", psf=spot(3, 11)).write("a.fits")
    assert sizes(run("a.fits", psf=("--psf", "a.fits"))) == [11]
    np.testing.assert_array_equal(fits.getdata("out.fits", "PSFIMAGE"), spot(3, 11))


@pytest.mark.parametrize("inherit", [{}, {"INHERIT": False}])
def test_a_psf_extension_has_its_own_pixel_scale(inherit):
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CD1_1": -0.2 / 3600, "CD2_2": 0.2 / 3600}
    frame = fits.PrimaryHDU(field(), fits.Header(sky))
    extensions("a.fits", [("PSF", spot(2.4, 31), {"PIXSCALE": 0.1} | inherit)], frame)
    assert width(used_psf("a.fits", "--psf", "a.fits")) ** 2 == pytest.approx(1.2**2 + PIXEL, rel=0.02)
