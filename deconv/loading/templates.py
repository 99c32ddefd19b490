"""File names that depend on the frame, such as psfs/{FILTER}.fits and {stem}_psf.fits."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from deconv.errors import InputError
from deconv.io.formats import split_name
from deconv.settings.files import ANCHOR, FIELD, anchored, named_files, renamed, split_extension
from deconv.settings.schema import Settings

Fields = Mapping[str, Any]
Keywords = Sequence[Sequence[Fields]]
"""For each input, for each of its science images, the header values that the templates use."""
_OF_THE_NAME = ("stem", "name", "dir")


def absolute(settings: Settings) -> Settings:
    """The settings with every relative path starting from the working directory."""
    for key, name in named_files(settings):
        if key[0] != "diversity":
            settings = renamed(settings, key, name, anchored(key, name, Path.cwd()))
    return settings


def is_template(name: str) -> bool:
    """Whether a name has fields. A file that really has braces in its name is no template."""
    return bool(FIELD.search(_written(name))) and not split_extension(name)[0].exists()


def uses_header(template: str) -> bool:
    """Whether a template has a field that a header must fill."""
    return any(field not in _OF_THE_NAME for field in FIELD.findall(_written(template)))


def keywords_used(settings: Settings) -> list[str]:
    """The header keywords that the templates need."""
    templates = [_written(name) for _, name in named_files(settings) if is_template(name)]
    return sorted({f.upper() for name in templates for f in FIELD.findall(name) if f not in _OF_THE_NAME})


def expanded(settings: Settings, frame: Path, keywords: Fields) -> Settings:
    """The settings with every template filled in for this frame."""
    for key, name in named_files(settings):
        if is_template(name):
            settings = renamed(
                settings, key, name, _choose(".".join(key), places(name, frame, keywords), frame)
            )
    return settings


def places(template: str, frame: Path, keywords: Fields) -> list[str]:
    """Where a template's file may be: in the folder of the settings, or beside the frame."""
    written = _written(template)
    name = "/".join(_filled(step, frame, keywords) for step in written.split("/"))
    if written == template:
        return [name]
    return [str(Path(template.rpartition(ANCHOR)[0], name)), str(frame.parent / name)]


def pattern(template: str, folders: set[Path]) -> re.Pattern[str] | None:
    """Matches every file that a template could name, unless that could be any frame of the given folders."""
    written = os.path.normpath(_written(re.sub(r"\[[^/]*\]$", "", template)))
    folder, _, name = written.removeprefix("{dir}/").rpartition("/")
    telling_name = FIELD.sub("", split_name(name)[0]).strip("_-. ")
    home = Path(os.path.normpath(Path(template.rpartition(ANCHOR)[0], folder)))
    telling_folder = FIELD.sub("", folder).strip("/.") and not any(f.is_relative_to(home) for f in folders)
    if not (telling_name or telling_folder):
        return None
    tail = re.sub(r"^(\.\./|\{dir\}/|/)+", "", written)
    return re.compile(
        ("/" if written.startswith("/") else ".*/") + "[^/]+".join(map(re.escape, FIELD.split(tail)[::2]))
    )


def _written(name: str) -> str:
    return name.rpartition(ANCHOR)[2]


def _filled(step: str, frame: Path, keywords: Fields) -> str:
    """One name in a path, which its fields must not turn into a way out of the folder."""
    name = FIELD.sub(lambda found: _fill(found[1], frame, keywords), step)
    if name != step and name in (".", ".."):
        raise InputError(f"{frame}: {step} gives {name!r}, which cannot be part of a file name; mend it")
    return name


def _fill(field: str, frame: Path, keywords: Fields) -> str:
    if field in _OF_THE_NAME:
        return {"stem": split_name(frame.name)[0], "name": frame.name, "dir": str(frame.parent)}[field]
    value = keywords.get(field.upper())
    text = "" if value is None else str(value).strip()
    if not text:
        raise InputError(
            f"{frame}: the header has no {field.upper()} for the template; add it, or give a file"
        )
    if "/" in text or text == "..":
        raise InputError(
            f"{frame}: {field.upper()} is {text!r}, which cannot be part of a file name; mend it"
        )
    return text


def _choose(key: str, names: list[str], frame: Path) -> str:
    found = [name for name in names if split_extension(name)[0].is_file()]
    if not found:
        raise InputError(
            f"{frame}: {key} gives {' or '.join(dict.fromkeys(names))}, and there is no such file"
        )
    # Beside the frame, a template such as {name} always finds the frame.
    found = [name for name in found if not split_extension(name)[0].samefile(frame)] or found
    if not split_extension(found[0])[0].samefile(split_extension(found[-1])[0]):
        raise InputError(
            f"{frame}: {key} could be {found[0]} or {found[1]}; remove one, or begin with {{dir}}/"
        )
    return found[0]
