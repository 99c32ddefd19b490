"""Points that the user knows of, and a frame that the user knows to hold only points."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from astropy.wcs import WCS

from deconv import deconvolve
from deconv.io.point_table import read_point_table
from deconv.points.catalog import KNOWN
from tests.cli.tools import deconv, save
from tests.points.fields import blob, given, lattice, observe

LENS = observe(64, [(30, 28), (33.7, 35.3), (27.3, 34.7)], [3e4, 2e4, 9e3], blob(64, (30.5, 32.5), 1.7, 2e4))


def test_known_points_leave_a_lens_as_extended_light_and_are_listed_however_faint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4, "CRVAL1": 40.0}
    ra, dec = WCS(cards).pixel_to_world_values(*(LENS.places + 0.1).T[::-1])
    Table({"id": list("ABC"), "ra": ra, "dec": dec}).write("quasars.ecsv")
    frame, psf = save("lens.fits", LENS.data, **cards), save("psf.fits", given())
    deconv(
        "run",
        frame,
        "--psf",
        psf,
        "--points",
        "quasars.ecsv",
        "--points",
        "10,50",
        "--catalog",
        "-o",
        "out.fits",
    )
    stars = Table.read("out.fits.stars.ecsv")
    assert len(stars) == 4
    assert np.all(stars["flags"] & KNOWN)
    assert list(stars["id"][:3]) == list("ABC")
    np.testing.assert_allclose(stars["flux"][:3], LENS.fluxes, rtol=0.1)
    np.testing.assert_allclose(np.c_[stars["y"], stars["x"]][:3], LENS.places, atol=0.15)
    assert stars["flux"][3] < 3 * stars["flux_err"][3]
    assert (
        "no place in 99,3 lies on the frame"
        in deconv("run", frame, "--psf", psf, "--points", "99,3", code=1).output
    )


@pytest.mark.parametrize(
    "content",
    [
        b"x,y\n1.5,2\n",
        b"\xef\xbb\xbfX, Y\r\n1.5, 2\r\n",
        "x,y\n1.5,2".encode("utf-16"),
        b"y\tx\n2\t1.5\n\n",
        b"# note\nx y\n1.5 2\n",
    ],
)
def test_a_table_of_points_is_read_however_it_was_saved(content, tmp_path):
    Path(tmp_path, "points.csv").write_bytes(content)
    assert read_point_table(tmp_path / "points.csv", None).pixels.tolist() == [[2, 1.5]]


def test_a_frame_of_points_alone_has_only_a_smooth_sky():
    field = observe(72, lattice(72), [3e3, 4e4])
    result = deconvolve(field.data, given(), prior={"extended": False}, output={"catalog": True})
    assert result.catalog["flux"].sum() == pytest.approx(field.fluxes.sum(), rel=0.02)
    assert np.all(result.catalog["p_star"] == 1)
    assert np.ptp(result.image[np.min([field.radii(k) for k in range(9)], axis=0) > 3]) < 10
