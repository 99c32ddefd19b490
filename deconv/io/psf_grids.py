"""STScI's cubes of PSFs for places on a detector: the STDPSF libraries, and the grids of WebbPSF (STPSF)."""

import re
import tempfile
from pathlib import Path

import numpy as np

from deconv.arrays import Array, Shape
from deconv.errors import InputError
from deconv.io.hints import Keywords, number
from deconv.psf.field import Lattice

STDPSF_OVERSAMPLE = 4.0
"""The format has no keyword for it."""
_NIRCAM = [f"NRC{module}{chip}" for module in "AB" for chip in "1234"]
_SORTED_PLANES = ((1, 3, 0), (2, 3, 0))
"""These versions of WebbPSF store the planes by y and then x, whatever the order of the keywords."""


def is_stdpsf(keywords: Keywords) -> bool:
    return "NXPSFS" in keywords and "NYPSFS" in keywords


def is_webbpsf_grid(keywords: Keywords) -> bool:
    return "DET_YX0" in keywords


def detector_corner(frame: Keywords) -> tuple[float, float]:
    """Where on its detector the first pixel of a subarray or a cut-out lies."""
    if "SUBSTRT1" in frame:
        return (number(frame, "SUBSTRT2") or 1) - 1, (number(frame, "SUBSTRT1") or 1) - 1
    return -(number(frame, "LTV2") or 0), -(number(frame, "LTV1") or 0)


def stdpsf_lattice(cube: Array, keywords: Keywords, frame: Keywords, shape: Shape) -> Lattice:
    """The PSFs of the frame's detector. Without places in the header they are spread over its `shape`."""
    ny, nx = (int(number(keywords, key) or 0) for key in ("NYPSFS", "NXPSFS"))
    if min(ny, nx) < 1 or cube.size != ny * nx * cube.shape[-2] * cube.shape[-1]:
        raise InputError(f"NXPSFS x NYPSFS is {nx} x {ny}, but its shape is {cube.shape}; fetch it again")
    psfs = cube.reshape(ny, nx, *cube.shape[-2:])
    if not any(key.startswith("IPSFX") for key in keywords):
        pairs = zip((ny, nx), shape, detector_corner(frame), strict=True)
        return Lattice(psfs, *((np.arange(k) + 0.5) * n / k - 0.5 + start for k, n, start in pairs))
    rows, columns = (
        np.array([number(keywords, f"{key}{i + 1:02d}") for i in range(count)], float) - 1
        for key, count in (("JPSFY", ny), ("IPSFX", nx))
    )
    if not _has_several_detectors(rows, columns):
        return Lattice(psfs, rows, columns)
    return _one_detector(psfs.reshape(-1, *cube.shape[-2:]), keywords, _detector(frame))


def webbpsf_lattice(cube: Array, keywords: Keywords) -> Lattice:
    """The PSFs at the places that DET_YX0, DET_YX1 and so on give."""
    psfs = cube.reshape(-1, *cube.shape[-2:])
    # NumPy 2 writes a pair as (np.float64(0.0), np.float64(0.0)).
    texts = [str(keywords.get(f"DET_YX{i}")).replace("float64", "") for i in range(len(psfs))]
    places = [tuple(map(float, re.findall(r"-?\d+\.?\d*", text))) for text in texts]
    if any(len(place) != 2 for place in places):
        raise InputError(f"it holds {len(psfs)} PSFs, but not a DET_YX for each; make the grid again")
    version = tuple(map(int, re.findall(r"\d+", str(keywords.get("VERSION")))[:3]))
    if _SORTED_PLANES[0] <= version <= _SORTED_PLANES[1]:
        places.sort()
    return _lattice(psfs, np.array(places))


def _has_several_detectors(rows: Array, columns: Array) -> bool:
    """Where two meet, a place comes twice. WFPC2's four, of 800 pixels each, begin in a pyramid's shadow."""
    places = np.array([*rows, *columns])
    is_wfpc2 = len(rows) == len(columns) == 6 and all(
        p[2] < 800 <= p[3] < 900 < p[5] <= 1600 for p in (rows, columns)
    )
    return is_wfpc2 or bool(np.isnan(places).any() or min([*np.diff(rows), *np.diff(columns), 2]) <= 1)


def _lattice(psfs: Array, places: Array) -> Lattice:
    rows, columns = np.unique(places[:, 0]), np.unique(places[:, 1])
    if not len(rows) * len(columns) == len(np.unique(places, axis=0)) == len(psfs):
        raise InputError("the places of its PSFs do not form a grid; give one PSF, or a cube and psf.grid")
    ordered = psfs[np.lexsort((places[:, 1], places[:, 0]))]
    return Lattice(ordered.reshape(len(rows), len(columns), *psfs.shape[1:]), rows, columns)


def _detector(frame: Keywords) -> int | None:
    """The number that photutils has for the frame's detector."""
    name = str(frame.get("DETECTOR")).strip().upper()
    if frame.get("CCDCHIP") in (1, 2):  # Chip 2 of ACS and WFC3 is the lower one, and comes first.
        return 3 - int(frame["CCDCHIP"])
    digit = re.fullmatch(r"(?:WF|PC)?(\d)", "PC1" if name == "PC" else name)
    return _NIRCAM.index(name) + 1 if name in _NIRCAM else int(digit[1]) if digit else None


def _one_detector(psfs: Array, keywords: Keywords, detector: int | None) -> Lattice:
    from astropy.io import fits
    from photutils.psf import GriddedPSFModel

    cards = [(key, keywords[key]) for key in keywords if re.match("N[XY]PSFS|IPSFX|JPSFY", key)]
    # A plain name, because photutils refuses one that looks like STScI's but has an unknown detector in it.
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "library.fits"))
        fits.writeto(path, psfs, fits.Header(cards))
        try:
            model = GriddedPSFModel.read(path, detector_id=detector, format="stdpsf")
        except (ValueError, KeyError) as error:
            advice = "give the frame a CCDCHIP or DETECTOR card that names one of its detectors"
            raise InputError(
                f"this STDPSF library cannot be matched to the frame ({error}); {advice}"
            ) from None
        return _lattice(np.array(model.data, np.float64), np.array(model.grid_xypos)[:, ::-1])
