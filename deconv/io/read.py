"""Opens a file by what is in it, whatever its name says."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from deconv.arrays import Array
from deconv.errors import InputError
from deconv.io import limits
from deconv.io.beam import has_beam
from deconv.io.fits.checksum import failing_datasums
from deconv.io.fits.read import FitsLayout, read_fits
from deconv.io.fits.scan import is_packed
from deconv.io.frame import Facts, Frame, Image
from deconv.io.storage import TruncatedError, as_float, load, truncated
from deconv.settings.files import split_extension

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_OTHERS = {
    b"\x89PNG": "a PNG picture; convert it",
    b"\xff\xd8\xff": "a JPEG picture; convert it",
    b"PK\x03\x04": "a zip archive; unpack it",
    b"\x89HDF": "HDF5; convert it",
    b"XISF": "XISF; convert it",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
    b"<": "an HTML or XML page, as a failed download leaves; download it again",
}


@contextmanager
def open_frame(path: Path, scratch: Path | None = None) -> Iterator[Frame]:
    """Read a file's headers; pixels come on demand. A large compressed file is unpacked under `scratch`."""
    with ExitStack() as stack:
        try:
            frame = _open(path, stack, scratch)
        except InputError as error:
            raise type(error)(f"{path}: {error}") from None
        yield frame


def read_image(path: str | Path, prefer: str | None = None) -> tuple[Array, Facts]:
    """The floating-point pixels of one image, and what its header says.

    The image is the one named in brackets, as in "a.fits[SCI,2]"; else the extension `prefer`, if the file
    has it; else the first science image; else the first image.
    """
    file, extension = split_extension(path)
    with open_frame(file) as frame:
        image = select(frame, extension, prefer)[0]
        try:
            limits.check_shape(image.shape, limits.MAX_LOADED_PIXELS)
            return as_float(load(image.pixels)), image.facts
        except InputError as error:
            raise type(error)(f"{file}: {error}") from None


def select(frame: Frame, extension: str | None, prefer: str | None = None) -> list[Image]:
    """The images that answer to an extension's name, or without one, those most likely meant."""
    if extension is None:
        return (frame.named(prefer) if prefer else []) or frame.science or frame.images
    if found := frame.named(extension):
        return found
    labels = " ".join(image.label for image in frame.images[:20])
    raise InputError(f"{frame.path}: it has no image extension {extension}; its images are {labels}")


def states_beam(path: Path) -> bool:
    """Whether a file can be read and gives a beam, which can stand for its PSF."""
    with suppress(InputError, OSError), open_frame(path) as frame:
        return any(has_beam(image.facts.keywords) for image in frame.science)
    return False


def damage(frame: Frame) -> list[str]:
    """Warnings of what only reading all of a file's data can show."""
    failing = failing_datasums(frame.native.hdus) if isinstance(frame.native, FitsLayout) else []
    if not failing:
        return []
    return [
        f"{frame.path.name} fails its checksum (DATASUM of HDU {', '.join(map(str, failing[:20]))}): it is "
        "damaged, or was edited after the sum was made; if in doubt, fetch it again"
    ]


def _open(path: Path, stack: ExitStack, scratch: Path | None) -> Frame:
    if path.exists() and not path.is_file():
        raise InputError("it is not a regular file; give a FITS or TIFF file")
    try:
        file = stack.enter_context(path.open("rb"))
    except FileNotFoundError:
        raise InputError("no such file; check the name") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}; check the file and its permissions") from None
    start = file.read(80)
    if start.startswith(b"SIMPLE") or is_packed(start):
        return read_fits(path, file, stack, scratch)
    if start.startswith(_TIFF):
        from deconv.io.tiff.read import read_tiff

        return read_tiff(path, file, stack, scratch)
    if not start:
        raise TruncatedError("the file is empty; copy it again")
    if any(signature.startswith(start) for signature in (b"SIMPLE", *_TIFF)):
        raise truncated(f"it has only {len(start)} bytes")
    text = start.removeprefix(b"\xef\xbb\xbf").lstrip()
    kind = next(
        (f"it is {kind}" for mark, kind in _OTHERS.items() if text.startswith(mark)), "check the file"
    )
    raise InputError(f"not a FITS or TIFF file: {kind}")
