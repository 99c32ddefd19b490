"""Which images of a file are science, and which error plane and mask belong to each."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from deconv.arrays import Array, Sliceable
from deconv.io.frame import Frame, Image, Role
from deconv.io.storage import Mapped, as_float

INPUT_PREFIX = "INPUT_"
"""Marks, in an output, an error plane that describes the input."""
OWNER = "SCIHDU"
"""The keyword by which a plane of an output gives the index of its science image."""

_WORDS = {
    Role.SCIENCE: "SCI|SCIENCE|IMAGE|DATA|FLUX",
    Role.ERROR: "ERR|ERROR|ERRORS|ERRS|SIGMA|RMS|STDDEV|NOISE|UNC|UNCERT|UNCERTAINTY",
    Role.VARIANCE: "VAR|VARIANCE|STAT",
    Role.INVERSE_VARIANCE: "IVAR|INVVAR|IVM",
    Role.WEIGHT: "WHT|WEIGHT|WEIGHTS|WGT",
    Role.MASK: "DQ|MASK|MSK|BPM|FLAG|FLAGS|QUAL|QUALITY|BADPIX|PIXELDQ",
    Role.OTHER: "WCSDVARR|D2IMARR|CON|CTX|AREA|PSF|PHASE|PUPIL|SAMP|TIME|EXP|EXPMAP|BKG|BACKGROUND|SKY|SKYFIT"
    "|PSFIMAGE|FLAT|DARK|BIAS|SEG|SEGMAP|WAVELENGTH|THUMBNAIL|PREVIEW|COVERAGE|INPUT",
}
_CHIPS = ("CCDCHIP", "CCDNUM", "CCDNAME", "DETPOS", "DETECTOR")
_UTYPES = {"VarianceUncertainty": Role.VARIANCE, "InverseVariance": Role.INVERSE_VARIANCE}


def role_of(name: str, uncertainty_type: object = None) -> Role | None:
    """The role that an extension's name states, as in ERR, CHIP1.ERR or ERR2."""
    words = [*re.findall("[A-Z]+", name), name]
    if re.fullmatch(r"EXP[ _.-]?\d+", name):  # One of several exposures, where EXP alone is their map.
        return None
    for role in reversed(_WORDS):
        if any(re.fullmatch(_WORDS[role], word) for word in words):
            return _UTYPES.get(str(uncertainty_type), role) if role is Role.ERROR else role
    return None


def with_roles(images: Sequence[Image], warnings: list[str]) -> list[Image]:
    """The images with their roles. One that states none is science, unless another is named as science."""
    stated = [role_of(image.name, image.facts.keywords.get("UTYPE")) for image in images]
    named = any(image.name == "SCI" for image in images) or (Role.SCIENCE in stated and images[0].index > 0)
    roles = [role or (Role.OTHER if named else Role.SCIENCE) for role in stated]
    if Role.SCIENCE not in roles and Role.OTHER in roles:
        # With nothing else to restore, the first is meant, and so are the others of its series.
        series = re.sub(r"\d", "", images[roles.index(Role.OTHER)].name)
        pairs = zip(images, roles, strict=True)
        roles = [Role.SCIENCE if re.sub(r"\d", "", image.name) == series else role for image, role in pairs]
    unknown = [image.label for image, role in zip(images, stated, strict=True) if named and role is None]
    if unknown:
        warnings.append(
            f"extensions copied but not restored, since they are not named SCI: {' '.join(unknown)}"
        )
    return [replace(image, role=role) for image, role in zip(images, roles, strict=True)]


def belonging(frame: Frame, science: Image, candidates: Sequence[Image]) -> Image | None:
    """The candidate that goes with a science image: by name and version, else by place."""
    peers = frame.science
    for image in candidates:
        if image.facts.keywords.get(OWNER) == science.index:
            return image
    if len(peers) == 1:
        # VAR is the whole variance, where VAR_POISSON is one share of it.
        return min(candidates, key=lambda image: (_tag(image) != _tag(science), image.index), default=None)
    if sum(_tag(peer) == _tag(science) for peer in peers) == 1:
        for image in candidates:
            if _tag(image) == _tag(science):
                return image
    following = min((peer.index for peer in peers if peer.index > science.index), default=None)
    taken = {_tag(peer) for peer in peers} - {_tag(science)}
    for image in candidates:
        if science.index < image.index < (following or image.index + 1) and _tag(image) not in taken:
            return image
    return None


def matching(science: Image, peers: Sequence[Image], candidates: Sequence[Image]) -> Image | None:
    """Of another file's images, the one for a science image: by its chip or name, else by place."""
    marks: list[Callable[[Image], object]] = [partial(_chip, key) for key in _CHIPS]
    for mark in (*marks, _tag):
        ours, theirs = ([mark(image) for image in images] for images in (peers, candidates))
        telling = all(len(set(found)) == len(found) and None not in found for found in (ours, theirs))
        # The first image of any file is number 1, so that alone says nothing.
        if telling and set(ours) & set(theirs) and ours != [("", 1)]:
            if mark(science) in theirs:
                return candidates[theirs.index(mark(science))]
            return None
    if len(candidates) != len(peers):
        return None
    return candidates[[peer.index for peer in peers].index(science.index)]


def is_psf(image: Image) -> bool:
    """Whether its name says that this is a PSF, as PSF, PSF2, CCD1.PSF and CCDData's PSFIMAGE do."""
    stated = [word for word in re.findall("[A-Z]+", image.name) if role_of(word) not in (None, Role.SCIENCE)]
    return stated in (["PSF"], ["PSFIMAGE"])


def is_share(image: Image) -> bool:
    """Whether this is only one term of the variance, as JWST's VAR_POISSON and VAR_RNOISE are."""
    return bool(re.fullmatch("VAR_(POISSON|RNOISE|FLAT)", image.name))


def variance_from(pixels: Sliceable, role: Role) -> Sliceable:
    """Variances from a plane of any uncertain role. A value that is not positive gives NaN: weight zero."""
    power = {Role.ERROR: 2, Role.VARIANCE: 1}.get(role, -1)

    def convert(values: Array) -> Array:
        # Double precision, since the square of 1e-20 is lost in single.
        usable = as_float(values) if power == 1 else values.astype(np.float64)
        with np.errstate(over="ignore"):
            return np.asarray(np.where((usable > 0) & np.isfinite(usable), usable, np.nan) ** power)

    return Mapped(pixels, convert)


def bad_from(pixels: Sliceable, bits: int) -> Sliceable:
    """True where a mask has any of these bits; -1 stands for all."""

    def convert(values: Array) -> Array:
        if bits == -1:
            return np.asarray(values != 0)
        wanted = np.uint64(bits % (1 << 64))
        flags = np.nan_to_num(values, nan=0, posinf=0, neginf=0).astype(np.int64).view(np.uint64)
        return np.asarray((flags & wanted != 0) | ~np.isfinite(values))

    return Mapped(pixels, convert)


def _chip(key: str, image: Image) -> str | None:
    value = image.facts.keywords.get(key)
    return None if value is None else str(value).strip().upper()


def _tag(image: Image) -> tuple[str, int]:
    """What a science image and its planes have in common: CHIP1 for CHIP1.SCI and CHIP1.ERR."""
    words = re.findall(r"[A-Z]+|\d+", image.name)
    own = (word.lstrip("0") or "0" for word in words if role_of(word) is None and word != "PRIMARY")
    return " ".join(own), image.version
