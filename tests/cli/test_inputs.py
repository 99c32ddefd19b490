"""Files as observers have them, through the command line."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy import nddata
from astropy.io import fits

from deconv.io.formats import is_image_name
from tests.cli.tools import BLUR, QUICK, deconv, field, psf, save, summary, verify

DATA = field()
SPOT = (slice(2, 5), slice(2, 5))
KEEP_ALL = ("--set", "noise.outliers=false", "--set", "noise.saturation=null", "--set", "background=100")


def spoilt(value=3000.0, base=DATA):
    """A frame with a patch of wrong pixels in an empty corner."""
    data = base.astype(np.float32)
    data[SPOT] = value
    return data


def flags(value):
    return spoilt(value, np.zeros(DATA.shape)).astype(np.int32)


def extensions(*hdus, **primary):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *hdus]).writeto("a.fits")


def restored(*options, name="a.fits"):
    output = name.replace(".", ".deconv.", 1)
    deconv("run", name, *(() if "--psf" in options else BLUR), *QUICK, *options, "--overwrite")
    return tifffile.imread(output) if name.endswith("tif") else fits.getdata(output)


def choices(part=0, output="a.deconv.fits"):
    return summary(output)["results"][part]["choices"]


def test_every_spelling_of_a_fits_name_is_found():
    names = ["a.fit", "b.fts", "c.FITS", "d.fits.gz"]
    for name in names:
        save(f"in/{name}", DATA.astype("u2"))
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(DATA.astype("u2"))]).writeto("in/e.fits.fz")
    deconv("run", "in", *BLUR, *QUICK, "-o", "out/")
    first, *others = [
        fits.getdata(f"out/{name}")
        for name in ("a.deconv.fit", "b.deconv.fts", "c.deconv.FITS", "d.deconv.fits", "e.deconv.fits")
    ]
    assert all(np.array_equal(first, other) for other in others)


def test_every_kind_of_error_plane_means_the_same_and_zero_is_a_masked_pixel():
    variance = spoilt(np.inf, DATA.clip(120))
    kinds = [("VAR", {}, 1), ("VARIANCE", {}, 1), ("ERR", {}, 0.5), ("IVAR", {}, -1), ("UNCERT", {}, 0.5)]
    kinds += [("UNCERT", {"UTYPE": "InverseVariance"}, -1), ("UNCERT", {"UTYPE": "VarianceUncertainty"}, 1)]
    images = []
    for name, cards, power in [*kinds, ("WHT", {}, -1)]:
        Path("a.fits").unlink(missing_ok=True)
        plane = variance**power * (1000 if name == "WHT" else 1)
        extensions(fits.ImageHDU(spoilt(), name="SCI"), fits.ImageHDU(plane, fits.Header(cards), name))
        images.append(restored(*KEEP_ALL))
        assert choices()["variance"]["value"] == f"extension {name},1"
        assert images[-1][SPOT].max() < 200
        if name != "WHT":
            np.testing.assert_allclose(images[-1], images[0], rtol=1e-3)
    # A weight map gets its scale from the pixels, whose sky has a variance of 100 where the map says 120.
    assert choices()["noise"]["value"]["variance_factor"] == pytest.approx(1000 * 100 / 120, rel=0.15)


def test_each_extension_is_solved_with_its_own_planes():
    extensions(
        *(
            fits.ImageHDU(data, name=name, ver=version)
            for version in (1, 2)
            for name, data in (
                ("SCI", spoilt()),
                ("ERR", None if version == 1 else 0 * DATA),
                ("DQ", flags(4 * (version == 2))),
            )
        ),
    )
    restored(*KEEP_ALL)
    verify("a.deconv.fits")
    with fits.open("a.deconv.fits") as hdus:
        assert hdus[4] is hdus["SCI", 2]
        assert hdus["SCI", 2].data[SPOT].max() < 200 < 2000 < hdus["SCI", 1].data[SPOT].max()
    told = summary("a.deconv.fits")
    assert [result["part"] for result in told["results"]] == ["SCI,1", "SCI,2"]
    assert any("ERR,2 has no positive value" in text for text in told["warnings"])


@pytest.mark.parametrize(
    ("bits", "cards", "setting", "masked"),
    [
        (32, {}, "noise.mask=auto", True),
        (32, {}, "noise.mask=null", False),
        (32, {}, "noise.bad_bits=31", False),
        (32, {"HIERARCH MP_DETECTED": 5, "MP_CR": 3}, "noise.mask=auto", False),
        (40, {"HIERARCH MP_DETECTED": 5, "MP_CR": 3}, "noise.mask=auto", True),
        (4, {"TELESCOP": "JWST"}, "noise.mask=auto", False),
    ],
)
def test_which_mask_bits_are_bad(bits, cards, setting, masked):
    extensions(fits.ImageHDU(spoilt(), name="IMAGE"), fits.ImageHDU(flags(bits), fits.Header(cards), "MASK"))
    assert (restored(*KEEP_ALL, "--set", setting)[SPOT].max() < 200) == masked


def test_planes_can_be_named_as_files_or_as_extensions():
    fits.HDUList([fits.PrimaryHDU(spoilt()), fits.ImageHDU(flags(1), name="MINE")]).writeto("a.fits")
    save("a_rms.fits", np.full(DATA.shape, 10.0))
    save("sky.fits", np.full(DATA.shape, 100, "i2"))
    save("support.fits", (np.indices(DATA.shape)[1] < 44).astype("u1"))
    named = (
        "noise.mask=MINE",
        "noise.error={stem}_rms.fits",
        "background=sky.fits",
        "constraints.support=support.fits",
    )
    image = restored(*KEEP_ALL, *(word for setting in named for word in ("--set", setting)))
    assert image[SPOT].max() < 200
    np.testing.assert_allclose(image[:, 44:], 100)
    assert (choices()["variance"]["value"], len(summary("a.deconv.fits")["results"])) == ("a_rms.fits", 1)
    save("a_rms.fits", np.ones((3, 3)))
    assert "must match" in deconv("run", "a.fits", *BLUR, "--set", named[1], "-o", "b.fits", code=1).stderr


def test_ccddata_loads_the_output_without_the_inputs_uncertainty():
    nddata.CCDData(
        DATA, unit="adu", uncertainty=nddata.StdDevUncertainty(DATA**0.5), mask=flags(1) > 0
    ).write("a.fits")
    restored()
    loaded = nddata.CCDData.read("a.deconv.fits")
    assert (loaded.unit, loaded.uncertainty, loaded.mask.sum()) == ("adu", None, 9)


@pytest.mark.parametrize(
    ("cards", "source"),
    [
        ({"GAIN": 100, "EGAIN": 50.0}, "EGAIN"),
        ({"BUNIT": "electron/s", "EXPTIME": 50.0}, "EXPTIME"),
        ({"GAIN": 800.0}, "pixels"),
    ],
)
def test_the_header_gives_the_gain_only_if_the_pixels_agree(cards, source):
    ramp = np.geomspace(50, 5000, 200) * np.ones((200, 1))
    save("a.fits", np.random.default_rng(0).poisson(ramp) / 50, **cards)
    restored()
    assert source in choices()["noise"]["source"]
    assert choices()["noise"]["value"]["gain"] == pytest.approx(50, rel=0.15)


def test_a_cube_is_restored_plane_by_plane_and_keeps_its_shape():
    planes = [field(seed=1), np.full(DATA.shape, np.nan), spoilt(np.nan)]
    cube = restored(name=save("a.fits", np.array([planes], "f4")).name)
    assert cube.shape == (1, 3, *DATA.shape)
    np.testing.assert_array_equal(np.isnan(cube[0]), np.isnan(planes))
    np.testing.assert_array_equal(cube[0, 2], restored(name=save("b.fits", planes[2]).name))


def test_a_three_axis_psf_solves_depth_and_never_wavelength():
    volumes = np.stack([field((12, 20, 22), seed) for seed in (0, 1)], axis=1)
    tifffile.imwrite("a.tif", volumes, imagej=True, metadata={"axes": "ZCYX"})
    save("psf.fits", psf(ndim=3))
    stack = restored("--psf", "psf.fits", name="a.tif")
    assert [result["part"] for result in summary("a.deconv.tif")["results"]] == ["image c0", "image c1"]
    alone = restored("--psf", "psf.fits", name=save("b.fits", volumes[:, 1]).name)
    np.testing.assert_array_equal(stack[:, 1], alone)
    save("c.fits", volumes[:, 1], CTYPE3="WAVE")
    assert "no depth" in deconv("run", "c.fits", "--psf", "psf.fits", code=1).stderr


def test_colours_keep_their_ratio_and_opacity_is_untouched():
    picture = np.stack([DATA, 5 * DATA, 2 * DATA, flags(255)], axis=-1).astype("u2")
    tifffile.imwrite("a.tif", picture, photometric="rgb")
    deconv("run", "a.tif", *BLUR)
    result = tifffile.imread("a.deconv.tif")
    np.testing.assert_allclose(result.sum(axis=(0, 1)), picture.sum(axis=(0, 1)), rtol=0.02)
    np.testing.assert_array_equal(result[..., 3], picture[..., 3])
    assert result[..., 0].max() > 1.3 * DATA.max()


def test_every_public_format_sample_works_or_names_the_cause(public_data):
    files = [
        path
        for name in ("fits", "tiff")
        for path in (public_data / name).iterdir()
        if is_image_name(path.name)
    ]
    errors = deconv(
        "run", *files, *BLUR, "--solver", "rl", "--iterations", 2, "-o", "out/", "-q", code=1
    ).stderr.splitlines()
    assert len(errors) == 2
    assert all(any(words in line for line in errors) for words in ("only tables", "palette image"))
    for output in Path("out").glob("*.fits"):
        verify(output)
    assert len(list(Path("out").glob("*.json"))) == len(files) - 2
