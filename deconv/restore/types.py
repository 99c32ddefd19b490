"""What goes into a restoration and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from deconv.arrays import Array, Mask, Sliceable
from deconv.errors import InputError
from deconv.psf.kernel import Kernel
from deconv.solvers.driver import Record

Progress = Callable[[str, Record], None]
"""Told of every iteration, with the name of the stage that it belongs to. It may raise to stop the run."""


@dataclass(frozen=True)
class Choice:
    """A value that a run used, and where it came from.

    Attributes
    ----------
    value : object
        A number, a text, or a dict of those. It can be written as JSON.
    source : str
        Such as `"settings"`, `"header GAIN"`, `"pixels"`, or `"cv"` if cross-validation compared it with
        others.
    """

    value: Any
    source: str


@dataclass(frozen=True)
class KnownPoints:
    """Where the user knows of a point."""

    places: Array
    """(n, 2) y and x in the observation's pixels."""
    ids: tuple[str, ...]
    """Empty where one has none."""


@dataclass(frozen=True)
class Observation:
    """One 2-D or 3-D frame with all that is known of it. Every plane has the shape of `data`."""

    data: Sliceable
    """In image units; a pixel that is not finite has weight zero."""
    psf: Kernel
    variance: Sliceable | None = None
    """In image units squared; a pixel whose variance is not positive and finite has weight zero."""
    variance_source: str = "variance map"
    variance_is_relative: bool = False
    """The map is known only up to a factor, as a weight map is."""
    bad: Sliceable | None = None
    """True where a pixel has weight zero."""
    background: Sliceable | None = None
    """The pixels of the file that the setting `background` names."""
    support: Sliceable | None = None
    """The pixels of the file that `constraints.support` names."""
    gains: tuple[Choice, ...] = ()
    """What the header says of the gain, the most credible first. Each is checked against the pixels."""
    read_noise: Choice | None = None
    saturation: Choice | None = None
    overscan: tuple[Choice, ...] = ()
    """The regions along y and x that the header says had no light. Each is checked against the pixels."""
    mapping: Array | None = None
    """From the first frame's pixels to this one's, by their WCS, as `frames.alignment.fit_mapping` gives
    it."""
    per_area: bool = False
    """The values are a surface brightness, which finer pixels keep; otherwise they keep the sum."""
    pitch: int = 1
    """Of these pixels in the file's, in which `output.resolution` is given: 2 in a mosaic."""
    has_beam: bool = False
    """The header gives a restoring beam, so the noise may be as smooth as the PSF."""

    known: KnownPoints | None = None

    def check(self) -> None:
        """Raise InputError unless the shapes fit together."""
        shape, psf = tuple(self.data.shape), self.psf.shape
        if len(shape) not in (2, 3) or 0 in shape:
            raise InputError(f"a frame must have two or three axes and some pixels, not the shape {shape}")
        if len(psf) != len(shape):
            raise InputError(
                f"the PSF has {len(psf)} axes and the frame {len(shape)}; give a PSF that matches"
            )
        planes = {
            "variance": self.variance,
            "mask": self.bad,
            "background": self.background,
            "support": self.support,
        }
        for name, plane in planes.items():
            if plane is not None and tuple(plane.shape) != shape:
                raise InputError(
                    f"the {name} has the shape {plane.shape} and the frame {shape}; they must match"
                )


@dataclass(frozen=True)
class Result:
    """A restored frame.

    Attributes
    ----------
    image : ndarray
        The object plus the background, in image units. It has the input's shape, unless it is upsampled.
    history : list of Record
        One for each iteration of the final solve, the starting point first.
    converged : bool
        False if the solve gave up at a limit of iterations or time.
    reason : str
        The rule that ended the solve.
    choices : dict of str to Choice
        At least `solver`, `prior`, `alpha`, `noise` and `background`.
    trials : list of dict
        What the rule for alpha tried. Each has `prior`, `alpha` and `score`, and the lowest score is best.
    warnings : list of str
        Each names a harm, its likely cause and what to do.
    residual : ndarray
        (data - model) / sigma of the first frame; NaN where the weight is zero.
    ignored : ndarray of bool
        The pixels of the first frame that had weight zero.
    ffts : int
        Transforms in all, the search for alpha included.
    seconds : float
        By the clock.
    errors : ndarray or None
        With `output.errors`: one standard error of each pixel of `image`, in image units.
    mask : ndarray of bool or None
        With `output.errors`: the pixels of `image` that the data did not constrain.
    catalog : structured ndarray or None
        With `output.catalog`: the points, the brightest first. `x`, `y`, `x_err` and `y_err` are in input
        pixels, and `flux` and `flux_err` in image units summed over those. It also has `chi2`, `flags` and
        `p_star`, and `id` if known points have any.
    psf : Kernel
        The first frame's PSF, as it was used.
    beam : float
        The FWHM in input pixels of `output.resolution`, or else of the finest beam that the frame supports.
    """

    image: Array
    history: list[Record]
    converged: bool
    reason: str
    choices: dict[str, Choice] = field(default_factory=dict)
    trials: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    residual: Array | None = None
    ignored: Mask | None = None
    ffts: int = 0
    seconds: float = 0.0
    errors: Array | None = None
    mask: Mask | None = None
    catalog: Array | None = None
    psf: Kernel | None = None
    beam: float | None = None
