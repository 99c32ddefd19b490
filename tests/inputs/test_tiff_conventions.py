"""TIFF files as Fiji shows them."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from imagecodecs import png_decode

from tests.cli.tools import BLUR, deconv, field
from tests.inputs.scenes import restored, run

BYTES = (field(sky=400) / 20).astype(np.uint8)


def imagej(pixels, *lines, **options):
    text = "\n".join(["ImageJ=1.54f", *lines, ""]).encode("latin-1")
    tifffile.imwrite("a.tif", pixels, description=text, metadata=None, **options)
    return "a.tif"


@pytest.mark.parametrize("photometric", ["palette", "miniswhite"])
def test_a_lookup_table_only_tints_the_numbers(photometric):
    plain, _ = restored(imagej(BYTES))
    red = np.outer([257, 0, 0], np.arange(256)).astype(np.uint16)
    imagej(BYTES, photometric=photometric, colormap=red if photometric == "palette" else None)
    run("a.tif", output="out.tif")
    with tifffile.TiffFile("out.tif") as out:
        np.testing.assert_array_equal(out.asarray(), plain)
        brightest = np.reshape(out.imagej_metadata["LUTs"], (3, 256))[:, -1]
    assert brightest.tolist() == ([255, 0, 0] if photometric == "palette" else [0, 0, 0])


def test_the_palette_of_a_colour_picture_is_still_refused():
    colours = np.random.default_rng(0).integers(0, 65536, (3, 256)).astype(np.uint16)
    assert (
        "palette"
        in deconv("run", imagej(BYTES, photometric="palette", colormap=colours), *BLUR, code=1).output
    )


@pytest.mark.parametrize(
    ("stored", "lines", "sky"),
    [
        (field().astype(np.uint16) + 32768, ("cf=0", "c0=-32768.0", "c1=1.0"), 100),
        (field().astype(np.int16), ("cf=0", "c0=-32768.0", "c1=1.0"), 100),
        (field().astype(np.uint16), ("cf=1", "c0=5", "c1=2", "c2=0.0001"), 206),
    ],
)
def test_a_calibration_is_applied(stored, lines, sky):
    assert np.median(restored(imagej(stored, *lines))[0]) == pytest.approx(sky, rel=0.05)


def test_an_unknown_calibration_is_refused():
    assert "32-bit" in deconv("run", imagej(BYTES, "cf=8", "c0=1"), *BLUR, code=1).output


@pytest.mark.parametrize(
    ("unit", "size"), [("\N{MICRO SIGN}m", 0.1), ("\\u00B5m", 0.1), ("cm", 1e3), ("m", 1e5), ("nm", 1e-4)]
)
def test_units_and_the_origin_survive(unit, size):
    lines = ("images=2", "slices=2", f"unit={unit}", "zunit=nm", "spacing=200", "xorigin=7.0")
    imagej(np.array([field(), field()]), *lines, resolution=(10, 10), resolutionunit=1)
    run("a.tif", output="b.tif")
    run("b.tif")
    header = fits.getheader("out.fits")
    assert [header[key] for key in ("CDELT1", "CDELT3", "CRPIX1")] == pytest.approx([size, 0.2, 8])


def test_a_bare_resolution_in_centimetres_is_a_pixel_size():
    tifffile.imwrite("a.tif", field(), resolution=(1e5, 1e5), resolutionunit="centimeter")
    run("a.tif")
    assert fits.getheader("out.fits")["CDELT1"] == pytest.approx(0.1)


@pytest.mark.parametrize(("orientation", "shown"), [(4, np.flipud), (6, lambda a: np.rot90(a, -1))])
def test_the_orientation_is_kept_and_previews_follow_it(orientation, shown):
    tifffile.imwrite("a.tif", field())
    run("a.tif", output="plain.png")
    tifffile.imwrite("a.tif", field(), extratags=[(274, "H", 1, orientation, True)])
    run("a.tif", output="out.png")
    run("a.tif", output="out.tif")
    plain, picture = (png_decode(Path(name).read_bytes()) for name in ("plain.png", "out.png"))
    np.testing.assert_array_equal(picture, shown(plain))
    with tifffile.TiffFile("out.tif") as out:
        assert out.pages[0].tags.valueof(274) == orientation


def test_ome_planes_keep_their_positions_and_times():
    planes = {"PositionX": [1.5, 2.5, 3.5, 4.5], "PositionXUnit": ["mm"] * 4, "DeltaT": [0, 1, 7.5, 8.5]}
    tifffile.imwrite(
        "a.ome.tif", np.array([[field((16, 16))] * 2] * 2), metadata={"axes": "TCYX", "Plane": planes}
    )
    # A file may list its planes in any order, and leave some out.
    xml = tifffile.tiffcomment("a.ome.tif")
    listed = re.findall("<Plane [^>]*>", xml)
    tifffile.tiffcomment("a.ome.tif", xml.replace("".join(listed), "".join(listed[:0:-1])))
    run("a.ome.tif", output="out.ome.tif")
    assert re.findall("<Plane [^>]*Position[^>]*>", tifffile.tiffcomment("out.ome.tif")) == listed[1:]


def test_ome_names_stay_text():
    metadata = {"axes": "CYX", "Name": "007", "Channel": {"Name": ["1e3", "True"]}}
    tifffile.imwrite("a.ome.tif", np.array([field(), field()]), metadata=metadata)
    run("a.ome.tif", output="out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as out:
        assert all(f'Name="{name}"' in out.ome_metadata for name in ("007", "1e3", "True"))
