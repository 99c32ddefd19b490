"""A job's files, opened and cut into parts: the planes or volumes that are each solved by themselves."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from deconv.arrays import Shape, Sliceable
from deconv.errors import InputError
from deconv.io import hints, limits, sections
from deconv.io.frame import Image
from deconv.io.storage import Mapped, Section, as_float
from deconv.loading import templates
from deconv.loading.companions import Library, Plane, find_planes, with_stated_roles
from deconv.loading.job import Job
from deconv.loading.psf_source import depends_on_pixels, load_kernel
from deconv.loading.templates import Keywords
from deconv.psf.kernel import Kernel
from deconv.restore.types import Choice, Observation
from deconv.settings.schema import Settings

Index = tuple[int | None, ...]
"""For each axis of an image, the position that a part has on it, or None if the part spans it."""


@dataclass(frozen=True)
class Part:
    """One solve."""

    name: str
    place: int
    image: Image
    """The science image of the first input that this is cut from; `place` is its rank among those."""
    index: Index
    observations: list[Observation]
    """One for each input."""
    settings: Settings
    choices: dict[str, Choice]
    """The PSF and the planes that were used."""
    truth: Sliceable | None = None

    @property
    def shape(self) -> Shape:
        return self.observations[0].data.shape

    @property
    def is_opacity(self) -> bool:
        """Whether this is the alpha channel of a picture, which holds no light and is passed on as it is."""
        return _is_opacity(self.image, self.index)


@dataclass(frozen=True)
class _Member:
    """One science image of one input, with its templates filled in."""

    image: Image
    settings: Settings
    planes: dict[str, Plane]


class Inputs:
    """The open inputs of a job. Only headers have been read."""

    def __init__(self, job: Job, library: Library) -> None:
        self.job, self._library = job, library
        pairs = zip(job.inputs, job.settings, strict=True)
        self.frames = [with_stated_roles(library.open(path), settings) for path, settings in pairs]
        first, *others = ([image.shape for image in frame.science] for frame in self.frames)
        for frame, shapes in zip(self.frames[1:], others, strict=True):
            if shapes != first:
                raise InputError(
                    f"{frame.path} has the shape {_listed(shapes)} and {job.inputs[0].name} "
                    f"{_listed(first)}; --joint needs aligned frames of one shape"
                )

    @property
    def keywords(self) -> Keywords:
        """The header values that the templates use."""
        return [
            [
                {key: image.facts.keywords.get(key) for key in templates.keywords_used(settings)}
                for image in frame.science
            ]
            for frame, settings in zip(self.frames, self.job.settings, strict=True)
        ]

    @property
    def warnings(self) -> list[str]:
        """What was odd in the files."""
        return [text for frame in self.frames for text in frame.warnings] + self._library.warnings

    def parts(self) -> Iterator[Part]:
        """Every part, with its PSFs loaded."""
        for place, image in enumerate(self.frames[0].science):
            _check_axes(image)
            members = self._members(place)
            first = next(_indices(image, None))
            kernels = [_kernel(member, first) for member in members]
            for index in _indices(image, _depth_axis(image, kernels)):
                if index != first and not _is_opacity(image, index):
                    pairs = zip(members, kernels, strict=True)
                    kernels = [
                        _kernel(m, index) if depends_on_pixels(m.settings.psf.source) else k for m, k in pairs
                    ]
                yield self._part(place, members, index, kernels)

    def part(self, place: int, index: Index, kernels: Sequence[Kernel]) -> Part:
        """A part that another process has found, from its place, its index and its PSFs."""
        return self._part(place, self._members(place), index, kernels)

    def _part(self, place: int, members: list[_Member], index: Index, kernels: Sequence[Kernel]) -> Part:
        image, truth = members[0].image, None
        if self.job.truth:
            pixels = self._library.counterpart(str(self.job.truth), self.frames[0], image).pixels
            truth = _cut(Plane(Mapped(pixels, as_float), "the truth"), image, index)
        observations = [
            _observation(member, index, psf) for member, psf in zip(members, kernels, strict=True)
        ]
        name, choices = self._name(image, index), _choices(members, kernels)
        return Part(name, place, image, index, observations, members[0].settings, choices, truth)

    def _members(self, place: int) -> list[_Member]:
        members = []
        for frame, unfilled in zip(self.frames, self.job.settings, strict=True):
            image = frame.science[place]
            settings = templates.expanded(unfilled, frame.path, image.facts.keywords)
            members.append(_Member(image, settings, find_planes(self._library, frame, image, settings)))
        return members

    def _name(self, image: Image, index: Index) -> str:
        alone = len(self.frames[0].science) == 1
        axes = zip(image.axes.lower().replace("q", "p"), image.shape, index, strict=True)
        position = [f"{letter}{i}" for letter, n, i in axes if i is not None and n > 1]
        return " ".join([(image.name or "image") if alone else image.label, *position])


@contextmanager
def open_inputs(job: Job, scratch: Path | None = None) -> Iterator[Inputs]:
    """Open a job's inputs. Large compressed files are unpacked under `scratch`."""
    with ExitStack() as stack:
        yield Inputs(job, Library(stack, scratch))


