"""`deconv psf`."""

from pathlib import Path
from typing import Any

import click

from deconv.cli import options
from deconv.report.text import printable


@click.command("psf")
@click.argument("frame", required=False, type=options.PATH)
@click.option(
    "-o", "--output", required=True, type=options.PATH, metavar="OUT", help="A .fits, .tif or .png file."
)
@options.settings_options
@options.psf_options
@click.option(
    "--size",
    type=click.IntRange(1, 4096),
    default=256,
    metavar="N",
    help="With no FRAME, the most pixels across a PSF from optics [default: 256].",
)
@options.overwrite_option
@click.option("-q", "--quiet", is_flag=True, help="Print only errors.")
def command(frame: Path | None, output: Path, size: int, overwrite: bool, quiet: bool, **given: Any) -> None:
    """Write the PSF that run would use.

    It has a sum of 1 and its origin at index n//2. FRAME supplies the stars on which it is measured or
    refined, the pixel scale and the fields of a template.
    """
    from deconv.jobs.psf import write_psf

    for line in write_psf(output, options.settings_from(given), frame, size, overwrite):
        if not quiet:
            click.echo(printable(line), err=True)
