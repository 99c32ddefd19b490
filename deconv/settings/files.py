"""The settings that name files."""

import re
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import Any

from deconv.settings.fields import Key
from deconv.settings.schema import Settings

PLANES: tuple[Key, ...] = (("noise", "variance"), ("noise", "error"), ("noise", "weight"), ("noise", "mask"))
"""These take the name of an extension as well as that of a file."""
KNOWN_POINTS: Key = ("prior", "known_points")
FILES: tuple[Key, ...] = (
    ("psf", "source"),
    ("optics", "pupil"),
    ("optics", "phase"),
    *PLANES,
    ("background",),
    KNOWN_POINTS,
    ("constraints", "support"),
    ("diversity", "phase"),
)
FIELD = re.compile(r"\{([^{}/]+)\}")
"""A field of a template."""
ANCHOR = "/./"
"""In a template, parts the folder of the settings file from what the user wrote."""


def names_file(key: Key, value: object) -> bool:
    """Whether this value of this setting is the name of a file, or a template for one."""
    if key not in FILES or not isinstance(value, str) or value == "auto":
        return False
    if key == ("psf", "source"):
        return not re.match(r"(?i)(gaussian|moffat)\s*(:|$)|(stars|limb)$", value)
    if key == KNOWN_POINTS:
        return place_of(value) is None
    if key in PLANES:
        return bool(re.search(r"(?i)[/{]|\.(fits?|fts|fz|gz|bz2|tiff?)(\[.*\])?$", value))
    return True


def place_of(entry: str) -> tuple[float, float] | None:
    """x and y, if an entry of `prior.known_points` is a place and not a file."""
    try:
        x, y = map(float, entry.strip("()[] ").split(","))
    except ValueError:
        return None
    return x, y


def anchored(key: Key, value: Any, folder: Path | None) -> Any:
    """A setting's value with ~ expanded, and with relative paths starting from `folder`."""
    if key in FILES and isinstance(value, list):
        return [anchored(key, item, folder) for item in value]
    if not names_file(key, value):
        return value
    if value.startswith("~/"):
        return str(Path(value).expanduser())
    if folder is None or Path(value).is_absolute() or value.startswith("{dir}"):
        return value
    return f"{folder}{ANCHOR}{value}" if FIELD.search(value) else str(folder / value)


def named_files(settings: Settings) -> Iterator[tuple[Key, str]]:
    """Each setting that names a file, with that name. A list gives one pair for each of its files."""
    for key in FILES:
        value: Any = reduce(getattr, key, settings)
        for item in value if isinstance(value, list) else [value]:
            if names_file(key, item):
                yield key, item


def renamed(settings: Settings, key: Key, old: str, new: str) -> Settings:
    """A copy in which a setting names another file in the place of one."""
    value = reduce(getattr, key, settings)
    return with_value(
        settings, key, [new if v == old else v for v in value] if isinstance(value, list) else new
    )


def with_value(settings: Settings, key: Key, value: object) -> Settings:
    """A copy with one setting changed. The value is not checked."""
    *section, name = key
    if section:
        name, value = section[0], getattr(settings, section[0]).model_copy(update={name: value})
    return settings.model_copy(update={name: value})


def split_extension(name: str | Path) -> tuple[Path, str | None]:
    """Parts "a.fits[SCI,2]" into the file and the extension."""
    found = re.fullmatch(r"(.+)\[([^\[\]]+)\]", str(name))
    if found and not Path(name).exists():
        return Path(found[1]), found[2]
    return Path(name), None
