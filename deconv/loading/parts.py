"""A job's files, opened and cut into parts: the planes or volumes that are each solved by themselves."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from deconv.arrays import Shape, Sliceable, extent
from deconv.errors import InputError
from deconv.io import hints, limits, sections
from deconv.io.arrange import Mosaic, arranged
from deconv.io.beam import has_beam
from deconv.io.frame import Frame, Image, Role
from deconv.io.planes import is_psf
from deconv.io.read import damage
from deconv.io.sky import site_of
from deconv.io.storage import FixedAxes, Mapped, as_float
from deconv.loading import templates
from deconv.loading.companions import Index, Library, Plane, cut, find_planes, with_stated_roles
from deconv.loading.job import Job
from deconv.loading.joining import check_joinable, wcs_mapping
from deconv.loading.kernels import PartKernels
from deconv.loading.known_points import points_on
from deconv.loading.psf_choice import AS_DEPTH
from deconv.loading.templates import Keywords
from deconv.psf.kernel import Kernel
from deconv.restore.types import Choice, Observation
from deconv.settings.files import named_files, split_extension
from deconv.settings.schema import Settings

__all__ = ["Index", "Inputs", "Part", "open_inputs"]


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
        self.frames = [_arranged(with_stated_roles(library.open(path), one), one.axes) for path, one in pairs]
        for frame in self.frames[1:]:
            check_joinable(self.frames[0], frame)

    @property
    def keywords(self) -> Keywords:
        """The header values that the templates use."""
        return [
            [
                {key: image.facts.all_keywords.get(key) for key in templates.keywords_used(settings)}
                for image in frame.science
            ]
            for frame, settings in zip(self.frames, self.job.settings, strict=True)
        ]

    @property
    def warnings(self) -> list[str]:
        """What was odd in the files."""
        return [text for frame in self.frames for text in frame.warnings] + self._library.warnings

    def damage(self) -> list[str]:
        """What the checksums of the files opened so far say is wrong. This reads them through."""
        return [text for frame in self._library.frames.values() for text in damage(frame)]

    def parts(self) -> Iterator[Part]:
        """Every part, with its PSFs loaded."""
        for place, image in enumerate(self.frames[0].science):
            _check_axes(image)
            members = self._members(place)
            first = next(_indices(image, None))
            sources = self._kernels(members)
            kernels = [source.at(first) for source in sources]
            depth = _depth_axis(image, kernels)
            for index in _indices(image, depth):
                if index != first and not _is_opacity(image, index):
                    kernels = [source.at(index) for source in sources]
                yield self._part(place, members, index, kernels)

    def part(self, place: int, index: Index, kernels: Sequence[Kernel]) -> Part:
        """A part that another process has found, from its place, its index and its PSFs."""
        return self._part(place, self._members(place), index, kernels)

    def part_at(self, place: int, index: Index) -> Part:
        """One part, with the PSFs of no other loaded."""
        members = self._members(place)
        return self._part(place, members, index, [source.at(index) for source in self._kernels(members)])

    def _kernels(self, members: list[_Member]) -> list[PartKernels]:
        return [
            PartKernels(frame, m.image, m.settings, m.planes.get("bad"), self._library)
            for frame, m in zip(self.frames, members, strict=True)
        ]

    def _part(self, place: int, members: list[_Member], index: Index, kernels: Sequence[Kernel]) -> Part:
        image, truth = members[0].image, None
        if self.job.truth:
            pixels = self._library.counterpart(str(self.job.truth), self.frames[0], image).pixels
            truth = cut(Plane(Mapped(pixels, as_float), "the truth"), image, index)
        observations = [
            _observation(member, index, psf) for member, psf in zip(members, kernels, strict=True)
        ]
        if entries := members[0].settings.prior.known_points:
            observations[0] = replace(observations[0], known=points_on(self.frames[0], image, index, entries))
        if members[0].settings.joint.align in ("auto", "wcs"):
            first, *others = zip(self.frames, (member.image for member in members), strict=True)
            for number, other in enumerate(others, 1):
                mapping = wcs_mapping(first, other, index, observations[0].data.shape)
                observations[number] = replace(observations[number], mapping=mapping)
        name, choices = self._name(image, index), _choices(members, kernels)
        return Part(name, place, image, index, observations, members[0].settings, choices, truth)

    def _members(self, place: int) -> list[_Member]:
        members = []
        for frame, unfilled in zip(self.frames, self.job.settings, strict=True):
            image = frame.science[place]
            settings = templates.expanded(unfilled, frame.path, image.facts.all_keywords)
            _check_not_itself(frame, unfilled, settings)
            members.append(_Member(image, settings, find_planes(self._library, frame, image, settings)))
        return members

    def planes(self) -> Iterator[tuple[str, int, Index]]:
        """The name, the place and the index of every plane of the first input that holds light."""
        for place, image in enumerate(self.frames[0].science):
            _check_axes(image)
            indices = (index for index in _indices(image, None) if not _is_opacity(image, index))
            yield from ((self._name(image, index), place, index) for index in indices)

    def _name(self, image: Image, index: Index) -> str:
        alone = len(self.frames[0].science) == 1
        if isinstance(image.arrangement, Mosaic):
            colour = image.arrangement.site_name(index[0] or 0)
            return f"{(image.name or 'image') if alone else image.label} {colour}"
        axes = zip(image.axes.lower().replace("q", "p"), image.shape, index, strict=True)
        position = [f"{letter}{i}" for letter, n, i in axes if i is not None and n > 1]
        return " ".join([(image.name or "image") if alone else image.label, *position])


@contextmanager
def open_inputs(job: Job, scratch: Path | None = None) -> Iterator[Inputs]:
    """Open a job's inputs. Large compressed files are unpacked under `scratch`."""
    with ExitStack() as stack:
        yield Inputs(job, Library(stack, scratch))


