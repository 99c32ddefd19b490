from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from deconv.errors import InputError
from deconv.io import Extension, open_frame, preview, read_image, write_frame, write_images
from deconv.io.storage import TruncatedError, as_float, load
from deconv.io.tiff import read as tiff_read
from tests.cli.tools import verify


def noise(shape, dtype="u2"):
    return np.random.default_rng(0).integers(0, 120, shape).astype(dtype)


def rewritten(name="out.tif", dtype="f4"):
    with open_frame(Path("a.tif")) as frame:
        restored = {image.index: as_float(load(image.pixels)).astype(dtype) for image in frame.science}
        write_frame(Path(name), Path(name), frame, restored, ["made by deconv"])
    return name


@pytest.mark.parametrize("in_memory", [10, 10**9])
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u1", {"compression": "lzw"}),
        ("i2", {"compression": "packbits", "rowsperstrip": 7}),
        ("f4", {"compression": "zlib", "predictor": True}),
        ("u4", {"compression": "zstd", "tile": (16, 32)}),
        ("u2", {"tile": (16, 16)}),
        ("u2", {"bigtiff": True, "byteorder": ">"}),
        ("u1", {"compression": "lzw", "photometric": "rgb", "planarconfig": "separate", "rowsperstrip": 9}),
    ],
)
def test_every_encoding_is_read(dtype, options, in_memory, monkeypatch):
    monkeypatch.setattr(tiff_read, "IN_MEMORY", in_memory)
    data = noise((3, 37, 150), dtype)
    tifffile.imwrite("a.tif", data, **{"photometric": "minisblack"} | options)
    np.testing.assert_array_equal(read_image("a.tif")[0], data)


@pytest.mark.parametrize("planes", [3, 4])
@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "minisblack"},
        {"photometric": "minisblack", "metadata": None},
        {"photometric": "rgb", "planarconfig": "separate"},
    ],
)
def test_three_or_four_planes_stay_a_stack(planes, options):
    tifffile.imwrite("a.tif", data := noise((planes, 9, 11)), **options)
    with open_frame(Path("a.tif")) as frame:
        assert (frame.science[0].axes, frame.science[0].opacity) == ("QYX", ())
    with tifffile.TiffFile(rewritten()) as file:
        assert (len(file.pages), file.pages[0].photometric.name) == (planes, "MINISBLACK")
        np.testing.assert_array_equal(file.asarray(), data)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_hyperstack_keeps_its_axes_and_pixel_size(dtype):
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 0.3, "Info": "from the microscope"}
    tifffile.imwrite(
        "a.tif", data := noise((2, 4, 3, 9, 11)), imagej=True, resolution=(8, 8), metadata=metadata
    )
    np.testing.assert_array_equal(tifffile.imread(rewritten(dtype=dtype)), data)
    with open_frame(Path("out.tif")) as frame:
        assert frame.science[0].axes == "TZCYX"
        assert frame.science[0].facts.spacing == {"X": 0.125, "Y": 0.125, "Z": 0.3}
        assert frame.native.dialect == ("imagej" if dtype == "f4" else "plain")
    header = fits.getheader(rewritten("out.fits"))
    verify("out.fits")
    assert (header["CDELT1"], header["CUNIT1"], header["CTYPE4"], header["CDELT4"]) == (0.125, "um", "Z", 0.3)


def test_ome_keeps_its_images_channels_and_pixel_size():
    metadata = {
        "axes": "CZYX",
        "PhysicalSizeX": 65.0,
        "PhysicalSizeXUnit": "nm",
        "Channel": {"Name": ["DAPI", "GFP"]},
    }
    with tifffile.TiffWriter("a.tif", ome=True) as writer:
        for shape in ((2, 3, 9, 11), (2, 5, 7, 6)):
            writer.write(noise(shape), photometric="minisblack", metadata=metadata)
    with tifffile.TiffFile(rewritten()) as file:
        assert [(s.axes, s.shape) for s in file.series] == [("CZYX", (2, 3, 9, 11)), ("CZYX", (2, 5, 7, 6))]
        np.testing.assert_array_equal(file.series[1].asarray(), noise((2, 5, 7, 6)))
        assert all(word in file.ome_metadata for word in ('Name="GFP"', "made by deconv"))
    assert read_image("out.tif")[1].spacing == {"X": pytest.approx(0.065)}


def test_colour_stays_colour_in_tiff_and_becomes_planes_in_fits():
    tifffile.imwrite(
        "a.tif",
        data := noise((9, 11, 4), "u1"),
        photometric="rgb",
        resolution=(300, 300),
        resolutionunit="CENTIMETER",
    )
    with tifffile.TiffFile(rewritten()) as file:
        page = file.pages[0]
        assert (page.photometric.name, page.resolution, page.resolutionunit.name) == (
            "RGB",
            (300, 300),
            "CENTIMETER",
        )
        np.testing.assert_array_equal(page.asarray(), data)
    np.testing.assert_array_equal(fits.getdata(rewritten("out.fits")), np.moveaxis(data, -1, 0))


def test_white_as_zero_is_turned_into_light():
    tifffile.imwrite("a.tif", data := noise((9, 11), "u1"), photometric="miniswhite")
    np.testing.assert_array_equal(read_image("a.tif")[0], 255 - data)


def test_a_palette_never_gives_its_indices():
    tifffile.imwrite("a.tif", noise((9, 11), "u1"), photometric="palette", colormap=noise((3, 256)))
    with pytest.raises(InputError, match="palette"):
        read_image("a.tif")


@pytest.mark.parametrize(
    "options", [{}, {"metadata": None, "compression": "lzw"}, {"imagej": True}, {"ome": True}]
)
@pytest.mark.parametrize("share", [0.0002, 0.01, 0.3, 0.55, 0.9])
def test_a_stack_cut_short_is_never_read_as_a_smaller_one(options, share):
    tifffile.imwrite(path := Path("a.tif"), noise((6, 60, 50)), **options)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(TruncatedError):
        read_image(path)


@pytest.mark.parametrize(("side", "words"), [(60_000, "swell"), (2_000_000, "limit")])
def test_a_huge_claim_is_refused(side, words):
    tifffile.imwrite("a.tif", noise((9, 11)), compression="zlib", metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(side)
    with pytest.raises(InputError, match=words):
        read_image("a.tif")


@pytest.mark.parametrize(("planes", "words"), [(8, "missing"), (2_000_000_000, "limit")])
def test_ome_planes_that_are_not_there_are_never_read_as_zeros(planes, words):
    tifffile.imwrite("a.tif", noise((5, 9, 11)), ome=True, metadata={"axes": "ZYX"})
    tifffile.tiffcomment("a.tif", tifffile.tiffcomment("a.tif").replace('SizeZ="5"', f'SizeZ="{planes}"'))
    with pytest.raises(InputError, match=words):
        read_image("a.tif")


def test_a_preview_is_stretched_upright_and_keeps_stars_when_reduced(monkeypatch):
    monkeypatch.setattr(preview, "LONGEST_SIDE", 50)
    stack = np.random.default_rng(0).normal(0, 1e-18, (3, 100, 60))
    stack[2, 3, 5], stack[:, 50:, 50:] = 1e-15, np.nan
    picture = imagecodecs.imread(write_images(Path("a.png"), [Extension(stack)]))
    assert (picture.shape, picture.dtype, picture[-2, 2], picture[0, -1]) == ((50, 30), np.uint8, 255, 0)
    assert 20 < np.median(picture) < 235
