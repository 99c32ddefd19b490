"""The manifest: a row for each input that any run has brought to an output directory."""

import csv
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from deconv.io.atomic import atomic, claim
from deconv.jobs.outcome import Outcome, Status
from deconv.report.text import brief, cell

COLUMNS = (
    "input", "output", "status", "solver", "prior", "alpha", "noise", "background", "psf", "iterations",
    "converged", "chi2", "seconds", "time", "warnings", "error",
)  # fmt: skip
_CHOSEN = COLUMNS[3:12]


def update_manifest(folder: Path, outcomes: Iterable[Outcome]) -> None:
    """Put these outcomes in the place of their inputs' rows, and keep other rows and the user's columns."""
    path = folder / "manifest.csv"
    with claim(path, wait=True):
        table = _read(path)
        if table is None:  # That file is the user's own.
            path = folder / "manifest.deconv.csv"
            table = _read(path)
        columns, rows = table or ([], {})
        for outcome in outcomes:
            for row in _rows(outcome):
                # The run that has the frame knows better, and may already have said so.
                if outcome.status is not Status.BUSY or row["input"] not in rows:
                    rows[row["input"]] = rows.get(row["input"], {}) | row
        with atomic(path) as target, target.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(
                file, list(dict.fromkeys([*columns, *COLUMNS])), extrasaction="ignore", lineterminator="\n"
            )
            writer.writeheader()
            writer.writerows(row for _, row in sorted(rows.items()))


def chosen(outcome: Outcome, name: str) -> Any:
    """One value of the summary's results; where the parts of a file differ, each in turn."""
    results = outcome.summary["results"] if outcome.summary else []
    values = [result.get(name, result.get("choices", {}).get(name, {}).get("value")) for result in results]
    values = [value for value in values if value is not None]
    if values and all(value == values[0] for value in values) and isinstance(values[0], int | float):
        return values[0]
    texts = list(dict.fromkeys(map(brief, values)))
    return "; ".join(texts[:4] + ["..."] * (len(texts) > 4))


def _read(path: Path) -> tuple[list[str], dict[str, dict[str, Any]]] | None:
    """The columns, and the rows by input; None if the file is not a manifest."""
    try:
        with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
            reader = csv.DictReader(file)
            columns = list(reader.fieldnames or [])
            return (
                (columns, {row["input"] or "": row for row in reader})
                if {*COLUMNS[:4]} <= {*columns}
                else None
            )
    except FileNotFoundError:
        return [], {}
    except csv.Error:
        return None


def _rows(outcome: Outcome) -> list[dict[str, Any]]:
    summary = outcome.summary or {}
    moment = summary["output"]["mtime_ns"] / 1e9 if summary else time.time()
    row = {
        "output": str(outcome.job.output) if summary else "",
        "status": outcome.status.value,
        **{name: chosen(outcome, name) for name in _CHOSEN},
        "seconds": round(summary.get("seconds", outcome.seconds), 3),
        "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(moment)),
        "warnings": "; ".join(summary.get("warnings", ()))[:2000],
        "error": outcome.message[:2000],
    }
    return [
        {key: cell(value) for key, value in {"input": str(path), **row}.items()}
        for path in outcome.job.inputs
    ]
