"""Writes images in the format that the output's name asks for."""

import gzip
import io
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from deconv.arrays import Array, Sliceable
from deconv.io.arrange import as_stored
from deconv.io.atomic import Staging
from deconv.io.fits.cards import commentary, make_card
from deconv.io.fits.frame_units import frame_units
from deconv.io.fits.read import FitsLayout
from deconv.io.fits.scan import scan
from deconv.io.fits.write import Unit, copied_unit, image_unit, write_units
from deconv.io.formats import output_format
from deconv.io.frame import Frame, Image
from deconv.io.rendering import PLAIN, Rendering


@dataclass(frozen=True)
class Extension:
    """An image to write, or a table if `data` is a structured array."""

    data: Array
    name: str = ""
    cards: Mapping[str, Any] = field(default_factory=dict)
    """Keyword: value, or keyword: (value, comment)."""


def write_images(
    path: Path,
    extensions: Sequence[Extension],
    history: Sequence[str] = (),
    *,
    like: Frame | None = None,
    staging: Staging | None = None,
) -> Path:
    """Write a new file whole or not at all, with the first extension as its primary image.

    That image takes the header and coordinates of the first science image of `like`, an open frame. TIFF and
    PNG have room for that image alone. With `staging`, the file appears when its block ends; the name that is
    returned is where the file lies until then.
    """
    first = extensions[0].data
    with ExitStack() as stack:
        target = (staging or stack.enter_context(Staging())).add(path)
        if output_format(path) == "fits":
            start = _inherited(like) + [card for line in history for card in commentary("HISTORY", line)]
            units = (_unit(part, start if i == 0 else [], i == 0) for i, part in enumerate(extensions))
            _write_fits(target, path, units)
        else:
            image = Image(0, "", 1, first, "Q" * (first.ndim - 2) + "YX")
            write_frame(target, path, Frame(path, [image], None), {0: first}, history)
    return target if staging else path


def write_frame(
    target: Path,
    name: Path,
    frame: Frame,
    restored: Mapping[int, Sliceable],
    history: Sequence[str],
    rendering: Rendering = PLAIN,
) -> None:
    """Write to `target`, in the format of `name`, a frame whose science images are replaced (by index).

    Only FITS has room for the errors and masks.
    """
    kind = output_format(name)
    errors, masks = (as_stored(frame, planes)[1] for planes in (rendering.errors, rendering.masks))
    frame, restored = as_stored(frame, restored)
    if kind == "fits":
        _write_fits(
            target,
            name,
            frame_units(frame, restored, history, replace(rendering, errors=errors, masks=masks)),
        )
    elif kind == "tiff":
        from deconv.io.tiff.write import write_tiff

        write_tiff(target, frame, restored, history, rendering.upsample)
    else:
        from deconv.io.preview import write_preview

        image = frame.science[0]
        write_preview(target, image, restored[image.index], _orientation(frame, image))


def _orientation(frame: Frame, image: Image) -> int:
    """How the rows and columns lie in the picture, by TIFF's numbers: 1 from the top left, 4 from below."""
    if frame.native is None or isinstance(frame.native, FitsLayout):
        return 1 if str(image.facts.all_keywords.get("ROWORDER")).strip().upper() == "TOP-DOWN" else 4
    from deconv.io.tiff.read import TiffLayout

    assert isinstance(frame.native, TiffLayout)
    return frame.native.series[image.index].orientation


def _write_fits(target: Path, name: Path, units: Iterable[Unit]) -> None:
    with ExitStack() as stack:
        file: Any = stack.enter_context(target.open("wb"))
        if name.suffix.lower() == ".gz":
            # No name and no time in the stream, so that the same input gives the same bytes.
            file = stack.enter_context(gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0))
        write_units(file, units)


def _inherited(like: Frame | None) -> list[str]:
    if like is None or not isinstance(like.native, FitsLayout):
        return []
    header = like.native.headers[(like.science or like.images)[0].index]
    return [card for card in header.cards if not card.startswith(("EXTNAME ", "EXTVER ", "INHERIT "))]


def _unit(extension: Extension, more: list[str], primary: bool) -> Unit:
    given = ({"EXTNAME": extension.name} if extension.name else {}) | dict(extension.cards)
    cards = [
        make_card(key, *(value if isinstance(value, tuple) else (value,))) for key, value in given.items()
    ]
    if extension.data.dtype.names is None:
        return image_unit(extension.data, cards + more, primary)
    from astropy.io import fits

    buffer = io.BytesIO()
    fits.BinTableHDU(extension.data).writeto(buffer)
    with ExitStack() as stack:
        return copied_unit(scan(buffer, stack, None)[1], cards)
