"""From what the user named to the frames to restore, and the names of their outputs."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from deconv.errors import InputError, SettingsError
from deconv.io.formats import is_image_name, output_format
from deconv.loading import templates
from deconv.outputs.names import default_name, full_path, output_folder
from deconv.outputs.records import ERRORS, MASK, SUMMARY, beside
from deconv.report.summary import read_summary
from deconv.settings.files import named_files, split_extension
from deconv.settings.schema import Settings


@dataclass(frozen=True)
class Found:
    """An input."""

    path: Path
    root: Path | None = None
    """The directory whose scan found it; None if it was named."""
    problem: str = ""
    """Why this one cannot be read, if it is a directory."""


def find_frames(
    inputs: Sequence[Path], recursive: bool, settings: Sequence[Settings], truth: Path | None = None
) -> tuple[list[Found], list[Path]]:
    """The frames, and the files passed over because the settings use them as a PSF, a mask or the like."""
    found: dict[Path, Found] = {}
    for path in map(full_path, inputs):
        for one in _scan(path, path, recursive) if path.is_dir() else [Found(path)]:
            found.setdefault(one.path, one)
    if len(inputs) == 1 and not inputs[0].is_dir():
        return list(found.values()), []
    # A shell pattern such as *.fits brings the PSF and earlier outputs along, as a directory does.
    companions = _companions(list(found.values()), settings, truth)
    companions |= {path.with_name(default_name(path)) for path in found} & found.keys()
    companions |= set(filter(_is_product, found))
    return [one for one in found.values() if one.path not in companions], sorted(companions)


def name_outputs(
    frames: Sequence[Found], inputs: Sequence[Path], out: str | None, single: bool
) -> list[Path]:
    """The output of each frame. `single` says that the command can only ever make one."""
    folder = output_folder(out)
    if out is None:
        return [one.path.with_name(default_name(one.path)) for one in frames]
    if folder is None:
        if not single:
            raise SettingsError(f"-o {out}: several inputs need a directory; end the name in /")
        output_format(Path(out))
        return [full_path(Path(out)) for _ in frames]
    named = [one.path for one in frames if one.root is None]
    flat = len({path.name for path in named}) == len(named)
    roots = [path.resolve() for path in inputs if path.is_dir()] + ([] if flat else [p.parent for p in named])
    base = os.path.commonpath(roots) if roots else ""
    return [
        folder / ("" if flat and not one.root else one.path.parent.relative_to(base)) / default_name(one.path)
        for one in frames
    ]


def _scan(folder: Path, root: Path, recursive: bool) -> Iterator[Found]:
    try:
        with os.scandir(folder) as listing:
            entries = {entry.name: entry for entry in listing if not entry.name.startswith(".")}
    except OSError as error:
        yield Found(folder, root, f"{folder}: cannot be listed: {error.strerror}; check its permissions")
        return
    for name, entry in sorted(entries.items()):
        if entry.is_dir():
            if recursive and not entry.is_symlink():
                yield from _scan(folder / name, root, recursive)
        elif is_image_name(name) and ".deconv." not in name.lower():
            # An output that was given another name is known by its summary.
            is_output = name + SUMMARY in entries and read_summary(beside(folder / name, SUMMARY))
            if not is_output and not _is_product(folder / name):
                yield Found(folder / name, root)


def _is_product(path: Path) -> bool:
    """Whether these are the errors or the mask of an output."""
    return any(
        path.name.endswith(suffix) and read_summary(path.with_name(path.name.removesuffix(suffix) + SUMMARY))
        for suffix in (ERRORS, MASK)
    )


def _companions(found: list[Found], settings: Sequence[Settings], truth: Path | None) -> set[Path]:
    names = {name for one in settings for _, name in named_files(one)} | ({str(truth)} if truth else set())
    used, matched = set(), set()
    paths, folders = [one.path for one in found], {one.root or one.path.parent for one in found}
    for name in names:
        if not templates.is_template(name):
            used.add(name)
        elif pattern := templates.pattern(name, folders):
            matched |= _not_frames(name, [path for path in paths if pattern.fullmatch(str(path))], paths)
        else:
            used |= {place for path in paths for place in _places(name, path)}
    identities = {_identity(split_extension(name)[0]) for name in used} - {None}
    return matched | {path for path in paths if identities and _identity(path) in identities}


def _not_frames(template: str, fitting: list[Path], paths: list[Path]) -> set[Path]:
    """Of the files whose names fit a template, those that it is meant for, whether a frame needs them or not.

    A frame's name may fit too, as ccd_0001.fits fits ccd_{FILTER}.fits. But a frame leads to another file.
    """
    by_header = templates.uses_header(template)
    unread, frames = set(), set()
    for path in fitting:
        files = [split_extension(name)[0] for name in _places(template, path)]
        if not files:
            unread |= {path} if by_header else set()
        elif _identity(path) not in map(_identity, files) and (by_header or any(map(Path.is_file, files))):
            frames.add(path)
    if not frames:
        return set(fitting)
    used = {full_path(split_extension(name)[0]) for path in paths for name in _places(template, path)}
    # A file that lacks the keyword is a faulty frame, unless the template's files are kept beside it.
    homes = {path.parent for path in used if path.is_file()}
    frames |= {path for path in unread if path.parent not in homes}
    return set(fitting) - (frames - used)


def _places(template: str, frame: Path) -> list[str]:
    """What a template names for one frame, other than that frame."""
    with suppress(InputError):
        return [name for name in templates.places(template, frame, {}) if Path(name) != frame]
    from deconv.io.read import open_frame

    with suppress(InputError, OSError), open_frame(frame) as opened:
        every = [templates.places(template, frame, image.facts.all_keywords) for image in opened.science]
        return [name for names in every for name in names]
    return []


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
