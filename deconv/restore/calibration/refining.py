"""Brings a frame's best stars to the refinement of its PSF, and says what came of it."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from deconv.arrays import Array, Region, Shape, whole
from deconv.model.fft import FFT
from deconv.points.detection import DetectionImage
from deconv.points.refinement import Refined, correction_radius
from deconv.psf.detail import core_width
from deconv.psf.models import fwhm_of
from deconv.psf.peaks import highest_peaks
from deconv.restore.fit.subtraction import detection_image
from deconv.restore.frames.weighted import WeightedFrame, side_by_side
from deconv.restore.types import Choice

_WHOLE, _IN_WINDOWS = 300_000, 105_000
"""A frame of up to this many pixels is searched whole; a larger one has windows of so many."""
_BLOCK, _BLOCKS = 512, 4
"""Stars are looked for in up to so many blocks along each axis."""
_GAP = 6
_ZONES = 6
"""Along each axis. Each gives its brightest stars, so that all the field is heard."""


def refine_on(
    read: Callable[[Region], WeightedFrame],
    glance: Callable[[Region], Array],
    frame: Shape,
    width: float,
    refine: Callable[[DetectionImage, Array | None], Refined],
    known: Array | None,
    fft: FFT,
) -> Refined:
    """`read` prepares a region of a frame of this shape; `glance` gives its pixels, NaN where they are
    spoilt.
    """
    if math.prod(frame) <= _WHOLE:
        return refine(detection_image(read(whole(frame)), fft), known)
    windows = _windows(glance, frame, width)
    pieces = [read(window) for window in windows]
    corners, pitch = np.array([p.corner for p in pieces]), len(pieces[0].signal) + _GAP

    def locate(pixels: Array) -> Array:
        number = np.clip(pixels[:, 0] // pitch, 0, len(pieces) - 1).astype(int)
        return np.asarray(pixels + corners[number] - np.outer(number, (pitch, 0)))

    return refine(detection_image(side_by_side(pieces, _GAP), fft, locate), None)


def describe(refined: Refined, given: Array) -> Choice:
    """For the summary. `given` is the PSF as it came."""
    kernel = refined.kernel
    facts = {
        "stars": refined.stars,
        "change": refined.change,
        "fwhm": fwhm_of(kernel.mean),
        "given_fwhm": fwhm_of(given),
    }
    if kernel.grid:
        widths = [core_width(psf) for psf in kernel.values.reshape(-1, *kernel.shape)]
        facts["width_range"] = float(np.ptp(widths) / np.mean(widths))
    if refined.change:
        stars, galaxies = "measured on the frame's stars", "narrowed to suit the frame's smallest sources"
        return Choice(facts, stars if refined.stars else galaxies)
    return Choice(
        facts, "kept: " + ("the stars agree with it" if refined.stars else "the frame has no star to go by")
    )


def width_warning(refined: Refined) -> list[str]:
    """If the PSF that was given is far from the frame's most compact sources, or no PSF can suit them."""
    if refined.swelling:
        return [
            f"the frame is not linear: its brightest stars are {refined.swelling:.2f} times as wide as its "
            "faint ones, as after a stretch or on a photographic plate. No PSF suits them all, and fluxes "
            "will be wrong; use the linear frame if there is one"
        ]
    if not refined.widths:
        return []
    given, found = refined.widths
    facts = f"the PSF has a FWHM of {given:.2f} pixels and the frame's most compact sources {found:.2f}"
    if refined.change:
        return [f"{facts}; it was made to match them, but check that it is the right one for this frame"]
    if found < given:
        return [
            f"{facts}, so the PSF may be wrong and will dig rings; set psf.refine: true, or use --psf stars"
        ]
    return [f"{facts}. They were taken as resolved; if they are stars, they stay blurred, so use --psf stars"]


def _windows(glance: Callable[[Region], Array], shape: Shape, width: float) -> list[Region]:
    size = np.minimum(2 * correction_radius(width) + 5, shape)
    reach, side = max(round(1.3 * width), 2), max(round(8 * width), 24)
    found = np.concatenate(
        [
            highest_peaks(glance(b), reach, side) + np.array([b[0].start, b[1].start, 0])
            for b in _blocks(shape)
        ]
    )
    found = found[np.argsort(-found[:, 2], kind="stable")]
    # The brightest are often clipped, or galaxies, which a sharper peak in the same zone should beat.
    zones = (found[:, :2] * _ZONES // shape) @ (_ZONES, 1)
    ranks = np.zeros(len(found))
    for zone in np.unique(zones):
        ranks[zones == zone] = np.arange(np.count_nonzero(zones == zone))
    corners: list[Array] = []
    for place in found[np.argsort(ranks, kind="stable"), :2]:
        corner = np.clip(place.astype(int) - size // 2, 0, shape - size)
        if not corners or np.abs(np.array(corners) - corner).max(axis=1).min() > size.min() / 2:
            corners.append(corner)
        if len(corners) >= min(max(_IN_WINDOWS / size.prod(), 12), 2 * _ZONES**2):
            break
    return [
        tuple(slice(int(c), int(c + n)) for c, n in zip(corner, size, strict=True))
        for corner in corners or [0 * size]
    ]


def _blocks(shape: Shape) -> Iterator[Region]:
    starts = [
        np.linspace(0, max(n - _BLOCK, 0), min(math.ceil(n / _BLOCK), _BLOCKS)).astype(int).tolist()
        for n in shape
    ]
    for corner in itertools.product(*starts):
        yield tuple(slice(c, min(c + _BLOCK, n)) for c, n in zip(corner, shape, strict=True))