def _arranged(frame: Frame, axes: str) -> Frame:
    stated = None if axes == "auto" else axes
    return replace(frame, images=[arranged(i, stated) if i.role is Role.SCIENCE else i for i in frame.images])


def _check_not_itself(frame: Frame, unfilled: Settings, settings: Settings) -> None:
    """A template may name the frame's own file for the sake of an extension, but not for its pixels."""
    for (key, template), (_, name) in zip(named_files(unfilled), named_files(settings), strict=True):
        path, extension = split_extension(name)
        if name == template or extension is not None or not path.samefile(frame.path):
            continue
        others = [image for image in frame.images if image.role is not Role.SCIENCE]
        if not (any(map(is_psf, others)) if key[0] == "psf" else others and key[0] == "noise"):
            raise InputError(
                f"{frame.path}: {'.'.join(key)} is a template that finds no file but the frame itself; "
                "add the missing file, or mend the template"
            )


def _is_opacity(image: Image, index: Index) -> bool:
    return "S" in image.axes and index[image.axes.index("S")] in image.opacity


def _check_axes(image: Image) -> None:
    if image.axes.endswith("QYX") and image.shape[-1] in (3, 4) and min(image.shape[-3:-1]) > 16:
        raise InputError(
            f"the shape {image.shape} looks like colour on the last axis; say so with --set axes=YXC, "
            "or save the colours as planes"
        )


def _depth_axis(image: Image, kernels: list[Kernel]) -> int | None:
    """The axis that is solved together with Y and X, if the PSF has three."""
    if all(len(kernel.shape) == 2 for kernel in kernels):
        return None
    for letter in "ZQ":
        axes = [axis for axis, n in enumerate(image.shape) if image.axes[axis] == letter and n > 1]
        if axes:
            return axes[-1]
    advice = "give a 2-D PSF, or set psf.grid if the cube holds a PSF for each cell of the field"
    for letter, kind in (("C", "channels"), ("T", "times")):
        if letter in image.axes and image.shape[image.axes.index(letter)] > 1 and not image.arrangement:
            as_depth = AS_DEPTH.format(image.axes.replace(letter, "Z", 1))
            advice = f"its planes are labelled as {kind}: {as_depth}; else {advice}"
            break
    raise InputError(
        f"the PSF has three axes, but the image (axes {image.axes}, shape {image.shape}) has no "
        f"depth; {advice}"
    )


def _indices(image: Image, depth: int | None) -> Iterator[Index]:
    choices = [
        [None] if letter in "YX" or axis == depth else range(n)
        for axis, (letter, n) in enumerate(zip(image.axes, image.shape, strict=True))
    ]
    limits.check_planes(math.prod(map(len, choices)))
    return itertools.product(*choices)


def _observation(member: _Member, index: Index, kernel: Kernel) -> Observation:
    image, variance = member.image, member.planes.get("variance")
    planes = {label: cut(plane, image, index) for label, plane in member.planes.items()}
    read_noise, saturation = hints.read_noise(image.facts), hints.saturation(image.facts)
    return Observation(
        FixedAxes(Mapped(image.pixels, as_float), index),
        kernel,
        variance=planes.get("variance"),
        variance_source=variance.source if variance else "",
        variance_is_relative=bool(variance and variance.relative),
        bad=planes.get("bad"),
        background=planes.get("background"),
        support=planes.get("support"),
        gains=tuple(Choice(*hint) for hint in hints.gains(image.facts)),
        read_noise=Choice(*read_noise) if read_noise else None,
        saturation=Choice(*saturation) if saturation else None,
        overscan=_overscan(image, index),
        per_area=hints.is_per_area(image.facts),
        pitch=site_of(image, index)[0],
        has_beam=has_beam(image.facts.keywords),
    )


def _overscan(image: Image, index: Index) -> tuple[Choice, ...]:
    stored = image.stored or image
    strips = sections.overscan(image.facts.keywords, stored.shape[-2:]) if stored.axes.endswith("YX") else []
    if not isinstance(image.arrangement, Mosaic):
        return tuple(Choice(*strip) for strip in strips)
    offsets = divmod(index[0] or 0, 2)
    halved = [
        (
            tuple(
                slice((s.start + 1 - o) // 2, (s.stop + 1 - o) // 2)
                for s, o in zip(box, offsets, strict=True)
            ),
            source,
        )
        for box, source in strips
    ]
    return tuple(Choice(box, source) for box, source in halved if all(extent(box)))


def _choices(members: list[_Member], kernels: Sequence[Kernel]) -> dict[str, Choice]:
    choices = {}
    for number, (member, kernel) in enumerate(zip(members, kernels, strict=True), 1):
        suffix = f" {number}" if number > 1 else ""
        name = Path(
            member.settings.psf.source or ("optics" if member.settings.optics.model_fields_set else "beam")
        ).name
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
