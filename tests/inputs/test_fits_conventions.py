"""What FITS headers say of the meaning and the arrangement of the pixels."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from imagecodecs import png_decode
from scipy.ndimage import gaussian_filter

from tests.cli.tools import BLUR, deconv, field, save, verify
from tests.inputs.scenes import SOLVE, extensions, restored, run, spot


def skies(record):
    return {result["part"]: round(result["background"], -2) for result in record["results"]}


@pytest.mark.parametrize(
    ("cards", "red"),
    [
        ({}, (0, 0)),
        ({"XBAYROFF": 1, "YBAYROFF": 1, "ROWORDER": "TOP-DOWN"}, (1, 1)),
        ({"ROWORDER": "BOTTOM-UP"}, (1, 0)),
    ],
)
def test_a_mosaic_is_restored_a_colour_at_a_time(cards, red):
    scene = np.ones((64, 67))
    scene[30, 32] += 300
    y, x = np.indices(scene.shape)
    response = np.choose((y + red[0]) % 2 + (x + red[1]) % 2, (500, 1000, 300))
    data = np.random.default_rng(0).poisson(gaussian_filter(scene, 2.2) * response).astype(np.uint16)
    record = run(save("a.fits", data, BAYERPAT="RGGB", **cards), psf=("--psf", "gaussian:5.18"), solve=SOLVE)
    assert skies(record) == {"PRIMARY R": 500, "PRIMARY G1": 1000, "PRIMARY G2": 1000, "PRIMARY B": 300}
    image, header = fits.getdata("out.fits", header=True)
    assert header["BAYERPAT"] == "RGGB"
    for dy, dx in np.ndindex(2, 2):
        before, after = ((a / response - 1)[20 + dy : 42 : 2, 22 + dx : 44 : 2] for a in (data, image))
        assert after.sum() == pytest.approx(300 / 4, rel=0.05)
        assert after.max() > 1.5 * before.max()


def test_a_mosaic_takes_its_mask_and_its_overscan_along():
    data, mask = field((64, 64), sky=1000), np.zeros((64, 64), np.uint8)
    data[:, 57:], data[3, 4], mask[3, 4] = np.random.default_rng(0).normal(200, 2, (64, 7)), 1e5, 1
    primary = fits.PrimaryHDU(data, fits.Header({"BAYERPAT": "GRBG", "DATASEC": "[1:57,1:64]"}))
    extensions("a.fits", [("MASK", mask, {})], primary)
    image, _ = restored("a.fits", "--set", "noise.outliers=false")
    np.testing.assert_array_equal(image[:, 57:], data[:, 57:])
    assert image[3, 4] < 1200
    assert len(run("a.fits", "--set", "axes=YX")["results"]) == 1


@pytest.mark.parametrize(
    ("cards", "names"),
    [
        ({"BAYERPAT": "CYGM"}, "C Y G M"),
        ({"BAYERPAT": "RCCB", "XBAYROFF": 1}, "C1 R B C2"),
        ({"BAYERPAT": "VALID", "COLORTYP": 3}, "1 2 3 4"),
    ],
)
def test_a_mosaic_of_other_colours_is_restored_a_site_at_a_time(cards, names):
    levels = 100, 200, 300, 400
    data = np.random.default_rng(0).poisson(np.tile(np.reshape(levels, (2, 2)), (16, 16))).astype(np.uint16)
    expected = {f"PRIMARY {name}": level for name, level in zip(names.split(), levels, strict=True)}
    assert skies(run(save("a.fits", data, **cards))) == expected


@pytest.mark.parametrize("pattern", ["GGRGGB" * 6, "CYMGCYGM"])
def test_a_mosaic_of_another_size_is_refused(pattern):
    assert "axes: YX" in deconv("run", save("a.fits", field(), BAYERPAT=pattern), *BLUR, code=1).output


def test_numbered_exposures_are_all_restored():
    extensions("a.fits", [(f"EXP{n}", field(sky=100 * n), {}) for n in (1, 2, 3)])
    assert skies(run("a.fits")) == {"EXP1,1": 100, "EXP2,1": 200, "EXP3,1": 300}


def test_companions_in_another_order_go_by_name():
    extensions("a.fits", [("CCD1", field(sky=100), {}), ("CCD2", field(sky=300), {})])
    extensions(
        "sky.fits", [(name, np.full((40, 48), sky), {}) for name, sky in (("CCD2", 300.0), ("CCD1", 100.0))]
    )
    assert skies(run("a.fits", "--set", "background=sky.fits")) == {"CCD1,1": 100, "CCD2,1": 300}
    extensions("sky.fits", [(name, np.zeros((40, 48)), {}) for name in ("CCD2", "CCD3")])
    assert "CCD1" in deconv("run", "a.fits", *BLUR, "--set", "background=sky.fits", code=1).output


def test_inherit_false_keeps_the_primary_header_for_templates_alone():
    primary = fits.PrimaryHDU(header=fits.Header({"SATURATE": 500, "FILTER": "r"}))
    extensions("a.fits", [("SCI", field(), {"INHERIT": False})], primary)
    save("r.fits", spot(1.3))
    assert "saturation" not in restored("a.fits", psf=("--psf", "{FILTER}.fits"))[1]


def test_a_jwst_product_still_opens_and_has_no_error_of_the_input():
    datamodels = pytest.importorskip("stdatamodels.jwst.datamodels")
    data = field()
    with datamodels.ImageModel(data=data, err=np.sqrt(data), var_poisson=data.copy()) as model:
        model.meta.notes = {"kept": np.arange(5.0)}
        model.save("a.fits")
    image, _ = restored("a.fits")
    verify("out.fits")
    with datamodels.open("out.fits") as model:
        np.testing.assert_array_equal(model.data, image)
        np.testing.assert_array_equal(model.meta.notes.kept, np.arange(5.0))
        assert model.instance.get("err") is None or not model.err.any()


def test_asinh_pixels_come_out_linear():
    linear = field() - 100
    stored = 2.5 / np.log(10) * np.arcsinh((linear - 3) / 20)
    image, _ = restored(save("a.fits", stored, BSOFTEN=10.0, BOFFSET=3.0))
    assert image.sum() == pytest.approx(linear.sum(), rel=0.03)
    assert "BSOFTEN" not in fits.getheader("out.fits")


@pytest.mark.parametrize(
    ("axis", "kinds"), [(2, ("WAVE", "RA---TAN", "DEC--TAN")), (1, ("RA---TAN", "FREQ", "DEC--TAN"))]
)
def test_the_sky_axes_are_restored_wherever_they_are(axis, kinds):
    planes = [field(sky=100 * n) for n in (1, 2, 3)]
    plain, _ = restored(save("a.fits", np.stack(planes)))
    cards = {f"CTYPE{n}": kind for n, kind in enumerate(kinds, 1)}
    image, _ = restored(save("a.fits", np.stack(planes, axis), **cards))
    np.testing.assert_array_equal(np.moveaxis(image, axis, 0), plain)


def test_axes_overrides_the_order_of_a_volume():
    volume, psf = field((8, 20, 24)), ("--psf", save("p.fits", spot([1.5, 1, 0.8], 7)))
    plain, _ = restored(save("a.fits", volume), psf=psf)
    image, _ = restored(save("a.fits", volume.transpose(1, 2, 0)), "--set", "axes=YXZ", psf=psf)
    np.testing.assert_array_equal(image.transpose(2, 0, 1), plain)
    assert "a letter for each axis" in deconv("run", "a.fits", *psf, "--set", "axes=YX", code=1).output
    assert "as in ZYX" in deconv("run", "a.fits", *psf, "--set", "axes=ZZX", code=2).output


def test_a_failing_datasum_is_reported():
    fits.PrimaryHDU(field((41, 47)).astype(np.int16)).writeto("a.fits", checksum=True)
    assert not any("DATASUM" in warning for warning in run("a.fits")["warnings"])
    with Path("a.fits").open("r+b") as file:
        file.seek(3001)
        file.write(b"\x01")
    assert any("DATASUM" in warning for warning in run("a.fits")["warnings"])


@pytest.mark.parametrize("date", ["2020-03-01T00:10:07.5Z", "2020-02-29T19:10:07.5-05:00"])
def test_a_date_with_a_zone_is_kept(date):
    run(save("a.fits", field(), **{"DATE-OBS": date}))
    assert fits.getheader("out.fits")["DATE-OBS"] == "2020-03-01T00:10:07.5"


@pytest.mark.parametrize(("cards", "top"), [({}, False), ({"ROWORDER": "TOP-DOWN"}, True)])
def test_a_preview_is_the_right_way_up(cards, top):
    bar = np.zeros((40, 48))
    bar[6, 10:30] = 1e4
    data = np.random.default_rng(0).poisson(gaussian_filter(bar, 1.3) + 100).astype(np.float32)
    run(save("a.fits", data, **cards), output="out.png")
    assert png_decode(Path("out.png").read_bytes()).sum(axis=1).argmax() == (6 if top else 33)
