"""Limits on what a file may claim. Each is checked before anything is allocated."""

import math
from collections.abc import Sequence

from deconv.errors import InputError

MAX_PIXELS = 1 << 34
"""In one image, which is 131,072 squared."""
MAX_LOADED_PIXELS = 1 << 28
"""In an image that is read whole, such as a PSF or a pupil."""
MAX_PLANES = 100_000
MAX_HDUS = 10_000
MAX_HEADER_BYTES = 8 << 20
MAX_BLOCK_BYTES = 2 << 30
"""One strip or tile of a compressed image, which can only be unpacked whole."""
FREE_UNPACKED_BYTES = 1 << 30
MAX_RATIO = 200
"""Past FREE_UNPACKED_BYTES, a file may swell by this factor. Real pixels, being noisy, stay far below."""


def check_shape(shape: Sequence[int], limit: int = MAX_PIXELS) -> None:
    """Refuse an array with too many pixels."""
    if math.prod(shape) > limit:
        size = " x ".join(map(str, shape))
        raise InputError(
            f"the header claims {size} pixels, past the limit of {limit:,}; the file is damaged or too large"
        )


def check_planes(count: int) -> None:
    """Refuse a stack with too many planes."""
    if count > MAX_PLANES:
        raise InputError(f"it claims {count:,} planes, past the limit of {MAX_PLANES:,}; split the stack")


def check_swelling(unpacked: int, packed: int) -> None:
    """Refuse a compressed file that would grow out of all proportion."""
    if unpacked > max(FREE_UNPACKED_BYTES, MAX_RATIO * packed):
        raise InputError(
            f"{packed:,} compressed bytes would swell to {unpacked:,}, past the limit of "
            f"{FREE_UNPACKED_BYTES >> 30} GiB or {MAX_RATIO} times; if that is right, decompress it first"
        )


def check_block(size: int) -> None:
    """Refuse a compressed strip or tile that is too large to unpack."""
    if size > MAX_BLOCK_BYTES:
        raise InputError(
            f"one compressed block holds {size:,} bytes, past the limit of {MAX_BLOCK_BYTES >> 30} GiB; "
            "save the image uncompressed, or in smaller tiles"
        )
