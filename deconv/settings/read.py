"""Settings from a YAML file or a summary, `--set` and options, or from a mapping."""

import difflib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import NoneType
from typing import Any

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from deconv.errors import SettingsError
from deconv.settings.base import Section
from deconv.settings.fields import Key, accepts, in_words, leaves, names, section_of
from deconv.settings.files import KNOWN_POINTS, anchored
from deconv.settings.schema import Settings
from deconv.settings.summaries import read_repeat

_DECISIVE = ("prior.name", "prior.smoothness", "solver.name")
"""Another value for one of these makes the run of a summary choose again."""
_MAIN = ("name", "source", "model")
"""`solver: rl` is short for `solver: {name: rl}`, and likewise for these."""


@dataclass(frozen=True)
class _Entry:
    key: Key
    value: Any
    field: FieldInfo
    origin: str
    """Where it was written: a file and a line, or an option."""


def from_mapping(mapping: Mapping[str, Any]) -> Settings:
    """Settings from nested mappings, as a YAML file would give them."""
    return _validate(_layer(mapping, "", None))


def load(
    config: Path | None = None,
    assignments: Iterable[str] = (),
    options: Iterable[tuple[str, str, object]] = (),
    frame: int = 0,
) -> Settings:
    """Settings from a file, then KEY=VALUE assignments, then (option, key, value) triples; the last wins.

    The file may be a summary, which for a joint run has settings for each `frame`.
    """
    entries: dict[Key, _Entry] = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise SettingsError(f"--set {assignment}: expected KEY=VALUE, such as prior.alpha=1e-3")
        entries |= _layer({key: _typed(text)}, "--set", None)
    for option, key, value in options:
        entries |= _layer({key: value}, option, None)
    return _validate(entries if config is None else _from_file(config, entries, frame) | entries)


def _from_file(config: Path, later: dict[Key, _Entry], frame: int) -> dict[Key, _Entry]:
    if repeat := read_repeat(config):
        overridden = {".".join(key): entry.value for key, entry in later.items()}
        if missing := [key for key in repeat.unknown if key not in overridden]:
            raise SettingsError(
                f"{config}: {missing[0]} was a template, which this summary lacks; give it with --set"
            )
        # An alpha belongs to its prior and its solver, and is past the reach of prior.smoothness.
        is_stale = any(
            overridden.get(key, value) != value for key, value in repeat.chosen.items() if key in _DECISIVE
        )
        contents = repeat.given[frame] | ({} if is_stale else repeat.chosen)
    else:
        from deconv.settings.document import read_document

        contents = read_document(config)
    if not isinstance(contents, Mapping | NoneType):
        raise SettingsError(f"{config}: expected lines of `key: value`; `deconv config` prints an example")
    return _layer(contents or {}, str(config), config.absolute().parent)


def _typed(text: str) -> Any:
    """The value of `--set`: YAML where it is a list, a mapping, a constant or quoted, else plain text."""
    from deconv.settings.document import parse

    text = text.strip()
    if re.match(r"\[.*\]$|\{(.*:.*)?\}$|'.*'$|\".*\"$|(?i:true|false|null|~|0x[0-9a-f]+|)$", text):
        return parse(text, "--set")
    return text


def _layer(mapping: Mapping[Any, Any], source: str, folder: Path | None) -> dict[Key, _Entry]:
    layer: dict[Key, _Entry] = {}
    for entry in _entries(mapping, Settings, (), source, source):
        if entry.key in layer:
            also = f"; it is also at {layer[entry.key].origin}" if source else ""
            raise _error(entry.origin, entry.key, f"repeated{also}; keep one")
        layer[entry.key] = _Entry(
            entry.key, anchored(entry.key, _tidy(entry), folder), entry.field, entry.origin
        )
    return layer


def _entries(
    mapping: Mapping[Any, Any], section: type[Section], prefix: Key, source: str, origin: str
) -> Iterator[_Entry]:
    for written, value in mapping.items():
        if line := getattr(mapping, "lines", {}).get(written):
            origin = f"{source}, line {line}"
        first, dot, rest = str(written).strip().partition(".")
        name = re.sub(r"[- ]", "_", first.lower())
        key = (*prefix, name)
        if name not in section.model_fields:
            raise _error(origin, (*prefix, first), f"no such setting; {_nearest_key(key, rest, section)}")
        field = section.model_fields[name]
        if dot:
            value = {rest: value}
        inner = section_of(field)
        if inner is None:
            yield _Entry(key, value, field, origin)
            continue
        if isinstance(value, Section):
            value = value.model_dump(exclude_unset=True)
        elif value is not None and not isinstance(value, Mapping):
            main = next((name for name in _MAIN if name in inner.model_fields), None)
            if main is None:
                raise _error(origin, key, f"this is a section; its keys are {', '.join(inner.model_fields)}")
            value = {main: value}
        yield from _entries(value or {}, inner, key, source, origin)


