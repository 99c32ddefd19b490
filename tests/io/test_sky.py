"""Coordinates of every kind."""

from contextlib import ExitStack

import numpy as np
import pytest
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from astropy.table import Table

from deconv.io import open_frame
from deconv.io.sky import sky_of
from tests.cli.tools import save
from tests.measuring.scenes import exposed, run, stars

PLACES = np.array([[3.0, 4.0], [10.5, 1.0]])
HERE = SkyCoord(150, 30, unit="deg")


def cards(kinds, at=(150.0, 30.0), x=5.0, **more):
    """The place `at` is at y = 3 and at this x, from 1."""
    fixed = {"CRPIX1": x, "CRPIX2": 4.0, "CDELT1": -1e-4, "CDELT2": 1e-4, "CRVAL1": at[0], "CRVAL2": at[1]}
    return fixed | {f"CTYPE{axis}": f"{kind}-TAN" for axis, kind in enumerate(kinds.split(), 1)} | more


def sky(header):
    with ExitStack() as stack:
        frame = stack.enter_context(open_frame(save("a.fits", np.zeros((16, 16), "f4"), **header)))
        return sky_of(frame, frame.science[0])


@pytest.mark.parametrize(
    ("kinds", "frame", "more"),
    [
        ("ELON ELAT", BarycentricMeanEcliptic(), {"EQUINOX": 2000.0}),
        ("ELON ELAT", BarycentricMeanEcliptic(equinox="J2020"), {"EQUINOX": 2020.0}),
        ("GLON GLAT", "galactic", {"RADESYS": "FK5"}),
        ("GLAT GLON", "galactic", {}),
        ("SLON SLAT", "supergalactic", {}),
    ],
)
def test_other_systems_of_the_sky_are_converted(kinds, frame, more):
    there = HERE.transform_to(frame).spherical
    at = (there.lon.deg, there.lat.deg)[:: -1 if kinds.startswith("GLAT") else 1]
    ours, equatorial = sky(cards(kinds, at, **more)), sky(cards("RA-- DEC-", x=8.0))
    ra, dec, system = ours.coordinates(PLACES[:1])
    assert (ra[0], dec[0], system) == (pytest.approx(150, abs=1e-7), pytest.approx(30, abs=1e-7), "ICRS")
    np.testing.assert_allclose(ours.onto(equatorial, PLACES[:1]), [[3, 7]], atol=1e-3)
    np.testing.assert_allclose(equatorial.onto(ours, np.array([[3.0, 7.0]])), PLACES[:1], atol=1e-3)


@pytest.mark.parametrize(
    ("kinds", "more"),
    [
        ("HPLN HPLT", {"CUNIT1": "arcsec", "CUNIT2": "arcsec"}),
        ("CRLN CRLT", {}),
        ("MALN MALT", {"RADESYS": "ICRS"}),
        ("TLON TLAT", {}),
        ("RA-- DEC-", {"RADESYS": "GAPPT"}),
    ],
)
def test_frames_of_the_sun_or_a_planet_align_with_their_own_kind_only(kinds, more):
    ours, theirs = sky(cards(kinds, **more)), sky(cards(kinds, x=8.3, **more))
    assert ours.frame is None
    assert ours.reaches(theirs)
    assert not ours.reaches(sky(cards("RA-- DEC-")))
    np.testing.assert_allclose(ours.onto(theirs, PLACES) - PLACES, [[0, 3.3]] * 2, atol=1e-3)


def test_a_catalogue_of_the_sun_has_no_ra_and_dec():
    outcome = run(save("a.fits", exposed(stars(32, 2)), **cards("HPLN HPLT")), output={"catalog": True})
    assert {"x", "ra", "dec"} & set(Table.read("out.fits.stars.ecsv").colnames) == {"x"}
    assert not any("WCS" in text for text in outcome.summary["warnings"])
