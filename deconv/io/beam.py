"""The restoring beam of a radio map, or of a result."""

import math
import re

import numpy as np

from deconv.arrays import Array
from deconv.errors import InputError
from deconv.io.frame import Facts
from deconv.io.hints import Keywords, number, pixel_steps

BEAM_CARDS = ("BMAJ", "BMIN", "BPA")


def has_beam(keywords: Keywords) -> bool:
    """Whether the header states a beam."""
    return (number(keywords, "BMAJ") or 0) > 0


def beam_axes(keywords: Keywords) -> Array:
    """The beam's major and minor FWHM as the columns of a matrix, in pixels along y and x."""
    major = number(keywords, "BMAJ") or 0.0
    minor, angle = number(keywords, "BMIN") or major, math.radians(number(keywords, "BPA") or 0)
    steps = pixel_steps(keywords)
    if steps is None:
        raise InputError(
            "its beam (BMAJ) is in degrees, but the header has no pixel scale; give --psf gaussian:FWHM"
        )
    # The position angle runs from north through east, and the rows of `steps` are east and north.
    on_sky = np.array([[math.sin(angle), math.cos(angle)], [math.cos(angle), -math.sin(angle)]])
    return np.asarray(np.linalg.solve(steps, on_sky * (3600 * major, 3600 * minor))[::-1])


def beam_area(keywords: Keywords) -> float | None:
    """In pixels, if the header gives enough to tell."""
    if pixel_steps(keywords) is None:
        return None
    return math.pi / (4 * math.log(2)) * abs(float(np.linalg.det(beam_axes(keywords))))


def beam_on_sky(keywords: Keywords, fwhm: float) -> dict[str, float]:
    """The cards for a beam that is round on the pixels, if the header has their size."""
    if (steps := pixel_steps(keywords)) is None:
        return {}
    directions, sizes, _ = np.linalg.svd(np.array(steps) * fwhm / 3600)
    is_round = math.isclose(*sizes, rel_tol=1e-6)
    angle = 0.0 if is_round else (math.degrees(math.atan2(*directions[:, 0])) + 90) % 180 - 90
    return dict(zip(BEAM_CARDS, (*sizes.tolist(), angle), strict=True))


def is_per_beam(facts: Facts) -> bool:
    """Whether the unit is one like Jy/beam."""
    return bool(re.search(r"(?i)beam|/\s*bm\b", facts.unit or ""))


def beam_gain(facts: Facts, fwhm: float | None) -> float:
    """From values per the input's beam to values per a round beam of this FWHM; 1 for other units."""
    area = beam_area(facts.keywords) if fwhm and is_per_beam(facts) and has_beam(facts.keywords) else None
    return math.pi / (4 * math.log(2)) * fwhm**2 / area if fwhm and area else 1.0
