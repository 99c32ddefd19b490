"""The layout of a FITS file: where each header and its data lie, checked against the file's length."""

import bz2
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from deconv.arrays import Shape
from deconv.errors import InputError
from deconv.io import limits
from deconv.io.fits.cards import Header
from deconv.io.storage import IN_MEMORY, Bytes, scratch_file, truncated

BLOCK = 2880
TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_END = re.compile(rb"(?s)(?:.{80})*?END[ \0]{5}")
_PACKERS = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}


@dataclass(frozen=True)
class Hdu:
    """One header and the place of its data."""

    header: Header
    source: Bytes
    offset: int
    size: int
    """Bytes of data, without the padding."""
    shape: Shape

    @property
    def is_image(self) -> bool:
        """Whether the data are a plain array."""
        return self.header.get("XTENSION", "IMAGE") in ("IMAGE", "IUEIMAGE") and not self.header.get("GROUPS")

    @property
    def is_tiled(self) -> bool:
        """Whether this is a table that holds a compressed image."""
        return self.header.get("XTENSION") == "BINTABLE" and self.header.get("ZIMAGE") is True


def is_packed(start: bytes) -> bool:
    """Whether a file that starts so is compressed as a whole."""
    return start[:2] in _PACKERS


def scan(file: IO[bytes], stack: ExitStack, scratch: Path | None) -> list[Hdu]:
    """Every HDU. A gzip or bzip2 file is unpacked as it is read, never further than its headers declare."""
    length = file.seek(0, 2)
    file.seek(0)
    opener: Any = _PACKERS.get(file.read(2))
    file.seek(0)
    if opener is None:
        return list(_in_place(file, length))
    try:
        with opener(file) as stream:
            return list(_unpacked(stream, length, stack, scratch))
    except EOFError:
        raise truncated("the compressed stream breaks off") from None
    except (zlib.error, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise InputError(f"the compressed file is damaged ({error}); copy it again") from None


def dimensions(header: Header, prefix: str = "") -> Shape:
    """The shape that a header declares, slowest axis first."""
    count = _whole_number(header, f"{prefix}NAXIS")
    if count > 32:
        raise InputError(f"the header claims {count} axes, past the limit of 32; the file is damaged")
    if header.get(f"{prefix}BITPIX") not in TYPES:
        raise InputError(
            f"{prefix}BITPIX is {header.get(f'{prefix}BITPIX')!r}, no FITS type; the file is damaged"
        )
    return tuple(_whole_number(header, f"{prefix}NAXIS{axis}") for axis in range(count, 0, -1))


def _in_place(file: IO[bytes], length: int) -> Iterator[Hdu]:
    source = Bytes(file)
    for header, shape, size in _headers(file):
        offset = file.tell()
        if offset + size > length:
            raise truncated(f"its headers call for {offset + size:,} bytes and it has {length:,}")
        yield Hdu(header, source, offset, size, shape)
        file.seek(offset + size + -size % BLOCK)


def _unpacked(stream: IO[bytes], length: int, stack: ExitStack, scratch: Path | None) -> Iterator[Hdu]:
    memory, disk = Bytes(io.BytesIO()), None
    for header, shape, size in _headers(stream):
        limits.check_swelling(stream.tell() + size, length)
        source = memory
        if memory.file.tell() + size > IN_MEMORY:
            source = disk = disk or Bytes(stack.enter_context(scratch_file(scratch)))
        offset, left = source.file.tell(), size
        while left:
            chunk = stream.read(min(left, 1 << 22))
            if not chunk:
                raise truncated(f"{left:,} bytes of pixels are missing")
            left -= source.file.write(chunk)
        stream.read(-size % BLOCK)
        yield Hdu(header, source, offset, size, shape)


def _headers(stream: IO[bytes]) -> Iterator[tuple[Header, Shape, int]]:
    """Each header, its shape and its bytes of data. The caller moves the stream past the data."""
    room = 8 * limits.MAX_HEADER_BYTES
    for count in range(limits.MAX_HDUS + 1):
        block = stream.read(BLOCK)
        if count == 0 and not block.startswith(b"SIMPLE"):
            raise InputError("what is compressed in it is not FITS; decompress it and check what it is")
        if count and not (block and b"XTENSION".startswith(block[:8])):
            return
        blocks = [block]
        while not (end := _END.match(blocks[-1])):
            if len(blocks[-1]) < BLOCK:
                raise truncated("it ends inside a header")
            if len(blocks) * BLOCK > min(limits.MAX_HEADER_BYTES, room):
                limit = limits.MAX_HEADER_BYTES >> 20
                raise InputError(f"a header has no END within the limit of {limit} MiB; the file is damaged")
            blocks.append(stream.read(BLOCK))
        room -= len(blocks) * BLOCK
        header = Header.from_bytes(b"".join(blocks[:-1]) + blocks[-1][: end.end() - 8])
        shape = dimensions(header)
        yield header, shape, _data_size(header, shape, primary=count == 0)
    raise InputError(f"it has more than the limit of {limits.MAX_HDUS:,} HDUs; split the file")


def _data_size(header: Header, shape: Shape, primary: bool) -> int:
    groups = header.get("GROUPS") is True
    limits.check_shape(shape)
    count = math.prod(shape[:-1] if groups else shape) if shape else 0
    if groups or not primary:
        count = _whole_number(header, "GCOUNT", 1) * (count + _whole_number(header, "PCOUNT", 0))
    return count * abs(int(header["BITPIX"])) // 8


def _whole_number(header: Header, key: str, default: int | None = None) -> int:
    value = header.get(key, default)
    if type(value) is not int or value < 0:
        raise InputError(f"{key} is {value!r} where a whole number must be; the header is damaged")
    return value
