"""The convergence log: one row an iteration."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deconv.report.text import cell

if TYPE_CHECKING:
    from deconv.solvers.driver import Record

COLUMNS = (
    "part",
    "iteration",
    "objective",
    "chi2",
    "projected_gradient",
    "step",
    "active_fraction",
    "ffts",
    "seconds",
)

Histories = Sequence[tuple[str, Sequence["Record"]]]
"""The name of each part, with its records."""


def write_log(path: Path, histories: Histories) -> None:
    """Write the log. It has the column `error` if any record has one."""
    has_error = any(record.error is not None for _, history in histories for record in history)
    columns = (*COLUMNS, "error") if has_error else COLUMNS
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for part, history in histories:
            writer.writerows([cell(part), *(_number(r, name) for name in columns[1:])] for r in history)


def _number(record: "Record", name: str) -> Any:
    value = getattr(record, name)
    return value if value is None else f"{value:.6f}" if name == "seconds" else str(value)
