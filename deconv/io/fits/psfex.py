"""The PSF models that PSFEx writes: a table of images, which are the terms of a polynomial."""

import itertools
import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from deconv.errors import InputError
from deconv.io import limits
from deconv.io.fits.cards import Header
from deconv.io.fits.scan import Hdu, is_packed, scan
from deconv.io.hints import number
from deconv.io.storage import RawArray, load
from deconv.psf.field import Polynomial

_DAMAGED = "its PSFEx table lacks or garbles {}; run PSFEx again"


def is_psfex(hdu: Hdu) -> bool:
    """Whether this is the model of one chip."""
    return hdu.header.get("TTYPE1") == "PSF_MASK" and "PSF_SAMP" in hdu.header


def read_psfex(path: Path) -> list[tuple[Polynomial, float]]:
    """Each chip's model, with its pixels across an image pixel; none if the file is of another kind."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
            start = file.read(6)
            hdus = scan(file, stack, None) if start == b"SIMPLE" or is_packed(start) else []
        except OSError:  # Reading it as an image will say what is wrong.
            return []
        return [_model(hdu) for hdu in hdus if is_psfex(hdu)]


def _model(hdu: Hdu) -> tuple[Polynomial, float]:
    header = hdu.header
    shape = tuple(int(_number(header, f"PSFAXIS{axis}")) for axis in (3, 2, 1))
    limits.check_shape(shape, limits.MAX_LOADED_PIXELS)
    kind = {"E": ">f4", "D": ">f8"}.get(str(header.get("TFORM1")).strip()[-1:])
    step = _number(header, "PSF_SAMP")
    if not kind or min(shape) < 1 or step <= 0 or math.prod(shape) * np.dtype(kind).itemsize > hdu.size:
        raise InputError(_DAMAGED.format("PSF_MASK or PSF_SAMP"))
    basis = load(RawArray(hdu.source, hdu.offset, shape, kind)).astype(np.float64)
    count = int(number(header, "POLNAXIS") or 0)
    names = [str(header.get(f"POLNAME{i + 1}")).upper() for i in range(min(count, 8))]
    exponents = _exponents(header, len(names), len(basis))
    powers, middle, scales = np.zeros((len(basis), 2), int), [0.0, 0.0], [1.0, 1.0]
    for i, name in enumerate(names):
        if name[:1] not in "YX" or "_IMAGE" not in name:
            raise InputError(
                f"this PSFEx model varies with {name}, which a frame does not give; "
                "run PSFEx with PSFVAR_KEYS X_IMAGE,Y_IMAGE"
            )
        axis = "YX".index(name[0])
        powers[:, axis] = exponents[:, i]
        middle[axis] = _number(header, f"POLZERO{i + 1}") - 1
        scales[axis] = _number(header, f"POLSCAL{i + 1}") or 1.0
    return Polynomial(basis, powers, (middle[0], middle[1]), (scales[0], scales[1])), 1 / step


def _exponents(header: Header, count: int, terms: int) -> np.ndarray:
    """A row for each term. The first variable runs fastest, and each group has a highest total degree."""
    groups = [int(_number(header, f"POLGRP{i + 1}")) for i in range(count)]
    degrees = {group: int(_number(header, f"POLDEG{group}")) for group in groups}
    if math.prod(degrees[group] + 1 for group in groups) > 100 * terms:
        raise InputError(_DAMAGED.format("POLDEG"))
    rows = [
        row[::-1]
        for row in itertools.product(*(range(degrees[group] + 1) for group in reversed(groups)))
        if all(
            sum(power for power, own in zip(row[::-1], groups, strict=True) if own == group) <= degree
            for group, degree in degrees.items()
        )
    ]
    if len(rows) != terms:
        raise InputError(_DAMAGED.format("the terms of its polynomial"))
    return np.array(rows, int).reshape(terms, count)


def _number(header: Header, key: str) -> float:
    if (value := number(header, key)) is None:
        raise InputError(_DAMAGED.format(key))
    return value
