"""An output and the files beside it: whether they are up to date, may be replaced, and how they appear.

origin = Origin.of("blind", settings, [("frame", path), ...])
if not up_to_date(output, origin, overwrite=overwrite, report=report):
    seen = origin.glance()
    ...  # read and solve
    with Staging() as staging:
        written = write_images(output, extensions, staging=staging)
        stage_records(staging, output, written, origin, seen, Records(...))
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from deconv.errors import InputError
from deconv.io.atomic import Staging
from deconv.io.formats import output_format
from deconv.outputs import stamps
from deconv.report.log import COLUMNS, Histories, write_log
from deconv.report.summary import Summary, read_summary, write_summary
from deconv.settings.files import named_files, split_extension
from deconv.settings.read import from_mapping
from deconv.settings.schema import Output, Settings
from deconv.settings.summaries import flat, repeat_of

LOG, SUMMARY, REPORT = ".log.csv", ".json", ".html"
CATALOG, ERRORS, MASK = PRODUCTS = ".stars.ecsv", ".err.tif", ".mask.tif"
Source = tuple[str, Path]
"""A file that is read, after its role: "frame", "truth" or the key of a setting."""


@dataclass(frozen=True)
class Origin:
    """Everything that decides an output."""

    recipe: dict[str, Any]
    """The command and the settings that are not defaults. A file counts by its contents, not by its name."""
    sources: list[Source]
    settings: Settings
    given: Sequence[Settings] = ()
    """For each frame, with its templates still open; empty if that is just `settings`."""

    @classmethod
    def of(
        cls, command: str, settings: Settings, sources: Iterable[Source], others: Sequence[Settings] = ()
    ) -> "Origin":
        """The origin with these sources, and with every file that the settings name.

        `others` are the settings of further frames or images, where those differ in their files or their PSF.
        """
        every = [settings, *others]
        files = [(".".join(key), split_extension(name)[0]) for one in every for key, name in named_files(one)]
        return cls(
            {"command": command, "settings": [_recipe(one) for one in every]}, [*sources, *files], settings
        )

    def glance(self) -> dict[Path, stamps.Stamp]:
        """The state of each source. Take it before reading any."""
        for role, path in self.sources:
            if not path.is_file():
                raise InputError(f"{path}: no such file ({role}); check the name")
        return {path: stamps.glance(path) for _, path in self.sources}


@dataclass(frozen=True)
class Records:
    """What goes into the files beside an image."""

    results: Sequence[Mapping[str, Any]]
    histories: Histories
    warnings: Sequence[str] = ()
    page: str | None = None
    """The HTML report."""
    more: Mapping[str, Any] = field(default_factory=dict)
    """Further entries of the summary."""
    products: Mapping[str, Path] = field(default_factory=dict)
    """Where the staged catalogue and the like lie for now, by suffix."""


def beside(output: Path, suffix: str) -> Path:
    """The log, the summary or the report of an output."""
    return output.with_name(output.name + suffix)


def products(output: Path, wanted: Output) -> list[str]:
    """The suffixes of the results that go beside an output of `deconv run`."""
    return [CATALOG] * wanted.catalog + [ERRORS, MASK] * (wanted.errors and output_format(output) != "fits")


def up_to_date(
    output: Path, origin: Origin, *, overwrite: bool = False, report: bool = False
) -> Summary | None:
    """The summary of an output that needs no work, or None if it is to be made.

    Raises InputError if making it would replace a file that must be left alone.
    """
    summary = read_summary(beside(output, SUMMARY))
    difference = _difference(output, origin, summary)
    if summary and not difference and _complete(output, origin, summary, report):
        return summary
    for path in (
        output,
        *(beside(output, suffix) for suffix in (LOG, SUMMARY, REPORT, *_due(output, origin))),
    ):
        if path.exists() and any(source.exists() and path.samefile(source) for _, source in origin.sources):
            raise InputError(f"{path} is an input, and an input is never overwritten; choose another -o")
        if path.is_dir():
            raise InputError(f"{path} is a directory; choose another -o")
    if overwrite:
        return None
    if output.exists() and difference:
        raise InputError(f"{output} exists, {difference}; give --overwrite to replace it, or another -o")
    for suffix in (LOG, SUMMARY, *([REPORT] if report else [])):
        if (
            (not summary or suffix == REPORT)
            and beside(output, suffix).exists()
            and not _is_ours(output, suffix)
        ):
            raise InputError(
                f"{beside(output, suffix)} exists and is not from deconv; move it, or give --overwrite"
            )
    for suffix in _due(output, origin):
        if beside(output, suffix).exists() and not _is_as_written(output, suffix, summary):
            raise InputError(
                f"{beside(output, suffix)} exists and is not as deconv wrote it; move it, or give --overwrite"
            )
    return None


def stage_records(
    staging: Staging,
    output: Path,
    written: Path,
    origin: Origin,
    seen: Mapping[Path, stamps.Stamp],
    records: Records,
) -> Summary:
    """Add the log, the summary and the report to a staging that holds the image, now lying at `written`.

    The summary appears first and the image last. A run that is killed in between leaves a summary that
    matches no image, which the next run replaces; it never leaves an image that nothing accounts for.
    """
    if records.page is not None:
        staging.add(beside(output, REPORT)).write_text(records.page, encoding="utf-8", errors="replace")
    write_log(staging.add(beside(output, LOG)), records.histories)
    image, earlier = _staged_stamp(written), read_summary(beside(output, SUMMARY))
    if records.products:
        image["products"] = {suffix: _staged_stamp(path) for suffix, path in records.products.items()}
    contents = {
        "inputs": [
            {"role": role, "path": str(path), **stamps.stamp(path, seen[path])}
            for role, path in origin.sources
        ],
        "output": {"path": str(output), **image, "report": records.page is not None},
        "settings": origin.settings.model_dump(mode="json"),
        "given": [
            one.model_dump(mode="json", exclude_unset=True) for one in origin.given or [origin.settings]
        ],
        "recipe": origin.recipe,
        **records.more,
        "warnings": list(dict.fromkeys(records.warnings)),
        "results": records.results,
    }
    summary = write_summary(staging.add(beside(output, SUMMARY)), contents)
    if records.page is None and _is_ours(output, REPORT):
        beside(output, REPORT).unlink(missing_ok=True)  # It describes the image that is being replaced.
    for suffix in PRODUCTS:
        if suffix not in records.products and _is_as_written(output, suffix, earlier):
            beside(output, suffix).unlink(missing_ok=True)
    return summary


def _staged_stamp(path: Path) -> stamps.Stamp:
    stamp = stamps.stamp(path, stamps.glance(path))
    del stamp["ctime_ns"]  # The rename will change it.
    return stamp


def _due(output: Path, origin: Origin) -> list[str]:
    return products(output, origin.settings.output) if origin.recipe["command"] == "run" else []


def _is_as_written(output: Path, suffix: str, summary: Summary | None) -> bool:
    match summary:
        case {"output": {"products": dict(written)}} if isinstance(written.get(suffix), dict):
            return stamps.matches(beside(output, suffix), written[suffix])
    return False


def _recipe(settings: Settings) -> Any:
    recipe = json.loads(settings.model_dump_json(exclude_defaults=True))
    for (*sections, last), name in named_files(settings):
        branch = recipe[sections[0]] if sections else recipe
        extension = split_extension(name)[1]
        mark = f"file[{extension}]" if extension else "file"
        value = branch[last]
        branch[last] = [mark if item == name else item for item in value] if isinstance(value, list) else mark
    return recipe


def _difference(output: Path, origin: Origin, summary: Summary | None) -> str | None:
    """Why the image is not what this origin gives, or None if it is."""
    if summary is None:
        return "with no summary to say what it was made from"
    if not stamps.matches(output, summary["output"]):
        return "and has been changed since it was made"
    if summary["recipe"] != origin.recipe and not _is_its_repeat(output, origin, summary):
        return "made with other settings"
    sources = [source for source in origin.sources if source[0] != "truth"]
    recorded = [entry for entry in summary["inputs"] if entry.get("role") != "truth"]
    if [role for role, _ in sources] != [entry.get("role") for entry in recorded]:
        return "made from other inputs"
    for (_, path), entry in zip(sources, recorded, strict=True):
        if not _same_file(path, entry):
            return f"made from other contents than {path.name} has now"
    return None


def _is_its_repeat(output: Path, origin: Origin, summary: Summary) -> bool:
    """Whether the settings differ from the summary's only in naming the choices that its run made."""
    try:
        chosen, old = repeat_of(summary, output.parent).chosen, summary["recipe"]["settings"]
        named = [from_mapping(dict(flat(one)) | chosen) for one in old]
    except (ValueError, LookupError, TypeError, AttributeError):
        return False
    settings = [json.loads(one.model_dump_json(exclude_defaults=True)) for one in named]
    return origin.recipe == {**summary["recipe"], "settings": settings}


def _same_file(path: Path, entry: Mapping[str, Any]) -> bool:
    # Two files written within one tick of the clock can agree in size and times; their names tell them apart.
    return stamps.matches(path, entry if entry.get("path") == str(path) else {**entry, "mtime_ns": None})


def _complete(output: Path, origin: Origin, summary: Summary, report: bool) -> bool:
    """Whether all that is asked for beside a good image is there too."""
    truths = [entry for entry in summary["inputs"] if entry.get("role") == "truth"]
    for role, path in origin.sources:
        if role == "truth" and not any(_same_file(path, entry) for entry in truths):
            return False
    if not all(_is_as_written(output, suffix, summary) for suffix in _due(output, origin)):
        return False
    has_report = summary["output"].get("report") and beside(output, REPORT).exists()
    return beside(output, LOG).exists() and bool(has_report or not report)


def _is_ours(output: Path, suffix: str) -> bool:
    marks = {LOG: ",".join(COLUMNS).encode(), REPORT: b'name="generator" content="deconv'}
    try:
        with beside(output, suffix).open("rb") as file:
            return suffix in marks and marks[suffix] in file.read(1024)
    except OSError:
        return False
