"""`deconv compare`."""

from pathlib import Path
from typing import Any

import click

from deconv.cli import options
from deconv.report.text import brief, printable


@click.command("compare")
@click.argument("frame", metavar="INPUT", type=options.PATH)
@click.option(
    "-o", "--output", metavar="OUT", help="A directory, or a name for the files [default: NAME.compare]."
)
@options.settings_options
@options.psf_options
@click.option(
    "--solver",
    "--solvers",
    "solvers",
    multiple=True,
    metavar="NAMES",
    help="Solvers, split by commas; NAME:KEY=VALUE sets a parameter [default: all that suit the problem].",
)
@options.problem_options
@options.truth_option
@click.option("--part", type=click.IntRange(min=1), default=1, metavar="N", help="Which part of a stack.")
@options.overwrite_option
@click.option("-q", "--quiet", is_flag=True, help="Print only errors.")
def command(
    frame: Path,
    output: str | None,
    solvers: tuple[str, ...],
    truth: Path | None,
    part: int,
    overwrite: bool,
    quiet: bool,
    **given: Any,
) -> None:
    """Run several solvers on one problem.

    The noise, the prior and alpha are chosen once. It prints a table, and writes OUT.csv, every iteration in
    OUT.log.csv, and plots in OUT.png. Times are processor seconds on one thread; each solver gets at most 60,
    unless stop.max_seconds says otherwise.
    """
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from deconv.jobs.compare import compare_file, entrants

    def tell(line: str) -> None:
        if not quiet:
            click.echo(printable(line), err=True)

    settings = options.settings_from(given)
    rows = compare_file(frame, output, settings, entrants(solvers, settings), truth, part, overwrite, tell)
    if quiet:
        return
    table = Table(box=None, pad_edge=False)
    shown = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    for key in shown:
        table.add_column(key.replace("_", " "), justify="left" if isinstance(rows[0][key], str) else "right")
    for row in rows:
        table.add_row(*(Text(_cell(key, row[key])) for key in shown))
    console = Console()
    # A narrow terminal should wrap the lines rather than cut the numbers.
    console.width = max(console.width, 160)
    console.print(table)


def _cell(key: str, value: Any) -> str:
    return "" if value is None else f"{value:.8g}" if key == "objective" else brief(value)
