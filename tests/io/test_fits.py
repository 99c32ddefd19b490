import bz2
import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy import wcs
from astropy.io import fits

from deconv.errors import InputError
from deconv.io import Extension, limits, open_frame, read_image, write_frame, write_images
from deconv.io.fits import scan as fits_scan
from deconv.io.planes import belonging
from deconv.io.storage import TruncatedError, as_float, load
from tests.cli.tools import hidden, save, verify

DATA = np.arange(40 * 90).reshape(40, 90)


def rewritten(path, name="out.fits"):
    """The file with its science images passed through as a restoration's would be."""
    with open_frame(Path(path)) as frame:
        restored = {image.index: as_float(load(image.pixels)) for image in frame.science}
        write_frame(Path(name), Path(name), frame, restored, ["restored from étoile.fits"])
    verify(name)
    return name


def with_cards(*lines, data=b""):
    return b"".join(line.ljust(80) for line in (*lines, b"END")).ljust(2880) + data


def claiming(*shape):
    axes = [f"NAXIS{i:<3}= {n}".encode() for i, n in enumerate(shape, 1)]
    return (b"SIMPLE  = T", b"BITPIX  = -32", f"NAXIS   = {len(shape)}".encode(), *axes)


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_every_type_gives_its_true_values(dtype):
    data = DATA.astype(dtype)
    np.testing.assert_array_equal(read_image(save("a.fits", data))[0], data)
    np.testing.assert_array_equal(fits.getdata(rewritten("a.fits")), data)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_scaling_and_blank_are_applied_and_not_passed_on(kind):
    hdu = kind(DATA.astype("i2"), name="SCI")
    hdu.header.update(BSCALE=0.5, BZERO=1000, BLANK=7, DATAMAX=5)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto("a.fits")
    data, header = fits.getdata(rewritten("a.fits"), "SCI", header=True)
    np.testing.assert_array_equal(data, np.where(DATA == 7, np.nan, DATA * 0.5 + 1000))
    assert not {"BSCALE", "BZERO", "BLANK", "DATAMAX", "ZIMAGE"} & set(header)


@pytest.mark.parametrize("in_memory", [10, 10**9])
@pytest.mark.parametrize("packing", ["plain", "gzip", "bzip2", "rice"])
def test_regions_of_compressed_files(packing, in_memory, monkeypatch):
    monkeypatch.setattr(fits_scan, "IN_MEMORY", in_memory)
    kind = fits.CompImageHDU if packing == "rice" else fits.ImageHDU
    fits.HDUList([fits.PrimaryHDU(), kind(DATA.astype("u2")), kind(DATA.astype("i4") + 1)]).writeto(
        path := Path("a.fits")
    )
    path.write_bytes({"gzip": gzip.compress, "bzip2": bz2.compress}.get(packing, bytes)(path.read_bytes()))
    with open_frame(path) as frame:
        for offset, image in enumerate(frame.science):
            np.testing.assert_array_equal(image.pixels[slice(3, 9), slice(5, 80)], DATA[3:9, 5:80] + offset)
        assert len(frame.science) == 2


def test_coordinates_tables_and_places_are_kept_and_error_planes_renamed():
    world = wcs.WCS(naxis=2)
    world.wcs.ctype, world.wcs.cdelt, world.wcs.crval = (
        ["RA---TAN-SIP", "DEC--TAN-SIP"],
        [-1e-4, 1e-4],
        [10, 20],
    )
    world.sip = wcs.Sip(np.diag([0, 1e-4, 0]), np.diag([0, 2e-4, 0]), None, None, [1, 1])
    lookup = wcs.DistortionLookupTable(np.full((3, 3), 0.25, "f4"), (1, 1), (1, 1), (50, 50))
    world.cpdis1 = world.cpdis2 = lookup
    made = world.to_fits(relax=True)
    columns = [fits.Column("a", "PJ()", array=[[1], [2, 3]])]
    hdus = [fits.PrimaryHDU()]
    for version in (1, 2):
        hdus += [
            fits.ImageHDU(DATA * 1.0, made[0].header, "SCI", ver=version),
            fits.ImageHDU(DATA * 1.0, name="ERR", ver=version),
        ]
    hdus += [
        *made[1:],
        fits.BinTableHDU.from_columns(columns, name="T"),
        fits.TableHDU.from_columns([fits.Column("b", "I5", array=[4])]),
    ]
    fits.HDUList(hdus).writeto("a.fits")
    with fits.open("a.fits") as before, fits.open(rewritten("a.fits")) as after:
        assert [(h.name, h.ver) for h in after] == [
            (h.name.replace("ERR", "INPUT_ERR"), h.ver) for h in before
        ]
        places = [
            wcs.WCS(file["SCI", 2].header, file, fix=False).all_pix2world([[30, 20]], 0)
            for file in (before, after)
        ]
        np.testing.assert_array_equal(*places)
        assert (list(after["T"].data["a"][1]), after[-1].data["b"][0]) == ([2, 3], 4)
        assert "restored from etoile.fits" in after["SCI"].header["HISTORY"]
    with open_frame(Path("out.fits")) as frame:
        assert [image.label for image in frame.images if image.role.name != "OTHER"] == ["SCI,1", "SCI,2"]


