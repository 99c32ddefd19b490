"""Where the results of a file's parts are gathered."""

import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from deconv.arrays import Array, Region, Shape
from deconv.errors import InputError
from deconv.io.beam import beam_gain
from deconv.io.formats import output_format
from deconv.io.frame import Frame, Image
from deconv.io.rendering import Rendering
from deconv.io.storage import IN_MEMORY, FixedAxes, RawArray, scratch_array, scratch_file, slabs
from deconv.loading.parts import Part
from deconv.restore.fit.render import blurred, enlarged
from deconv.restore.fit.views import finer_region
from deconv.restore.types import Result
from deconv.settings.schema import Settings

Planes = dict[int, Array | RawArray]
"""By the index of the science image."""


def output_shape(image: Image, upsample: int) -> Shape:
    """Of a science image once it is restored."""
    return tuple(
        n * (upsample if letter in "YX" else 1) for letter, n in zip(image.axes, image.shape, strict=True)
    )


class Canvas:
    """The restored images of a frame, with any errors and masks. Large ones are kept in a scratch file."""

    def __init__(self, frame: Frame, settings: Settings, stack: ExitStack, output: Path) -> None:
        self.dtype, self._output, scratch = np.dtype(settings.precision), settings.output, output.parent
        self._is_preview = output_format(output) == "png"
        self.beam: float | None = None
        """That of `output.resolution`, once a part has been put."""
        shapes = {image.index: output_shape(image, settings.output.upsample) for image in frame.science}
        is_small = sum(map(math.prod, shapes.values())) * self.dtype.itemsize <= IN_MEMORY
        file = None if is_small else stack.enter_context(scratch_file(scratch))

        def planes(dtype: np.dtype) -> Planes:
            return {
                i: scratch_array(file, s, dtype) if file else np.empty(s, dtype) for i, s in shapes.items()
            }

        self.images = planes(self.dtype)
        self._errors = planes(self.dtype) if settings.output.errors else {}
        self._masks = planes(np.dtype(np.uint8)) if settings.output.errors else {}

    @property
    def rendering(self) -> Rendering:
        """What the writer needs beside the images."""
        return Rendering(self._output.upsample, self.beam, self._errors, self._masks)

    def put(self, part: Part, region: Region, result: Result) -> None:
        """The result for a region of the input's pixels."""
        image, self.beam = result.image, result.beam if self._output.resolution else None
        if self._is_preview and result.beam and not self.beam:
            # On bare pixels all stars look alike.
            image = blurred(image, result.beam * self._output.upsample / part.observations[0].pitch)
        gain = beam_gain(part.image.facts, self.beam)
        self._put(self.images, part, region, image, gain)
        if result.errors is not None and result.mask is not None:
            self._put(self._errors, part, region, result.errors, gain)
            self._put(self._masks, part, region, result.mask)

    def copy(self, part: Part) -> None:
        """Pass a part on as it came. It holds no light, so it has no error."""
        for region in slabs(part.shape):
            values = enlarged(part.observations[0].data[region], self._output.upsample)
            self._put(self.images, part, region, values)
            if self._errors:
                self._put(self._errors, part, region, np.where(np.isfinite(values), 0.0, np.nan))
                self._put(self._masks, part, region, ~np.isfinite(values))

    def _put(self, planes: Planes, part: Part, region: Region, values: Array, gain: float = 1.0) -> None:
        plane = planes[part.image.index]
        try:
            with np.errstate(over="raise", under="ignore"):
                values = (values if gain == 1 else values * gain).astype(plane.dtype, copy=False)
        except FloatingPointError:
            raise InputError("its values are too large for float32; set precision: float64") from None
        fixed = tuple(axis for axis, i in enumerate(part.index) if i is not None)
        place = FixedAxes(plane, part.index).in_base(finer_region(region, self._output.upsample))
        plane[place] = np.expand_dims(values, fixed)
