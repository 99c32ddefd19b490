"""A summary as a settings file: what the run was given, and the choices that it made."""

import json
import os
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deconv.errors import SettingsError
from deconv.settings.files import FIELD, FILES, names_file, split_extension

Flat = dict[str, Any]
"""Settings under keys such as prior.alpha."""
_MARK = b'"format"'
_MODEL = ("prior.name", "prior.points", "psf.refine")
_FILE_KEYS = {".".join(key): key for key in FILES}


@dataclass(frozen=True)
class Repeat:
    """The settings that repeat a run."""

    given: list[Flat]
    """For each frame of a joint run; else one."""
    chosen: Flat
    """What the run chose where those left it open."""
    unknown: list[str]
    """The keys that named a file for each chip, by a template that the summary does not have."""


def read_repeat(path: Path) -> Repeat | None:
    """None if the file is no summary."""
    try:
        with path.open("rb") as file:
            start = file.read(64)
            if not (start.startswith(b"{") and _MARK in start):
                return None
            text = start + file.read()
    except OSError:
        return None  # It is reported as any settings file would be.
    try:
        summary = json.loads(text)
        if summary["format"] != 1:
            raise SettingsError(f"{path}: this summary is from a later deconv; upgrade to repeat it")
        return repeat_of(summary, path.absolute().parent)
    except SettingsError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise SettingsError(f"{path}: this summary is damaged or incomplete; use another copy") from None


def repeat_of(summary: Mapping[str, Any], folder: Path) -> Repeat:
    """For a summary that now lies in `folder`."""
    if "given" in summary:
        given, unknown = [dict(flat(one)) for one in summary["given"]], list[str]()
    else:
        given, unknown = _from_recipe(summary)
    home = Path(summary["output"]["path"]).parent
    given = [{key: _found(key, value, home, folder) for key, value in one.items()} for one in given]
    chosen: Flat = {}
    if summary["recipe"]["command"] == "run":
        first, *others = (_chosen(result["choices"], given[0]) for result in summary["results"])
        chosen = {key: value for key, value in first.items() if all(o.get(key) == value for o in others)}
        # One set of settings serves all parts. If they chose differently each chooses again, and as before
        # unless the release was another. Then at least the prior should stay.
        if chosen != first:
            is_kept = "given" not in summary and "prior.name" in chosen
            chosen = {key: chosen[key] for key in _MODEL if key in chosen and is_kept}
    return Repeat(given, chosen, unknown)


def flat(tree: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The settings of a tree, under keys such as prior.alpha."""
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from ((f"{name}.{key}", item) for key, item in value.items())
        else:
            yield name, value


def _from_recipe(summary: Mapping[str, Any]) -> tuple[list[Flat], list[str]]:
    """Version 0.1.0 kept the settings that were not defaults with a mark for each file, and the files
    apart."""
    paths: dict[str, deque[str]] = defaultdict(deque)
    for entry in summary["inputs"]:
        paths[entry["role"]].append(entry["path"])

    def named(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [named(key, item) for item in value]
        is_mark = key in _FILE_KEYS and str(value).partition("[")[0] == "file"
        return paths[key].popleft() + value.removeprefix("file") if is_mark else value

    every = [{key: named(key, value) for key, value in flat(one)} for one in summary["recipe"]["settings"]]
    if summary["results"][0]["choices"].get("psf", {}).get("value") == "optics":
        every = [{"optics.obstruction": 0.0} | one for one in every]  # A plain pupil is all defaults.
    is_joint = len(every) == len(paths["frame"])
    varying = [key for key, value in every[0].items() if any(one.get(key) != value for one in every)]
    return every if is_joint else every[:1], [key for key in varying if not is_joint or key != "psf.source"]


def _found(key: str, value: Any, home: Path, folder: Path) -> Any:
    """A file that has moved along with the summary is named where it is now."""
    if key in _FILE_KEYS and isinstance(value, list):
        return [_found(key, item, home, folder) for item in value]
    if not names_file(_FILE_KEYS.get(key, ()), value) or FIELD.search(value) or not Path(value).is_absolute():
        return value
    moved = os.path.normpath(folder / os.path.relpath(value, home))
    return moved if split_extension(moved)[0].exists() and not split_extension(value)[0].exists() else value


def _chosen(choices: Mapping[str, Mapping[str, Any]], given: Flat) -> Flat:
    """What was measured on the pixels, such as the noise, is measured again."""
    values = {name: choice["value"] for name, choice in choices.items()}
    chosen = {"output.resolution": values["resolution"]} if "resolution" in values else {}
    if given.get("prior.extended") is False:
        return chosen
    chosen |= {"solver.name": values["solver"], "prior.name": values["prior"]}
    if values["prior"] != "none":
        chosen |= {"prior.alpha": values["alpha"], "prior.smoothness": 1.0}
        chosen |= {"prior.grain": values.get("grain", 0.0)}
        chosen |= {f"prior.{name}": values[name] for name in ("delta", "calm") if name in values}
    if "stop" in values:
        chosen["stop.iterations"] = values["stop"]
    # Naming the prior must neither turn these on nor off.
    if given.get("psf.refine", "auto") == "auto":
        chosen["psf.refine"] = "refined psf" in values
    if values["prior"] in ("hessian", "edges") and "points" not in values and not _asks_for_points(given):
        chosen["prior.points"] = False
    return chosen


def _asks_for_points(given: Flat) -> bool:
    return given.get("prior.points") is True or bool(given.get("output.catalog"))