def test_malformed_cards_are_mended_or_kept_as_comments():
    cards = (
        "OBSERVER= 'Muñoz'".encode(),
        "SITE    = 'Côte'".encode("latin-1"),
        b"exptime = 1.5e2",
        b"FILTER  = R band",
        b"EQUINOX = 'J2000'",
        b"DATE-OBS= '2020-01-02 03:04:05'",
        b"DATE    = 'last Tuesday'",
        b"BAD KEY = 1",
        b"FILTER  = 'again'",
        b"TAB     = 'a\tb'",
        b"CHECKSUM= 'stalestalestale!'",
    )
    Path("é.fits").write_bytes(with_cards(*claiming(3, 2), *cards, data=bytes(24)))
    header = fits.getheader(rewritten("é.fits"))
    values = [header[key] for key in ("OBSERVER", "SITE", "EXPTIME", "FILTER", "EQUINOX", "DATE-OBS")]
    assert values == ["Munoz", "Cote", 150, "R band", 2000, "2020-01-02T03:04:05"]
    assert all(word in str(header["COMMENT"]) for word in ("Tuesday", "BAD KEY", "again"))


@pytest.mark.parametrize(
    ("names", "pairs"),
    [
        (["SCI,1", "SCI,2", "ERR,2", "ERR,1"], {1: 4, 2: 3}),
        (["CHIP1.SCI,1", "CHIP2.SCI,1", "CHIP2.ERR,1"], {1: None, 2: 3}),
        (["SCI,1", "ERR,1", "SCI,1", "ERR,1"], {1: 2, 3: 4}),
        (["SCI,1", "ERR,2", "SCI,2"], {1: None, 3: 2}),
        (["CCD1,1", "CCD2,1", "RMS,1"], {1: None, 2: 3}),
    ],
)
def test_each_science_image_gets_its_own_plane(names, pairs):
    hdus = [fits.ImageHDU(DATA, name=name[:-2], ver=int(name[-1])) for name in names]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("a.fits")
    with open_frame(Path("a.fits")) as frame:
        errors = [image for image in frame.images if image.role.name == "ERROR"]
        assert {s.index: getattr(belonging(frame, s, errors), "index", None) for s in frame.science} == pairs


WHOLE = with_cards(*claiming(30, 24), data=bytes(2880))


@pytest.mark.parametrize(
    ("contents", "words", "kind"),
    [
        (b"", "empty", TruncatedError),
        (WHOLE[:4], "truncated", TruncatedError),
        (WHOLE[:200], "truncated", TruncatedError),
        (WHOLE[:4000], "truncated", TruncatedError),
        (WHOLE + b"XTENSION= 'IMAGE'", "truncated", TruncatedError),
        (gzip.compress(WHOLE)[:-12], "truncated", TruncatedError),
        (gzip.compress(WHOLE)[:-8] + bytes(8), "damaged", InputError),
        (gzip.compress(b"hello"), "not FITS", InputError),
        (b"\n<!DOCTYPE html><html>404</html>", "HTML", InputError),
        (with_cards(*claiming()), "no image", InputError),
        (with_cards(*claiming(720), data=bytes(2880)), "no image", InputError),
        (with_cards(*claiming(-3, 4)), "NAXIS1", InputError),
        (with_cards(*claiming(3, 2), b"BSCALE  = 'x'", data=bytes(24)), "BSCALE", InputError),
        (with_cards(*claiming(10**6, 10**6)), "limit", InputError),
        (gzip.compress(with_cards(*claiming(50_000, 50_000), data=bytes(10**6))), "swell", InputError),
        (gzip.compress(b"SIMPLE  = T".ljust(limits.MAX_HEADER_BYTES + 9000)), "no END", InputError),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_the_cause(contents, words, kind):
    Path("a.fits").write_bytes(contents)
    with pytest.raises(InputError, match=f"^a.fits: .*{words}") as caught:
        read_image("a.fits")
    assert type(caught.value) is kind


def test_a_tiled_image_that_claims_to_swell_is_refused():
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(DATA.astype("i4"))]).writeto(path := Path("a.fits"))
    path.write_bytes(
        path.read_bytes().replace(b"ZNAXIS2 =" + b"40".rjust(21), b"ZNAXIS2 =" + b"40000000".rjust(21))
    )
    with pytest.raises(InputError, match="swell"):
        read_image(path)


def test_new_files_hold_images_tables_and_the_header_of_another():
    rows = np.array([(1, 0.5)], [("noll", "i4"), ("radians", "f8")])
    parts = [
        Extension(DATA * 1.0),
        Extension(DATA > 5, "PUPIL", {"OVERSAMP": (2, "why")}),
        Extension(rows, "ZERNIKE"),
    ]
    with open_frame(save("like.fits", DATA.astype("u2"), OBJECT="M13")) as like:
        write_images(Path("new/a.fits.gz"), parts, ["made"], like=like)
    verify("new/a.fits.gz")
    assert (
        fits.getval("new/a.fits.gz", "OBJECT"),
        fits.getdata("new/a.fits.gz", "ZERNIKE")["radians"][0],
    ) == ("M13", 0.5)
    pupil, facts = read_image("new/a.fits.gz[pupil]")
    assert (pupil.sum(), facts.oversample, hidden("new")) == (DATA.size - 6, 2, [])
    with pytest.raises(InputError, match=r"no image extension PSF.*PUPIL"):
        read_image("new/a.fits.gz[PSF]")