def _nearest_key(key: Key, rest: str, section: type[Section]) -> str:
    *prefix, name = key
    elsewhere = [".".join(other) for other, _ in leaves() if other[-1] == name]
    near = difflib.get_close_matches(name, section.model_fields, 1, 0.8 if elsewhere else 0.6)
    if near:
        return f"did you mean {'.'.join(filter(None, (*prefix, near[0], rest)))}?"
    if elsewhere:
        return f"did you mean {' or '.join(elsewhere)}?"
    return f"the keys here are {', '.join(section.model_fields)}"


def _tidy(entry: _Entry) -> Any:
    """The value with its spelling made regular. What cannot be mended is left for validation to refuse."""
    value, field = _plain(entry.value), entry.field
    if entry.key == KNOWN_POINTS:
        return _tidy_points(value, entry)
    members = value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
    if any(isinstance(member, bool) for member in members) and not accepts(field, bool):
        if value is False and accepts(field, NoneType):
            return None
        raise _refusal(entry)
    if isinstance(value, str):
        return _tidy_text(value.strip(), entry)
    if isinstance(value, int | float) and accepts(field, str) and not accepts(field, float):
        return str(value)
    return {} if value is None and accepts(field, dict) and not accepts(field, NoneType) else value


def _tidy_points(value: Any, entry: _Entry) -> list[str]:
    """Files as they are, and places as "X,Y". One alone need not be in a list."""

    def is_place(item: Any) -> bool:
        return isinstance(item, list) and len(item) == 2 and all(type(v) in (int, float) for v in item)

    items = [] if value is None else value if isinstance(value, list) and not is_place(value) else [value]
    if not all(
        is_place(item) or (isinstance(item, str) and item.strip() and "\0" not in item) for item in items
    ):
        raise _error(entry.origin, entry.key, "give a list of places such as [12.5, 40], or of files")
    return ["{},{}".format(*item) if is_place(item) else item.strip() for item in items]


def _tidy_text(text: str, entry: _Entry) -> Any:
    field, word = entry.field, text.lower().replace("_", "-")
    for name in (*names(field), field.default):
        if isinstance(name, str) and word == name.lower().replace("_", "-"):
            return name
    if word in ("none", "null") and accepts(field, NoneType):
        return None
    if entry.key == ("psf", "source") and re.match(r"(gaussian|moffat):|(stars|limb)$", word):
        return text.lower()
    if "," in text and (accepts(field, float) or accepts(field, int) or accepts(field, str)):
        from deconv.settings.document import decimal_comma

        if advice := decimal_comma(text):
            raise _error(entry.origin, entry.key, advice)
    if accepts(field, float) or accepts(field, int):
        try:
            return float(text.replace("\N{MINUS SIGN}", "-")) if not text.isdecimal() else int(text)
        except ValueError:
            pass
    if not text or "\0" in text:
        raise _refusal(entry)
    return text


def _plain(value: Any) -> Any:
    """Python's own types for what a caller may pass: paths, tuples, NumPy numbers and arrays."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _validate(entries: dict[Key, _Entry]) -> Settings:
    tree: dict[str, Any] = {}
    for (*sections, name), entry in entries.items():
        branch = tree
        for section in sections:
            branch = branch.setdefault(section, {})
        branch[name] = entry.value
    try:
        return Settings.model_validate(tree)
    except ValidationError as failure:
        problem = failure.errors()[0]
    place = tuple(str(step) for step in problem["loc"])
    reason = problem["msg"].removeprefix("Value error, ")
    for key, entry in entries.items():
        if place[: len(key)] == key:
            raise _error(entry.origin, key, reason) if problem["type"] == "value_error" else _refusal(entry)
    origins = [entry.origin for key, entry in entries.items() if key[: len(place)] == place]
    raise _error(origins[-1] if origins else "", place, reason)


def _refusal(entry: _Entry) -> SettingsError:
    value = _plain(entry.value)
    shown = "an empty value" if value in (None, "") else repr(value)
    if len(shown) > 60:
        shown = shown[:57] + "..."
    near = difflib.get_close_matches(str(value or "").lower(), names(entry.field), 1)
    advice = f"did you mean {near[0]}? It takes" if near else "it takes"
    return _error(entry.origin, entry.key, f"{shown} is not valid; {advice} {in_words(entry.field)}")


def _error(origin: str, key: Key, message: str) -> SettingsError:
    return SettingsError(": ".join(filter(None, (origin, ".".join(key), message))))
