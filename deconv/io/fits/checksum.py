"""The FITS checksum convention."""

from collections.abc import Iterable, Sequence

import numpy as np

from deconv.io.fits.scan import Hdu
from deconv.io.storage import SLAB, RawArray, slabs

_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")


def failing_datasums(hdus: Sequence[Hdu]) -> list[int]:
    """The HDUs whose data are not what their DATASUM was made from."""
    failing = []
    for index, hdu in enumerate(hdus):
        stated = str(hdu.header.get("DATASUM")).strip()
        # An ASCII table is padded with blanks, which count.
        if stated.isdigit() and hdu.size and hdu.header.get("XTENSION") != "TABLE":
            data = RawArray(hdu.source, hdu.offset, (hdu.size,), np.uint8)
            chunks = (data[region].data for region in slabs(data.shape, 4 * SLAB))
            if word_sum(chunks) != int(stated):
                failing.append(index)
    return failing


def word_sum(chunks: Iterable[bytes | memoryview], total: int = 0) -> int:
    """The 32-bit ones' complement sum of a stream of bytes."""
    rest = b""
    for chunk in chunks:
        data = rest + chunk if rest else chunk
        words = len(data) // 4
        total += int(np.frombuffer(data, ">u4", words).sum(dtype=np.uint64))
        rest = bytes(data[4 * words :])
    total += int.from_bytes(rest.ljust(4, b"\0"))
    while total >> 32:
        total = (total & 0xFFFFFFFF) + (total >> 32)
    return total


def encode(total: int) -> str:
    """Sixteen letters and digits that bring a sum to minus zero, by the FITS checksum convention."""
    columns = []
    for byte in (total ^ 0xFFFFFFFF).to_bytes(4):
        quarter = byte // 4 + ord("0")
        column = [quarter + byte % 4, quarter, quarter, quarter]
        for i in (0, 2):
            while _PUNCTUATION.intersection(column[i : i + 2]):
                column[i] += 1
                column[i + 1] -= 1
        columns.append(column)
    text = bytes(column[i] for i in range(4) for column in columns).decode()
    return text[-1] + text[:-1]
