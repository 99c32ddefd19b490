"""The PSF for each part of a science image."""

from deconv.io import hints
from deconv.io.arrange import Mosaic
from deconv.io.frame import Frame, Image
from deconv.io.storage import FixedAxes, Mapped, as_float
from deconv.loading.companions import Index, Library, Plane, cut
from deconv.loading.psf_choice import Target
from deconv.loading.psf_source import is_file, is_measured, load_kernel
from deconv.psf.kernel import Kernel
from deconv.psf.sampling import at_every_other_pixel
from deconv.settings.schema import Settings


class PartKernels:
    """Loads each PSF of an image once, however many parts share it."""

    def __init__(
        self, frame: Frame, image: Image, settings: Settings, mask: Plane | None, library: Library
    ) -> None:
        self._frame, self._image, self._settings, self._mask = frame, image, settings, mask
        self._warn, source = library.warnings.append, settings.psf.source
        self._file = library.psf_file(str(source)) if is_file(source) else None
        self._by_part = self._file.depends_on_pixels if self._file else is_measured(source)
        self._by_channel = bool(self._file and self._file.depends_on_channel and not settings.psf.grid)
        self._loaded: dict[object, Kernel] = {}

    def at(self, index: Index) -> Kernel:
        """The PSF of a part."""
        key = index if self._by_part else _channel(self._image, index) if self._by_channel else None
        if key not in self._loaded:
            self._loaded[key] = self._load(index)
        return self._loaded[key]

    def _load(self, index: Index) -> Kernel:
        image, source = self._image, self._settings.psf.source
        is_mosaic = isinstance(image.arrangement, Mosaic)
        field = tuple(image.shape[image.axes.index(letter)] * (2 if is_mosaic else 1) for letter in "YX")
        stated, saturation = self._settings.axes != "auto", hints.saturation(image.facts)
        kernel = load_kernel(
            self._settings,
            source=source,
            data=FixedAxes(Mapped(image.pixels, as_float), index),
            facts=image.facts,
            bad=cut(self._mask, image, index) if self._mask and self._by_part else None,
            saturation=saturation[0] if saturation else None,
            target=Target(field, image, self._frame.science, *_channel(image, index), stated, self._warn),
            file=self._file,
        )
        if is_mosaic and not is_measured(source) and len(kernel.shape) == 2:
            return at_every_other_pixel(kernel)
        return kernel


def _channel(image: Image, index: Index) -> tuple[int, int]:
    """The channel or colour of a part, and how many the image has."""
    if isinstance(mosaic := image.arrangement, Mosaic):
        return mosaic.channels.index(mosaic.colours[index[0] or 0]), len(mosaic.channels)
    for letter, count, place in reversed(list(zip(image.axes, image.shape, index, strict=True))):
        if letter in "CS" and count > 1:
            return place or 0, count - (len(image.opacity) if letter == "S" else 0)
    return 0, 1
