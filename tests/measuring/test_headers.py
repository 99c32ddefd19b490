"""What a header says of a result with a beam, or on finer pixels."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS, DistortionLookupTable, Sip
from hypothesis import given, settings
from hypothesis import strategies as st

from deconv.io import open_frame, write_frame
from deconv.io.frame import Facts
from deconv.io.hints import is_per_area
from deconv.io.rendering import Rendering
from deconv.jobs.canvas import output_shape
from deconv.jobs.outcome import Status
from tests.cli.tools import save, verify
from tests.measuring.scenes import CHEAP, SKY, exposed, run, sky_cards, stars

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

TAN = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 10.0,
    "CRVAL2": 50.0,
    "CRPIX1": 7.3,
    "CRPIX2": -4,
}
CD = {"CD1_1": -1e-3, "CD1_2": 2e-4, "CD2_1": 3e-4, "CD2_2": 1e-3}
CDELT = {"CDELT1": -1e-3, "CDELT2": 2e-3}
PLACES = np.random.default_rng(0).uniform(0, 19, (30, 2))


def rewritten(source, name, rendering):
    with open_frame(Path(source)) as frame:
        zeros = {
            image.index: np.zeros(output_shape(image, rendering.upsample), "f4") for image in frame.science
        }
        write_frame(Path(name), Path(name), frame, zeros, [], rendering)


def assert_same_sky(factor, hdu=0, key=" ", places=PLACES):
    rewritten("in.fits", "out.fits", Rendering(factor))
    finer = places.copy()
    finer[:, :2] = factor * (places[:, :2] + 0.5) - 0.5
    with fits.open("in.fits") as before, fits.open("out.fits") as after:
        old, new = (WCS(hdus[hdu].header, hdus, key=key) for hdus in (before, after))
        assert np.allclose(new.all_pix2world(finer, 0), old.all_pix2world(places, 0), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "cards",
    [
        TAN | CD,
        TAN | CD | CDELT,
        TAN | CDELT | {"CROTA2": 25.0},
        TAN | CDELT | {"PC1_2": 0.3, "PC2_1": -0.2},
        TAN | {key.replace("CD", "PC"): value for key, value in CD.items()},
        TAN | CD | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PV1_1": 1, "PV2_1": 1, "PV1_4": 0.5},
        {"CTYPE1": "LINEAR", "CTYPE2": "LINEAR", "CRVAL1": 3.0},
    ],
    ids=["cd", "cd and cdelt", "crota", "pc", "pc alone", "tpv", "defaults"],
)
@pytest.mark.parametrize("factor", [2, 3])
def test_the_wcs_follows_finer_pixels(cards, factor):
    save("in.fits", np.zeros((20, 24), "f4"), **cards)
    assert_same_sky(factor)


@st.composite
def headers(draw):
    """A WCS in any of its forms, with any distortion, and a calibration."""
    rng = np.random.default_rng(draw(st.integers(0, 1 << 16)))
    form = draw(st.sampled_from(["cd", "pc", "pc alone", "old pc", "pc and cd", "crota", "cdelt"]))
    kinds = draw(st.sampled_from([("RA--", "DEC-"), ("DEC-", "RA--"), ("GLON", "GLAT"), ("HPLN", "HPLT")]))
    ending = draw(st.sampled_from(["TAN", "SIN", "TPV", "TAN-SIP", "ZPN"]))
    turn, sizes = rng.uniform(0, 2 * np.pi), rng.choice([-1, 1], 2) * rng.uniform(1e-3, 2e-3, 2)
    pc = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    cards = {}
    for i in (1, 2):
        cards |= {f"CTYPE{i}": f"{kinds[i - 1]}-{ending}", f"CRVAL{i}": rng.uniform(0, 60)}
        cards |= {f"CRPIX{i}": rng.uniform(-30, 30)} if "SIP" in ending or rng.random() < 0.8 else {}
        cards |= {f"CDELT{i}": sizes[i - 1]} if form in ("pc", "old pc", "crota", "cdelt") else {}
        for j in (1, 2):
            unit, scaled = pc[i - 1, j - 1], sizes[i - 1] * pc[i - 1, j - 1]
            cards |= {f"CD{i}_{j}": scaled} if "cd" in form.split() else {}
            cards |= {f"PC{i}_{j}": scaled} if form in ("pc alone", "pc and cd") else {}
            cards |= {"pc": {f"PC{i}_{j}": unit}, "old pc": {f"PC00{i}00{j}": unit}}.get(form, {})
        if ending == "TPV":
            cards |= {f"PV{i}_1": 1.0} | {f"PV{i}_{m}": rng.normal(0, 1e-3) for m in (4, 5, 6)}
        if ending == "TAN-SIP":
            cards |= {f"{'AB'[i - 1]}_ORDER": 2, f"{'AB'[i - 1]}_1_1": rng.normal(0, 1e-3)}
    latitude = 1 if kinds[0] == "DEC-" else 2
    cards |= {f"CROTA{latitude}": np.degrees(turn)} if form == "crota" else {}
    cards |= {f"PV{latitude}_1": 1.0, f"PV{latitude}_3": 40.0} if ending == "ZPN" else {}
    zero_point = draw(st.sampled_from(["MAGZERO", "MAGZP", "ZP", "PHOTZP", "ZEROPT", "ZP_AB", "PHOTZPT"]))
    return cards | {zero_point: 25.0, "BUNIT": draw(st.sampled_from(["ADU", "MJy/sr"]))}, zero_point


@settings(max_examples=50)
@given(headers(), st.integers(2, 4))
def test_finer_pixels_keep_coordinates_and_magnitudes(header, factor):
    cards, zero_point = header
    save("in.fits", np.zeros((20, 24), "f4"), **cards, PHOTFLAM=1e-19, FLUXMAG0=1e12, PIXAR_SR=1e-13)
    assert_same_sky(factor)

    def fluxes(name, total):
        own = fits.getheader(name)
        by_area = own["PIXAR_SR"] if cards["BUNIT"] == "MJy/sr" else 1
        return total * np.array(
            [10 ** (-0.4 * own[zero_point]), own["PHOTFLAM"], 1 / own["FLUXMAG0"], by_area]
        )

    total = factor**2 if cards["BUNIT"] == "MJy/sr" else 1
    np.testing.assert_allclose(fluxes("out.fits", total), fluxes("in.fits", 1), rtol=1e-9)


def test_levels_and_lengths_follow_by_their_names_or_their_comments():
    cards = {
        "SATURATE": (60000, "", 15000),
        "SKYLEVEL": (10.0, "", 2.5),
        "PHOTMJSR": (0.5, "", 2.0),
        "IMAGEW": (24, "", 48),
        "PLATESC": (0.05, "plate scale (arcsec/pixel)", 0.025),
        "PLTSCALE": (67.0, "arcsec/mm", 67.0),
        "FWHM": (3.0, "Median FWHM in pixels", 6.0),
        "L1FWHM": (1.2, "[arcsec] Frame FWHM", 1.2),
        "ZP": (20.0, "[mag/arcsec2]", 20 - 5 * np.log10(2)),
        "MAGZP": (25.0, "", 25.0),
        "GAIN": (2.0, "", 2.0),
    }
    header = fits.Header([(key, *entry[:2]) for key, entry in cards.items()])
    fits.writeto("in.fits", np.zeros((20, 24), "f4"), header)
    rewritten("in.fits", "out.fits", Rendering(2))
    found = {key: fits.getval("out.fits", key) for key in cards}
    assert found == pytest.approx({key: entry[2] for key, entry in cards.items()})


@pytest.mark.parametrize("rendering", [Rendering(2), Rendering(1, 2.5)])
def test_the_inputs_psf_is_not_read_as_that_of_a_result_to_measure(rendering):
    CCDData(np.zeros((20, 24), "f4"), unit="adu", psf=np.eye(5)).write("in.fits")
    rewritten("in.fits", "out.fits", rendering)
    assert CCDData.read("out.fits").psf is None
    np.testing.assert_array_equal(fits.getdata("out.fits", "INPUT_PSFIMAGE"), np.eye(5))


def test_a_joint_result_has_the_count_and_the_times_of_the_whole_set():
    frames = [
        save(
            f"{n}.fits",
            exposed(stars(32, 2), n),
            EXPTIME=seconds,
            HJD=2460001.0,
            **{"DATE-OBS": day, "UT": clock},
        )
        for n, (day, clock, seconds) in enumerate(
            [("2023-02-26", "00:00:00", 60), ("2023-02-25", "23:50:00", 20)]
        )
    ]
    run(*frames, **CHEAP, joint={"align": "none"})
    verify("out.fits")
    header = fits.getheader("out.fits")
    expected = {
        "NCOMBINE": 2,
        "DATE-OBS": "2023-02-25",
        "UT": "23:50:00.000",
        "DATE-BEG": "2023-02-25T23:50:00.000",
        "DATE-AVG": "2023-02-25T23:57:55.000",
        "DATE-END": "2023-02-26T00:01:00.000",
        "EXPTIME": 60,
        "TEXPTIME": 80,
        "TELAPSE": 660,
        "HJD": None,
    }
    assert {key: header.get(key) for key in expected} == expected
    assert header["MJD-OBS"] == header["MJD-BEG"] == pytest.approx(60001 - 600 / 86400, abs=1e-8)
    run(frames[0], save("2.fits", exposed(stars(32, 2))), to="part.fits", **CHEAP, joint={"align": "none"})
    header = fits.getheader("part.fits")
    assert (header["NCOMBINE"], header["UT"], "MJD-END" in header) == (2, "00:00:00", False)


def test_an_alternative_wcs_and_a_third_axis_follow():
    cards = TAN | CDELT | {"CTYPE3": "LINEAR", "CDELT3": 5.0, "PC3_1": 0.1, "PC1_3": 0.2}
    save("in.fits", np.zeros((2, 20, 24), "f4"), **cards, **{f"{k}A": v for k, v in (TAN | CD).items()})
    for key in " A":
        assert_same_sky(2, key=key, places=np.c_[PLACES, np.ones(30)])


def test_sip_and_distortion_tables_follow():
    rng, wcs = np.random.default_rng(1), WCS(fits.Header(TAN | CD))
    wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
    wcs.sip = Sip(*(1e-3 * np.triu(rng.random((3, 3)))[:, ::-1] for _ in range(4)), wcs.wcs.crpix)
    wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2 = (
        DistortionLookupTable(rng.random((6, 7)).astype("f4"), (1, 1), (0, 2), (4, 5)) for _ in range(4)
    )
    hdus = wcs.to_fits(relax=True)
    hdus[0].data = np.zeros((20, 24), "f4")
    hdus.writeto("in.fits")
    assert_same_sky(3)


def test_a_distortion_that_cannot_follow_is_refused():
    save("in.fits", exposed(stars()), **TAN, **CD, CPDIS1="TPD")
    assert "CPDIS1" in run("in.fits", output={"upsample": 2}, status=Status.FAILED).message


def test_sections_sizes_and_planes_of_the_input_follow():
    cards = {"DATASEC": "[3:20,1:20]", "BIASSEC": "[24:22,1:20]", "CCDSEC": "[1:18,1:20]", "PIXAR_SR": 8e-14}
    images = [fits.ImageHDU(np.ones((20, 24), "f4"), fits.Header(cards), name) for name in ("SCI", "DQ")]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"PIXSCALE": 0.4})), *images]).writeto("in.fits")
    rewritten("in.fits", "out.fits", Rendering(2))
    with fits.open("out.fits") as hdus:
        assert [hdus["SCI"].header[key] for key in cards] == [
            "[5:40,1:40]",
            "[48:43,1:40]",
            "[1:18,1:20]",
            2e-14,
        ]
        assert (hdus[0].header["PIXSCALE"], hdus[2].name) == (0.2, "INPUT_DQ")


@pytest.mark.parametrize("dialect", ["imagej", "ome"])
@pytest.mark.parametrize("name", ["out.tif", "out.fits"])
def test_a_microscopes_pixel_size_follows(dialect, name):
    sizes = {"unit": "um", "spacing": 0.5} if dialect == "imagej" else {f"PhysicalSize{a}": 0.2 for a in "XY"}
    stack = np.zeros((2, 8, 8), "f4")
    tifffile.imwrite("in.tif", stack, resolution=(5, 5), metadata={"axes": "ZYX", **sizes}, **{dialect: True})
    rewritten("in.tif", name, Rendering(4))
    with open_frame(Path(name)) as frame:
        facts = frame.science[0].facts
        assert (facts.spacing.get("X") or facts.keywords["CDELT1"]) == pytest.approx(0.05)
        assert (facts.spacing.get("Z") or facts.keywords.get("CDELT3")) == sizes.get("spacing")


def test_the_beam_is_stated_on_the_sky_and_goes_when_it_no_longer_holds():
    save("in.fits", np.zeros((20, 24), "f4"), **TAN, **CDELT)
    rewritten("in.fits", "beam.fits", Rendering(2, 2.5))
    verify("beam.fits")
    found = [fits.getval("beam.fits", key) for key in ("BEAMFWHM", "BMAJ", "BMIN", "BPA")]
    assert found == pytest.approx([5, 5e-3, 2.5e-3, 0])
    rewritten("beam.fits", "again.fits", Rendering())
    assert not {"BEAMFWHM", "BMAJ"} & set(fits.getheader("again.fits"))


def test_jansky_per_beam_means_the_stated_beam():
    y, x = np.indices((64, 64))
    source = 2 * np.exp(-4 * np.log(2) * ((y - 30) ** 2 + (x - 33) ** 2) / 25)
    data = source + np.random.default_rng(0).normal(0, 2e-3, y.shape)
    save("in.fits", data, **sky_cards(), BUNIT="Jy/beam", BMAJ=5e-4, BMIN=5e-4, BPA=0.0)
    run("in.fits", psf={}, output={"resolution": 3, "upsample": 3})
    image, header = fits.getdata("out.fits", header=True)
    assert image.max() == pytest.approx(2, rel=0.02)
    area = 1.1331 * header["BMAJ"] * header["BMIN"] / abs(np.linalg.det(WCS(header).pixel_scale_matrix))
    assert image[60:120, 70:130].sum() / area == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(("unit", "gain"), [("electron/s", 1), ("MJy/sr", 4)])
def test_finer_pixels_keep_sums_or_surface_brightness(unit, gain):
    data = exposed(stars())
    run(save("in.fits", data, BUNIT=unit), output={"upsample": 2})
    image = fits.getdata("out.fits")
    assert image.shape == (128, 128)
    assert image.sum() == pytest.approx(gain * data.sum(), rel=0.01)
    assert np.median(image) == pytest.approx(gain * SKY / 4, rel=0.02)


def test_units_of_surface_brightness_are_known():
    bright = ["MJy/sr", "MJy sr-1", "JY/BEAM", "K", "K km/s", "erg/s/cm2/arcsec**2", "W m-2 sr-1"]
    summed = ["ADU", "ELECTRONS/S", "nanomaggy", "Jy/pixel", "counts", "erg/s/cm2/A", "DN/s", "kJy", None]
    assert [unit for unit in bright + summed if is_per_area(Facts(unit))] == bright
