"""What all frames of a series share: the places of the points, and the light that does not change."""

from dataclasses import dataclass, replace

import numpy as np

from deconv.arrays import Array, Mask, Shape
from deconv.model.blur import Blur, Grid
from deconv.model.fft import FFT
from deconv.model.varying_blur import VaryingBlur
from deconv.points import catalog, stamps
from deconv.points.detection import DetectionImage
from deconv.points.drawing import deposit
from deconv.points.sources import new_sources, places_of
from deconv.psf.kernel import Kernel

POINT = np.dtype(
    [
        # Its flux is the light that is drawn as a point.
        *catalog.ROW.descr,
        # The rest of its light, which is in the extended layer if it may be no star.
        ("rest", "f8"),
        # How far its flux strays from frame to frame, beyond its errors.
        ("swing", "f8"),
        # Whether that is beyond doubt.
        ("varies", "?"),
        # Its row among the user's points, or -1.
        ("known", "i8"),
    ]
)
_FAINT_MODE = 0.003
"""A change of the PSF over the field, in the 2-norm, that extended light does not show."""


@dataclass(frozen=True)
class Usual:
    """The medians of the frames that a scene was made from. A frame is judged against them."""

    rate: float
    """The flux scale over the exposure; NaN if the headers give none."""
    flux_scale: float
    depth: float
    elongation: float
    misfit: float
    floor: float


@dataclass(frozen=True)
class Scene:
    """On the first frame's pixels. Light is in multiples of `unit`, so that float32 holds it."""

    points: Array
    extended: Array
    """Above the sky."""
    is_seen: Array
    """Where any frame had light."""
    psf: Kernel
    """Of the image that it was made from."""
    unit: float
    """In the first frame's units."""
    sky: float
    usual: Usual | None = None
    hot: Mask | None = None
    """The detector's hot pixels."""
    first_scale: float = 1.0
    """The flux scale that the first frame comes out with. A frame's PSF is corrected less far out than that
    of a restoration, whose fluxes the scene has.
    """

    @property
    def shape(self) -> Shape:
        return self.extended.shape

    def moved(self, points: Array) -> "Scene":
        """With its points in other places, and extended light that makes up for that."""
        which = np.any(places_of(points) != places_of(self.points), axis=1)
        old, new = (
            deposit(places_of(p[which]), p["flux"][which], self.shape, 6) for p in (self.points, points)
        )
        return replace(self, points=points, extended=(self.extended + old - new).astype(np.float32))

    def seen_through(self, psf: Kernel, fft: FFT) -> Array:
        """As a frame with this PSF and no sky would show it."""
        image = DetectionImage(
            self.extended, np.ones_like, self.is_seen, None, psf, self.shape, lambda pixels: pixels, fft
        )
        points = new_sources(places_of(self.points), self.points["flux"])
        return np.asarray(blurred(self.extended, psf, fft) + light_of(points, image))


def light_of(points: Array, image: DetectionImage) -> Array:
    """What sources put on a frame, with their wings."""
    plane = np.zeros(image.signal.shape, np.float32)
    if len(points):
        stamps.draw(image.placed(points, points["flux"], image.width), plane)
        plane += image.wings(points, points["flux"])
    return plane


def blurred(plane: Array, psf: Kernel, fft: FFT) -> Array:
    """A frame's extended light through its PSF. Past the edges the light goes on as it is there."""
    grid, values = Grid.around(plane.shape, psf.shape, False), psf.values.astype(np.float32)
    padded = np.pad(plane.astype(np.float32, copy=False), grid.margins, "edge")
    if psf.grid is None:
        return Blur(values, grid.shape, fft).forward(padded)[grid.frame]
    corner = tuple(-span.start for span in grid.frame)
    return VaryingBlur(values, grid.shape, corner, plane.shape, fft, _FAINT_MODE).forward(padded)[grid.frame]