def _listed(shapes: list[Shape]) -> str:
    return ", ".join(map(str, shapes))


def _is_opacity(image: Image, index: Index) -> bool:
    return "S" in image.axes and index[image.axes.index("S")] in image.opacity


def _check_axes(image: Image) -> None:
    if image.axes.endswith("QYX") and image.shape[-1] in (3, 4) and min(image.shape[-3:-1]) > 16:
        raise InputError(
            f"the shape {image.shape} looks like colour on the last axis; save the colours as planes, "
            "or as an RGB TIFF"
        )


def _depth_axis(image: Image, kernels: list[Kernel]) -> int | None:
    """The axis that is solved together with Y and X, if the PSF has three."""
    if all(len(kernel.shape) == 2 for kernel in kernels):
        return None
    for letter in "ZQ":
        axes = [axis for axis, n in enumerate(image.shape) if image.axes[axis] == letter and n > 1]
        if axes:
            return axes[-1]
    raise InputError(
        f"the PSF has three axes, but the image (axes {image.axes}, shape {image.shape}) has no "
        "depth; give a 2-D PSF, or set psf.grid if the cube holds a PSF for each cell of the field"
    )


def _indices(image: Image, depth: int | None) -> Iterator[Index]:
    choices = [
        [None] if letter in "YX" or axis == depth else range(n)
        for axis, (letter, n) in enumerate(zip(image.axes, image.shape, strict=True))
    ]
    limits.check_planes(math.prod(map(len, choices)))
    return itertools.product(*choices)


def _cut(plane: Plane, image: Image, index: Index) -> Sliceable:
    """A plane's share of a part. It has the shape of the image, or that of the part, and then serves all."""
    shape = plane.pixels.shape
    spanned = tuple(n for n, i in zip(image.shape, index, strict=True) if i is None)
    if shape == image.shape:
        return Section(plane.pixels, index)
    extra = len(shape) - len(spanned)
    if extra >= 0 and shape == (1,) * extra + spanned:
        return Section(plane.pixels, (0,) * extra + (None,) * len(spanned))
    raise InputError(f"{plane.source} has the shape {shape} and the image {image.shape}; they must match")


def _kernel(member: _Member, index: Index) -> Kernel:
    image, mask = member.image, member.planes.get("bad")
    saturation = hints.saturation(image.facts)
    return load_kernel(
        member.settings,
        source=member.settings.psf.source,
        data=Section(Mapped(image.pixels, as_float), index),
        facts=image.facts,
        bad=_cut(mask, image, index) if mask and depends_on_pixels(member.settings.psf.source) else None,
        saturation=saturation[0] if saturation else None,
    )


def _observation(member: _Member, index: Index, kernel: Kernel) -> Observation:
    image, variance = member.image, member.planes.get("variance")
    cut = {label: _cut(plane, image, index) for label, plane in member.planes.items()}
    read_noise, saturation = hints.read_noise(image.facts), hints.saturation(image.facts)
    return Observation(
        Section(Mapped(image.pixels, as_float), index),
        kernel,
        variance=cut.get("variance"),
        variance_source=variance.source if variance else "",
        variance_is_relative=bool(variance and variance.relative),
        bad=cut.get("bad"),
        background=cut.get("background"),
        support=cut.get("support"),
        gains=tuple(Choice(*hint) for hint in hints.gains(image.facts)),
        read_noise=Choice(*read_noise) if read_noise else None,
        saturation=Choice(*saturation) if saturation else None,
        overscan=tuple(Choice(*strip) for strip in sections.overscan(image.facts.keywords, image.shape[-2:])),
        has_beam="BMAJ" in image.facts.keywords,
    )


def _choices(members: list[_Member], kernels: Sequence[Kernel]) -> dict[str, Choice]:
    choices = {}
    for number, (member, kernel) in enumerate(zip(members, kernels, strict=True), 1):
        suffix = f" {number}" if number > 1 else ""
        name = Path(member.settings.psf.source or "optics").name
        notes = [
            " x ".join(map(str, kernel.shape)),
            *(note for note in kernel.notes if note != f"from {name}"),
        ]
        choices[f"psf{suffix}"] = Choice(name, "; ".join(notes))
        for label, key in (("variance", "variance"), ("mask", "bad")):
            if plane := member.planes.get(key):
                own = getattr(member.settings.noise, label) == "auto" and plane.source.startswith("extension")
                choices[label + suffix] = Choice(plane.source, "input" if own else "settings")
    return choices
