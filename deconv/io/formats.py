"""What a file's name says of its format."""

import re
from pathlib import Path
from typing import Literal

from deconv.errors import SettingsError

_IMAGE = re.compile(
    r"(?is)(.+?)(?:(\.(?:fits?|fts))(?:\.fz)?(?:\.gz|\.bz2)?|\.fz|((?:\.ome)?\.(?:tiff?|btf)))"
)


def is_image_name(name: str) -> bool:
    """Whether a directory scan takes a file of this name."""
    return _IMAGE.fullmatch(name) is not None


def split_name(name: str) -> tuple[str, str]:
    """The stem, and the suffix of the uncompressed format: ("m13", ".fits") for m13.fits.gz."""
    found = _IMAGE.fullmatch(name)
    return (found[1], found[2] or found[3] or ".fits") if found else (Path(name).stem, ".fits")


def output_format(path: Path) -> Literal["fits", "tiff", "png"]:
    """The format that an output's name asks for."""
    name = path.name.lower()
    if name.endswith((".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz")):
        return "fits"
    if name.endswith((".tif", ".tiff", ".btf")):
        return "tiff"
    if name.endswith(".png"):
        return "png"
    raise SettingsError(
        f"{path}: cannot write this format; end the name in .fits, .fits.gz, .tif or .png, "
        "or in / for a directory"
    )
